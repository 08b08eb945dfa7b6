"""The term `mu A' W (A u - f)`, in the form that the time schemes know: `L u + mu (u - noisy)`."""

from typing import ClassVar, NoReturn

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jdenoise.core.channels import from_state, to_state
from jdenoise.core.module import Module, static
from jdenoise.errors import InputError
from jdenoise.linear.data_term import DataTerm
from jdenoise.linear.forward import WithAdjoint
from jdenoise.pde.grid import Faces
from jdenoise.pde.operators import Operator, applied, diagonal_of


class Observation(Module):
    """A data term on the model's state, and a bound on the eigenvalues of its `A' A`."""

    data: DataTerm
    bound: Array

    def split(self, weights: Faces | Operator, mu: Array) -> tuple[Operator, Array, Array]:
        """The `weights`, `mu` and `noisy` of a `Problem` whose rate is that of the whole equation.

        Its `mu` is a number that bounds `A' mu A`. The difference goes into the operator, whose largest
        eigenvalue is then still at most that of `weights`, so stability limits hold as they are.
        """
        observed = self.data.observed
        if mu.ndim and mu.shape[1:] != observed.shape[1:]:
            raise InputError(
                "a map of mu weighs the measurements, so the operator must keep the image's shape"
            )
        shift = lax.stop_gradient(jnp.max(mu) * self.bound) + jnp.finfo(mu.dtype).eps ** 2
        return WithData(weights, self.data, mu, shift), shift, self.data.maps()[1](mu * observed) / shift


class WithData(Operator):
    """`L + A' mu A - shift`."""

    diffusion: Faces | Operator
    data: DataTerm
    mu: Array
    shift: Array

    is_diffusion: ClassVar[bool] = False

    def __call__(self, u: Array) -> Array:
        forward, adjoint = self.data.maps()
        return applied(self.diffusion, u) + (adjoint(self.mu * forward(u)) - self.shift * u)

    def diagonal(self) -> Array:
        return diagonal_of(self.diffusion)

    def largest_eigenvalue(self) -> Array:
        inner = self.diffusion
        return inner.largest_eigenvalue() if isinstance(inner, Operator) else 2 * jnp.max(self.diagonal())

    def refuse(self, *_: object) -> NoReturn:
        raise InputError(
            "this scheme needs a data term that joins no two pixels, as that of a Mask for all channels: "
            "for this operator, use Implicit(), Explicit() or FED()"
        )

    __iter__ = __getitem__ = __len__ = refuse


def observation_of(data: DataTerm, as_ycrcb: bool) -> Observation | Array:
    """The data term in the state's colours, on both sides. Weights that all channels share are a map."""
    if data.operator is None and (data.weights is None or len(data.weights) == 1):
        return jnp.ones((), bool) if data.weights is None else data.weights
    on_state = _OnState(data, as_ycrcb)
    operator = WithAdjoint(Partial(_OnState.measured, on_state), Partial(_OnState.back_projected, on_state))
    whitened = DataTerm(operator, on_state.whitened(data.observed), None, data.shape)
    return Observation(whitened, lax.stop_gradient(whitened.norm()) ** 2)


class _OnState(Module):
    data: DataTerm
    as_ycrcb: bool = static()

    def measured(self, u: Array) -> Array:
        return self.whitened(self.data.maps()[0](from_state(u, 0, self.as_ycrcb)))

    def back_projected(self, values: Array) -> Array:
        (values,) = jax.linear_transpose(self.whitened, self.data.observed)(values)
        image = self.data.maps()[1](values)
        return jax.linear_transpose(lambda u: from_state(u, 0, self.as_ycrcb), image)(image)[0]

    def whitened(self, values: Array) -> Array:
        """Measurements times the root of their weights, which then need no other place."""
        data = self.data
        if data.weights is not None and (kept := data.kept) is not None:
            values *= jnp.where(kept, jnp.where(kept, data.weights, 1).astype(values.dtype) ** 0.5, 0)
        is_like_image = values.ndim == len(data.shape) and len(values) == data.shape[0]
        return to_state(values, 0, self.as_ycrcb) if is_like_image else values
