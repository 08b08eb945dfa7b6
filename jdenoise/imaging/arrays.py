"""Shapes and dtypes at the library's edge."""

import numpy as np

from jdenoise.errors import InputError


def resolve_channel_axis(shape: tuple[int, ...], channel_axis: int | str | None) -> int | None:
    """The non-negative channel axis of an image, or None if it has none."""
    if 0 in shape:
        raise InputError(f"the image is empty: its shape is {shape}")
    if channel_axis == "auto":
        if len(shape) == 2:
            return None
        if len(shape) == 3 and shape[-1] <= 4:
            return 2
        raise InputError(
            f"the shape {shape} is ambiguous: pass a 2-D image, or channel_axis=None for a volume, "
            "or the index of the channel axis"
        )
    is_axis = isinstance(channel_axis, int | np.integer) and -len(shape) <= channel_axis < len(shape)
    if channel_axis is not None and not is_axis:
        raise InputError(f"channel_axis must be 'auto', None or an axis of {shape}, got {channel_axis!r}")
    if len(shape) - is_axis not in (2, 3):
        raise InputError(f"an image needs 2 or 3 spatial axes, got shape {shape} with {channel_axis=}")
    return None if channel_axis is None else int(channel_axis) % len(shape)


def require_finite(array: np.ndarray, name: str = "the image") -> None:
    if array.dtype.kind in "biu":
        return
    if array.dtype.kind != "f" and "float" not in array.dtype.name:
        raise InputError(f"{name} must hold real numbers, got {array.dtype}")
    if bad := array.size - np.count_nonzero(np.isfinite(array)):
        raise InputError(f"{name} has {bad} NaN or infinite pixel value(s)")


def cast_like(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Floats as `dtype`. Only integers are rounded and clipped."""
    if dtype.kind == "b":
        return values > 0.5
    if dtype.kind in "iu":
        low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
        # The largest 64-bit integers round up as floats, and would wrap around.
        top = high if float(high) == high else np.nextafter(float(high), 0)
        values = np.clip(np.rint(values, dtype=float if dtype.itemsize > 2 else None), low, top)
    return values.astype(dtype)


def to_grey(rgb: np.ndarray) -> np.ndarray:
    """BT.601 luma, in the picture's own dtype."""
    return cast_like(rgb @ np.array([0.299, 0.587, 0.114]), rgb.dtype)
