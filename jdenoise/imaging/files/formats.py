"""The file formats: how each is recognised, and what it can hold."""

import gzip
import importlib
import os
import re
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jdenoise.errors import InputError
from jdenoise.imaging.files import foreign
from jdenoise.imaging.files.image import ImageFile


@dataclass(frozen=True)
class Format:
    """A format's module is imported on first use, so that a PNG does not wait for nibabel."""

    name: str
    extensions: tuple[str, ...]
    signature: bytes  # a pattern for the first bytes
    holds: tuple[str, ...]  # fields of `Metadata`, "spacing", "sidecars", "series" and their "names"
    bands: tuple[str, ...] = ()  # empty for the formats that take arrays of any shape
    dtypes: tuple[str, ...] = ()
    max_side: int = 2**31 - 1
    dpi_steps: tuple[float, int] | None = None  # the step in which it counts dpi, and the most steps

    @property
    def module(self) -> str:
        return f"{__package__}.{self.name.lower()}"

    def read(self, path: Path, max_pixels: int, images: Sequence[str] = ()) -> ImageFile:
        if images and "names" not in self.holds:
            raise InputError(f"--images is for FITS and Zarr, and the images of {self.name} have no names")
        return importlib.import_module(self.module).read(path, max_pixels, *[images] * bool(images))

    def write(self, path: Path, image: ImageFile) -> None:
        importlib.import_module(self.module).write(path, image)


PHOTO_METADATA = ("icc_profile", "exif", "xmp")
PER_METRE = (0.0254, 2**31 - 1)
PNG = Format(
    "PNG",
    (".png", ".apng"),
    rb"\x89PNG",
    holds=(*PHOTO_METADATA, "dpi", "aspect", "text", "animation"),
    bands=("L", "LA", "RGB", "RGBA"),
    dtypes=("bool", "uint8", "uint16"),
    dpi_steps=PER_METRE,
)
JPEG = Format(
    "JPEG",
    (".jpg", ".jpeg", ".jpe", ".jfif", ".mpo"),
    rb"\xff\xd8\xff",
    holds=(*PHOTO_METADATA, "dpi", "aspect", "text"),
    bands=("L", "RGB", "CMYK"),
    dtypes=("uint8",),
    max_side=65500,
    dpi_steps=(1, 2**16 - 1),
)
WEBP = Format(
    "WebP",
    (".webp",),
    rb"RIFF....WEBP",
    holds=(*PHOTO_METADATA, "animation"),
    bands=("RGB", "RGBA"),
    dtypes=("uint8",),
    max_side=16383,
)
BMP = Format(
    "BMP",
    (".bmp",),
    rb"BM",
    holds=("icc_profile", "dpi"),
    bands=("L", "RGB", "RGBA"),
    dtypes=("bool", "uint8"),
    dpi_steps=PER_METRE,
)
TIFF = Format(
    "TIFF",
    (".tif", ".tiff", ".btf"),
    rb"II[*+]\x00|MM\x00[*+]",
    holds=(*PHOTO_METADATA, "dpi", "aspect", "text", "nodata", "spacing", "sidecars", "series"),
)
NPY = Format("NPY", (".npy",), rb"\x93NUMPY", holds=())
NIFTI = Format("NIfTI", (".nii", ".nii.gz"), rb"....n\+2|.{344}n\+1", holds=("spacing", "rescale"))
FITS = Format(
    "FITS",
    (".fits", ".fit", ".fts", ".fits.gz", ".fits.fz"),
    rb"SIMPLE  =",
    holds=("rescale", "nodata", "names"),
)
MRC = Format(
    "MRC",
    (".mrc", ".mrcs", ".map", ".rec", ".st", ".mrc.gz", ".map.gz"),
    rb".{208}MAP[ \0]",
    holds=("spacing",),
    dtypes=("int8", "uint8", "int16", "uint16", "float16", "float32"),
)
# A folder, with one of these files.
STORE_MARKS = ("zarr.json", ".zarray", ".zgroup")
ZARR = Format("Zarr", (".zarr",), rb"(?!)", holds=("spacing", "nodata", "further_nodata", "names"))
FORMATS = (PNG, JPEG, WEBP, BMP, TIFF, NPY, NIFTI, FITS, MRC, ZARR)
LOSSY = (JPEG, WEBP)  # coding the same pixels again may change them
NAMES = ", ".join(known.name for known in FORMATS)


def is_image_name(path: str | Path) -> bool:
    """Whether the extension, in any case, is that of a supported format."""
    return any(str(path).lower().endswith(known.extensions) for known in FORMATS)


def is_store(path: Path) -> bool:
    """Whether it is the folder of a Zarr array or group."""
    return any(os.path.lexists(path / name) for name in STORE_MARKS)


def format_by_name(path: Path) -> Format:
    for known in FORMATS:
        if path.name.lower().endswith(known.extensions):
            return known
    raise InputError(f"its extension names none of {NAMES}")


def format_by_content(path: Path) -> Format:
    if is_store(path):
        return ZARR
    if path.exists() and not path.is_file():
        raise InputError("it is not a file, nor a whole Zarr store")
    with open_unzipped(path) as file:
        start, is_gzipped = file.read(348), isinstance(file, gzip.GzipFile)
    for known in (NIFTI, FITS, MRC) if is_gzipped else FORMATS:
        if re.match(known.signature, start, re.DOTALL):
            return known
    if is_gzipped:
        raise InputError("it is a gzip file, but not NIfTI, FITS or MRC")
    if name := foreign.by_content(start):
        raise InputError(f"it is {name}, which is not supported; {foreign.ADVICE}")
    raise InputError(f"its content is none of {NAMES}; {foreign.ADVICE}" if start else "the file is empty")


def open_unzipped(path: Path) -> Any:
    with path.open("rb") as file:
        is_gzipped = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if is_gzipped else path.open("rb")


def gzipped_if_named(path: Path, file: Any) -> AbstractContextManager[Any]:
    return gzip.GzipFile("", "wb", 1, file, mtime=0) if path.suffix.lower() == ".gz" else nullcontext(file)
