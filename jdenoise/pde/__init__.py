"""Nonlinear diffusion on the pixel grid: equations, time schemes and the model that joins them."""

from jdenoise.core.denoiser import Solution
from jdenoise.pde.adaptive import Adaptive
from jdenoise.pde.aos import AOS
from jdenoise.pde.diffusion import Diffusion
from jdenoise.pde.diffusivity import ROF, PeronaMalik, PeronaMalikExp
from jdenoise.pde.explicit import Explicit, Heun
from jdenoise.pde.fed import FED
from jdenoise.pde.fourth_order import FourthOrder
from jdenoise.pde.implicit import SDIRK, Implicit
from jdenoise.pde.tensor import CoherenceEnhancing, EdgeEnhancing

__all__ = [
    "AOS",
    "FED",
    "ROF",
    "SDIRK",
    "Adaptive",
    "CoherenceEnhancing",
    "Diffusion",
    "EdgeEnhancing",
    "Explicit",
    "FourthOrder",
    "Heun",
    "Implicit",
    "PeronaMalik",
    "PeronaMalikExp",
    "Solution",
]
