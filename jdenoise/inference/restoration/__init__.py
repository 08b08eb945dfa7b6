"""Restoration: a likelihood for the measurements, and a denoiser as the prior."""
