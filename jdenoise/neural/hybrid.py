"""Diffusivities whose coefficients come from a network, such as any Flax NNX module.

The network maps `(*spatial, channels)` to `(*spatial, outputs)`. It only ever sets positive coefficients of
an operator, so a hybrid is as stable as the physical model, and has its maximum principle if there is one.
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdenoise.core.maps import on_pixels
from jdenoise.core.module import Module, constant, parameter
from jdenoise.neural.blocks import resampled
from jdenoise.pde.conductance import Coefficients, Spacing
from jdenoise.pde.grid import difference, either_side
from jdenoise.pde.network import check_network, run_network


class _Hybrid(Module):
    network: Any
    scale: float = constant(25.0)

    # Conductances stay below this, which gives the explicit scheme its usual stability limit.
    peak_conductance: ClassVar[float] = 1.0
    is_non_negative: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_network(self.network)
        object.__setattr__(self, "scale", 1.0 * self.scale)  # `grad` refuses integer leaves

    @property
    def reach(self) -> int | None:
        return getattr(self.network, "reach", None)

    @property
    def channels(self) -> int | None:
        return getattr(self.network, "channels", None)

    @property
    def alignment(self) -> int:
        return getattr(self.network, "alignment", 1)

    def _maps(self, u: Array, count: int) -> Array:
        return run_network(self.network, u / self.scale, [count])[:, None]


class NeuralConductance(_Hybrid):
    """`c = sigmoid(network(u / scale))`, with one output for each spatial axis, shared by all channels.

    Output `k` at a pixel is the face between it and its next neighbour along axis `k`. Inside
    `EdgeEnhancing`, `CoherenceEnhancing` or `FourthOrder`, the outputs mean what those say. Inside a
    `FilterBank`, the network has one input and one output for each filter.

    >>> import jdenoise as jd
    >>> model = jd.Diffusion(NeuralConductance(jd.SmallCNN(width=4, depth=2)), tau=1.0, steps=1)
    >>> model(jnp.eye(6)).shape
    (6, 6)
    """

    def conductances(self, u: Array) -> Array:
        """`(axes, 1, *spatial)`, for an image `(channels, *spatial)`."""
        # The offset starts a new network at a weak conductance, from where edges are easier to learn.
        return jax.nn.sigmoid(self._maps(u, u.ndim - 1) - 2)

    def of_responses(self, responses: Sequence[Array]) -> list[Array]:
        """For a `FilterBank`. The network reads `log(1 + (response / scale)^2)` on the finest grid."""
        energies = [jnp.log(1 + (response / self.scale) ** 2) for response in responses]
        features = jnp.concatenate([resampled(x, -k) for k, x in enumerate(energies)])
        conductances = jax.nn.sigmoid(run_network(self.network, features, [len(features)]) - 2)
        by_level = jnp.split(conductances, np.cumsum(list(map(len, responses)))[:-1])
        return [resampled(c, level) for level, c in enumerate(by_level)]

    def coefficients(self, u: Array, noisy: Array, spacing: Spacing) -> Coefficients:
        return Coefficients(tuple(either_side(c, axis)[0] for axis, c in enumerate(self.conductances(u), 1)))


class ParameterMaps(_Hybrid):
    """Perona-Malik diffusion in which a network's two outputs vary `lam` and `mu` from pixel to pixel.

    Each map stays within a factor of e^4 of its parameter. A varying `mu` does not conserve the mean.
    """

    lam: Any = parameter(20.0)
    mu: Any = parameter(0.1)

    def maps(self, u: Array) -> tuple[Array, Array]:
        """The maps of `lam` and `mu` for an image `(channels, *spatial)`."""
        lam_factor, mu_factor = jnp.exp(4 * jnp.tanh(self._maps(u, 2) / 4))
        lam, mu = on_pixels((self.lam, self.mu))
        return lam * lam_factor, mu * mu_factor

    def coefficients(self, u: Array, noisy: Array, spacing: Spacing) -> Coefficients:
        lam, mu = self.maps(u)
        faces = tuple(
            1 / (1 + (2 * difference(u, axis) / h / jnp.add(*either_side(lam, axis))) ** 2)
            for axis, h in enumerate(spacing, 1)
        )
        return Coefficients(faces, mu)
