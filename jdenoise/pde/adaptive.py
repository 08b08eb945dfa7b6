"""Steps that choose their own length."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jdenoise.core.module import constant, static
from jdenoise.linear.solve import check_solver_options
from jdenoise.pde.scheme import Equation, Failure, Report, Scheme
from jdenoise.pde.stepping import repeat_while

# Bogacki and Shampine's third-order step is stable for this many times forward Euler's limit.
_STABLE_STEPS = 1.25
_SAFETY, _MOST_SHRINKAGE, _MOST_GROWTH = 0.9, 0.2, 3.0


class _Goal(NamedTuple):
    equation: Equation
    error_rate: Array  # the error allowed in unit time
    max_steps: int


class _Progress(NamedTuple):
    u: Array
    rate: Array
    remaining: Array  # the share of `tau`
    length: Array  # of the next attempt
    attempts: Array


class Adaptive(Scheme):
    """Covers each step of `tau` in as many explicit substeps as the tolerance needs.

    So `tau=T, steps=1` solves the equation up to the time `T`, and more steps give `trajectory` more states.
    Substeps are a Runge-Kutta 3(2) pair. They never pass their stability limit, so a stiff equation, such as
    ROF with a tiny `beta`, needs very many: use `SDIRK` there.

    Bogacki and Shampine (1989), https://doi.org/10.1016/0893-9659(89)90079-7

    Args:
        tol: the substeps' estimated errors, each at its worst pixel, add up to at most this share of the
            image's range. An equation that sharpens edges can magnify them afterwards.
        max_steps: the most attempts in one step. If they run out, that is reported.
    """

    tol: float = constant(1e-3)
    max_steps: int = static(4096)

    def __post_init__(self) -> None:
        check_solver_options(self.tol, self.max_steps, "max_steps")

    def start(self, noisy: Array) -> tuple[Array, Array]:
        """The state is the length of the next substep."""
        return noisy, jnp.full_like(noisy, jnp.inf, shape=())

    def advance(self, u: Array, equation: Equation, state: Array) -> tuple[Array, Array, Report]:
        span = jnp.max(jnp.ptp(equation.noisy, axis=tuple(range(1, u.ndim))))
        error_rate = (self.tol * span / (equation.tau * equation.steps)).astype(u.dtype)
        goal = _Goal(equation, lax.stop_gradient(error_rate), self.max_steps)
        start = _Progress(u, equation.rate(u), jnp.ones_like(span), state, jnp.zeros_like(span))
        end = repeat_while(_unfinished, _attempt, self.max_steps, goal, start)
        return end.u, end.length, Report.unless(end.remaining == 0, Failure.OUT_OF_STEPS, end.remaining)

    def evaluations(self, times: np.ndarray) -> int:
        # However many substeps there are, conductances answer to a change no faster than the image diffuses.
        return int(np.ceil(times).sum())


def _unfinished(goal: _Goal, progress: _Progress) -> Array:
    return (progress.remaining > 0) & (progress.attempts < goal.max_steps)


def _attempt(goal: _Goal, progress: _Progress) -> _Progress:
    equation, (u, first, remaining, length, attempts) = goal.equation, progress
    length = jnp.minimum(length, _STABLE_STEPS / equation.frozen_at(u).stiffness())
    # Substeps are fixed shares of `tau`, so a derivative sees the final time but not the controller.
    share = lax.stop_gradient(jnp.minimum(length / equation.tau, remaining))
    h = share * equation.tau
    second = equation.rate(u + h / 2 * first)
    third = equation.rate(u + 3 * h / 4 * second)
    proposal = u + h / 9 * (2 * first + 3 * second + 4 * third)
    last = equation.rate(proposal)

    error = h / 72 * jnp.max(jnp.abs(-5 * first + 6 * second + 8 * third - 9 * last))
    precision = jnp.finfo(u.dtype)
    allowed = h * goal.error_rate + precision.eps * jnp.max(jnp.abs(u)) + precision.tiny
    excess = lax.stop_gradient(error / allowed)
    # A result that is not finite is accepted, so that it ends the loop and is reported as such.
    rejected = excess > 1
    factor = jnp.clip(_SAFETY * lax.rsqrt(excess), _MOST_SHRINKAGE, _MOST_GROWTH)
    return _Progress(
        jnp.where(rejected, u, proposal),
        jnp.where(rejected, first, last),
        jnp.where(rejected, remaining, remaining - share),
        lax.stop_gradient(h * factor),
        attempts + 1,
    )
