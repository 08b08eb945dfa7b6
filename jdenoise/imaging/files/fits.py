"""FITS, through astropy. The pixels are the stored values, and every HDU but the pictures is copied."""

import io
import math
import re
import warnings
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from jdenoise.core.atomic import open_checked
from jdenoise.errors import InputError
from jdenoise.imaging.files.convert import transposed
from jdenoise.imaging.files.extras import import_extra
from jdenoise.imaging.files.formats import gzipped_if_named, open_unzipped
from jdenoise.imaging.files.image import MAX_TRAILER, ImageFile, Metadata, Native, check_size
from jdenoise.imaging.files.missing import as_sample, valid_pixels

fits = import_extra("astropy.io.fits", "fits", "FITS")

BLOCK = 2880
# How an EXTNAME ends, or what HDUCLAS2 or EXTTYPE says, where a file marks its science data.
SCIENCE = re.compile(r"(.*[._ ])?SCI(ENCE)?\d*|IMAGE|DATA|FLUX")
CELESTIAL = re.compile(r"RA\b|DEC\b|.LON|.LAT|..LN\b|..LT\b")  # as a CTYPE
# Words in the name of a first image that is no picture after all, but describes one.
ABOUT_A_PICTURE = re.compile(
    r"(?<![A-Z])([A-Z]*(MASK|DQ|FLAGS?)|BPM|BADPIX|QUAL(ITY)?|SEG(MAP|MENTATION)?|CO?N|CTX|AREA|PSF[A-Z]*|"
    r"ERRS?|ERRORS?|UNC(ERT(AINTY)?)?|SIG(MA)?|STD(DEV)?|RMS|NOISE|STAT|(I|INV)?VAR(IANCE)?|WHT|WEIGHTS?|"
    r"EXP(MAP|OSURE|TIME)?|WAVE(LENGTH)?|FLG|WCSDVARR|D2IMARR)(?![A-Z])"
)
# The tiles of floats are quantised unless astropy is told otherwise.
LOSSLESS = {"compression_type": "GZIP_2", "quantize_level": 0}
STATISTICS: dict[str, Any] = {"DATAMIN": np.min, "DATAMAX": np.max, "DATAMEAN": np.mean}


@dataclass(frozen=True)
class FitsUnit(Native):
    """A picture's HDU, with the bytes of the others between it and its neighbours."""

    format_name = "FITS"

    header: Any = None
    compression: dict[str, Any] | None = None  # for `CompImageHDU`
    checksum: bool | str = False  # for `writeto`
    before: bytes = b""
    after: bytes = b""
    # Quantising the same floats again would change them, so their HDU is kept, with a checksum of them.
    verbatim: tuple[int, bytes] | None = None

    def losses(self) -> list[str]:
        return ["the FITS headers with their world coordinates, and any masks, errors and tables"]

    def for_dtype(self, dtype: np.dtype) -> "FitsUnit":
        if dtype == np.float16:
            raise InputError("FITS cannot hold float16 values")
        return replace(self, compression=self.compression and self.compression | LOSSLESS, verbatim=None)

    def placement(self) -> "FitsUnit":
        header = self.header.copy()
        for key in ("EXTNAME", "HDUCLAS2", "EXTTYPE", "CHECKSUM", "DATASUM"):  # true of the picture alone
            header.remove(key, ignore_missing=True)
        return FitsUnit(header)


def read(path: Path, max_pixels: int, names: Sequence[str] = ()) -> ImageFile:
    options = {"memmap": False, "do_not_scale_image_data": True, "uint": False}
    with (
        warnings.catch_warnings(
            action="ignore"
        ),  # of odd cards, which are copied, and of damage, which is refused
        open_unzipped(path) as file,
        fits.open(path.absolute(), **options) as units,
        fits.open(path.absolute(), disable_image_compression=True, **options) as stored,
    ):
        every = {index: unit for index, unit in enumerate(units) if _is_image(unit)}
        pictures = _named(every, names) if names else _science(every)
        others = tuple(_name(unit, index) for index, unit in every.items() if index not in pictures)
        check_size(((units[index].shape, "Q" * len(units[index].shape)) for index in pictures), max_pixels)
        images, copied = [], b""
        for index, unit in enumerate(stored):
            place = unit.fileinfo()
            content = file.read(place["datLoc"] + place["datSpan"] - place["hdrLoc"])
            if len(content) < place["datLoc"] - place["hdrLoc"] + unit.size:
                raise InputError("the file is truncated")
            if index in pictures:
                image = _image(units[index], unit, copied, content + bytes(-len(content) % BLOCK))
                images.append(replace(image, name=_name(units[index], index)))
            copied = b"" if index in pictures else copied + content + bytes(-len(content) % BLOCK)
        trailer = file.read(MAX_TRAILER)
    if trailer and b"XTENSION".startswith(trailer[:8]):
        raise InputError("the file is truncated or damaged: the header of an extension cannot be read")
    images[-1] = replace(images[-1], native=replace(_unit_of(images[-1]), after=copied))
    return replace(images[0], others=tuple(images[1:]), copied=others).without_trailer(trailer)


def write(path: Path, image: ImageFile) -> None:
    with open_checked(path) as plain, gzipped_if_named(path, plain) as file:
        for number, series in enumerate(image.series):
            unit = _unit_of(series)
            file.writelines(
                [unit.before, _encoded(series, is_primary=not (number or unit.before)), unit.after]
            )


def _is_image(unit: Any) -> bool:
    return unit.is_image and not isinstance(unit, fits.GroupsHDU) and len(unit.shape) > 1 and all(unit.shape)


def _name(unit: Any, index: int) -> str:
    return unit.name or str(index)


def _named(images: dict[int, Any], names: Sequence[str]) -> list[int]:
    """By EXTNAME in any case, or by number."""
    calls = {index: {unit.name.upper(), str(index)} for index, unit in images.items()}
    for name in names:
        if not any(name.upper() in own for own in calls.values()):
            raise InputError(f"it has no image {name}, only {', '.join(map(_name, images.values(), images))}")
    return [index for index, own in calls.items() if own & {name.upper() for name in names}]


def _science(images: dict[int, Any]) -> list[int]:
    """Those that are marked as such. Without marks, the first image and those numbered like it, as CCD2."""

    def marks(index: int) -> list[str]:
        return [str(images[index].header.get(key, "")).upper() for key in ("EXTNAME", "HDUCLAS2", "EXTTYPE")]

    def kind(index: int) -> tuple[Any, ...]:
        return re.sub(r"\d+", "", images[index].name), images[index].header["BITPIX"]

    candidates = [index for index in images if not ABOUT_A_PICTURE.search(" ".join(marks(index)))]
    if marked := [index for index in candidates if any(map(SCIENCE.fullmatch, marks(index)))]:
        return marked
    if not images:
        raise InputError("it holds no picture")
    if (first := min(images)) not in candidates:
        names = ", ".join(map(_name, images.values(), images))
        raise InputError(
            f"it holds no picture, only masks, errors or the like; --images chooses among {names}"
        )
    return [
        index for index in candidates if index == first or (images[first].name and kind(index) == kind(first))
    ]


def _image(unit: Any, stored: Any, before: bytes, content: bytes) -> ImageFile:
    header = unit.header.copy()
    pixels = unit.data.astype(unit.data.dtype.newbyteorder("="))
    del unit.data
    slope, zero = header.get("BSCALE", 1), header.get("BZERO", 0)
    blank = header.get("BLANK") if pixels.dtype.kind != "f" else None
    if pixels.dtype.kind != "f" and (slope, zero) == (1, _sign_shift(pixels.dtype)):
        pixels, blank, zero = _with_other_sign(pixels), None if blank is None else blank + int(zero), 0
    compression = verbatim = None
    if isinstance(unit, fits.CompImageHDU):
        compression = {
            name: getattr(unit, name) for name in ("compression_type", "tile_shape", "quantize_method")
        }
        if pixels.dtype.kind == "f":
            steps = (
                stored.data["ZSCALE"]
                if "ZSCALE" in stored.columns.names
                else np.array([stored.header.get("ZSCALE", 0)])
            )
            # Below zero, astropy takes it for the step itself. With 0, nothing is quantised.
            compression["quantize_level"] = -float(min(steps[steps > 0], default=0))
            verbatim = zlib.crc32(pixels.data), content
        for key in ("CHECKSUM", "DATASUM"):  # of the image before it was compressed
            header.remove(key, ignore_missing=True)
    axes = _axes(header, pixels.ndim)
    return ImageFile(
        pixels,
        "ZYX" if axes == "QYX" and len(pixels) > 4 else axes,
        metadata=Metadata(
            rescale=None if (slope, zero) == (1, 0) else (slope, zero),
            nodata=blank,
            mosaic=_mosaic(header, pixels.shape),
        ),
        native=FitsUnit(
            header,
            compression,
            "CHECKSUM" in stored.header or ("DATASUM" in stored.header and "datasum"),
            before,
            verbatim=verbatim,
        ),
        is_depth_guessed=True,
    )


def _axes(header: Any, count: int) -> str:
    """The sky's two axes are the picture's, or else the first two. Any other that has a type is no depth."""
    types = [str(header.get(f"CTYPE{number}", "")).strip() for number in range(count, 0, -1)]
    axes = ["T" if kind in ("TIME", "UTC", "MJD") else "C" if kind else "Q" for kind in types]
    sky = [place for place, kind in enumerate(types) if CELESTIAL.match(kind)]
    y, x = sky if len(sky) == 2 else (-2, -1)
    axes[y], axes[x] = "YX"
    return "".join(axes)


def _mosaic(header: Any, shape: tuple[int, ...]) -> int | None:
    """Programs leave the pattern in the header of the three planes that they have developed from it."""
    pattern = str(header.get("BAYERPAT") or header.get("COLORTYP") or "").strip().upper()
    if pattern in ("", "NONE", "MONO", "RGB") or shape[:-2] == (3,):
        return None
    return math.isqrt(len(pattern)) if re.fullmatch("[RGB]{16}|[RGB]{36}", pattern) else 2


def _encoded(image: ImageFile, *, is_primary: bool) -> memoryview:
    unit = _unit_of(image)
    if unit.verbatim and unit.verbatim[0] == zlib.crc32(np.ascontiguousarray(image.pixels).data):
        return memoryview(unit.verbatim[1])
    pixels, cards = _stored(image if unit.header else transposed(image, "TCSZYX"))
    header = unit.header or fits.Header()
    if unit.compression:
        new = fits.CompImageHDU(pixels, header.copy(), **unit.compression)
    else:
        new = (fits.PrimaryHDU if is_primary else fits.ImageHDU)(pixels, header.copy())
    # astropy applies the scaling that it is given with the data, so these come after.
    for key, value in (cards | _statistics(image, header)).items():
        if value is None:
            new.header.remove(key, ignore_missing=True)
        else:
            new.header[key] = (value, header.comments[key]) if key in header else value
    if is_primary and "EXTEND" in header:
        new.header.set("EXTEND", header["EXTEND"], header.comments["EXTEND"], after=f"NAXIS{pixels.ndim}")
    encoded, units = io.BytesIO(), fits.HDUList([new] if is_primary else [fits.PrimaryHDU(), new])
    units.writeto(encoded, output_verify="silentfix+ignore", checksum=unit.checksum)
    return memoryview(encoded.getvalue())[0 if is_primary else BLOCK :]


def _stored(image: ImageFile) -> tuple[np.ndarray, dict[str, Any]]:
    """The pixels in one of FITS's types, and the cards that give them their meaning."""
    pixels, (slope, zero) = image.pixels, image.metadata.rescale or (1, 0)
    blank = as_sample(image.metadata.nodata, pixels.dtype)
    if pixels.dtype.kind == "f":  # NaN is their only mark of a missing value
        pixels = pixels if blank is None else np.where(pixels == blank, np.nan, pixels)
        pixels, blank = pixels.astype(np.promote_types(pixels.dtype, np.float32), copy=False), None
    elif pixels.dtype == bool:
        pixels = pixels.astype(np.uint8)
    elif (pixels.dtype.kind == "u") != (pixels.itemsize == 1):  # only its bytes are unsigned
        pixels = _with_other_sign(pixels)
        shift = _sign_shift(pixels.dtype)
        zero, blank = zero + slope * shift, None if blank is None else int(blank) - shift
    scaling = (None, None) if (slope, zero) == (1, 0) else (slope, zero)
    return pixels, {"BSCALE": scaling[0], "BZERO": scaling[1], "BLANK": None if blank is None else int(blank)}


def _statistics(image: ImageFile, header: Any) -> dict[str, float | None]:
    if not (keys := [key for key in STATISTICS if key in header]):
        return {}
    (slope, zero), valid = image.metadata.rescale or (1, 0), valid_pixels(image)
    values = (
        image.pixels[np.isfinite(image.pixels) & (True if valid is None else valid)] * np.float64(slope)
        + zero
    )
    return {key: float(STATISTICS[key](values)) if values.size else None for key in keys}


def _sign_shift(stored: np.dtype) -> int:
    """The BZERO that makes integers of this type stand for those of the other sign."""
    return -128 if stored.itemsize == 1 else 2 ** (8 * stored.itemsize - 1)


def _with_other_sign(pixels: np.ndarray) -> np.ndarray:
    unsigned = pixels.astype(f"u{pixels.itemsize}")
    unsigned ^= 1 << (8 * pixels.itemsize - 1)
    return unsigned.view(f"i{pixels.itemsize}") if pixels.dtype.kind == "u" else unsigned


def _unit_of(image: ImageFile) -> FitsUnit:
    return image.native if isinstance(image.native, FitsUnit) else FitsUnit()
