"""Forward Euler."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jdenoise.pde.grid import total_weight
from jdenoise.pde.scheme import Problem, Report, Scheme


class Explicit(Scheme):
    """`u' = u - tau (L u + mu (u - f))`: the cheapest step, but stable only while it is short.

    The limit is `tau (sum_j w_ij + mu) <= 1` at every pixel, which is `tau <= 1 / (4 max c)` in 2-D.
    For the built-in diffusivities `max c` is `c(0)`, whatever the image; for others it is measured.
    The reported residual is the fraction by which a step went past the limit.
    """

    warns_when_traced: ClassVar[bool] = True

    def step(self, u: Array, problem: Problem, workspace: Any) -> tuple[Array, Report]:
        # Measuring the weights costs as much as the step itself.
        weight = total_weight(problem.weights) if problem.weight_bound is None else problem.weight_bound
        load = lax.stop_gradient(problem.tau * jnp.max(weight + problem.mu))
        excess = jnp.maximum(load - 1, 0)
        # A step exactly at the limit may round to just above it.
        return u + problem.tau * problem.rate(u), Report(excess <= 1e-6, excess)

    def describe_failure(self, residual: float) -> str:
        return (
            f"an explicit step was {1 + residual:.3g} times its stability limit: "
            "lower tau, or use Implicit() or AOS()"
        )

    def reach(self, times: np.ndarray) -> int:
        return len(times)
