"""Whether a solve can be trusted."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Report(NamedTuple):
    converged: Array
    residual: Array

    @classmethod
    def exact(cls) -> "Report":
        """The report of a computation that cannot fail."""
        return cls(jnp.array(True), jnp.zeros((), jnp.float32))

    def worst(self) -> "Report":
        """Reduce a stack of reports, over steps or channels, to one."""
        return Report(jnp.all(self.converged), jnp.max(self.residual, initial=0))

    def merge(self, other: "Report") -> "Report":
        return Report(self.converged & other.converged, jnp.maximum(self.residual, other.residual))
