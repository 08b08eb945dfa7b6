"""An image as 2x2 blocks, the grid that the learned filters stride over.

Arrays are `(features, rows, columns)` of blocks. A filter bank is then one matrix product with stacked
slices, which XLA differentiates several times faster on a CPU than a convolution.
"""

import jax.numpy as jnp
from jax import Array, lax

FILTER_SIZE = 6
# Rows down and columns across, for each quarter of the features in `exchange`.
MOVES = ((0, 1), (0, -1), (1, 0), (-1, 0))


def to_blocks(image: Array) -> Array:
    """From `(channels, height, width)`. Features run over row in block, column in block, and channel."""
    _, height, width = image.shape
    split = image.reshape(-1, height // 2, 2, width // 2, 2)
    return split.transpose(2, 4, 0, 1, 3).reshape(-1, height // 2, width // 2)


def from_blocks(blocks: Array) -> Array:
    _, rows, columns = blocks.shape
    return blocks.reshape(2, 2, -1, rows, columns).transpose(2, 3, 0, 4, 1).reshape(-1, 2 * rows, 2 * columns)


def halved(blocks: Array) -> Array:
    """The blocks of the half-size image. The sum is halved, not averaged, so white noise keeps its sigma."""
    return to_blocks(blocks.reshape(4, -1, *blocks.shape[1:]).sum(0) / 2)


def doubled(blocks: Array) -> Array:
    """The transpose of `halved`."""
    return blocks.__array_namespace__().tile(from_blocks(blocks) / 2, (4, 1, 1))


def spare_rows(blocks: Array) -> int:
    """How many rows of no meaning to add below, so that `mix` runs at full speed.

    Features that lie a large power of two apart compete for the same places in the cache, which can double
    the time of a matrix product. Pictures of the commonest sizes would all meet that.
    """
    return int(blocks.shape[1] * blocks.shape[2] % 256 == 0)


def patches(blocks: Array, spare: int = 0) -> Array:
    """The 6x6 pixels around each block, mirrored at the picture's border, and then `spare` rows."""
    _, rows, columns = blocks.shape
    framed = jnp.pad(blocks, ((0, 0), (1, 1 + spare), (1, 1)))
    for axis, last in ((1, rows), (2, columns)):
        for source, ghost in ((1, 0), (last, last + 1)):
            line = lax.dynamic_slice_in_dim(framed, source, 1, axis)
            mirrored = jnp.flip(line.reshape(2, 2, -1), axis - 1).reshape(line.shape)
            framed = lax.dynamic_update_slice_in_dim(framed, mirrored, ghost, axis)
    return framed_patches(framed)


def framed_patches(framed: Array) -> Array:
    """The patches of all blocks but the outermost."""
    rows, columns = (side - 2 for side in framed.shape[1:])
    # XLA runs the transpose of this faster if it cannot fuse the two axes.
    strips = lax.optimization_barrier(jnp.concatenate([framed[:, :, j : j + columns] for j in range(3)]))
    return jnp.concatenate([strips[:, i : i + rows] for i in range(3)])


def as_patch_rows(filters: Array) -> Array:
    """Filters `(count, channels, 6, 6)` as the matrix that multiplies `patches`."""
    count, channels = filters.shape[:2]
    return filters.reshape(count, channels, 3, 2, 3, 2).transpose(0, 2, 4, 3, 5, 1).reshape(count, -1)


def exchange(features: Array, spare: int = 0) -> Array:
    """Fetch a quarter of the features from each neighbouring block: spatial context without weights."""
    zero = jnp.zeros((), features.dtype)
    moves = zip(jnp.split(features, 4), MOVES, strict=True)
    return jnp.concatenate(
        [lax.pad(part, zero, [(0, 0, 0), (i, spare - i, 0), (j, -j, 0)]) for part, (i, j) in moves]
    )


def resampled(features: Array, levels: int) -> Array:
    """Features on a grid that is coarser by `levels` halvings, or finer if that is negative."""
    factor = 2 ** abs(levels)
    if levels > 0:
        parts = [features[:, i::factor, j::factor] for i in range(factor) for j in range(factor)]
        return sum(parts[1:], parts[0]) / len(parts)
    return features.repeat(factor, 2).repeat(factor, 1)


def mix(weights: Array, features: Array) -> Array:
    """One matrix applied at every block."""
    # Accelerators would round the operands, which costs decibels on smooth images with weak noise.
    product = jnp.matmul(weights, features.reshape(len(features), -1), precision=lax.Precision.HIGHEST)
    return product.reshape(-1, *features.shape[1:])
