"""The direct solution of diffusion along lines."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax


def solve_lines(mass: Array, weight: Array, rhs: Array) -> Array:
    """Solve `(mass + L) x = rhs` along the first axis, by the Thomas algorithm.

    `(L x)_i` is the sum of `w (x_i - x_j)` over both neighbours, with a `weight` between each two entries.
    """
    after = [(0, 1)] + [(0, 0)] * (rhs.ndim - 1)

    def matvec(x: Array) -> Array:
        return mass * x - jnp.diff(jnp.pad(weight * jnp.diff(x, axis=0), [(1, 1), *after[1:]]), axis=0)

    def eliminate(carried: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[Any, Any]:
        # Carrying the pivot's excess over the next weight avoids a subtraction that float32 cannot afford.
        row_mass, next_weight, row_rhs = row
        excess, value = row_mass + carried[0], row_rhs + carried[1]
        pivot = excess + next_weight
        share = next_weight / pivot
        return (share * excess, share * value), (share, value / pivot)

    def substitute(following: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        share, own_part = row
        x = own_part + share * following
        return x, x

    def solve(_: Any, b: Array) -> Array:
        zeros = jnp.zeros_like(b[0])
        _, rows = lax.scan(eliminate, (zeros, zeros), (mass, jnp.pad(weight, after), b))
        return lax.scan(substitute, zeros, rows, reverse=True)[1]

    return lax.custom_linear_solve(matvec, rhs, solve, symmetric=True)
