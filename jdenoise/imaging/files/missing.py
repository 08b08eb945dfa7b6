"""Pixels without data, which a file marks by a mask, a nodata value or a valid range."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from jdenoise.errors import InputError
from jdenoise.imaging.files.image import ImageFile


def valid_pixels(image: ImageFile) -> np.ndarray | None:
    """True for each sample that has data, or None if the file marks none as missing. NaN is not marked."""
    valid = image.mask
    if limits := image.metadata.valid_range:
        is_inside = ~((image.pixels < limits[0]) | (image.pixels > limits[1]))
        valid = is_inside if valid is None else is_inside & valid
    for nodata in nodata_values(image):
        has_data = image.pixels != as_sample(nodata, image.pixels.dtype)
        if image.pixels.dtype.kind == "f":
            # The tag often spells the largest float with too few digits.
            largest = math.copysign(np.finfo(image.pixels.dtype).max, nodata)
            if math.isclose(nodata, largest, rel_tol=1e-5):
                has_data &= image.pixels != largest
        valid = has_data if valid is None else has_data & valid
    if valid is None or (not image.is_lazy and valid.all()):
        return None
    return np.broadcast_to(valid, image.pixels.shape)


def _clear_of_nodata(denoised: Any, noisy: Any, nodata: float | None) -> Any:
    """Where data has landed on the nodata value, move it one step back towards where it came from."""
    value = as_sample(nodata, denoised.dtype)
    if value is None or np.isinf(value):
        return denoised
    if denoised.dtype.kind == "f":
        # GDAL takes a float within a few steps of the nodata value for it.
        low, high = float(np.finfo(denoised.dtype).min), float(np.finfo(denoised.dtype).max)
        step = float(max(8 * np.finfo(denoised.dtype).eps * abs(value), np.finfo(denoised.dtype).tiny))
    else:
        low, high, step = np.iinfo(denoised.dtype).min, np.iinfo(denoised.dtype).max, 1
    neighbours = [
        type(value)(near) for near in (value.item() - step, value.item() + step) if low <= near <= high
    ]
    has_landed = (denoised == value) & (noisy != as_sample(nodata, noisy.dtype))
    return np.where(has_landed, np.where(noisy > value, neighbours[-1], neighbours[0]), denoised)


def clear_of_codes(
    denoised: Any, noisy: Any, nodata: Iterable[float], valid_range: tuple[float, float] | None
) -> Any:
    """Keep what was data from turning into a mark of a missing pixel."""
    if valid_range:
        low, high = (
            valid_range if denoised.dtype.kind == "f" else (np.ceil(valid_range[0]), np.floor(valid_range[1]))
        )
        was_inside = (noisy >= low) & (noisy <= high)
        for is_beyond, limit in ((denoised < low, low), (denoised > high, high)):
            if (sample := as_sample(float(limit), denoised.dtype)) is not None:
                denoised = np.where(was_inside & is_beyond, sample, denoised)
    for value in nodata:
        denoised = _clear_of_nodata(denoised, noisy, value)
    return denoised


def nodata_values(image: ImageFile) -> tuple[float, ...]:
    """Those that a sample of the image's type can equal."""
    stated = (image.metadata.nodata, *image.metadata.further_nodata)
    return tuple(
        value for value in stated if value is not None and as_sample(value, image.pixels.dtype) is not None
    )


def check_nodata_fits(image: ImageFile, dtype: np.dtype) -> None:
    for nodata in nodata_values(image):
        if as_sample(nodata, dtype) is None:
            raise InputError(f"{dtype} cannot hold the nodata value {nodata}")


def as_sample(nodata: float | None, dtype: np.dtype) -> Any:
    """None if no sample of this type can equal it."""
    if nodata is None or math.isnan(nodata) or dtype.kind == "b":
        return None
    if dtype.kind == "f":
        largest = float(np.finfo(dtype).max)
        if math.isinf(nodata):
            return dtype.type(nodata)
        return (
            dtype.type(np.clip(float(nodata), -largest, largest))
            if abs(nodata) <= largest * 1.00001
            else None
        )
    return (
        dtype.type(nodata)
        if np.iinfo(dtype).min <= nodata <= np.iinfo(dtype).max and nodata % 1 == 0
        else None
    )
