"""Whether a solve can be trusted, and if not, why."""

import enum
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, export
from jax.typing import ArrayLike

from jdenoise.core.denoiser import Solution


class Failure(enum.IntEnum):
    """What went wrong, from the mildest to the gravest. Each gives `residual` its meaning."""

    NONE = 0
    NOT_CONVERGED = 1  # the relative residual of a linear solve
    OUT_OF_STEPS = 2  # the share of the step's time that is still to go
    UNSTABLE = 3  # the fraction by which the step exceeds its stability limit
    NOT_FINITE = 4  # infinity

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
        }[self]


class _Verdict(NamedTuple):
    converged: Array
    residual: Array


class _NamesItsFailure:
    """Gives a named tuple a `failure`, which is a leaf of the pytree but is left out when it is unpacked."""

    _cause: ArrayLike = Failure.NOT_CONVERGED

    def __new__(cls, *fields: Any, cause: ArrayLike = Failure.NOT_CONVERGED, **named: Any) -> Self:
        self = super().__new__(cls, *fields, **named)
        self._cause = int(cause) if isinstance(cause, Failure) else cause
        return self

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(
            cls,
            lambda self: ((*self, self._cause), None),  # type: ignore[misc]
            lambda _, leaves: cls(*tuple(leaves)[:-1], cause=tuple(leaves)[-1]),
        )

    @property
    def failure(self) -> Array:
        """The code of a `Failure`, as an array: compare it with one, or read `Failure(int(code)).name`."""
        return jnp.where(self.converged, 0, jnp.asarray(self._cause, jnp.int32))  # type: ignore[attr-defined]


class Report(_NamesItsFailure, _Verdict):
    """`Report(converged, residual, cause=Failure.NOT_CONVERGED)`. The cause counts only if not `converged`.

    >>> unstable = Report(jnp.array(False), jnp.array(0.5), cause=Failure.UNSTABLE)
    >>> Failure(int(Report.exact().merge(unstable).failure)).name
    'UNSTABLE'
    """

    @classmethod
    def exact(cls) -> "Report":
        """The report of a computation that cannot fail."""
        return cls(jnp.array(True), jnp.zeros((), jnp.float32))

    def worst(self) -> "Report":
        """Reduce a stack of reports, over steps or channels, to the gravest failure's largest residual."""
        gravest = jnp.max(self.failure, initial=0)
        residual = jnp.max(jnp.where(self.failure == gravest, self.residual, 0), initial=0)
        return Report(gravest == 0, residual, cause=gravest)

    def merge(self, other: "Report") -> "Report":
        """The worse of two reports."""
        gravest = jnp.maximum(self.failure, other.failure)
        ours, theirs = (jnp.where(one.failure == gravest, one.residual, 0) for one in (self, other))
        return Report(gravest == 0, jnp.maximum(ours, theirs), cause=gravest)


class DiffusionSolution(_NamesItsFailure, Solution):
    """`(image, converged, residual)`, and the `failure` that says what the residual measures."""


export.register_pytree_node_serialization(
    DiffusionSolution,
    serialized_name="jdenoise.DiffusionSolution",
    serialize_auxdata=lambda _: b"",
    deserialize_auxdata=lambda _: None,
)
