"""Shapes and dtypes at the library's edge."""

from typing import Any

import numpy as np

from jdenoise.core.checks import check_shape, is_axis
from jdenoise.core.colour import LUMA
from jdenoise.errors import InputError


def resolve_channel_axis(shape: tuple[int, ...], channel_axis: int | str | None) -> int | None:
    """The non-negative channel axis of an image, or None if it has none."""
    if channel_axis == "auto":
        if 0 not in shape and len(shape) != 2 and (len(shape) != 3 or shape[-1] > 4):
            raise InputError(
                f"the shape {shape} is ambiguous: pass a 2-D image, or batch_axis for a batch of images, "
                "channel_axis=None for a volume, or the index of the channel axis"
            )
        channel_axis = 2 if len(shape) == 3 else None
    check_shape(shape, channel_axis)
    return None if channel_axis is None else int(channel_axis) % len(shape)


def split_batch_axis(
    shape: tuple[int, ...], batch_axis: int, channel_axis: int | str | None
) -> tuple[int, int | None, int | None]:
    """The non-negative batch axis, and the channel axis in the batch and in one image of it."""
    if not is_axis(batch_axis, shape):
        raise InputError(f"batch_axis must be None or an axis of shape {shape}, got {batch_axis!r}")
    batch = batch_axis % len(shape)
    if shape[batch] == 0:
        raise InputError(f"the batch is empty: its shape is {shape}")
    others = [axis for axis in range(len(shape)) if axis != batch]
    if isinstance(channel_axis, int | np.integer):
        if not is_axis(channel_axis, shape) or channel_axis % len(shape) == batch:
            raise InputError(
                f"channel_axis must be an axis of {shape} other than batch_axis, got {channel_axis}"
            )
        channel_axis = others.index(channel_axis % len(shape))
    inner = resolve_channel_axis(tuple(shape[axis] for axis in others), channel_axis)
    return batch, None if inner is None else others[inner], inner


def to_channels_last(image: Any, axis: int | None) -> Any:
    """A view `(*spatial, channels)`."""
    if axis is None:
        return image[..., None]
    return image.transpose(*(k for k in range(image.ndim) if k != axis % image.ndim), axis % image.ndim)


def count_colours(shape: tuple[int, ...], axis: int | None) -> int:
    """How many channels are not alpha, which is the last of two or four on a 2-D image's last axis."""
    if axis is None:
        return 1
    return shape[axis] - (len(shape) == 3 and axis == 2 and shape[axis] in (2, 4))


def cast_like(values: Any, dtype: np.dtype) -> Any:
    """NumPy or JAX floats as `dtype`. Only integers are rounded and clipped."""
    if dtype.kind == "b":
        return values > 0.5
    if dtype.kind in "iu":
        low, high = (values.dtype.type(limit) for limit in (np.iinfo(dtype).min, np.iinfo(dtype).max))
        # The largest wide integers round up as floats, and would wrap around.
        values = values.round().clip(
            low, high if int(high) == np.iinfo(dtype).max else np.nextafter(high, low)
        )
    return values.astype(dtype)


def to_grey(rgb: np.ndarray) -> np.ndarray:
    """BT.601 luma, in the picture's own dtype."""
    return cast_like(rgb @ np.array(LUMA), rgb.dtype)
