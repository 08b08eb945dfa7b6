"""Whether a solve can be trusted, and if not, why."""

import dataclasses
import enum
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jdenoise.core.exports import exportable


class Failure(enum.IntEnum):
    """What went wrong, from the mildest to the gravest. Each gives `residual` its meaning."""

    NONE = 0
    NOT_CONVERGED = 1  # the relative residual of a linear solve
    OUT_OF_STEPS = 2  # the share of the step's time that is still to go
    UNSTABLE = 3  # the fraction by which the step exceeds its stability limit
    NOT_FINITE = 4  # infinity
    NEGATIVE_CONDUCTANCE = 5  # how far below zero the lowest one is

    def describe(self, residual: float) -> str:
        return {
            Failure.NONE: "every step can be trusted",
            Failure.NOT_CONVERGED: f"a linear solve did not converge (relative residual {residual:.2g}): "
            "raise max_iterations or tol",
            Failure.OUT_OF_STEPS: f"adaptive steps ran out with {residual:.0%} of the time to go: "
            "raise max_steps or tol, or use SDIRK() for a stiff equation",
            Failure.UNSTABLE: f"a step was {1 + residual:.3g} times its stability limit: "
            "lower tau, or use Implicit()",
            Failure.NOT_FINITE: "the solution is not finite",
            Failure.NEGATIVE_CONDUCTANCE: f"a conductance was negative ({-residual:.2g}), so diffusion ran "
            "backwards: keep the diffusivity at or above zero",
        }[self]


@exportable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Report:
    """How a computation went. It is a pytree, so a loop or `vmap` gives a stack of reports.

    Attributes:
        failure: the code of a `Failure`: compare it with one, or read `Failure(int(code)).name`.
        residual: how far off the result is, in the measure of that `Failure`.

    >>> unstable = Report.unless(False, Failure.UNSTABLE, 0.5)
    >>> Failure(int(Report.exact().merge(unstable).failure)).name
    'UNSTABLE'
    """

    failure: Array
    residual: Array

    @staticmethod
    def unless(succeeded: ArrayLike, failure: Any, residual: ArrayLike) -> "Report":
        """The report of `failure`, or of none if the computation `succeeded`."""
        code = jnp.where(succeeded, 0, jnp.asarray(failure, jnp.int32))
        return Report(failure=code, residual=jnp.asarray(residual, jnp.float32))

    @staticmethod
    def exact() -> "Report":
        """The report of a computation that cannot fail."""
        return Report.unless(True, Failure.NONE, 0)

    @property
    def converged(self) -> Array:
        """Whether nothing failed."""
        return self.failure == 0

    def worst(self) -> "Report":
        """Reduce a stack of reports, over steps or channels, to the gravest failure's largest residual."""
        gravest = jnp.max(self.failure, initial=0)
        residual = jnp.max(jnp.where(self.failure == gravest, self.residual, 0), initial=0)
        return Report(failure=gravest, residual=residual)

    def merge(self, other: "Report") -> "Report":
        """The worse of two reports."""
        gravest = jnp.maximum(self.failure, other.failure)
        ours, theirs = (jnp.where(one.failure == gravest, one.residual, 0) for one in (self, other))
        return Report(failure=gravest, residual=jnp.maximum(ours, theirs))

    def _replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)


@exportable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Solution(Report):
    """An `image`, with the fields of the `Report` on it."""

    image: Array

    @staticmethod
    def of(image: Array) -> "Solution":
        """The result of a computation that can fail only by not being finite."""
        finite = jnp.isfinite(image).all()
        report = Report.unless(finite, Failure.NOT_FINITE, jnp.where(finite, 0, jnp.inf))
        return Solution(image=image, failure=report.failure, residual=report.residual)

    @property
    def report(self) -> Report:
        return Report(failure=self.failure, residual=self.residual)
