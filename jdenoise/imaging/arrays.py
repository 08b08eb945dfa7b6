"""Shapes and dtypes at the library's edge."""

from typing import Any

import numpy as np

from jdenoise.core.checks import check_shape, is_axis
from jdenoise.core.colour import LUMA
from jdenoise.errors import InputError


def resolve_channel_axis(shape: tuple[int, ...], channel_axis: int | str | None) -> int | None:
    """The non-negative channel axis of an image, or None if it has none."""
    if channel_axis == "auto":
        if 0 not in shape and len(shape) != 2 and (len(shape) != 3 or shape[-1] not in range(5)):
            raise InputError(
                f"the shape {shape} is ambiguous: pass a 2-D image, or batch_axis for a batch of images, "
                "stack_axis for frames or bands of one scene, channel_axis=None for a volume, "
                "or the index of the channel axis"
            )
        channel_axis = 2 if len(shape) == 3 else None
    check_shape(shape, channel_axis)
    return None if channel_axis is None else int(channel_axis) % len(shape)


def checked_axis(shape: tuple[int, ...], axis: Any, name: str) -> int:
    if not is_axis(axis, shape):
        raise InputError(f"{name} must be None or an axis of shape {shape}, got {axis!r}")
    if shape[axis] == 0:
        raise InputError(f"the {name.removesuffix('_axis')} is empty: its shape is {shape}")
    return axis % len(shape)


def split_axis(
    shape: tuple[int, ...], axis: Any, channel_axis: int | str | None, name: str
) -> tuple[int, int | None, int | None]:
    """The non-negative axis of a batch or a stack, and the channel axis in the whole and in one image."""
    axis = checked_axis(shape, axis, name)
    others = [other for other in range(len(shape)) if other != axis]
    if isinstance(channel_axis, int | np.integer):
        if not is_axis(channel_axis, shape) or channel_axis % len(shape) == axis:
            raise InputError(f"channel_axis must be an axis of {shape} other than {name}, got {channel_axis}")
        channel_axis = others.index(channel_axis % len(shape))
    inner = resolve_channel_axis(tuple(shape[other] for other in others), channel_axis)
    return axis, None if inner is None else others[inner], inner


def to_channels_last(image: Any, axis: int | None) -> Any:
    """A view `(*spatial, channels)`."""
    if axis is None:
        return image[..., None]
    return image.transpose(*(k for k in range(image.ndim) if k != axis % image.ndim), axis % image.ndim)


def count_colours(shape: tuple[int, ...], axis: int | None, alpha: bool | None = None) -> int:
    """How many channels are not alpha. By default that is the last of 2 or 4 on a 2-D image's last axis."""
    channels = 1 if axis is None else shape[axis]
    if alpha not in (None, True, False):
        raise InputError(f"alpha must be True, False or None, got {alpha!r}")
    if alpha and channels == 1:
        raise InputError(f"alpha=True needs two channels or more, and an image of shape {shape} has one")
    return channels - (len(shape) == 3 and axis == 2 and channels in (2, 4) if alpha is None else alpha)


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
