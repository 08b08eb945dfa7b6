"""Forward Euler."""

from typing import Any, ClassVar

import numpy as np
from jax import Array

from jdenoise.pde.scheme import Problem, Report, Scheme


class Explicit(Scheme):
    """`u' = u - tau (L u + mu (u - f))`: the cheapest step, but stable only while it is short.

    The limit is `tau (sum_j w_ij + mu) <= 1` at every pixel, which is `tau <= 1 / (4 max c)` in 2-D.
    For the built-in diffusivities `max c` is `c(0)`, whatever the image; for others it is measured.
    The reported residual is the fraction by which a step went past the limit.
    """

    warns_when_traced: ClassVar[bool] = True

    def step(self, u: Array, problem: Problem, workspace: Any) -> tuple[Array, Report]:
        return u + problem.tau * problem.rate(u), problem.check_stability(theta=0)

    def describe_failure(self, residual: float) -> str:
        return (
            f"an explicit step was {1 + residual:.3g} times its stability limit: "
            "lower tau, or use Implicit() or AOS()"
        )

    def reach(self, times: np.ndarray) -> int:
        return len(times)
