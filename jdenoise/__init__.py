"""Differentiable image denoising by nonlinear diffusion."""

from typing import TYPE_CHECKING

import lazy_loader

# Names load on first use, from the list in __init__.pyi, so `jdenoise --help` imports neither JAX nor Flax.
if not TYPE_CHECKING:
    __getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
