"""Synthetic noise for training. Pictures are `(*spatial, channels)`."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np
from numpy.random import Generator

from jdenoise.core.checks import require_finite
from jdenoise.errors import InputError, unknown_name
from jdenoise.noise.model import NoiseModel

ValueRange = tuple[float, float]
# `(clean, key) -> noisy`, or `-> (noisy, sigma)` if its strength varies from call to call.
NoiseFunction = Callable[[np.ndarray, jax.Array], Any]
OwnNoise = NoiseModel | NoiseFunction
Sample = tuple[np.ndarray, np.ndarray, float | None]  # noisy, clean, and sigma where it is stated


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
    """A kind of noise whose sigma is drawn log-uniformly from `low` to `high`.

    A `NoiseModel` or a user's function sets its own strength, which `low` and `high` only describe.
    """

    kind: str | OwnNoise
    low: float
    high: float

    @classmethod
    def of(cls, sigma: float | Sequence[float], kind: str | OwnNoise = "gaussian") -> "Noise":
        if not (callable(kind) or isinstance(kind, NoiseModel)) and kind not in _KINDS:
            raise unknown_name("kind of noise", str(kind), _KINDS)
        ends = np.atleast_1d(np.asarray(sigma, float))
        if ends.shape not in ((1,), (2,)) or not 0 < ends[0] <= ends[-1] < np.inf:
            raise InputError(f"sigma must be a positive number or a rising pair of them, got {sigma}")
        return cls(kind, float(ends[0]), float(ends[-1]))

    @classmethod
    def measured(cls, kind: str | OwnNoise, samples: Iterable[Sample]) -> "Noise":
        """The range of sigmas that `samples` state, or else the RMS of their noise."""
        noisy, clean, stated = zip(*samples, strict=True)
        if None not in stated:
            return cls.of((min(stated), max(stated)), kind)
        squares = [np.mean((one - other) ** 2, dtype=float) for one, other in zip(noisy, clean, strict=True)]
        if not np.any(squares):
            raise InputError("the noisy images equal the clean ones, so there is no noise to learn from")
        return cls.of(math.sqrt(np.mean(squares)), kind)

    @property
    def typical_sigma(self) -> float:
        return math.sqrt(self.low * self.high)

    def draw_sigma(self, rng: Generator) -> float:
        return self.low * (self.high / self.low) ** rng.random()

    def add(self, clean: np.ndarray, limits: ValueRange, rng: Generator) -> tuple[np.ndarray, float]:
        """A noisy picture, and its sigma."""
        sigma = self.draw_sigma(rng)
        if isinstance(self.kind, str):
            return _KINDS[self.kind](clean, sigma, limits, rng).astype(clean.dtype), sigma
        noisy, _, stated = sample_of(self.kind, clean, rng)
        if stated is None and self.low != self.high:
            raise InputError("with a range of sigma, a noise function must return (noisy, sigma)")
        return noisy, stated or sigma


def sample_of(noise: OwnNoise, clean: np.ndarray, rng: Generator) -> Sample:
    """A user's function gets a copy of the picture, with no channel axis if it is grey."""
    if isinstance(noise, NoiseModel):
        planes = noise.sample(np.moveaxis(clean, -1, 0), rng, channel_axis=0)  # so that none is read as alpha
        is_one_number = not (noise.depends_on_brightness or np.ndim(noise.sigma)) and noise.variation is None
        return (
            np.moveaxis(planes, 0, -1).astype(np.float32),
            clean,
            (noise.sigma or None) if is_one_number else None,
        )
    image = (clean[..., 0] if clean.shape[-1] == 1 else clean).copy()
    result = noise(image, jax.random.key(rng.integers(2**31)))
    noisy, sigma = result if isinstance(result, tuple) else (result, None)
    if np.shape(noisy) != image.shape:
        raise InputError(f"the noise function turned the shape {image.shape} into {np.shape(noisy)}")
    if sigma is not None and (np.ndim(sigma) or not 0 < sigma < np.inf):
        raise InputError(f"the noise function's sigma must be one positive number, got {sigma}")
    noisy = np.asarray(noisy, np.float32).reshape(clean.shape)
    require_finite(noisy, "the noise function's result")
    return noisy, clean, None if sigma is None else float(sigma)
