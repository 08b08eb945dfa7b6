"""Nonlinear diffusion on the pixel grid: diffusivities, time schemes and the model that joins them."""

from jdenoise.core.denoiser import Solution
from jdenoise.pde.aos import AOS
from jdenoise.pde.diffusion import Diffusion
from jdenoise.pde.diffusivity import ROF, PeronaMalik, PeronaMalikExp
from jdenoise.pde.explicit import Explicit
from jdenoise.pde.implicit import Implicit

__all__ = ["AOS", "ROF", "Diffusion", "Explicit", "Implicit", "PeronaMalik", "PeronaMalikExp", "Solution"]
