"""Forward Euler, and Heun's method."""

from typing import Any

import numpy as np
from jax import Array

from jdenoise.pde.flow import TwoPoint
from jdenoise.pde.local_step import has_plain_parameters, local_step
from jdenoise.pde.scheme import Equation, Problem, Report, Scheme


class Explicit(Scheme):
    """`u' = u - tau (L u + mu (u - f))`: the cheapest step, but stable only while it is short.

    The limit is `tau (sum_j w_ij + mu) <= 1` at every pixel, which is `tau <= 1 / (4 max c)` in 2-D.
    For the built-in diffusivities `max c` is `c(0)`, whatever the image; for others it is measured.
    """

    def step(self, u: Array, problem: Problem, workspace: Any) -> tuple[Array, Report]:
        return u + problem.tau * problem.rate(u), problem.check_stability(theta=0)

    def advance(self, u: Array, equation: Equation, state: Any) -> tuple[Array, Any, Report]:
        if type(self).step is not Explicit.step or not _is_local(equation):
            return super().advance(u, equation, state)
        after = local_step(
            u, equation.noisy, equation.flow.diffusivity, equation.tau, equation.mu, equation.spacing
        )
        return after, state, equation.frozen_at(u).check_stability(theta=0)

    def reach(self, times: np.ndarray) -> int:
        return len(times)


class Heun(Scheme):
    """The mean of `u` and of two forward Euler steps from it: second order on the nonlinear equation.

    It has the stability limit of `Explicit`, and the maximum principle wherever that has it.
    """

    def advance(self, u: Array, equation: Equation, state: Any) -> tuple[Array, Any, Report]:
        once, _, first = Explicit().advance(u, equation, None)
        twice, _, second = Explicit().advance(once, equation, None)
        return (u + twice) / 2, state, first.merge(second)

    def evaluations(self, times: np.ndarray) -> int:
        return 2 * len(times)

    def reach(self, times: np.ndarray) -> int:
        return 2 * len(times)


def _is_local(equation: Equation) -> bool:
    """Whether the flux through a face depends on nothing but the difference across it."""
    flow = equation.flow
    is_plain = (
        isinstance(flow, TwoPoint) and flow.gradient == "face" and has_plain_parameters(flow.diffusivity)
    )
    return is_plain and equation.smoothing is None and not equation.coupled
