"""An image as 2x2 blocks, the grid that the learned filters stride over.

A filter bank is then one matrix product with stacked slices, which XLA runs and differentiates several times
faster on a CPU than a convolution.

Values on the grid are `(features, rows + 1, columns)`. The spare row means nothing. Without it, features of
the commonest sizes would lie a power of two apart, compete for the cache, and double the time of a product.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jdenoise.pde.grid import add_up

FILTER_SIZE = 6


def patches(image: Array, extent: Any) -> Array:
    """The 6x6 pixels around each block of `(channels, height, width)`, mirrored at the border of `extent`."""
    _, height, width = image.shape
    rows, columns = (
        mirrored(_framed_blocks(height + 2), extent[0]),
        mirrored(_framed_blocks(width), extent[1]),
    )
    places = (rows[:, None, :, None] * width + columns[None, :, None, :]).reshape(4, -1)
    pixels = [
        plane.ravel().at[places].get(mode="promise_in_bounds", wrap_negative_indices=False) for plane in image
    ]
    framed = jnp.concatenate(pixels).reshape(-1, rows.shape[1], columns.shape[1])
    # XLA runs the transpose of this faster if it cannot fuse the two axes.
    strips = lax.optimization_barrier(jnp.concatenate([framed[:, :, j : j + width // 2] for j in range(3)]))
    return jnp.concatenate([strips[:, i : i + height // 2 + 1] for i in range(3)])


def _framed_blocks(side: int) -> np.ndarray:
    """Along one axis, the two pixels of each block, and of one more at each end: `(2, blocks)`."""
    return np.arange(-2, side + 2, dtype=np.int32).reshape(-1, 2).T


def mirrored(places: np.ndarray, length: Any) -> Array:
    """The pixels that show at `places`, if an axis is continued by its mirror image at both ends."""
    return jnp.clip(jnp.minimum(np.maximum(places, -1 - places), 2 * length - 1 - places), 0)


def inside(image: Array, extent: Any) -> Array:
    """On the grid of `patches`: one within `extent`, and zero elsewhere."""
    rows, columns = jnp.indices([side // 2 for side in image.shape[1:]], jnp.int32, sparse=True)
    return jnp.pad(
        ((2 * rows < extent[0]) & (2 * columns < extent[1])).astype(image.dtype), ((0, 1), (0, 0))
    )[None]


def with_spare_row(features: Array) -> Array:
    return jnp.pad(features, ((0, 0), (0, 1), (0, 0)))


def exchange(features: Array) -> Array:
    """Fetch a quarter of the features from each neighbouring block: spatial context without weights."""
    zero = jnp.zeros((), features.dtype)
    moves = zip(jnp.split(features, 4), ((0, 1), (0, -1), (1, 0), (-1, 0)), strict=True)
    return jnp.concatenate(
        [lax.pad(part, zero, [(0, 0, 0), (i, 1 - i, 0), (j, -j, 0)]) for part, (i, j) in moves]
    )


def as_patch_rows(filters: Array) -> Array:
    """Filters `(count, channels * 36)`, less their means, as the matrix that multiplies `patches`."""
    taps = filters.reshape(len(filters), -1, 3, 2, 3, 2)
    return (taps - taps.mean((2, 3, 4, 5), keepdims=True)).transpose(0, 2, 4, 1, 3, 5).reshape(filters.shape)


def resampled(planes: Array, levels: int) -> Array:
    """Planes `(count, rows, columns)`, averaged over `levels` halvings, or repeated if that is negative."""
    factor = 2 ** abs(levels)
    if levels > 0:
        return add_up(planes[:, i::factor, j::factor] for i, j in np.ndindex(factor, factor)) / factor**2
    # XLA would fuse a `repeat` along the rows with what follows, and vectorise neither.
    return jnp.stack([planes] * factor, -1).reshape(*planes.shape[:2], -1).repeat(factor, 1)


def mix(weights: Array, features: Array) -> Array:
    """One matrix applied at every position."""
    # Accelerators would round the operands, which costs decibels on smooth images with weak noise.
    product = jnp.matmul(weights, features.reshape(len(features), -1), precision=lax.Precision.HIGHEST)
    return product.reshape(-1, *features.shape[1:])


def affine(weights: Array, features: Array, bias: Array) -> Array:
    return mix(weights, features) + bias.reshape(-1, *[1] * (features.ndim - 1))
