"""The paper's explicit step with its reverse derivative written out, which is faster than JAX's own.

Left to itself, JAX turns each slice into a pad, and XLA then takes some thirty passes over the image. When a
face's flux depends on its own difference alone, the derivative is a stencil like the step, and takes a few.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jdenoise.core.denoiser import Spacing
from jdenoise.pde.diffusivity import EdgeStopping
from jdenoise.pde.grid import add_up, difference, either_side, outflow, with_border


class _Parameters(NamedTuple):
    diffusivity: EdgeStopping
    tau: Array
    mu: Any
    spacing: Spacing

    def weight(self, jump: Array, axis: int) -> Array:
        h = self.spacing[axis]
        return (self.diffusivity(jnp.abs(jump / h)) / h**2).astype(jump.dtype)

    def transfer(self, jump: Array, axis: int) -> Array:
        """What a pixel gains in one step from a neighbour that is brighter by `jump`."""
        return self.tau * self.weight(jump, axis) * jump


def has_plain_parameters(diffusivity: Any) -> bool:
    return isinstance(diffusivity, EdgeStopping) and all(
        jnp.ndim(leaf) == 0 and jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
        for leaf in jax.tree.leaves(diffusivity)
    )


def local_step(
    u: Array, noisy: Array, diffusivity: EdgeStopping, tau: Array, mu: Array, spacing: Spacing
) -> Array:
    """One forward Euler step, with each face's conductance from the slope across it."""
    # The sum gives every number the image's dtype, and under `shard_map` its variation between devices.
    zero = jnp.zeros_like(u, shape=())
    parameters = jax.tree.map(
        lambda leaf: zero + jnp.asarray(leaf, u.dtype), _Parameters(diffusivity, tau, mu, spacing)
    )
    return _step(u, noisy, parameters)


@jax.custom_jvp
def _step(u: Array, noisy: Array, parameters: _Parameters) -> Array:
    weights = tuple(parameters.weight(difference(u, axis), axis) for axis in range(1 - u.ndim, 0))
    return u + parameters.tau * (parameters.mu * (noisy - u) - outflow(weights, u))


@_step.defjvp
def _step_derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # Unlike a `custom_vjp`, the pullback's transpose also serves forward mode and higher derivatives.
    result = _step(*primals)
    return result, jax.linear_transpose(lambda cotangent: _pullback(cotangent, *primals), result)(tangents)[0]


def _pullback(
    cotangent: Array, u: Array, noisy: Array, parameters: _Parameters
) -> tuple[Array, Array, _Parameters]:
    axes = range(1 - u.ndim, 0)
    jumps, cotangent_jumps = _jumps(u), _jumps(cotangent)
    leaves, structure = jax.tree.flatten(parameters._replace(mu=None))

    def through_pixels(axis: int) -> Array:
        slope = _slope(lambda jump: parameters.transfer(jump, axis), jumps[axis])
        return difference(slope * cotangent_jumps[axis], axis)

    def for_parameter(index: int) -> Array:
        def transfer(value: Array, axis: int) -> Array:
            changed = jax.tree.unflatten(structure, [*leaves[:index], value, *leaves[index + 1 :]])
            return changed.transfer(jumps[axis], axis)

        def through_faces(axis: int) -> Array:
            slope = _slope(lambda value: transfer(value, axis), leaves[index])
            return either_side(slope * cotangent_jumps[axis], axis)[1]

        return -_total(add_up(map(through_faces, axes)))

    slopes = jax.tree.unflatten(structure, map(for_parameter, range(len(leaves))))
    fidelity = _total((noisy - u) * cotangent)
    slopes = slopes._replace(tau=slopes.tau + parameters.mu * fidelity, mu=parameters.tau * fidelity)
    pull = parameters.tau * parameters.mu * cotangent
    return cotangent - pull + add_up(map(through_pixels, axes)), pull, slopes


def _jumps(values: Array) -> list[Array]:
    """For each axis, the differences across its faces, with zeros on the border."""
    return [with_border(difference(values, axis), axis) for axis in range(1, values.ndim)]


def _slope(function: Callable[[Array], Array], at: Array) -> Array:
    return jax.jvp(function, (at,), (jnp.ones_like(at),))[1]


def _total(values: Array) -> Array:
    """The sum. The flip keeps the terms in one loop: XLA's fused sum would store each of their factors."""
    return jnp.sum(jnp.flip(values, 1))
