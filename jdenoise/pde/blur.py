"""Gaussian blurs whose width can be learned."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jdenoise.core.denoiser import Spacing
from jdenoise.pde.grid import add_up, pad_axis

SMOOTHING_RADIUS = 4


def gaussian_smooth(u: Array, width: ArrayLike, spacing: Spacing) -> Array:
    """Blur by a Gaussian of `width`, cut at `SMOOTHING_RADIUS` pixels, with mirrored borders."""
    for axis, h in enumerate(spacing, 1):
        u = blur_axis(u, axis, width / h, SMOOTHING_RADIUS, mode="symmetric")
    return u


def blur_axis(values: Array, axis: int, width: ArrayLike, radius: int, **border: Any) -> Array:
    """Blur along one axis, with `width` and `radius` in pixels. `border` holds options of `jnp.pad`."""
    return _blur_inside(
        pad_axis(values, axis, radius, radius, **border), jnp.asarray(width, values.dtype), axis, radius
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(2, 3))
def _blur_inside(padded: Array, width: Array, axis: int, radius: int) -> Array:
    return _correlate(padded, _taps(width, radius), axis)


@_blur_inside.defjvp
def _blur_derivative(axis: int, radius: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Written so that its transpose is a sum of slices, which XLA runs faster than one of pads."""
    (padded, width), (padded_dot, width_dot) = primals, tangents
    taps, slopes = jax.jvp(lambda width: _taps(width, radius), (width,), (jnp.ones_like(width),))
    spread = add_up(pad_axis(tap * padded_dot, axis, 2 * radius - k, k) for k, tap in enumerate(taps))
    inside = lax.slice_in_dim(lax.optimization_barrier(spread), 2 * radius, padded.shape[axis], axis=axis)
    return _blur_inside(padded, width, axis, radius), inside + width_dot * _correlate(padded, slopes, axis)


def _taps(width: Array, radius: int) -> Array:
    taps = jnp.exp(-0.5 * (jnp.arange(-radius, radius + 1, dtype=width.dtype) / width) ** 2)
    return taps / taps.sum()


def _correlate(padded: Array, taps: Array, axis: int) -> Array:
    size = padded.shape[axis] - len(taps) + 1
    return add_up(tap * lax.slice_in_dim(padded, k, k + size, axis=axis) for k, tap in enumerate(taps))
