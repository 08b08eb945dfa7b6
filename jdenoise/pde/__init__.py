"""Nonlinear diffusion on the pixel grid: equations, time schemes and the model that joins them."""

from typing import TYPE_CHECKING

import lazy_loader

# Names load on first use, from the list in __init__.pyi, since the learned filters need few of them.
if not TYPE_CHECKING:
    __getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
