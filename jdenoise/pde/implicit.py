"""The theta-scheme, and a second-order scheme made of its backward Euler steps."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jdenoise.core.backends import map_batched
from jdenoise.core.module import constant, static
from jdenoise.errors import InputError
from jdenoise.linear.solve import check_solution, check_solver_options, differentiable_solve, iterate_cg
from jdenoise.pde.grid import Faces, outflow, total_weight
from jdenoise.pde.operators import Operator, for_each_channel, joins_channels
from jdenoise.pde.red_black import solve_red_black
from jdenoise.pde.scheme import Equation, Problem, Report, Scheme

# The diagonal of the two-stage tableau that is both of second order and L-stable.
_GAMMA = 1 - 0.5**0.5


class Implicit(Scheme):
    """`(1 + theta tau (L + mu)) (u' - u) = -tau (L u + mu (u - f))`, solved by conjugate gradients.

    `theta=1` is backward Euler and `theta=0.5` is Crank-Nicolson; below that, steps have a stability limit.
    `tol` bounds each channel's residual relative to the right-hand side above. It defaults to 1e-3 in float32
    and 1e-9 in float64.

    Crank and Nicolson (1947), https://doi.org/10.1017/S0305004100023197
    """

    theta: float = constant(1.0)
    tol: float | None = constant(None)
    max_iterations: int = static(5000)

    def __post_init__(self) -> None:
        check_solver_options(self.tol, self.max_iterations)
        if not isinstance(self.theta, jax.core.Tracer):
            if not 0 <= self.theta <= 1:
                raise InputError(f"theta must be from 0 to 1, got {self.theta}")
            object.__setattr__(self, "theta", float(self.theta))

    def advance(self, u: Array, equation: Equation, state: Any) -> tuple[Array, Any, Report]:
        u, report = self._linear_step(u, equation.frozen_at(u))
        return u, state, report

    def resolve(self, problem: Problem, rhs: Array) -> tuple[Array, Report]:
        """Solve `(1 + theta tau (L + mu)) x = rhs`."""
        time = jnp.asarray(self.theta, rhs.dtype) * problem.tau
        mass = jnp.broadcast_to(1 + time * problem.mu, rhs.shape)
        tol = (1e-9 if rhs.dtype == jnp.float64 else 1e-3) if self.tol is None else self.tol

        def solve(mass: Array, weights: Faces | Operator, rhs: Array) -> tuple[Array, Report]:
            return solve_shifted(mass, time, weights, rhs, tol, self.max_iterations)

        if joins_channels(problem.weights):
            return solve(mass, problem.weights, rhs)
        systems = (mass, for_each_channel(problem.weights, len(rhs)), rhs)
        x, reports = map_batched(lambda system: solve(*system), systems)
        return x, reports.worst()

    def _linear_step(self, u: Array, problem: Problem) -> tuple[Array, Report]:
        change, report = self.resolve(problem, problem.tau * problem.rate(u))
        return u + change, report.merge(problem.check_stability(self.theta))


def solve_shifted(
    mass: Array, time: Array, weights: Faces | Operator, rhs: Array, tol: ArrayLike, max_iterations: int
) -> tuple[Array, Report]:
    """Solve `(mass + time L) x = rhs` for one channel, or for all that `L` joins."""
    if isinstance(weights, Operator):
        diagonal = mass + time * weights.diagonal()
    else:
        weights = tuple(time * weight for weight in weights)
        diagonal = mass + total_weight(weights)

    def matvec(x: Array) -> Array:
        return mass * x + (time * weights(x) if isinstance(weights, Operator) else outflow(weights, x))

    def solver(b: Array) -> Array:
        if isinstance(weights, Operator):
            x = iterate_cg(matvec, b, lambda r: r / diagonal, tol, max_iterations)
        else:
            x = solve_red_black(mass, weights, b, tol, max_iterations)
        if isinstance(weights, Operator) and not weights.is_diffusion:
            return x
        # `L` sums to zero, so this shift removes the error in the mean, whatever the tolerance.
        axes = tuple(range(1, x.ndim)) if joins_channels(weights) else None
        return x + jnp.sum(b - mass * x, axes, keepdims=True) / jnp.sum(mass, axes, keepdims=True)

    change = differentiable_solve(matvec, rhs, solver)
    return change, check_solution(matvec, change, rhs, tol, diagonal=diagonal)


class SDIRK(Scheme):
    """A singly diagonally implicit Runge-Kutta step: second order on the nonlinear equation, and L-stable.

    Half a backward Euler step finds the conductances at the midpoint, and two more solves take the step with
    them. Any step is stable, and a long one damps fine detail, where Crank-Nicolson flips its sign. A long
    step can overshoot, so there is no maximum principle. The options are those of `Implicit`.

    Alexander (1977), https://doi.org/10.1137/0714068
    """

    tol: float | None = constant(None)
    max_iterations: int = static(5000)

    def __post_init__(self) -> None:
        check_solver_options(self.tol, self.max_iterations)

    def advance(self, u: Array, equation: Equation, state: Any) -> tuple[Array, Any, Report]:
        backward_euler = Implicit(tol=self.tol, max_iterations=self.max_iterations)._linear_step
        midpoint, report = backward_euler(u, equation.frozen_at(u)._replace(tau=equation.tau / 2))
        problem = equation.frozen_at(midpoint)._replace(tau=_GAMMA * equation.tau)

        def stage(last: Array, _: None) -> tuple[Array, Report]:
            return backward_euler(u + (1 - _GAMMA) / _GAMMA * (last - u), problem)

        final, reports = lax.scan(stage, u, length=2)
        return final, state, report.merge(reports.worst())

    def evaluations(self, times: np.ndarray) -> int:
        return 2 * len(times)
