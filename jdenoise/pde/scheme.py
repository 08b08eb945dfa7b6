"""What a time scheme must provide."""

import math
from typing import Any, ClassVar

import numpy as np
from jax import Array

from jdenoise.core.module import Module
from jdenoise.core.report import Failure, Report
from jdenoise.pde.equation import Equation, Problem

__all__ = ["Equation", "Failure", "Problem", "Report", "Scheme"]

_NEGLIGIBLE_INFLUENCE = 1e-3


class Scheme(Module):
    """A way to advance the image by one time step. The one method to define is `advance`.

    It is traced once, inside `lax.scan`. The image `u` is `(channels, *spatial)`, with RGB as Y, Cr and Cb,
    and must keep its shape and dtype. A scheme that uses only `rate`, `outflow` and `check_stability` serves
    every equation. A failure is never raised: it goes in the `Report`, and the model warns of it.

    >>> import jdenoise as jd
    >>> class Midpoint(Scheme):
    ...     def advance(self, u, equation, state):
    ...         problem = equation.frozen_at(u)
    ...         halfway = u + equation.tau / 2 * problem.rate(u)
    ...         return u + equation.tau * equation.rate(halfway), state, problem.check_stability(theta=0)
    ...     def evaluations(self, times):
    ...         return 2 * len(times)
    >>> jd.Diffusion(lambda gradient: 1.0, Midpoint(), tau=0.25, steps=1)([[0.0, 16.0]]).tolist()
    [[3.0, 13.0]]

    Attributes:
        warns_when_traced: whether a traced `model(image)` calls back to Python to warn of a failure. Turn it
            off only if steps cannot fail: JAX keeps programs with callbacks out of its compilation cache.
        has_fixed_state: whether every step gets the first state. A gradient then keeps only one copy of it.
    """

    warns_when_traced: ClassVar[bool] = True
    has_fixed_state: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "advance" in vars(cls) and "has_fixed_state" not in vars(cls):  # a new `advance` may change it
            cls.has_fixed_state = False

    def start(self, noisy: Array) -> tuple[Array, Any]:
        """The first image, and the first state: any pytree of arrays."""
        return noisy, None

    def start_report(self, workspace: Any) -> Report:
        """How `start` went. A scheme that solves something there keeps the report in its state."""
        return Report.exact()

    def advance(self, u: Array, equation: Equation, state: Any) -> tuple[Array, Any, Report]:
        """Advance the nonlinear `equation` by `equation.tau`.

        Args:
            u: the image at the start of the step.
            equation: `rate(v)` is `u_t` at any image `v`, and `frozen_at(v)` is the linear problem there.
            state: what the last step returned, or `start` before the first.

        Returns:
            The image at the end of the step; the next state, of the same structure, shapes and dtypes; and
            whether the step can be trusted.
        """
        raise NotImplementedError(f"{type(self).__name__} must define `advance`")

    def describe_failure(self, residual: float) -> str:
        """Override this to word the warning yourself. The scheme's numbers are not available here."""
        return Failure.NOT_CONVERGED.describe(residual)

    # What tiling needs to know. `times` has one entry a step: tau times the largest conductance.

    @property
    def channels(self) -> int | None:
        """How many channels it takes at once, or None for any number."""
        return None

    @property
    def couples_channels(self) -> bool:
        """Whether channels other than RGB gain from being solved together."""
        return False

    def evaluations(self, times: np.ndarray) -> int:
        """How many times in a row the conductances are computed. Each time, they look a little further."""
        return len(times)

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
