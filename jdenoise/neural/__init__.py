"""Diffusion with learned parts: a filter bank, or Flax networks as conductances."""
