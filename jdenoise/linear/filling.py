"""A smooth first guess for missing pixels, in holes of any size. Images are `(channels, *spatial)`."""

import jax
import jax.numpy as jnp
from jax import Array

# The weight of the slopes against the curvature. Without it, the noise on a hole's rim would swing far in.
_TENSION = 0.2
_MOMENTUM, _ITERATIONS = 0.75, 24
_COARSEST = 4


def filled(values: Array, kept: Array) -> Array:
    """`values` where `kept`, and elsewhere nearly the spline in tension through them. It is linear in them.

    Each level starts from the fill of the image at half its size, so a few sweeps suffice. What the holes
    held has no effect. Smith and Wessel (1990), https://doi.org/10.1190/1.1442837
    """
    known, weights = jnp.where(kept, values, 0), kept.astype(values.dtype)
    if max(values.shape[1:]) <= _COARSEST:
        axes = tuple(range(1, values.ndim))
        return jnp.where(
            kept, values, known.sum(axes, keepdims=True) / weights.sum(axes, keepdims=True).clip(1)
        )
    sums, counts = _block_sums(known), _block_sums(weights)
    coarse = filled(sums / counts.clip(1), counts > 0)
    for axis in range(1, values.ndim):
        coarse = coarse.repeat(2, axis)
    return _relaxed(jnp.where(kept, values, coarse[*map(slice, values.shape)]), kept)


def _block_sums(values: Array) -> Array:
    block = (1, *[2] * (values.ndim - 1))
    return jax.lax.reduce_window(values, 0.0, jax.lax.add, block, block, "SAME")


def _relaxed(values: Array, kept: Array) -> Array:
    """Polyak's heavy ball on the holes."""
    largest = 4 * (values.ndim - 1)  # eigenvalue of the Laplacian
    step = 2 / (largest * (largest + _TENSION))

    def descend(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        u, speed = state
        curvature = jax.lax.optimization_barrier(laplacian(u))  # or XLA computes it once for each neighbour
        speed = _MOMENTUM * speed - step * jnp.where(kept, 0, laplacian(curvature) - _TENSION * curvature)
        return (u + speed, speed), None

    return jax.lax.scan(descend, (values, jnp.zeros_like(values)), length=_ITERATIONS)[0][0]


def laplacian(u: Array) -> Array:
    total = jnp.zeros_like(u)
    for axis in range(1, u.ndim):
        total += jnp.diff(
            jnp.pad(jnp.diff(u, axis=axis), [(int(k == axis),) * 2 for k in range(u.ndim)]), axis=axis
        )
    return total
