"""The coarse grid: its nodes, their patches, and the partition of unity.

Along each axis, node `i` sits on pixel `i * cell`, and its patch is the `2 * cell` pixels of the cells on
either side. What a patch holds beyond the image is zero, so that all patches have one shape.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

# Accelerators round float32 products to fewer bits by default, which the coarse systems cannot afford.
einsum = functools.partial(jnp.einsum, precision=lax.Precision.HIGHEST)


def count_nodes(pixels: int, cell: int) -> int:
    return -(-pixels // cell) + 1


def hat(cell: int, dtype: DTypeLike) -> Array:
    """The 1-D partition of unity on one patch.

    It peaks on a pixel, not between two, so no face joins the supports of nodes two apart.
    """
    # In NumPy, so that its end is exactly zero. A solver would scale a rounding error up to a function.
    return jnp.asarray(1 - np.abs(np.arange(-cell, cell)) / cell, dtype)


def partition_of_unity(cell: int, dtype: DTypeLike) -> Array:
    return jnp.outer(hat(cell, dtype), hat(cell, dtype))


def to_patches(image: Array, cell: int) -> Array:
    """`(node rows, node columns, 2 cell, 2 cell)`."""
    rows, columns = (cell * jnp.arange(count_nodes(side, cell)) for side in image.shape)
    padded = jnp.pad(image, (cell, 2 * cell))

    def patch(top: Array, left: Array) -> Array:
        return lax.dynamic_slice(padded, (top, left), (2 * cell, 2 * cell))

    return jax.vmap(jax.vmap(patch, (None, 0)), (0, None))(rows, columns)


def add_patches(patches: Array, shape: tuple[int, ...]) -> Array:
    """The image of this `shape` that overlapping patches add up to: the transpose of `to_patches`."""
    cell = patches.shape[-1] // 2
    tall = patches[:, :-1, :, cell:] + patches[:, 1:, :, :cell]
    cells = tall[:-1, :, cell:] + tall[1:, :, :cell]
    return cells.swapaxes(1, 2).reshape(len(cells) * cell, -1)[: shape[0], : shape[1]]


def to_cells(values: Array, cell: int, shape: tuple[int, ...]) -> Array:
    """The pixel or face values of an image of this `shape`, as `(cell rows, cell, cell columns, cell)`."""
    rows, columns = (count_nodes(side, cell) - 1 for side in shape)
    padded = jnp.pad(values, ((0, rows * cell - values.shape[0]), (0, columns * cell - values.shape[1])))
    return padded.reshape(rows, cell, columns, cell)


def forward_difference(values: Array, axis: int) -> Array:
    """The difference across the face after each pixel of a patch, for a function that is zero outside it."""
    widths = [(0, 0, 0)] * values.ndim
    widths[axis] = (-1, 1, 0)
    return lax.pad(values, jnp.zeros((), values.dtype), widths) - values
