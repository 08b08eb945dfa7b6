"""Seeded random crops. A batch depends on the seed and the step alone, so resuming needs no reader state."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jax import Array
from numpy.random import Generator

from jdenoise.core.checks import require_count
from jdenoise.errors import InputError
from jdenoise.training.corruption import Noise
from jdenoise.training.sources import Source

_VALIDATION_STREAM, _TRAINING_STREAM = 0, 1
_VALIDATION_CROPS = 24


class Example(NamedTuple):
    """One crop, or a stack of them. Pictures are `(*spatial, channels)`."""

    noisy: np.ndarray | Array
    clean: np.ndarray | Array  # the noisy picture again, where there is no clean one
    sigma: np.ndarray | Array
    seed: np.ndarray | Array  # for losses that draw a probe or a mask


@dataclasses.dataclass
class Batches:
    """Crops of `training`, with a fixed set from `validation`.

    Args:
        add_noise: whether the sources are clean pictures that need `noise` added.
        shrink: the share of crops taken at half resolution, where pictures are sharper and chroma is full.
        memory: bytes of pictures to hold. A larger set is visited shard by shard, once in `steps`.
    """

    training: list[Source]
    validation: list[Source]
    noise: Noise
    add_noise: bool
    crop: int
    size: int
    steps: int
    seed: int
    shrink: float = 0.0
    memory: float = np.inf

    def __post_init__(self) -> None:
        require_count("the crop size", self.crop, least=1)
        require_count("the batch size", self.size, least=1)
        require_count("steps", self.steps, least=1)
        require_count("the seed", self.seed, least=0)
        if self.shrink and not self.add_noise:
            raise InputError("shrink needs clean images, because it would weaken noise that is already there")
        everything = self.training + self.validation
        self.limits = (min(s.limits[0] for s in everything), max(s.limits[1] for s in everything))
        self.channels = self.training[0].shape[-1]
        self._shards = _shards(self.training, self.memory)
        self._resident: dict[int, list[np.ndarray]] = {}

    @functools.cached_property
    def window(self) -> tuple[int, ...]:
        return _largest_window(self.training, self.crop)

    def batch(self, step: int, rows: Iterable[int]) -> Example:
        """The given rows of one step's batch. Each host asks for its own."""
        shard = step * len(self._shards) // self.steps
        if shard not in self._resident:
            self._resident.clear()
            self._resident[shard] = [source.read() for source in self._shards[shard]]
        pictures = self._resident[shard]
        rngs = [np.random.default_rng([self.seed, _TRAINING_STREAM, step, row]) for row in rows]
        return _stack(self._example(pictures[rng.integers(len(pictures))], self.window, rng) for rng in rngs)

    def validation_examples(self) -> Example | None:
        if not self.validation:
            return None
        window = _largest_window(self.validation, 2 * self.crop)
        rng = np.random.default_rng([self.seed, _VALIDATION_STREAM])
        sources = self.validation[:_VALIDATION_CROPS]
        return _stack(
            self._example(versions, window, rng)
            for versions in (source.read() for source in sources)
            for _ in range(_VALIDATION_CROPS // len(sources))
        )

    def _example(self, versions: np.ndarray, window: tuple[int, ...], rng: Generator) -> Example:
        sides = versions.shape[1:-1]
        can_shrink = all(side >= 2 * width for side, width in zip(sides, window, strict=True))
        factor = 2 if rng.random() < self.shrink and can_shrink else 1
        crop = _turned(_random_crop(versions, window, factor, rng), rng)
        sigma = self.noise.draw_sigma(rng)
        noisy = self.noise.add(crop[0], sigma, self.limits, rng) if self.add_noise else crop[0]
        return Example(noisy, crop[-1], np.array(sigma, np.float32), np.array(rng.integers(2**31), np.uint32))


def _random_crop(versions: np.ndarray, window: tuple[int, ...], factor: int, rng: Generator) -> np.ndarray:
    spans = [factor * width for width in window]
    corner = [rng.integers(side - span + 1) for side, span in zip(versions.shape[1:-1], spans, strict=True)]
    crop = versions[:, *(slice(start, start + span) for start, span in zip(corner, spans, strict=True))]
    crop = crop.astype(np.float32)
    for axis in range(1, len(window) + 1) if factor == 2 else ():
        leading = (slice(None),) * axis
        crop = (crop[*leading, 0::2] + crop[*leading, 1::2]) / 2
    return crop


def _turned(crop: np.ndarray, rng: Generator) -> np.ndarray:
    """A random one of the flips and quarter turns that keep the crop's shape."""
    spatial = np.arange(1, crop.ndim - 1)
    if len(set(crop.shape[1:-1])) == 1:
        crop = crop.transpose(0, *rng.permutation(spatial), -1)
    return np.flip(crop, tuple(spatial[rng.random(len(spatial)) < 0.5]))


def _largest_window(sources: list[Source], crop: int) -> tuple[int, ...]:
    smallest = np.min([source.shape[1:-1] for source in sources], axis=0)
    return tuple(min(int(side), crop) for side in smallest)


def _shards(sources: list[Source], memory: float) -> list[list[Source]]:
    """The fewest equal shards that each fit in `memory`, or single pictures if not even those do."""
    least = max(1, int(sum(source.nbytes for source in sources) // memory))
    for count in range(least, len(sources)):
        shards = [sources[start::count] for start in range(count)]
        if all(sum(source.nbytes for source in shard) <= memory for shard in shards):
            return shards
    return [[source] for source in sources]


def _stack(examples: Iterable[Example]) -> Example:
    return Example(*map(np.stack, zip(*examples, strict=True)))
