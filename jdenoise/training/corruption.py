"""Synthetic noise for training. Pictures are `(*spatial, channels)`."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.random import Generator

from jdenoise.errors import InputError, unknown_name

ValueRange = tuple[float, float]


def _gaussian(clean: np.ndarray, sigma: float, limits: ValueRange, rng: Generator) -> np.ndarray:
    return clean + sigma * rng.standard_normal(clean.shape, np.float32)


def _clipped(clean: np.ndarray, sigma: float, limits: ValueRange, rng: Generator) -> np.ndarray:
    return np.clip(_gaussian(clean, sigma, limits, rng), *limits)


def _poisson_gaussian(clean: np.ndarray, sigma: float, limits: ValueRange, rng: Generator) -> np.ndarray:
    """Shot noise and read noise, with deviation `sigma` at mid-grey."""
    black, white = limits
    shot_share = 0.8
    photon = shot_share * sigma**2 / ((white - black) / 2 or 1)
    counted = black + photon * rng.poisson(np.maximum(clean - black, 0) / photon)
    return _gaussian(counted, sigma * math.sqrt(1 - shot_share), limits, rng)


def _correlated(clean: np.ndarray, sigma: float, limits: ValueRange, rng: Generator) -> np.ndarray:
    """White noise blurred by a Gaussian of 0.5 to 1.5 pixels, and scaled back to deviation `sigma`."""
    from scipy.ndimage import correlate1d

    taps = np.exp(-0.5 * (np.arange(-4, 5) / rng.uniform(0.5, 1.5)) ** 2)
    noise = rng.standard_normal(clean.shape, np.float32)
    for axis in range(clean.ndim - 1):
        noise = correlate1d(noise, taps / np.linalg.norm(taps), axis, mode="wrap")
    return clean + sigma * noise


_KINDS: dict[str, Callable[[np.ndarray, float, ValueRange, Generator], np.ndarray]] = {
    "gaussian": _gaussian,
    "clipped": _clipped,
    "poisson-gaussian": _poisson_gaussian,
    "correlated": _correlated,
}


@dataclasses.dataclass(frozen=True)
class Noise:
    """A kind of noise whose sigma is drawn log-uniformly from `low` to `high`."""

    kind: str
    low: float
    high: float

    @classmethod
    def of(cls, sigma: float | Sequence[float], kind: str = "gaussian") -> "Noise":
        if kind not in _KINDS:
            raise unknown_name("kind of noise", kind, _KINDS)
        ends = np.atleast_1d(np.asarray(sigma, float))
        if ends.shape not in ((1,), (2,)) or not 0 < ends[0] <= ends[-1] < np.inf:
            raise InputError(f"sigma must be a positive number or a rising pair of them, got {sigma}")
        return cls(kind, float(ends[0]), float(ends[-1]))

    @property
    def typical_sigma(self) -> float:
        return math.sqrt(self.low * self.high)

    def draw_sigma(self, rng: Generator) -> float:
        return self.low * (self.high / self.low) ** rng.random()

    def add(self, clean: np.ndarray, sigma: float, limits: ValueRange, rng: Generator) -> np.ndarray:
        return _KINDS[self.kind](clean, sigma, limits, rng).astype(clean.dtype)
