"""The image at which the equation is at rest."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jdenoise.core.module import constant, static
from jdenoise.errors import InputError
from jdenoise.linear.solve import LinearMap, check_solver_options, root_mean_square, with_zero_value
from jdenoise.pde.implicit import Implicit
from jdenoise.pde.operators import diagonal_of
from jdenoise.pde.scheme import Equation, Failure, Problem, Report, Scheme

# Each correction is corrected in turn, so it may be rough.
_ROUGH = Implicit(tol=0.2, max_iterations=200)
# An iterate's residual, the size below which that is mere rounding, and the problem that corrects it.
_Linearisation = Callable[[Array], tuple[Array, Array, Problem]]


class _Progress(NamedTuple):
    measured: Array  # the latest image whose residual is known
    size: Array  # of that residual
    goal: Array
    last: Array  # where the last step ended
    ahead: Array  # and where momentum has carried it
    run: Array  # steps since the last restart
    steps: Array


class SteadyState(Scheme):
    """Solves `u_t = 0`. With `ROF` and the face or the isotropic gradient, that minimises the ROF energy.

    It repeats backward Euler steps of `tau` with lagged conductances, sped up by momentum. The result does
    not depend on `tau`, and `10 / mu` is a good one. One of the model's `steps` is enough. Derivatives are
    those of the exact solution, by the implicit function theorem: they take one more such solve, and memory
    that does not grow with the iterations. They are NaN if that solve fails. The image is never tiled.

    Vogel and Oman (1996), https://doi.org/10.1137/0917016, with the restarts of O'Donoghue and Candes (2015),
    https://arxiv.org/abs/1204.3982

    Args:
        tol: the share of the first `u_t` that may remain: by default 1e-4 in float32 and 1e-9 in float64.

    >>> from jdenoise.pde import Diffusion
    >>> model = Diffusion(lambda gradient: 1.0, SteadyState(), tau=10.0, steps=1, mu=1.0)
    >>> model([[0.0, 3.0]]).round().tolist()
    [[1.0, 2.0]]
    """

    tol: float | None = constant(None)
    max_iterations: int = static(2000)

    def __post_init__(self) -> None:
        check_solver_options(self.tol, self.max_iterations)

    def advance(self, u: Array, equation: Equation, state: Any) -> tuple[Array, Any, Report]:
        fixed = lax.stop_gradient(equation)

        def nonlinear(u: Array) -> tuple[Array, Array, Problem]:
            problem = fixed.frozen_at(u)
            return problem.rate(u), _rounding(problem, u), problem

        rest, report = self._settle(nonlinear, lax.stop_gradient(u))
        problem = fixed.frozen_at(rest)

        def solve(jacobian: LinearMap, rhs: Array) -> Array:
            def linear(x: Array) -> tuple[Array, Array, Problem]:
                return jacobian(x) - rhs / unit, _rounding(problem, x), problem

            unit = jnp.where(rhs.any(), root_mean_square(rhs), 1)
            x, report = self._settle(linear, jnp.zeros_like(rhs))
            return jnp.where(report.converged, unit * x, jnp.nan)

        def tangent_solve(jacobian: LinearMap, rhs: Array) -> Array:
            return lax.custom_linear_solve(jacobian, rhs, solve, solve)

        def newton_step(rate: LinearMap, root: Array) -> Array:
            """It changes nothing, but has the root's derivative, as `with_zero_value` explains."""
            return root - tangent_solve(jax.linearize(fixed.rate, root)[1], with_zero_value(rate(root)))

        return lax.custom_root(equation.rate, rest, newton_step, tangent_solve), state, report

    def reach(self, times: np.ndarray) -> int:
        raise InputError("at the steady state, each pixel has reached all others")

    def _settle(self, linearised: _Linearisation, start: Array) -> tuple[Array, Report]:
        tol = (1e-9 if start.dtype == jnp.float64 else 1e-4) if self.tol is None else self.tol
        first = root_mean_square(linearised(start)[0])

        def iterate(state: _Progress) -> _Progress:
            residual, rounding, problem = linearised(state.ahead)
            after = state.ahead + _ROUGH.resolve(problem, problem.tau * residual)[0]
            # Momentum builds up for as long as it points the way that the equation does.
            run = jnp.where(jnp.sum(residual * (after - state.last)) > 0, state.run + 1, 0)
            ahead = after + run / (run + 3) * (after - state.last)
            goal = jnp.asarray(tol, first.dtype) * first + rounding
            return _Progress(
                state.ahead, root_mean_square(residual), goal, after, ahead, run, state.steps + 1
            )

        def unfinished(state: _Progress) -> Array:
            return (state.size > state.goal) & (state.steps < self.max_iterations)

        zero = jnp.zeros_like(first)
        end = lax.while_loop(unfinished, iterate, _Progress(start, first, zero, start, start, zero, zero))
        share = end.size / jnp.where(first > 0, first, 1)
        return end.measured, Report.unless(end.size <= end.goal, Failure.NOT_CONVERGED, share)

    def describe_failure(self, residual: float) -> str:
        return (
            f"the steady state was not reached (relative residual {residual:.2g}): "
            "raise max_iterations, tol or tau"
        )


def _rounding(problem: Problem, u: Array) -> Array:
    """About the rate that is left when the exact solution is rounded."""
    return jnp.finfo(u.dtype).eps * root_mean_square((diagonal_of(problem.weights) + problem.mu) * u)
