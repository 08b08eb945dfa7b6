"""The theta-scheme."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jdenoise.core.checks import require_count
from jdenoise.core.module import constant, static
from jdenoise.errors import InputError
from jdenoise.pde.grid import Faces, outflow, total_weight
from jdenoise.pde.linear_solve import check_solution, differentiable_solve
from jdenoise.pde.red_black import solve_red_black
from jdenoise.pde.scheme import Problem, Report, Scheme


class Implicit(Scheme):
    """`(1 + theta tau (L + mu)) (u' - u) = -tau (L u + mu (u - f))`, solved by conjugate gradients.

    `theta=1` is backward Euler and `theta=0.5` is Crank-Nicolson; below that, steps have a stability limit.
    `tol` bounds each channel's residual relative to the right-hand side above. It defaults to 1e-3 in float32
    and 1e-9 in float64.
    """

    theta: float = constant(1.0)
    tol: float | None = constant(None)
    max_iterations: int = static(5000)

    warns_when_traced: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require_count("max_iterations", self.max_iterations, least=1)
        if not isinstance(self.theta, jax.core.Tracer):
            if not 0 <= self.theta <= 1:
                raise InputError(f"theta must be from 0 to 1, got {self.theta}")
            object.__setattr__(self, "theta", float(self.theta))
        if not isinstance(self.tol, jax.core.Tracer | None) and not 0 < self.tol < 1:
            raise InputError(f"tol must be between 0 and 1, got {self.tol}")

    def step(self, u: Array, problem: Problem, workspace: Any) -> tuple[Array, Report]:
        implicit_time = jnp.asarray(self.theta, u.dtype) * problem.tau
        mass = jnp.broadcast_to(1 + implicit_time * problem.mu, u.shape)
        weights = tuple(jnp.broadcast_to(implicit_time * w, (len(u), *w.shape[1:])) for w in problem.weights)
        change, reports = lax.map(lambda s: self._solve(*s), (mass, weights, problem.tau * problem.rate(u)))
        return u + change, reports.worst().merge(problem.check_stability(self.theta))

    def describe_failure(self, residual: float) -> str:
        return (
            f"an implicit step did not converge (residual {residual:.2g}): raise max_iterations or tol, "
            "or lower tau, which has a stability limit if theta is below 0.5"
        )

    def _solve(self, mass: Array, weights: Faces, rhs: Array) -> tuple[Array, Report]:
        default_tol = 1e-9 if rhs.dtype == jnp.float64 else 1e-3
        tol = default_tol if self.tol is None else self.tol

        def matvec(x: Array) -> Array:
            return mass * x + outflow(weights, x)

        def solver(b: Array) -> Array:
            x = solve_red_black(mass, weights, b, tol, self.max_iterations)
            # `L` sums to zero, so this shift removes the error in the mean, whatever the tolerance.
            return x + jnp.sum(b - mass * x) / jnp.sum(mass)

        change = differentiable_solve(matvec, rhs, solver)
        return change, check_solution(matvec, change, rhs, tol, diagonal=mass + total_weight(weights))
