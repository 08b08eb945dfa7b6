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

Layout = Literal["grey", "colour", "volume"]


@dataclasses.dataclass(frozen=True)
class Source:
    """One picture, or a noisy and clean pair. `read()` gives `(versions, *spatial, channels)`."""

    name: str
    read: Callable[[], np.ndarray]
    shape: tuple[int, ...]
    nbytes: int
    limits: tuple[float, float]
    mean: float
    depth: str  # the dtype on disk: files of two depths have two units
    pair_error: float  # the RMS difference within a pair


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


def as_picture(image: Any, channel_axis: int | str | None) -> np.ndarray:
    """`(*spatial, channels)`, without alpha."""
    array = np.asarray(image)
    axis = resolve_channel_axis(array.shape, channel_axis)
    return to_channels_last(array, axis)[..., : count_colours(array.shape, axis)]


def from_files(groups: Iterable[tuple[Path, ...]], layout: Layout) -> list[Source]:
    """One source for each group: a single file, or a noisy and a clean one."""
    sources = [_survey(str(paths[0]), functools.partial(_read, paths, layout)) for paths in groups]
    for source in sources:
        if source.depth != sources[0].depth:
            raise InputError(
                f"{sources[0].name} is {sources[0].depth} and {source.name} is {source.depth}: "
                "one sigma cannot serve both, so convert them to one depth"
            )
    return sources


def split(sources: list[Source], fraction: float, seed: int) -> tuple[list[Source], list[Source]]:
    """Training and validation sources. A single source is all training."""
    held_out = min(max(round(fraction * len(sources)), fraction > 0), max(len(sources) - 1, 0))
    shuffled = [sources[index] for index in np.random.default_rng(seed).permutation(len(sources))]
    return shuffled[held_out:], shuffled[:held_out]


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
    versions = [_read_one(path, layout) for path in paths]
    if len({(version.shape, version.dtype) for version in versions}) > 1:
        found = [f"{path} is {v.dtype} {v.shape[:-1]}" for path, v in zip(paths, versions, strict=True)]
        raise InputError(f"a pair does not match: {' but '.join(found)}")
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
    pair_error = np.sqrt(np.mean((versions[0] - versions[1].astype(float)) ** 2)) if len(versions) > 1 else 0
    limits = (float(versions[-1].min()), float(versions[-1].max()))
    mean, depth = float(versions[0].mean(dtype=float)), versions.dtype.name
    return Source(name, read, versions.shape, versions.nbytes, limits, mean, depth, float(pair_error))
