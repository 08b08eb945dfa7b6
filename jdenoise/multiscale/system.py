"""Coarse linear systems, stored as block stencils.

Coefficients are `(functions, node rows, node columns)`. A matrix is `(3, 3, functions, functions, node rows,
node columns)`: entry `[1 + a, 1 + b, m, n, i, j]` couples function `m` of node `(i, j)` to function `n` of
node `(i + a, j + b)`, and is zero where there is no such node.
"""

import functools
import itertools

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jdenoise.multiscale.grid import einsum
from jdenoise.pde.linear_solve import LinearMap


def multiply(matrix: Array, coefficients: Array) -> Array:
    size, rows, columns = coefficients.shape
    nodes = rows * columns
    # One long axis of nodes vectorises best. Where a row wraps round, the matrix is zero.
    padded = jnp.pad(coefficients.reshape(size, nodes), ((0, 0), (columns + 1, columns + 1)))
    entries = matrix.reshape(3, 3, size, size, nodes)
    # Written out, the sum is one fused loop, three times as fast as a reduction.
    padded = lax.optimization_barrier(padded)
    first, *others = (
        entries[a, b, :, n] * padded[n, a * columns + b :][:nodes]
        for a, b, n in itertools.product(range(3), range(3), range(size))
    )
    return sum(others, first).reshape(coefficients.shape)


def from_cell_matrices(blocks: Array) -> Array:
    """Add up `(cell rows, cell columns, 4 functions, 4 functions)`, whose corners come in reading order."""
    size = blocks.shape[-1] // 4
    blocks = blocks.reshape(*blocks.shape[:2], 4, size, 4, size).transpose(2, 4, 3, 5, 0, 1)
    corners = list(enumerate(itertools.product(range(2), repeat=2)))
    entries: dict[tuple[int, ...], Array | int] = dict.fromkeys(itertools.product((-1, 0, 1), repeat=2), 0)
    for (own, (a, b)), (other, (c, d)) in itertools.product(corners, repeat=2):
        entries[c - a, d - b] += jnp.pad(blocks[own, other], ((0, 0), (0, 0), (a, 1 - a), (b, 1 - b)))
    stacked = jnp.stack([jnp.asarray(entry) for entry in entries.values()])
    return stacked.reshape(3, 3, *stacked.shape[1:])


def regularised(matrix: Array) -> Array:
    """Make the matrix definite, by a shift just above its rounding errors.

    Functions vanish or repeat on patches with few pixels, and large bases are dependent to within rounding.
    The shift picks one of the coefficient vectors that all give the same image.
    """
    return matrix.at[1, 1].set(_shifted(matrix[1, 1], float(jnp.finfo(matrix.dtype).eps) ** 0.8))


def block_jacobi(matrix: Array) -> LinearMap:
    """The preconditioner that solves each node's own block."""
    blocks = _shifted(lax.stop_gradient(matrix[1, 1]), float(jnp.finfo(matrix.dtype).eps) ** 0.5)
    factors = jnp.linalg.cholesky(blocks.transpose(2, 3, 0, 1))
    identity = jnp.broadcast_to(jnp.eye(len(blocks), dtype=matrix.dtype), factors.shape)
    inverse_factors = solve_triangular(factors, identity, lower=True)
    inverses = einsum("ijkm,ijkn->mnij", inverse_factors, inverse_factors)
    return lambda residual: functools.reduce(jnp.add, map(jnp.multiply, inverses, residual))


def _shifted(blocks: Array, fraction: float) -> Array:
    on_diagonal = jnp.eye(len(blocks), dtype=bool)[..., None, None]
    return jnp.where(on_diagonal, jnp.where(blocks > 0, (1 + fraction) * blocks, 1), blocks)
