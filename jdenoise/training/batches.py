"""Seeded random crops. A batch depends on the seed and the step alone, so resuming needs no reader state."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from jax import Array
from numpy.random import Generator

from jdenoise.core.checks import require_count, require_finite
from jdenoise.errors import InputError
from jdenoise.training.corruption import Noise, OwnNoise, ValueRange, sample_of
from jdenoise.training.sources import Layout, Source

# `(rng, (*spatial, channels)) -> clean picture` of that shape.
Scenes = Callable[[Generator, tuple[int, ...]], Any]

VALIDATION_CROPS = 24
_VALIDATION_STREAM, _TRAINING_STREAM, _SURVEY_STREAM = 0, 1, 2


class Example(NamedTuple):
    """One crop, or a stack of them. Pictures are `(*spatial, channels)`."""

    noisy: np.ndarray | Array
    clean: np.ndarray | Array  # the noisy picture again, where there is no clean one
    sigma: np.ndarray | Array
    seed: np.ndarray | Array  # for losses that draw a probe or a mask
    mean: np.ndarray | Array | None = None  # of the whole picture that the crop is from

    @classmethod
    def of(cls, noisy: np.ndarray, clean: np.ndarray, sigma: float, mean: float, rng: Generator) -> "Example":
        seed = np.array(rng.integers(2**31), np.uint32)
        return cls(noisy, clean, np.array(sigma, np.float32), seed, np.array(mean, np.float32))


class Feed(Protocol):
    """What a `Trainer` needs of its data."""

    noise: Noise
    limits: ValueRange
    size: int
    steps: int
    shape: tuple[int, ...]  # of one example

    def batch(self, step: int, rows: Iterable[int]) -> Example | None:
        """The given rows of one step's batch, or None if the data has run out. Each host asks for its own."""

    def validation_examples(self) -> Example | None:
        """A fixed set that is not trained on."""


@dataclasses.dataclass(kw_only=True)
class Batches:
    """A `Feed` of crops of `training`, with a fixed set from `validation`.

    Args:
        sigma: None measures it, for a `kind` that is no name.
        kind: the noise to add, or None if the sources are noisy already.
        scenes: draws clean pictures, which take the place of `scene_share` of the crops.
        layout: that of the scenes, where there are no sources to go by.
        shrink: the share of crops taken at half resolution, where pictures are sharper and chroma is full.
        memory: bytes of pictures to hold. A larger set is visited shard by shard, once in `steps`.
    """

    training: list[Source]
    validation: list[Source] | None
    sigma: float | Sequence[float] | None
    kind: str | OwnNoise | None
    crop: int
    size: int
    steps: int
    seed: int
    scenes: Scenes | None = None
    scene_share: float = 0.0
    layout: Layout = "grey"
    shrink: float = 0.0
    memory: float = np.inf

    def __post_init__(self) -> None:
        require_count("the crop size", self.crop, least=1)
        require_count("the batch size", self.size, least=1)
        if (self.shrink or self.scenes) and self.kind is None:
            raise InputError("shrink and scenes need clean images, and these have noise of their own")
        if not (0 <= self.shrink <= 1 and 0 <= self.scene_share <= 1):
            raise InputError(f"shrink and scene_share are from 0 to 1, got {self.shrink}, {self.scene_share}")
        self.shape = self._largest_shape(self.training, self.crop)
        self._shards = _shards(self.training, self.memory) or [[]]
        self._resident: dict[int, list[tuple[np.ndarray, float]]] = {}
        limits = [source.limits for source in self.training + (self.validation or [])]
        limits = limits or [(float(crop.min()), float(crop.max())) for crop in self._survey]
        self.limits = (min(low for low, _ in limits), max(high for _, high in limits))
        if self.sigma is not None:
            self.noise = Noise.of(self.sigma, self.kind or "gaussian")
        elif not isinstance(self.kind, str | None):
            rng = np.random.default_rng([self.seed, _SURVEY_STREAM])
            self.noise = Noise.measured(self.kind, (sample_of(self.kind, crop, rng) for crop in self._survey))
        else:
            raise InputError("clean images need a sigma: one number, or a (low, high) range")

    def batch(self, step: int, rows: Iterable[int]) -> Example:
        shard = step * len(self._shards) // self.steps
        if shard not in self._resident:
            self._resident.clear()
            self._resident[shard] = [(source.read(), source.mean) for source in self._shards[shard]]
        pictures: list[Any] = list(self._resident[shard]) or [None]
        rngs = [np.random.default_rng([self.seed, _TRAINING_STREAM, step, row]) for row in rows]
        return stacked(self._example(pictures[rng.integers(len(pictures))], self.shape, rng) for rng in rngs)

    def validation_examples(self) -> Example | None:
        if self.validation is None:
            return None
        shape = self._largest_shape(self.validation, 2 * self.crop)
        rng = np.random.default_rng([self.seed, _VALIDATION_STREAM])
        return stacked(self._example(picture, shape, rng) for picture in _repeated(self.validation))

    @functools.cached_property
    def _survey(self) -> list[np.ndarray]:
        rng = np.random.default_rng([self.seed, _SURVEY_STREAM])
        return [self._crop(picture, self.shape, rng)[0][-1] for picture in _repeated(self.training)]

    def _example(self, picture: Any, shape: tuple[int, ...], rng: Generator) -> Example:
        crop, mean = self._crop(picture, shape, rng)
        if self.kind is None:
            return Example.of(crop[0], crop[-1], self.noise.draw_sigma(rng), mean, rng)
        noisy, sigma = self.noise.add(crop[0], self.limits, rng)
        return Example.of(noisy, crop[0], sigma, mean, rng)

    def _crop(self, picture: Any, shape: tuple[int, ...], rng: Generator) -> tuple[np.ndarray, float]:
        """A crop `(versions, *shape)` of a source's pixels or a new scene, and the mean of that whole."""
        if self.scenes is not None and rng.random() < self.scene_share:
            scene = np.asarray(self.scenes(rng, shape), np.float32)
            if scene.shape != shape and (*scene.shape, 1) != shape:
                raise InputError(f"scenes was asked for the shape {shape}, and gave {scene.shape}")
            require_finite(scene, "a scene")
            return _turned(scene.reshape(1, *shape), rng), float(scene.mean())
        (versions, mean), window = picture, shape[:-1]
        can_shrink = all(side >= 2 * width for side, width in zip(versions.shape[1:-1], window, strict=True))
        factor = 2 if rng.random() < self.shrink and can_shrink else 1
        return _turned(_random_crop(versions, window, factor, rng), rng), mean

    def _largest_shape(self, sources: list[Source], crop: int) -> tuple[int, ...]:
        if not sources:
            return {"grey": (crop, crop, 1), "colour": (crop, crop, 3), "volume": (crop, crop, crop, 1)}[
                self.layout
            ]
        *sides, channels = np.min([source.shape[1:] for source in sources], axis=0).tolist()
        return (*(min(side, crop) for side in sides), channels)


def stacked(examples: Iterable[Example]) -> Example:
    return Example(*map(np.stack, zip(*examples, strict=True)))


def _repeated(sources: list[Source]) -> Iterator[tuple[np.ndarray, float] | None]:
    """Pictures for about `VALIDATION_CROPS` crops, read one at a time."""
    if not sources:
        yield from [None] * VALIDATION_CROPS
    for source in (chosen := sources[:VALIDATION_CROPS]):
        yield from [(source.read(), source.mean)] * (VALIDATION_CROPS // len(chosen))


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


def _shards(sources: list[Source], memory: float) -> list[list[Source]]:
    """The fewest equal shards that each fit in `memory`, or single pictures if not even those do."""
    least = max(1, int(sum(source.nbytes for source in sources) // memory))
    for count in range(least, len(sources)):
        shards = [sources[start::count] for start in range(count)]
        if all(sum(source.nbytes for source in shard) <= memory for shard in shards):
            return shards
    return [[source] for source in sources]
