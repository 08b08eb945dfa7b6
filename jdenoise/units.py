"""Run a model at the noise level that it was fitted at, whatever the image's units."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

# Where the image's mean is put, in noise levels: mid-grey for a model fitted at sigma 25 of 255.
# Most models ignore a shift, but the image basis needs positive pixels.
_MEAN_IN_NOISE_LEVELS = 5.0


def noise_level(model: Any) -> Any:
    """The sigma that a model was fitted at, or 0 if it has none."""
    return getattr(model, "noise_level", 0.0)


def at_noise_level(
    run: Callable[[Array], Array], image: Array, *, sigma: ArrayLike, level: ArrayLike, mean: ArrayLike
) -> Array:
    """Apply `run` to `image` rescaled so that its noise `sigma` becomes `level`, and scale the result back.

    A `level` of 0 leaves the image in its own units.
    """
    fitted = jnp.asarray(level) > 0
    gain = jnp.where(fitted, level / jnp.where(jnp.asarray(sigma) > 0, sigma, 1), 1).astype(image.dtype)
    scaled = jnp.where(fitted, (image - mean) * gain + _MEAN_IN_NOISE_LEVELS * level, image)
    # Only the change is scaled back, so a pixel that the model leaves alone keeps every bit.
    return image + (run(scaled) - scaled) / gain
