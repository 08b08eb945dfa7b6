"""Training pictures, from arrays or folders, checked once and read again only when needed."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np

from jdenoise.core.checks import require_finite
from jdenoise.errors import InputError
from jdenoise.imaging.arrays import count_colours, resolve_channel_axis, to_channels_last, to_grey
from jdenoise.imaging.files import read_image, read_picture
from jdenoise.noise.model import NoiseModel

Layout = Literal["grey", "colour", "volume"]


@dataclasses.dataclass(frozen=True)
class Source:
    """One picture, a noisy one with its target, or repeats. `read()` gives `(versions, *spatial, channels)`.

    Attributes:
        depth: the dtype on disk: files of two depths have two units.
        noise: that of the first version, if it has noise of its own.
        target_variance: of the noise in the mean of the other versions.
        regions: the parts that crops may come from, or none for the whole.
    """

    name: str
    read: Callable[[], np.ndarray]
    shape: tuple[int, ...]
    nbytes: int
    limits: tuple[float, float]
    mean: float
    depth: str
    noise: NoiseModel | None = None
    target_variance: float = 0.0
    regions: tuple[tuple[range, ...], ...] = ()

    @property
    def usable(self) -> tuple[tuple[range, ...], ...]:
        return self.regions or (tuple(map(range, self.shape[1:-1])),)

    def changed(self, change: Callable[[np.ndarray], np.ndarray]) -> "Source":
        """With `change` applied to whatever is read."""
        return _survey(self.name, lambda: change(self.read()))

    def in_grey(self) -> "Source":
        return self.changed(lambda versions: to_grey(versions.astype(np.float32))[..., None])


def from_arrays(images: Iterable[Any], channel_axis: int | str | None) -> list[Source]:
    return _from_versions([(picture,) for picture in _pictures(images, channel_axis)])


def from_array_pairs(
    noisy: Iterable[Any], clean: Iterable[Any], channel_axis: int | str | None
) -> list[Source]:
    sides = _pictures(noisy, channel_axis), _pictures(clean, channel_axis)
    if len(sides[0]) != len(sides[1]):
        raise InputError(f"there are {len(sides[0])} noisy images for {len(sides[1])} clean ones")
    for index, (one, other) in enumerate(pairs := list(zip(*sides, strict=True))):
        if one.shape != other.shape:
            raise InputError(f"pair {index} does not match: {one.shape} is noisy and {other.shape} is clean")
    return _from_versions(pairs)


def from_array_repeats(scenes: Iterable[Any], channel_axis: int | str | None) -> list[Source]:
    groups = []
    for index, frames in enumerate(scenes):
        if len(frames) < 2 or np.ndim(frames[0]) < 2:
            raise InputError(
                f"scene {index} is not two or more images: for one scene, pass repeats=[frames] in a list"
            )
        groups.append(tuple(_pictures(frames, channel_axis)))
        if len(shapes := {frame.shape for frame in groups[-1]}) > 1:
            raise InputError(f"the repeats of scene {index} differ in shape: {sorted(shapes)}")
    return _from_versions(groups)


def as_picture(image: Any, channel_axis: int | str | None) -> np.ndarray:
    """`(*spatial, channels)`, without alpha."""
    array = np.asarray(image)
    axis = resolve_channel_axis(array.shape, channel_axis)
    return to_channels_last(array, axis)[..., : count_colours(array.shape, axis)]


def from_files(groups: Iterable[tuple[Path, ...]], layout: Layout) -> list[Source]:
    """One source for each group: a single file, a noisy one and its target, or repeats."""
    sources = [_survey(str(paths[0]), functools.partial(_read, paths, layout)) for paths in groups]
    for source in sources:
        if source.depth != sources[0].depth:
            raise InputError(
                f"{sources[0].name} is {sources[0].depth} and {source.name} is {source.depth}: "
                "one sigma cannot serve both, so convert them to one depth"
            )
    return sources


def _pictures(images: Iterable[Any], channel_axis: int | str | None) -> list[np.ndarray]:
    pictures = []
    for image in [images] if getattr(images, "ndim", None) == 2 else images:
        if isinstance(image, tuple) and np.ndim(image[0]) >= 2:  # before an endless iterator fills the memory
            raise InputError(
                "an image is a tuple of arrays: pass pairs as fit(model, clean, noisy=noisy), "
                "or an iterator of (noisy, clean) batches as batches="
            )
        pictures.append(as_picture(image, channel_axis))
    return pictures


def _from_versions(groups: Sequence[tuple[np.ndarray, ...]]) -> list[Source]:
    sources = [_survey(f"image {index}", functools.partial(_stacked, g)) for index, g in enumerate(groups)]
    if not sources:
        raise InputError("there are no images to learn from")
    if len({(len(source.shape), source.shape[-1]) for source in sources}) > 1:
        raise InputError("the images differ in their number of axes or channels")
    return sources


def _stacked(versions: tuple[np.ndarray, ...]) -> np.ndarray:
    return versions[0][None] if len(versions) == 1 else np.stack(versions)  # one picture needs no copy


def _read(paths: tuple[Path, ...], layout: Layout) -> np.ndarray:
    first, *others = versions = [_read_one(path, layout) for path in paths]
    for path, other in zip(paths[1:], others, strict=True):
        if (other.shape, other.dtype) != (first.shape, first.dtype):
            raise InputError(
                f"a pair does not match: {paths[0]} is {first.dtype} {first.shape[:-1]} "
                f"but {path} is {other.dtype} {other.shape[:-1]}"
            )
    return np.stack(versions)


def _read_one(path: Path, layout: Layout) -> np.ndarray:
    if layout == "volume":
        pixels = read_image(path).pixels
        if pixels.ndim != 3:
            raise InputError(f"{path} is not a volume: its shape is {pixels.shape}")
        return pixels[..., None]
    picture = read_picture(path)
    if layout == "grey":
        return (to_grey(picture) if picture.ndim == 3 else picture)[..., None]
    return picture if picture.ndim == 3 else np.repeat(picture[..., None], 3, axis=-1)


def _survey(name: str, read: Callable[[], np.ndarray]) -> Source:
    versions = read()
    require_finite(versions, name)
    limits = (float(versions[-1].min()), float(versions[-1].max()))
    mean, depth = float(versions[0].mean(dtype=float)), versions.dtype.name
    return Source(name, read, versions.shape, versions.nbytes, limits, mean, depth)
