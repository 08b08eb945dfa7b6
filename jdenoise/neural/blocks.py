"""An image as square blocks, the grid that the learned filters stride over.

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

# A patch is a block and this many pixels on each side of it.
OVERHANG = 2
STRIDES = (2, 4)  # the sides of blocks for which a patch is whole blocks wide
FILTER_SIZE = 2 + 2 * OVERHANG


def patch_size(stride: int) -> int:
    return stride + 2 * OVERHANG


def patches(image: Array, extent: Any, stride: int = 2, shift: int = 0) -> Array:
    """The pixels around each block of `(channels, height, width)`, mirrored at the border of `extent`.

    The blocks lie `shift` pixels further down and to the right, which may be up to one either way.
    """
    channels, height, width = image.shape
    rows, columns, across = height // stride + 1, width // stride, patch_size(stride) // stride
    reach = OVERHANG + abs(shift)
    frame = jnp.pad(image, [(0, 0), (reach, reach + stride), (reach, reach)])
    frame = _mirrored(_mirrored(frame, 2, extent[1], reach), 1, extent[0], reach)
    start = reach - OVERHANG + shift
    frame = frame[:, start:, start:][:, : (rows + across - 1) * stride, : (columns + across - 1) * stride]
    frame = frame.reshape(channels, -1, stride, columns + across - 1, stride).transpose(0, 2, 4, 1, 3)
    frame = lax.optimization_barrier(lax.collapse(frame, 0, 3))
    # XLA runs the transpose of this faster if it cannot fuse the two axes.
    strips = lax.optimization_barrier(jnp.concatenate([frame[:, :, j : j + columns] for j in range(across)]))
    return jnp.concatenate([strips[:, i : i + rows] for i in range(across)])


def _mirrored(frame: Array, axis: int, length: Any, reach: int) -> Array:
    # By strips and not by `mirror_places`, since the transpose of a gather is a slow scatter.
    for source, target in ((reach, 0), (length, length + reach)):
        strip = lax.dynamic_slice_in_dim(frame, source, reach, axis, allow_negative_indices=False)
        frame = lax.dynamic_update_slice_in_dim(
            frame, jnp.flip(strip, axis), target, axis, allow_negative_indices=False
        )
    return frame


def inside(image: Array, extent: Any, stride: int = 2) -> Array:
    """On the grid of `patches`: one within `extent`, and zero elsewhere."""
    rows, columns = jnp.indices([side // stride for side in image.shape[1:]], jnp.int32, sparse=True)
    is_inside = (stride * rows < extent[0]) & (stride * columns < extent[1])
    return with_spare_row(is_inside.astype(image.dtype)[None])


def with_spare_row(features: Array) -> Array:
    return jnp.pad(features, ((0, 0), (0, 1), (0, 0)))


def exchange(features: Array) -> Array:
    """Fetch a quarter of the features from each neighbouring block: spatial context without weights."""
    zero = jnp.zeros((), features.dtype)
    moves = zip(jnp.split(features, 4), ((0, 1), (0, -1), (1, 0), (-1, 0)), strict=True)
    return jnp.concatenate(
        [lax.pad(part, zero, [(0, 0, 0), (i, 1 - i, 0), (j, -j, 0)]) for part, (i, j) in moves]
    )


def as_patch_rows(filters: Array, stride: int = 2) -> Array:
    """Filters `(count, channels * size**2)`, less their means, as the matrix that multiplies `patches`."""
    taps = filters.reshape(len(filters), -1, *[patch_size(stride) // stride, stride] * 2)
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
