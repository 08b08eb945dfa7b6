"""Approximate inverses of a coarse matrix in the layout of `system`."""

import functools

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jdenoise.linear.solve import LinearMap
from jdenoise.multiscale.grid import einsum
from jdenoise.multiscale.system import shifted

_LARGEST_EASY_BASIS = 4
_WIDEST_BAND = 1024
_MOST_FACTOR_ENTRIES = 2**25


def preconditioner_for(matrix: Array) -> LinearMap:
    """A large basis is nearly dependent, which stalls block Jacobi: factorise it where affordable."""
    matrix = lax.stop_gradient(matrix)
    size, rows, columns = matrix.shape[-3:]
    band = size * columns
    affordable = band <= _WIDEST_BAND and rows * band**2 <= _MOST_FACTOR_ENTRIES
    return banded_cholesky(matrix) if size > _LARGEST_EASY_BASIS and affordable else block_jacobi(matrix)


def block_jacobi(matrix: Array) -> LinearMap:
    """Solve each node's own block."""
    blocks = shifted(matrix, precision=1 / 2)[1, 1]
    factors = jnp.linalg.cholesky(blocks.transpose(2, 3, 0, 1))
    identity = jnp.broadcast_to(jnp.eye(len(blocks), dtype=matrix.dtype), factors.shape)
    inverse_factors = solve_triangular(factors, identity, lower=True)
    inverses = einsum("ijkm,ijkn->mnij", inverse_factors, inverse_factors)
    return lambda residual: functools.reduce(jnp.add, map(jnp.multiply, inverses, residual[:, None]))


def banded_cholesky(matrix: Array) -> LinearMap:
    """Solve the whole system, which is block tridiagonal over the rows of nodes."""
    size, rows, columns = matrix.shape[-3:]
    band = size * columns
    diagonals = jnp.stack([jnp.eye(columns, k=offset, dtype=matrix.dtype) for offset in (-1, 0, 1)])
    identity = jnp.eye(band, dtype=matrix.dtype) + jnp.zeros_like(
        matrix, shape=()
    )  # varies as the matrix does

    def eliminate(inverse_above: Array, row: Array) -> tuple[Array, tuple[Array, Array]]:
        to_above, to_itself = einsum("abmnj,bjk->amjnk", row, diagonals).reshape(2, band, band)
        coupling = einsum("ik,jk->ij", to_above, inverse_above)
        factor = jnp.linalg.cholesky(to_itself - einsum("ik,jk->ij", coupling, coupling))
        inverse = solve_triangular(factor, identity, lower=True)
        return inverse, (inverse, coupling)

    _, factors = lax.scan(eliminate, identity, jnp.moveaxis(shifted(matrix, precision=2 / 3)[:2], -2, 0))

    def downward(above: Array, row: tuple[tuple[Array, Array], Array]) -> tuple[Array, Array]:
        (inverse, coupling), load = row
        x = einsum("ij,j", inverse, load - einsum("ij,j", coupling, above))
        return x, x

    def upward(from_below: Array, row: tuple[tuple[Array, Array], Array]) -> tuple[Array, Array]:
        (inverse, coupling), load = row
        x = einsum("i,ij", load - from_below, inverse)
        return einsum("i,ij", x, coupling), x

    def solve(residual: Array) -> Array:
        nothing = jnp.zeros_like(residual, shape=band)
        _, halfway = lax.scan(downward, nothing, (factors, residual.swapaxes(0, 1).reshape(rows, band)))
        _, x = lax.scan(upward, nothing, (factors, halfway), reverse=True)
        return x.reshape(rows, size, columns).swapaxes(0, 1)

    return solve
