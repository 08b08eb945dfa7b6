"""Read and write image files with their depth, axes and metadata. Nothing here imports JAX."""

import importlib
import math
import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path

import numpy as np

from jdenoise.core.atomic import atomic_path
from jdenoise.errors import InputError, warn
from jdenoise.imaging.files import convert, sidecars
from jdenoise.imaging.files.atomic_folder import atomic_folder
from jdenoise.imaging.files.failures import failing_as
from jdenoise.imaging.files.formats import ZARR, format_by_content, format_by_name, is_image_name, is_store
from jdenoise.imaging.files.image import MAX_PIXELS, ImageFile, Metadata

__all__ = [
    "MAX_PIXELS",
    "ImageFile",
    "Metadata",
    "check_writable",
    "copy_image",
    "is_image_name",
    "read_image",
    "read_picture",
    "write_image",
]


def read_image(path: str | Path, *, max_pixels: int = MAX_PIXELS, images: Sequence[str] = ()) -> ImageFile:
    """Read every page, frame and series of a file. The content decides the format, not the extension.

    The pixels of a Zarr store are a Dask array, and `max_pixels` does not apply to them. Of a FITS file
    or a Zarr dataset, the science data is read, or else the `images` that are named. The rest is only copied.
    """
    path = Path(path)
    with failing_as(f"cannot read {path}"):
        return format_by_content(path).read(path, max_pixels, images)


def read_picture(path: str | Path, *, max_pixels: int = MAX_PIXELS) -> np.ndarray:
    """Read one grey (H, W) or RGB (H, W, 3) picture in the file's dtype, without alpha."""
    image = read_image(path, max_pixels=max_pixels)
    with failing_as(f"cannot read {path} as one picture"):
        return convert.plain_picture(image.loaded(max_pixels))


def check_writable(path: str | Path, image: ImageFile, *, overwrite: bool = False) -> None:
    """Raise the error that `write_image` would refuse with, before any time is spent on the pixels."""
    path = Path(path)
    with failing_as(f"cannot write {path}"):
        _check_vacant(path, overwrite)
        target = format_by_name(path)
        if "sidecars" in target.holds and not overwrite:
            sidecars.check_vacant(path, image.sidecars)
        convert.check_fits(image, target)
        importlib.import_module(target.module)  # it may need an extra


def write_image(path: str | Path, image: ImageFile, *, overwrite: bool = False) -> None:
    """Write atomically, in the format that the extension names.

    What the format cannot hold is named in a `JdenoiseWarning`. Pages and values are never dropped:
    that is an `InputError`.
    """
    path = Path(path)
    check_writable(path, image, overwrite=overwrite)
    target = format_by_name(path)
    beside = (
        sidecars.written(path, image.sidecars) if "sidecars" in target.holds else nullcontext(lambda: None)
    )
    with beside as write_sidecars, _replacing(path, overwrite) as scratch:
        image = convert.fit_to(image if target is ZARR else image.loaded(math.inf), target)
        target.write(scratch, image)
        write_sidecars()
    for caveat in dict.fromkeys(caveat for series in image.series for caveat in series.caveats):
        warn(f"{path}: {caveat}")


def copy_image(source: Path, path: Path, *, overwrite: bool = False) -> None:
    """Copy a single file byte for byte, as safely as `write_image` writes one."""
    with _replacing(path, overwrite) as scratch:
        shutil.copyfile(source, scratch)


@contextmanager
def _replacing(path: Path, overwrite: bool) -> Iterator[Path]:
    """A scratch path to write to, which then takes the place of `path`."""
    atomic, owner = (atomic_folder, 0o700) if format_by_name(path) is ZARR else (atomic_path, 0o600)
    with atomic(path, overwrite=overwrite) as scratch, failing_as(f"cannot write {path}"):
        if path.exists():  # no more open, at any moment, than the file that it replaces
            scratch.touch(mode=0o600)
            scratch.chmod(owner)
        yield scratch
        _check_vacant(path, overwrite)  # encoding takes a while
        if path.exists():
            scratch.chmod(path.stat().st_mode & 0o777 | owner)


def _check_vacant(path: Path, overwrite: bool) -> None:
    if path.suffix.lower() in ZARR.extensions:
        if path.exists() and not is_store(path):
            raise InputError("it exists and is not a Zarr store")
    elif path.exists() and not path.is_file():
        raise InputError("it exists and is not a file")
    if os.path.lexists(path) and not overwrite:
        raise InputError("it exists; --overwrite replaces it")
