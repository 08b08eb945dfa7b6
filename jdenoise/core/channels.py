"""Between the user's layout and the model's: `(channels, *spatial)` floats, with RGB as Y, Cr and Cb."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jdenoise.core.checks import check_shape, require_finite, require_real
from jdenoise.core.colour import LUMA

# Full range. The chroma offsets are left out, since diffusion ignores a constant.
_RED, _GREEN, _BLUE = LUMA
_CR_SCALE, _CB_SCALE = 0.5 / (1 - _RED), 0.5 / (1 - _BLUE)


def as_floats(array: Any, name: str = "the image") -> Any:
    """A NumPy or JAX array of floats of at least 32 bits, and of no more than JAX works in."""
    values = array if isinstance(array, jax.Array) else np.asarray(array)
    require_real(values, name)
    dtype = jax.dtypes.canonicalize_dtype(np.float64 if values.dtype == np.float64 else np.float32)
    return values.astype(dtype, copy=False)


def checked_image(image: ArrayLike, channel_axis: int | None) -> Array:
    """The image as a JAX array of floats. Pixel values are checked unless they are traced."""
    values = as_floats(image)
    check_shape(values.shape, channel_axis)
    require_finite(values)
    return jnp.asarray(values)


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


def to_state(image: Array, channel_axis: int | None, as_ycrcb: bool = True) -> Array:
    """Channels first, and three channels as Y, Cr and Cb."""
    u = to_channels_first(image, channel_axis)
    return rgb_to_ycrcb(u) if as_ycrcb and len(u) == 3 else u


def from_state(u: Array, channel_axis: int | None, as_ycrcb: bool = True) -> Array:
    """The inverse of `to_state`."""
    return from_channels_first(ycrcb_to_rgb(u) if as_ycrcb and len(u) == 3 else u, channel_axis)
