"""What the frames of a stack have in common across the whole picture."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdenoise.core.backends import map_batched
from jdenoise.imaging.cosines import cosine_basis
from jdenoise.imaging.smoothing import local_mean
from jdenoise.noise.spectrum import on_both_axes

_MOST_COMPONENTS = 32
# Sparsity is judged on at most so many blocks of this side.
_BLOCK, _MOST_BLOCKS = 8, 256
_THRESHOLD = 3.0
# A component must save this share of a picture's noise, which chance alone does not.
_LEAST_SAVING = 0.005
# One that lives in a single frame only mixes the background into it, and costs this share more.
_LONE_PRICE = 0.5


def shared_basis(frames: Array) -> Array:
    """`(components, frames)`: the leading principal axes along the stack, and zeros in place of the others.

    It keeps as many as make the stack sparsest in cosines: the components, and what is left of each frame.
    Going by eigenvalues would also take in what moves, and spread it thinly over all components.
    """
    axes, cosines = _principal_axes(frames)[:_MOST_COMPONENTS], _block_cosines(frames)

    def cost(coefficients: Array) -> Array:
        return sparsity_cost(coefficients).sum() / cosines.shape[1]

    def take_out(left: Array, axis: Array) -> tuple[Array, Array]:
        component = axis @ left
        left -= axis[:, None] * component
        price = (
            cost(component) + _LEAST_SAVING + _LONE_PRICE * (axis**4).sum() * (cost(component) - 1).clip(0)
        )
        return left, jnp.stack([price, cost(left)])

    of_components, of_rest = jax.lax.scan(take_out, cosines, axes)[1].T
    count = jnp.append(cost(cosines), of_components.cumsum() + of_rest).argmin()
    return axes * (jnp.arange(len(axes)) < count)[:, None]


def sparsity_cost(coefficients: Array) -> Array:
    """A weak coefficient is lost with the noise. A strong one is kept, at a fixed price."""
    return jnp.minimum(coefficients**2, _THRESHOLD**2)


def filled_from_others(frames: Array, is_data: Array) -> Array:
    """In its gaps, each frame gets its own local mean and the detail that the other frames have there."""
    smooth = map_batched(local_mean, frames)
    detail = jnp.where(is_data, frames - smooth, 0)
    shares = _principal_axes(jax.lax.stop_gradient(detail))[0].reshape(-1, *(1,) * (frames.ndim - 1))
    common = (shares * detail).sum(0) / jnp.maximum((is_data * shares**2).sum(0), 0.5 / len(frames))
    return jnp.where(is_data, frames, smooth + shares * common)


def _principal_axes(frames: Array) -> Array:
    rows = frames.reshape(len(frames), -1)
    return jnp.linalg.eigh(rows @ rows.T / rows.shape[1])[1].T[::-1]


def _block_cosines(frames: Array) -> Array:
    """`(frames, coefficients)`, of blocks from all over the planes."""
    *_, height, width, channels = frames.shape
    down, across = min(_BLOCK, height), min(_BLOCK, width)
    cropped = frames[..., : height - height % down, : width - width % across, :]
    blocks = cropped.reshape(len(frames), -1, down, width // across, across, channels)
    count = blocks.shape[1] * blocks.shape[3]
    rows, columns = np.divmod(np.random.default_rng(0).permutation(count)[:_MOST_BLOCKS], blocks.shape[3])
    chosen = blocks[:, rows, :, columns].transpose(2, 3, 1, 0, 4)
    bases = (cosine_basis(side).astype(frames.dtype) for side in (down, across))
    return jnp.moveaxis(on_both_axes(next(bases), chosen, next(bases)), 2, 0).reshape(len(frames), -1)
