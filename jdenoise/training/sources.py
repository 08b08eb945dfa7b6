"""Training pictures, from arrays or folders, checked once and read again only when needed."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, Literal

import numpy as np

from jdenoise.core.checks import require_finite
from jdenoise.errors import InputError
from jdenoise.imaging.arrays import count_colours, resolve_channel_axis, to_channels_last, to_grey
from jdenoise.imaging.files import read_image, read_picture
from jdenoise.imaging.folders import image_paths, paired_paths

Layout = Literal["grey", "colour", "volume"]


@dataclasses.dataclass(frozen=True)
class Source:
    """One picture, or a noisy and clean pair. `read()` gives `(versions, *spatial, channels)`."""

    name: str
    read: Callable[[], np.ndarray]
    shape: tuple[int, ...]
    nbytes: int
    limits: tuple[float, float]
    depth: str  # the dtype on disk: files of two depths have two units
    pair_error: float  # the RMS difference within a pair


def from_arrays(images: Iterable[Any], channel_axis: int | str | None) -> list[Source]:
    sources = []
    for index, image in enumerate(images):
        array = np.asarray(image)
        axis = resolve_channel_axis(array.shape, channel_axis)
        picture = to_channels_last(array, axis)[..., : count_colours(array.shape, axis)]
        sources.append(_survey(f"image {index}", functools.partial(_as_versions, picture)))
    if not sources:
        raise InputError("there are no images to learn from")
    if len({(len(source.shape), source.shape[-1]) for source in sources}) > 1:
        raise InputError("the images differ in their number of axes or channels")
    return sources


def from_folder(folder: Path, layout: Layout, *, pairs: bool = False) -> list[Source]:
    """The images of `folder`, or the pairs in its `noisy` and `clean` subfolders."""
    groups = paired_paths(folder) if pairs else [(path,) for path in image_paths(folder)]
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
    if not 0 <= fraction < 1:
        raise InputError(f"the validation fraction must be at least 0 and below 1, got {fraction}")
    held_out = min(max(round(fraction * len(sources)), fraction > 0), len(sources) - 1)
    shuffled = [sources[index] for index in np.random.default_rng(seed).permutation(len(sources))]
    return shuffled[held_out:], shuffled[:held_out]


def _as_versions(picture: np.ndarray) -> np.ndarray:
    return picture[None]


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
    return Source(name, read, versions.shape, versions.nbytes, limits, versions.dtype.name, float(pair_error))
