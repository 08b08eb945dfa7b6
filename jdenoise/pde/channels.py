"""Between the user's layout and the model's: `(channels, *spatial)` floats, with RGB as Y, Cr and Cb."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jdenoise.errors import InputError

# ITU-R BT.601, full range. The chroma offsets are left out, since diffusion ignores a constant.
_RED, _GREEN, _BLUE = 0.299, 0.587, 0.114
_CR_SCALE, _CB_SCALE = 0.5 / (1 - _RED), 0.5 / (1 - _BLUE)


def checked_image(image: ArrayLike, channel_axis: int | None) -> Array:
    """The image as a float array of at least 32 bits. Pixel values are checked unless they are traced."""
    values = image if isinstance(image, jax.Array) else np.asarray(image)
    if not any(jnp.issubdtype(values.dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_)):
        raise InputError(f"an image must hold real numbers, got {values.dtype}")
    check_shape(values.shape, channel_axis)
    dtype = jax.dtypes.canonicalize_dtype(np.float64 if values.dtype == np.float64 else np.float32)
    values = values.astype(dtype, copy=False)
    if not isinstance(values, jax.core.Tracer):
        bad_pixels = values.size - np.count_nonzero(np.isfinite(values))
        if bad_pixels:
            raise InputError(f"the image has {bad_pixels} NaN or infinite pixel value(s)")
    return jnp.asarray(values)


def check_shape(shape: tuple[int, ...], channel_axis: int | None) -> None:
    if 0 in shape:
        raise InputError(f"the image is empty: its shape is {shape}")
    if channel_axis is not None and not (
        isinstance(channel_axis, int | np.integer) and -len(shape) <= channel_axis < len(shape)
    ):
        raise InputError(f"channel_axis must be None or an axis of shape {shape}, got {channel_axis!r}")
    if len(shape) - (channel_axis is not None) not in (2, 3):
        raise InputError(
            f"an image needs 2 or 3 spatial axes, got shape {shape} with channel_axis={channel_axis}"
        )


def to_channels_first(image: Array, channel_axis: int | None) -> Array:
    return image[None] if channel_axis is None else jnp.moveaxis(image, channel_axis, 0)


def from_channels_first(u: Array, channel_axis: int | None) -> Array:
    return u[0] if channel_axis is None else jnp.moveaxis(u, 0, channel_axis)


def rgb_to_ycrcb(rgb: Array) -> Array:
    red, green, blue = rgb
    # Written around green, so that a grey pixel keeps its value exactly.
    luma = green + _RED * (red - green) + _BLUE * (blue - green)
    return jnp.stack([luma, _CR_SCALE * (red - luma), _CB_SCALE * (blue - luma)])


def ycrcb_to_rgb(ycrcb: Array) -> Array:
    luma, cr, cb = ycrcb
    red_excess, blue_excess = cr / _CR_SCALE, cb / _CB_SCALE
    green_excess = -(_RED * red_excess + _BLUE * blue_excess) / _GREEN
    return jnp.stack([luma + red_excess, luma + green_excess, luma + blue_excess])


def to_state(image: Array, channel_axis: int | None) -> Array:
    """Channels first, and three channels as Y, Cr and Cb."""
    u = to_channels_first(image, channel_axis)
    return rgb_to_ycrcb(u) if len(u) == 3 else u


def from_state(u: Array, channel_axis: int | None) -> Array:
    """The inverse of `to_state`."""
    return from_channels_first(ycrcb_to_rgb(u) if len(u) == 3 else u, channel_axis)
