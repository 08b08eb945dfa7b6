"""Additive operator splitting."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jdenoise.linear.tridiagonal import solve_lines
from jdenoise.pde.scheme import Equation, Report, Scheme


class AOS(Scheme):
    """The mean of one implicit step along each of the `d` axes.

    `u' = mean_k (1 + tau mu + d tau L_k)^-1 (u + tau mu f)`. It is stable for any step, and its cost does not
    depend on the conductances, since each line is solved directly. Long steps leave streaks along the axes.
    It serves the two-point operator only.

    Weickert, ter Haar Romeny and Viergever (1998), https://doi.org/10.1109/83.661190
    """

    warns_when_traced: ClassVar[bool] = False

    def advance(self, u: Array, equation: Equation, state: Any) -> tuple[Array, Any, Report]:
        problem = equation.frozen_at(u)
        dimensions = len(problem.weights)
        mass = jnp.broadcast_to(1 + problem.tau * problem.mu, u.shape)
        rhs = u + problem.tau * problem.mu * problem.noisy
        total = jnp.zeros_like(u)
        for axis, weight in enumerate(problem.weights, start=1):
            lines = (jnp.moveaxis(array, axis, 0) for array in (mass, dimensions * problem.tau * weight, rhs))
            total += jnp.moveaxis(solve_lines(*lines), 0, axis)
        return total / dimensions, state, Report.exact()

    def reach(self, times: np.ndarray) -> int:
        # Each axis of a volume takes a step three times as long.
        return super().reach(3 * times)
