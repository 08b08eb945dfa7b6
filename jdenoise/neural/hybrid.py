"""Diffusivities whose coefficients come from a network, such as any Flax NNX module.

The network maps `(*spatial, channels)` to `(*spatial, outputs)`. It only ever sets positive coefficients of
the two-point operator, so a hybrid obeys the same maximum principle as the physical model.
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jdenoise.core.module import Module, constant, parameter
from jdenoise.errors import InputError
from jdenoise.pde.conductance import Coefficients, Spacing
from jdenoise.pde.grid import difference, either_side


class _Hybrid(Module):
    network: Any
    scale: float = constant(25.0)

    # Conductances stay below this, which gives the explicit scheme its usual stability limit.
    peak_conductance: ClassVar[float] = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.network) or jax.tree_util.all_leaves([self.network]):
            raise InputError(
                f"network must be a callable pytree, such as an NNX module, got {self.network!r}"
            )
        object.__setattr__(self, "scale", 1.0 * self.scale)  # `grad` refuses integer leaves

    @property
    def reach(self) -> int | None:
        return getattr(self.network, "reach", None)

    @property
    def channels(self) -> int | None:
        return getattr(self.network, "channels", None)

    def _maps(self, u: Array, count: int) -> Array:
        if self.channels not in (None, len(u)):
            raise InputError(f"the network takes {self.channels} channel(s), and the image has {len(u)}")
        # A copy belongs to the current trace, so layers may update their state, though to no effect.
        network = jax.tree.map(lambda leaf: leaf, self.network)
        maps = network(jnp.moveaxis(u, 0, -1) / self.scale)
        if maps.shape != (*u.shape[1:], count):
            raise InputError(f"the network must return the shape {(*u.shape[1:], count)}, got {maps.shape}")
        return jnp.moveaxis(maps, -1, 0)[:, None]


class NeuralConductance(_Hybrid):
    """`c = sigmoid(network(u / scale))`, with one output for each spatial axis, shared by all channels.

    Output `k` at a pixel is the face between it and its next neighbour along axis `k`.

    >>> import jdenoise as jd
    >>> model = jd.Diffusion(NeuralConductance(jd.SmallCNN(width=4, depth=2)), tau=1.0, steps=1)
    >>> model(jnp.eye(6)).shape
    (6, 6)
    """

    def coefficients(self, u: Array, noisy: Array, spacing: Spacing) -> Coefficients:
        # The offset starts a new network at a weak conductance, from where edges are easier to learn.
        conductances = jax.nn.sigmoid(self._maps(u, u.ndim - 1) - 2)
        return Coefficients(tuple(either_side(c, axis)[0] for axis, c in enumerate(conductances, 1)))


class ParameterMaps(_Hybrid):
    """Perona-Malik diffusion in which a network's two outputs vary `lam` and `mu` from pixel to pixel.

    Each map stays within a factor of e^4 of its parameter. A varying `mu` does not conserve the mean.
    """

    lam: Any = parameter(20.0)
    mu: Any = parameter(0.1)

    def maps(self, u: Array) -> tuple[Array, Array]:
        """The maps of `lam` and `mu` for an image `(channels, *spatial)`."""
        lam_factor, mu_factor = jnp.exp(4 * jnp.tanh(self._maps(u, 2) / 4))
        return self.lam * lam_factor, self.mu * mu_factor

    def coefficients(self, u: Array, noisy: Array, spacing: Spacing) -> Coefficients:
        lam, mu = self.maps(u)
        faces = tuple(
            1 / (1 + (2 * difference(u, axis) / h / jnp.add(*either_side(lam, axis))) ** 2)
            for axis, h in enumerate(spacing, 1)
        )
        return Coefficients(faces, mu)
