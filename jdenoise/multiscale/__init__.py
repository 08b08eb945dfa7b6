"""Diffusion on a coarse space of local basis functions: the multiscale methods GMs, AMs, Ms and Ms0."""

from jdenoise.multiscale.bases import CosineBasis, FixedBasis, ImageBasis, SpectralBasis
from jdenoise.multiscale.learned import NeuralBasis
from jdenoise.multiscale.scheme import Multiscale

__all__ = ["CosineBasis", "FixedBasis", "ImageBasis", "Multiscale", "NeuralBasis", "SpectralBasis"]
