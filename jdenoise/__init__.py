"""Differentiable image denoising by nonlinear diffusion."""
