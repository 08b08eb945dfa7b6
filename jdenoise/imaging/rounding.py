"""Rounding a picture to whole numbers without moving its local mean."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jdenoise.imaging.smoothing import local_mean

# The error of rounding with a dither has this deviation, where plain rounding has that of 1 / sqrt(12).
DITHER_ERROR = 6**-0.5
# Rounding is biased where its errors nearby do not cancel, but leave this fraction of their deviation.
_BIASED = 0.25
# The dither's threshold moves on by an irrational step with each slice, row, column and channel, so that any
# few neighbours cover its range evenly. As fractions of 2**32, the steps wrap around exactly.
_STEPS = (np.array([0.4142135624, 0.5698402910, 0.7548776662, 0.6180339887]) * 2**32).astype(np.uint32)


def rounded(
    picture: Array,
    is_counted: ArrayLike = True,
    corner: ArrayLike | None = None,
    extent: ArrayLike | None = None,
) -> Array:
    """Floats `(*spatial, channels)` as whole numbers: the nearest, unless that is biased.

    Where the picture is flat between two levels, as at 0.3 photons, all pixels would be rounded the same way.
    There an ordered dither mixes the two levels. `corner` is the place of the first pixel in the whole image,
    so that the dither does not depend on the windows. What lies beyond `extent` is padding.
    """
    nearest = jnp.round(picture)
    error = jnp.where(is_counted, picture - nearest, 0).astype(jnp.float32)
    is_biased = local_mean(error, extent, 3) ** 2 > _BIASED**2 * local_mean(error**2, extent, 3)
    starts = jnp.zeros(picture.ndim, jnp.uint32) if corner is None else jnp.pad(jnp.uint32(corner), (0, 1))
    places = jnp.indices(picture.shape, jnp.uint32, sparse=True)
    phase = sum((p + k) * step for p, k, step in zip(places, starts, _STEPS[-picture.ndim :], strict=True))
    threshold = (jnp.right_shift(phase, 9).astype(jnp.float32) + 0.5) / 2**23
    return nearest + (is_biased & (error > threshold)) - (is_biased & (error < threshold - 1))
