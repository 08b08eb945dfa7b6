"""What a time scheme is given, and what it must provide."""

import math
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jdenoise.core.module import Module
from jdenoise.pde.grid import Faces, outflow, total_weight
from jdenoise.pde.report import Report

__all__ = ["Problem", "Report", "Scheme"]

_NEGLIGIBLE_INFLUENCE = 1e-3


class Problem(NamedTuple):
    """One step of `u_t + L u + mu (u - noisy) = 0`, with `L` frozen at the start of the step.

    `weights` are the conductances over the squared spacing, with one channel or all of them.
    `mu` is a number, or a map that broadcasts against the state `(channels, *spatial)`.
    `weight_bound`, where known, is the most that the weights around one pixel can add up to.
    """

    weights: Faces
    tau: Array
    mu: Array
    noisy: Array
    weight_bound: Array | None = None

    def rate(self, u: Array) -> Array:
        """The time derivative `u_t` at `u`."""
        return self.mu * (self.noisy - u) - outflow(self.weights, u)

    def check_stability(self, theta: ArrayLike) -> Report:
        """Is `(1 - 2 theta) tau (sum_j w_ij + mu) <= 1` at every pixel? The residual is the excess over 1."""
        # Measuring the weights costs as much as an explicit step.
        weight = total_weight(self.weights) if self.weight_bound is None else self.weight_bound
        load = lax.stop_gradient((1 - 2 * theta) * self.tau * jnp.max(weight + self.mu))
        excess = jnp.maximum(load - 1, 0)
        # A step exactly at the limit may round to just above it.
        return Report(excess <= 1e-6, excess)


class Scheme(Module):
    """A way to advance the state by one step. Only `step` has no default."""

    # Whether a traced `model(image)` may call back to Python to warn of a failure.
    warns_when_traced: ClassVar[bool] = False

    def start(self, noisy: Array) -> tuple[Array, Any]:
        """The initial state, and a workspace: any pytree that the steps share."""
        return noisy, None

    def start_report(self, workspace: Any) -> Report:
        """How `start` went. A scheme that solves something there keeps the report in its workspace."""
        return Report.exact()

    def step(self, u: Array, problem: Problem, workspace: Any) -> tuple[Array, Report]:
        raise NotImplementedError

    def describe_failure(self, residual: float) -> str:
        """The warning for a report that did not converge."""
        return f"a linear solve did not converge (relative residual {residual:.2g})"

    @property
    def alignment(self) -> int:
        """The result shifts with the image only for shifts that are a multiple of this many pixels."""
        return 1

    def reach(self, times: np.ndarray) -> int:
        """How many pixels linear diffusion carries a value, in steps of `times` (tau times conductance).

        An implicit step reaches everywhere, so this is the distance beyond which a thousandth of an impulse
        lands, by Chernoff's bound on the product of the steps' resolvents.
        """
        if not np.any(times):
            return 0
        fastest_decay = 2 * math.asinh(0.5 / math.sqrt(times.max()))
        decay = fastest_decay * np.linspace(0.01, 0.99, 99)
        log_moment = -np.log1p(-np.outer(4 * np.sinh(decay / 2) ** 2, times)).sum(axis=1)
        return math.ceil(np.min((log_moment - math.log(_NEGLIGIBLE_INFLUENCE)) / decay))
