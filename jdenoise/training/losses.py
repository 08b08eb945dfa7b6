"""What training minimises, for one example. Pictures are `(*spatial, channels)`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jdenoise.errors import unknown_name
from jdenoise.imaging.metrics import ssim
from jdenoise.training.batches import Example

# Gives the denoised picture, and whether the solver converged.
Denoiser = Callable[[Any], tuple[Array, Array]]
Loss = Callable[[Denoiser, Example], tuple[Array, Array]]
Distance = Callable[[Array, Array], Array]

BLIND_LOSSES = ("sure", "mask")
_MASK_PERIOD = 4


def make_loss(loss: str | Distance, *, data_range: float, typical_sigma: Any) -> Loss:
    """A named loss, or a user's `loss(denoised, clean)`.

    Errors are divided by their expected size, which grows about as the root of sigma. Weak and strong noise
    then count alike, and the loss is the same in any unit.
    """

    def expected_square(example: Example) -> Array:
        return jnp.asarray(example.sigma * typical_sigma)

    def supervised(distance: Callable[[Array, Any, Array], Array]) -> Loss:
        def run(denoise: Denoiser, example: Example) -> tuple[Array, Array]:
            denoised, converged = denoise(example.noisy)
            return distance(denoised, example.clean, expected_square(example)), converged

        return run

    def blind(risk: Loss) -> Loss:
        def run(denoise: Denoiser, example: Example) -> tuple[Array, Array]:
            value, converged = risk(denoise, example)
            return value / expected_square(example), converged

        return run

    if callable(loss):
        return supervised(lambda a, b, _: loss(without_grey_axis(a), without_grey_axis(b)))
    named = {
        "ssim": supervised(lambda a, b, _: 1 - ssim(a, b, data_range=data_range, channel_axis=-1)),
        "mse": supervised(lambda a, b, square: jnp.mean((a - b) ** 2) / square),
        "l1": supervised(lambda a, b, square: jnp.mean(jnp.abs(a - b)) / jnp.sqrt(square)),
        "sure": blind(stein_risk),
        "mask": blind(masked_risk),
    }
    if loss not in named:
        raise unknown_name("loss", loss, named)
    return named[loss]


def without_grey_axis(picture: Array) -> Array:
    return picture[..., 0] if picture.shape[-1] == 1 else picture


def stein_risk(denoise: Denoiser, example: Example) -> tuple[Array, Array]:
    """Stein's unbiased estimate of the mean squared error under white Gaussian noise.

    The denoiser's divergence comes from one random probe, as a finite difference. The nudge is a tenth of
    sigma: a smaller one would drown in the linear solver's tolerance.
    """
    noisy, sigma = jnp.asarray(example.noisy), example.sigma
    probe = jax.random.rademacher(jax.random.key(example.seed), noisy.shape, noisy.dtype)
    nudge = 0.1 * sigma
    # One traced denoiser for both pictures halves the compile time.
    (denoised, nudged), converged = jax.lax.map(denoise, jnp.stack([noisy, noisy + nudge * probe]))
    divergence = jnp.mean(probe * (nudged - denoised)) / nudge
    return jnp.mean((denoised - noisy) ** 2) + sigma**2 * (2 * divergence - 1), converged.all()


def masked_risk(denoise: Denoiser, example: Example) -> tuple[Array, Array]:
    """Hide a grid of pixels behind their neighbours' mean, and score how well the denoiser predicts them.

    It needs only noise that is independent from pixel to pixel, and equals the error plus the noise variance.
    """
    noisy = jnp.asarray(example.noisy)
    sides = noisy.shape[:-1]
    periods = jnp.minimum(jnp.array(sides), _MASK_PERIOD)
    phases = jax.random.randint(jax.random.key(example.seed), (len(sides),), 0, periods)
    hidden = jnp.ones(noisy.shape, bool)
    neighbours = jnp.zeros_like(noisy)
    for axis, side in enumerate(sides):
        hidden &= jax.lax.broadcasted_iota(int, noisy.shape, axis) % _MASK_PERIOD == phases[axis]
        # Reflection, so that a border pixel is never its own neighbour.
        padded = jnp.pad(noisy, [(int(a == axis),) * 2 for a in range(noisy.ndim)], mode="reflect")
        neighbours += sum(jax.lax.slice_in_dim(padded, k, k + side, axis=axis) for k in (0, 2))
    denoised, converged = denoise(jnp.where(hidden, neighbours / (2 * len(sides)), noisy))
    return jnp.mean((denoised - noisy) ** 2, where=hidden), converged
