"""Noise that training adds to clean pictures `(*spatial, channels)`. Each kind comes as a `NoiseModel`."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from numpy.random import Generator

from jdenoise.core.checks import require_finite
from jdenoise.errors import InputError, unknown_name
from jdenoise.inference.measuring import measure
from jdenoise.inference.sampling import Sample
from jdenoise.noise.model import NoiseModel

ValueRange = tuple[float, float]
# `(clean, key) -> noisy`, or `-> (noisy, sigma)` if its strength varies from call to call.
NoiseFunction = Callable[[np.ndarray, jax.Array], Any]
Kind = str | NoiseModel | NoiseFunction

_SHOT_SHARE = 0.8  # of the variance at mid-grey


def _poisson_gaussian(sigma: float, limits: ValueRange, rng: Generator) -> NoiseModel:
    black, white = limits
    gain = _SHOT_SHARE * sigma**2 / ((white - black) / 2 or 1)
    return NoiseModel(sigma * math.sqrt(1 - _SHOT_SHARE), gain=gain, offset=black)


_KINDS: dict[str, Callable[[float, ValueRange, Generator], NoiseModel]] = {
    "gaussian": lambda sigma, limits, rng: NoiseModel(sigma),
    "clipped": lambda sigma, limits, rng: NoiseModel(sigma, low=limits[0], high=limits[1]),
    "poisson-gaussian": _poisson_gaussian,
    "correlated": lambda sigma, limits, rng: NoiseModel(sigma).blurred(rng.uniform(0.5, 1.5)),
}


class Pair(NamedTuple):
    noisy: np.ndarray
    clean: np.ndarray
    sigma: float | None = None  # of white noise, where a user's code states it


class Levels(NamedTuple):
    """The range of the sigmas in a feed."""

    low: float
    high: float

    @classmethod
    def of(cls, sigma: float | Sequence[float]) -> Self:
        ends = np.atleast_1d(np.asarray(sigma, float))
        if ends.shape not in ((1,), (2,)) or not 0 < ends[0] <= ends[-1] < np.inf:
            raise InputError(f"sigma must be a positive number or a rising pair of them, got {sigma}")
        return cls(float(ends[0]), float(ends[-1]))

    @classmethod
    def found_in(cls, pairs: Sequence[Pair]) -> Self:
        """The range of sigmas that `pairs` state, or else the RMS of their noise."""
        if len(stated := [pair.sigma for pair in pairs if pair.sigma is not None]) == len(pairs):
            return cls.of((min(stated), max(stated)))
        squares = [np.mean((noisy - clean) ** 2, dtype=float) for noisy, clean, _ in pairs]
        if not np.any(squares):
            raise InputError("the noisy images equal the clean ones, so there is no noise to learn from")
        return cls.of(math.sqrt(np.mean(squares)))

    @property
    def is_single(self) -> bool:
        return self.low == self.high

    @property
    def typical(self) -> float:
        return math.sqrt(self.low * self.high)

    def draw(self, rng: Generator) -> float:
        return self.low * (self.high / self.low) ** rng.random()


@dataclasses.dataclass(frozen=True)
class Corruption:
    """Adds one kind of noise. A named kind takes its sigma from `levels`, which only describe any other.

    Attributes:
        limits: black and white.
        unstated: the noise of a function that does not return its sigma.
    """

    kind: Kind
    levels: Levels
    limits: ValueRange
    unstated: NoiseModel | None = None

    @classmethod
    def of(
        cls,
        kind: Kind,
        sigma: Any,
        limits: ValueRange,
        survey: Callable[[], list[np.ndarray]],
        rng: Generator,
    ) -> Self:
        """Whatever is not stated is measured once, on the clean crops that `survey` gives."""
        if isinstance(kind, str):
            if kind not in _KINDS:
                raise unknown_name("kind of noise", kind, _KINDS)
            if sigma is None:
                raise InputError("clean images need a sigma: one number, or a (low, high) range")
            return cls(kind, Levels.of(sigma), limits)
        if not (callable(kind) or isinstance(kind, NoiseModel)):
            raise InputError(f"noise must be a name, a jd.NoiseModel or a function, got {kind!r}")
        pairs = [_with_own_noise(kind, crop, rng) for crop in survey()]
        levels = Levels.found_in(pairs) if sigma is None else Levels.of(sigma)
        is_stated = sigma is not None or isinstance(kind, NoiseModel)
        return cls(kind, levels, limits, unstated_noise(pairs, levels, is_white=is_stated))

    def add(self, clean: np.ndarray, rng: Generator) -> tuple[np.ndarray, NoiseModel]:
        """A noisy picture, and its noise."""
        sigma = self.levels.draw(rng)
        noise = _KINDS[self.kind](sigma, self.limits, rng) if isinstance(self.kind, str) else self.kind
        pair = _with_own_noise(noise, clean, rng)
        if isinstance(noise, NoiseModel):
            return pair.noisy, noise
        if pair.sigma is not None:
            return pair.noisy, NoiseModel(pair.sigma)
        if self.unstated is None:
            raise InputError("with a range of sigma, a noise function must return (noisy, sigma)")
        return pair.noisy, self.unstated


def unstated_noise(pairs: Sequence[Pair], levels: Levels, *, is_white: bool) -> NoiseModel | None:
    """The noise of crops that come without a sigma, as `jd.denoise` finds it. None if it has no one level."""
    if not levels.is_single:
        return None
    if is_white or all(pair.sigma is not None for pair in pairs):
        return NoiseModel(levels.low)
    pieces = np.stack([pair.noisy for pair in pairs], dtype=float)
    is_rgb, pieces = pieces.shape[3:] == (3,), pieces.reshape(-1, *pieces.shape[-3:])
    sample = Sample(pieces, np.zeros((len(pieces), 2), int), pieces.shape[1:3])
    noise = measure(sample, as_colour=is_rgb and bool(sample.scene.has_colour_noise)).noise
    # A place within a crop says nothing of its noise.
    return NoiseModel(levels.low) if noise.is_zero else noise.replace(variation=None)


def _with_own_noise(noise: NoiseModel | NoiseFunction, clean: np.ndarray, rng: Generator) -> Pair:
    """A user's function gets a copy of the picture, with no channel axis if it is grey."""
    if isinstance(noise, NoiseModel):
        planes = noise.sample(np.moveaxis(clean, -1, 0), rng, channel_axis=0)  # so that none is read as alpha
        is_one_number = not (noise.depends_on_brightness or np.ndim(noise.sigma)) and noise.variation is None
        sigma = (noise.sigma or None) if is_one_number else None
        return Pair(np.moveaxis(planes, 0, -1).astype(np.float32), clean, sigma)
    image = (clean[..., 0] if clean.shape[-1] == 1 else clean).copy()
    result = noise(image, jax.random.key(rng.integers(2**31)))
    noisy, sigma = result if isinstance(result, tuple) else (result, None)
    if np.shape(noisy) != image.shape:
        raise InputError(f"the noise function turned the shape {image.shape} into {np.shape(noisy)}")
    if sigma is not None and (np.ndim(sigma) or not 0 < sigma < np.inf):
        raise InputError(f"the noise function's sigma must be one positive number, got {sigma}")
    noisy = np.asarray(noisy, np.float32).reshape(clean.shape)
    require_finite(noisy, "the noise function's result")
    return Pair(noisy, clean, None if sigma is None else float(sigma))
