"""A flow stands in a diffusivity's place: it chooses both the differences `K` and the conductances."""

from typing import Any, ClassVar, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jdenoise.core.denoiser import Spacing
from jdenoise.core.maps import placed
from jdenoise.core.module import Module, static
from jdenoise.errors import InputError
from jdenoise.pde.conductance import Gradient, NonLocalDiffusivity, PointwiseDiffusivity, face_conductances
from jdenoise.pde.diffusivity import EdgeStopping, FixedDiffusivity
from jdenoise.pde.grid import Faces
from jdenoise.pde.operators import Operator

# Of the quadrature of a potential: its nodes, and the range of the gradient's natural logarithm.
_NODES, _LOG_RANGE = 96, 14.0


class Terms(NamedTuple):
    """A flow frozen at one state.

    Attributes:
        weights: `L`, as in `Problem`: an `Operator`, or the weights of the faces.
        fidelity: a number or a map that is added to `mu`.
        weight_bound: as in `Problem`.
    """

    weights: Faces | Operator
    fidelity: ArrayLike = 0.0
    weight_bound: Array | None = None


@runtime_checkable
class ConductanceMaps(Protocol):
    """A network in the place of a flow's edge-stopping function."""

    def conductances(self, u: Array) -> Array:
        """One map from 0 to 1 for each spatial axis, shared by the channels: `(axes, 1, *spatial)`."""


class Flow(Module):
    """The term `K' c(u) K u` of the equation. A new one needs `freeze`, and `reach` if it is to be tiled.

    Attributes:
        diffusivity: the function or network that gives `c`. What it states of itself, the flow passes on.
        radius: how many pixels one application of the operator reaches.
        stiffness: its largest eigenvalue at unit conductance, over that of the two-point operator, in 3-D.
        dimensions: the numbers of spatial axes that it accepts.
        mixes_channels: whether `K` spans the channels. RGB then reaches it as it is, not as Y, Cr and Cb.
    """

    diffusivity: Any

    radius: ClassVar[int] = 1
    stiffness: ClassVar[float] = 1.0
    dimensions: ClassVar[tuple[int, ...]] = (2, 3)
    mixes_channels: ClassVar[bool] = False

    def freeze(self, u: Array, noisy: Array, spacing: Spacing, *, coupled: bool) -> Terms:
        """The linear terms at the state `u`, `(channels, *spatial)`. If `coupled`, channels share them."""
        raise NotImplementedError

    def energy(self, u: Array) -> Array:
        """The function whose gradient is `K' c(u) K u`."""
        raise InputError(
            "this model reports no energy: that needs a FilterBank with a formula as its diffusivity"
        )

    @property
    def reach(self) -> int | None:
        """How many pixels the conductances look beyond the operator's `radius`, or None if unknown."""
        return None

    @property
    def is_mirror_symmetric(self) -> bool:
        """Whether the border acts as a mirror, and a flipped image gives the flipped result."""
        return False

    @property
    def is_pointwise(self) -> bool:
        """Whether the diffusivity is a function of one magnitude, and does not see the image."""
        return not isinstance(self.diffusivity, NonLocalDiffusivity | ConductanceMaps)

    @property
    def is_non_negative(self) -> bool:
        """Whether no conductance can be negative, so that none has to be checked."""
        return getattr(self.diffusivity, "is_non_negative", False)

    def peak_conductance(self, steps: int) -> ArrayLike:
        """The largest conductance: one number, or one a step."""
        if self.is_pointwise:
            return at_rest(self.diffusivity, jnp.zeros(steps))
        return getattr(self.diffusivity, "peak_conductance", 1.0)

    @property
    def channels(self) -> int | None:
        return getattr(self.diffusivity, "channels", None)

    @property
    def alignment(self) -> int:
        return getattr(self.diffusivity, "alignment", 1)

    def _reach_with_diffusivity(self, own: int) -> int | None:
        further = 0 if self.is_pointwise else getattr(self.diffusivity, "reach", None)
        return None if further is None else own + further


class TwoPoint(Flow):
    """The paper's flow: `K` takes the difference across each face."""

    gradient: Gradient = static("face")

    def freeze(self, u: Array, noisy: Array, spacing: Spacing, *, coupled: bool) -> Terms:
        if self.is_pointwise:
            faces = face_conductances(self.diffusivity, u, spacing, gradient=self.gradient, coupled=coupled)
            fidelity = 0.0
        else:
            faces, fidelity = self.diffusivity.coefficients(u, noisy, spacing)
        weights = tuple((face / h**2).astype(u.dtype) for face, h in zip(faces, spacing, strict=True))
        if not isinstance(self.diffusivity, EdgeStopping):
            return Terms(weights, fidelity)
        openings = sum(min(size - 1, 2) / h**2 for size, h in zip(u.shape[1:], spacing, strict=True))
        return Terms(weights, fidelity, openings * at_rest(self.diffusivity, jnp.zeros((), u.dtype)))

    @property
    def reach(self) -> int | None:
        return self._reach_with_diffusivity(int(self.is_pointwise and self.gradient != "face"))

    @property
    def is_mirror_symmetric(self) -> bool:
        return self.is_pointwise


def checked_diffusivity(diffusivity: Any, *kinds: type, name: str = "diffusivity") -> Any:
    """A function of the gradient, or a Module of one of these `kinds`, as a pytree."""
    is_leaf = jax.tree_util.all_leaves([diffusivity])
    if isinstance(diffusivity, type) or not (
        callable(diffusivity) or (isinstance(diffusivity, kinds) and not is_leaf)
    ):
        others = ", or a Module such as NeuralConductance" if kinds else ""
        raise InputError(
            f"{name} must be a function of the gradient, such as PeronaMalik(lam=20.0){others}, "
            f"got {diffusivity!r:.80}"
        )
    return FixedDiffusivity(diffusivity) if is_leaf else diffusivity


def of_square(diffusivity: PointwiseDiffusivity, squared: Array) -> Array:
    """The diffusivity at the root of `squared`, with a finite derivative at zero."""
    return diffusivity(jnp.sqrt(jnp.maximum(squared, 0) + 1e-24)).astype(squared.dtype)


def potential(diffusivity: PointwiseDiffusivity, squared: Array) -> Array:
    """The integral of `g c(g)` from zero to the root of `squared`.

    The quadrature is in the logarithm of `g`, so it holds however far above its edge a gradient lies.
    """
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    fractions = np.exp(-_LOG_RANGE * (nodes + 1))  # of `squared`
    rule = jnp.asarray(np.stack([fractions, _LOG_RANGE / 2 * weights * fractions], 1), squared.dtype)

    def add(total: Array, node: Array) -> tuple[Array, None]:
        return total + node[1] * of_square(diffusivity, node[0] * squared), None

    return squared * jax.lax.scan(add, jnp.zeros_like(squared), rule)[0]


def at_rest(diffusivity: PointwiseDiffusivity, zeros: Array) -> Array:
    """`diffusivity(zeros)`, and if it varies from pixel to pixel, the largest."""
    values = placed(diffusivity, lambda values: values.reshape(-1, *[1] * zeros.ndim))(zeros)
    return values.max(tuple(range(np.ndim(values) - zeros.ndim))) if np.ndim(values) > zeros.ndim else values


def largest_conductance(diffusivity: Any, conductances: Array) -> Array:
    """The most that it can be at any state, if that is known, and otherwise the most that it is."""
    if isinstance(diffusivity, EdgeStopping):
        return at_rest(diffusivity, jnp.zeros((), conductances.dtype))
    if isinstance(diffusivity, ConductanceMaps):
        return jnp.ones((), conductances.dtype)
    return jnp.max(conductances)
