"""Edge-stopping functions: the conductance `c` as a function of the gradient magnitude `g`."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jdenoise.module import Module, parameter, static


class PeronaMalik(Module):
    """`c = 1 / (1 + (g / lam)^2)`. Gradients above `lam` count as edges.

    >>> PeronaMalik(lam=20.0)(20.0)
    0.5
    """

    lam: ArrayLike = parameter()

    def __call__(self, gradient: Array) -> Array:
        return 1 / (1 + (gradient / self.lam) ** 2)


class PeronaMalikExp(Module):
    """`c = exp(-(g / lam)^2)`. Stops harder at edges than `PeronaMalik`, and at outliers too."""

    lam: ArrayLike = parameter()

    def __call__(self, gradient: Array) -> Array:
        return jnp.exp(-((gradient / self.lam) ** 2))


class ROF(Module):
    """`c = 1 / sqrt(g^2 + beta^2)`: total variation flow, made linear for gradients below `beta`."""

    beta: ArrayLike = parameter()

    def __call__(self, gradient: Array) -> Array:
        return lax.rsqrt(gradient**2 + self.beta**2)


class FixedDiffusivity(Module):
    """Holds a plain function statically, since a function cannot be a leaf under `jit` or `grad`."""

    function: Callable[[Array], ArrayLike] = static()

    def __call__(self, gradient: Array) -> Array:
        return jnp.broadcast_to(self.function(gradient), jnp.shape(gradient))
