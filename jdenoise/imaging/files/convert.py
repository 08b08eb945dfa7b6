"""Fit an image to what a format can hold. Each change leaves a caveat; losing pages or values is refused."""

import io
import math
from dataclasses import replace
from typing import Any

import numpy as np

from jdenoise.errors import InputError
from jdenoise.imaging.files import missing, xmp
from jdenoise.imaging.files.formats import FITS, JPEG, NPY, TIFF, WEBP, ZARR, Format
from jdenoise.imaging.files.image import USUAL_BANDS, ImageFile, Native, picture_axes

METADATA_NAMES = {
    "icc_profile": "the ICC profile",
    "exif": "the EXIF data",
    "xmp": "the XMP data",
    "dpi": "the resolution",
    "aspect": "the pixels' aspect ratio",
    "mosaic": "the pattern of the colour mosaic",
    "text": "the text fields",
    "animation": "the frame timing",
}
PICTURE_BANDS = ("L", "W", "RGB", "CMYK")
UNMARKED: dict[str, Any] = {"nodata": None, "further_nodata": (), "valid_range": None}
JPEG_SEGMENT_BYTES = 65504  # what is left after the longest prefix, that of XMP


def check_fits(image: ImageFile, target: Format) -> None:
    if target.dtypes and not target.bands:
        dtype = (
            np.result_type(image.pixels.dtype, np.float32) if image.metadata.rescale else image.pixels.dtype
        )
        if dtype.name not in target.dtypes:
            raise InputError(f"{target.name} cannot hold {dtype.name} values; see --dtype")
    if _is_native(image, target) and not target.bands:
        return
    for series in _pictures(image):
        if not series.is_lazy:
            _check_holes_fit(series, target)
    if not _keeps_series(image, target):
        image, *others = _pictures(image)
        if others:
            raise InputError(f"{target.name} cannot hold {1 + len(others)} series of pages; write a TIFF")
    if not target.bands:
        return
    if image.planes > 1 and not (image.metadata.animation and "animation" in target.holds):
        raise InputError(f"{target.name} cannot hold a stack of {image.planes} pictures; write a TIFF")
    if image.bands.rstrip("Aa") not in PICTURE_BANDS:
        raise InputError(f"{target.name} cannot hold {len(image.bands)} bands; write a TIFF")
    if image.metadata.rescale or image.pixels.dtype.name not in ("bool", "uint8", "uint16"):
        values = "rescaled" if image.metadata.rescale else image.pixels.dtype.name
        raise InputError(f"{target.name} cannot hold {values} values; write a TIFF")
    if max(image.length("X"), image.length("Y")) > target.max_side:
        raise InputError(f"{target.name} cannot hold a side above {target.max_side} pixels; write a TIFF")


def fit_to(image: ImageFile, target: Format) -> ImageFile:
    """Return the image as `target.write` takes it. It must have passed `check_fits`."""
    lost = []
    if "rescale" not in target.holds and not _is_native(image, target):
        first, *others = map(real_values, image.series)
        image = replace(first, others=tuple(others))
    if not _is_native(image, target):
        first, *others = (_with_holes_marked(series, target) for series in image.series)
        image = replace(first, others=tuple(others))
    if not _keeps_series(image, target):
        main = _pictures(image)[0]
        lost = sorted({_companion_name(series) for series in image.series if series is not main})
        image = replace(main, others=(), caveats=(*image.caveats, *main.caveats))
    if lost := _losses(image, target) + lost:
        image = image.with_caveat(f"{target.name} cannot hold {', '.join(lost)}")
    if image.metadata.dpi and not all(_holds_resolution(target, dpi) for dpi in image.metadata.dpi):
        caveat = f"{target.name} cannot hold a resolution of {max(image.metadata.dpi):,.6g} dpi"
        image = image.with_metadata(dpi=None).with_caveat(caveat)
    if not _is_native(image, target):
        image = replace(image, native=Native())
        image = image.with_metadata(xmp=xmp.without(image.metadata.xmp, xmp.ATTACHMENTS))
        if target is JPEG:
            image = _without_long_fields(image)
    if target is WEBP and "T" in image.axes and any(map(np.array_equal, image.pixels, image.pixels[1:])):
        image = image.with_caveat("WebP joins equal frames into one longer frame")
    if target.bands:
        return _fit_depth(_fit_bands(_as_frames(image), target.bands), target.dtypes)
    if target is not TIFF and image.bands.startswith(("W", "CMYK")):
        return image.with_caveat(f"{target.name} does not record that the values are amounts of ink")
    return image


def plain_picture(image: ImageFile) -> np.ndarray:
    image, *others = pictures = _pictures(image)
    if image.planes > 1 or others:
        raise InputError(f"it is a stack of {sum(series.planes for series in pictures)} pictures")
    if image.bands.rstrip("Aa") not in PICTURE_BANDS:
        raise InputError(f"it has {len(image.bands)} bands")
    pixels = _fit_bands(_as_frames(real_values(image)), ("L", "RGB")).pixels
    return _bytes_from_bits(pixels) if pixels.dtype == bool else pixels


def transposed(image: ImageFile, order: str) -> ImageFile:
    """Sort the axes into `order`. Those that it does not name come first."""
    indices = sorted(range(len(image.axes)), key=lambda index: order.find(image.axes[index]))
    return replace(
        image, pixels=image.pixels.transpose(indices), axes="".join(image.axes[i] for i in indices)
    )


def _pictures(image: ImageFile) -> list[ImageFile]:
    """The series that do not merely accompany another."""
    return [series for series in image.series if not series.is_preview and not series.is_auxiliary] or [image]


def _holds_marks(image: ImageFile, target: Format) -> bool:
    """Whether the missing pixels stay marked just as they are."""
    has_others = image.metadata.further_nodata and "further_nodata" not in target.holds
    has_value = image.metadata.nodata is not None and "nodata" not in target.holds
    return image.mask is None and not (image.metadata.valid_range or has_others or has_value)


def _check_holes_fit(image: ImageFile, target: Format) -> None:
    has_mark = image.pixels.dtype.kind == "f" or "RGBA" in target.bands
    has_mark |= bool(image.metadata.rescale) and "rescale" not in target.holds  # which makes floats
    has_mark |= "nodata" in target.holds and bool(missing.nodata_values(image))
    if not (has_mark or _holds_marks(image, target) or missing.valid_pixels(image) is None):
        advice = "write a PNG or a TIFF" if target.bands else "pass --dtype float32, which has NaN"
        raise InputError(f"{target.name} cannot mark the missing pixels of {image.pixels.dtype}; {advice}")


def _with_holes_marked(image: ImageFile, target: Format) -> ImageFile:
    """With one mark of missing pixels that the target has: the nodata value, NaN, or transparency."""
    if image.is_auxiliary or _holds_marks(image, target):
        return image
    _check_holes_fit(image, target)
    valid, pixels = missing.valid_pixels(image), image.pixels
    nodata = next(iter(missing.nodata_values(image)), None) if "nodata" in target.holds else None
    image = replace(image, mask=None).with_metadata(**UNMARKED | {"nodata": nodata})
    if valid is None:
        return image
    if not target.bands:
        mark = pixels.dtype.type(np.nan) if nodata is None else missing.as_sample(nodata, pixels.dtype)
        return replace(image, pixels=np.where(valid, pixels, mark)).with_caveat(
            f"missing pixels became {mark}"
        )
    if "S" not in image.axes:
        image, valid = replace(image, pixels=pixels[..., None], axes=image.axes + "S"), valid[..., None]
    axis, colours = image.axes.index("S"), len(image.bands.rstrip("Aa"))
    samples, alpha = np.split(image.pixels, [colours], axis)
    opaque = True if pixels.dtype == bool else 2 ** (image.metadata.bits or 8 * pixels.itemsize) - 1
    has_data = valid.take(range(colours), axis).any(axis, keepdims=True)
    alpha = (has_data * (alpha if alpha.size else opaque)).astype(pixels.dtype)
    bands = image.bands if len(image.bands) > colours else image.bands + "A"
    image = replace(image, pixels=np.concatenate([samples, alpha], axis), bands=bands)
    return image.with_caveat("missing pixels became transparent")


def _companion_name(series: ImageFile) -> str:
    return "the embedded mask, gain map or depth map" if series.is_auxiliary else "the embedded previews"


def _holds_resolution(target: Format, dpi: float) -> bool:
    if target.dpi_steps is None:
        return True
    step, most = target.dpi_steps
    return dpi / step <= most and math.isclose(round(dpi / step), dpi / step, rel_tol=0.02)


def _is_native(image: ImageFile, target: Format) -> bool:
    return image.native.format_name == target.name


def _keeps_series(image: ImageFile, target: Format) -> bool:
    return "series" in target.holds or (target in (JPEG, FITS, ZARR) and _is_native(image, target))


def _losses(image: ImageFile, target: Format) -> list[str]:
    held = target.holds
    present = (key for key in METADATA_NAMES if getattr(image.metadata, key) not in (None, b"", {}, ()))
    lost = [METADATA_NAMES[key] for key in present if key not in held]
    if image.spacing and "spacing" not in held:
        lost.append("the voxel spacing")
    if image.sidecars and "sidecars" not in held:
        lost.append(f"the sidecar files ({', '.join(image.sidecars)})")
    if target is NPY and not _is_native(image, NPY) and image.axes.strip("Q") not in ("YX", "YXS", "ZYX"):
        lost.append(f"the axis names {image.axes}")
    return lost if _is_native(image, target) else lost + image.native.losses()


def _without_long_fields(image: ImageFile) -> ImageFile:
    for key, empty in (("exif", None), ("xmp", None), ("text", {})):
        value = getattr(image.metadata, key) or b""
        if len(value if isinstance(value, bytes) else repr(value).encode()) > JPEG_SEGMENT_BYTES:
            image = image.with_metadata(**{key: empty})
            image = image.with_caveat(f"JPEG cannot hold {METADATA_NAMES[key]}, of more than 64 kB")
    return image


def real_values(image: ImageFile) -> ImageFile:
    """Apply the file's scaling. A nodata value would be scaled too, so NaN takes its place."""
    if not image.metadata.rescale:
        return image
    slope, intercept = image.metadata.rescale
    pixels = image.pixels.astype(np.result_type(image.pixels.dtype, np.float32))
    pixels *= slope
    pixels += intercept
    if (valid := missing.valid_pixels(image)) is not None:
        pixels = np.where(valid, pixels, np.nan)
    image = replace(image, pixels=pixels, mask=None).with_metadata(rescale=None, **UNMARKED)
    return image.with_caveat(f"the stored values were rescaled to real ones, as {pixels.dtype}")


def _as_frames(image: ImageFile) -> ImageFile:
    """Lay the pixels out as [T]YX[S], in the machine's byte order."""
    frames = (image.planes,) if image.planes > 1 else ()
    samples = (len(image.bands),) if len(image.bands) > 1 else ()
    pixels = transposed(image, "YXS").pixels.reshape(*frames, image.length("Y"), image.length("X"), *samples)
    pixels = pixels.astype(pixels.dtype.newbyteorder("="), copy=False)
    return replace(image, pixels=pixels, axes=picture_axes(pixels, animated=bool(frames)))


def _fit_bands(image: ImageFile, allowed: tuple[str, ...]) -> ImageFile:
    if image.bands in allowed:
        return image
    pixels = image.pixels if "S" in image.axes else image.pixels[..., None]
    bands = image.bands.rstrip("Aa")
    colour, alpha = pixels[..., : len(bands)], pixels[..., len(bands) : len(bands) + 1]
    white = np.iinfo(pixels.dtype).max if pixels.dtype.kind in "ui" else 1
    white = 2**image.metadata.bits - 1 if image.metadata.bits else white
    if alpha.size and "RGBA" not in allowed:
        image, alpha = image.with_caveat("the alpha channel was dropped"), alpha[..., :0]
    elif image.bands[len(bands) :].startswith("a"):
        colour = np.minimum(colour * (white / np.maximum(alpha, 1)), white).round().astype(pixels.dtype)
    if len(image.bands) > len(bands) + 1:
        image = image.with_caveat("alpha channels after the first were dropped")
    if bands == "W":
        colour, bands = (white - colour if pixels.dtype.kind in "fu" else ~colour), "L"
    if bands == "CMYK" and bands not in allowed:
        colour, bands = _rgb_from_inks(colour, white, image.metadata.icc_profile), "RGB"
        image = image.with_metadata(icc_profile=None).with_caveat("CMYK was converted to RGB")
    if bands == "L" and USUAL_BANDS[1 + alpha.shape[-1]] not in allowed:
        colour, bands = colour.repeat(3, axis=-1), "RGB"
        profile = ", without its ICC profile" if image.metadata.icc_profile else ""
        image = image.with_metadata(icc_profile=None).with_caveat(f"grey is stored as RGB{profile}")
    if alpha.size:
        colour, bands = np.concatenate([colour, alpha], axis=-1), bands + "A"
    pixels = colour[..., 0] if bands == "L" else colour
    return replace(image, pixels=pixels, axes=picture_axes(pixels, animated="T" in image.axes), bands=bands)


def _rgb_from_inks(inks: np.ndarray, white: int, profile: bytes | None) -> np.ndarray:
    if profile and inks.dtype == np.uint8:
        from PIL import Image, ImageCms

        printed = Image.frombytes("CMYK", inks.shape[1::-1], inks.tobytes())
        try:
            srgb = ImageCms.createProfile("sRGB")
            return np.array(ImageCms.profileToProfile(printed, io.BytesIO(profile), srgb, outputMode="RGB"))
        except ImageCms.PyCMSError:
            pass  # not a CMYK profile, so ideal inks are the best guess
    light = (white - inks[..., :3]) * (1 - inks[..., 3:] / np.float32(white))
    return (light if inks.dtype.kind == "f" else light.round()).astype(inks.dtype)


def _fit_depth(image: ImageFile, dtypes: tuple[str, ...]) -> ImageFile:
    pixels = image.pixels
    if pixels.dtype == bool and ("bool" not in dtypes or image.bands != "L"):
        return replace(image, pixels=_bytes_from_bits(pixels))
    if pixels.dtype.name not in dtypes:
        bits = image.metadata.bits or 16
        white = np.uint32(2**bits - 1)
        pixels = ((np.minimum(pixels, white) * 255 + white // 2) // white).astype(np.uint8)
        return replace(image, pixels=pixels).with_caveat(f"{bits} bits were reduced to 8")
    return image


def _bytes_from_bits(pixels: np.ndarray) -> np.ndarray:
    return np.where(pixels, np.uint8(255), np.uint8(0))
