"""The noise of a restoration's measurements: stated, measured, or stated and then bounded by the data."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jdenoise.core.checks import is_traced
from jdenoise.errors import InputError, warn
from jdenoise.inference.estimating import estimate_noise
from jdenoise.inference.request import check_stated_noise
from jdenoise.linear.data_term import DataTerm
from jdenoise.noise.model import NoiseModel

# The deviation of the error of rounding to whole numbers.
_ROUNDING = 12**-0.5
# The bands of a spectrum, along each axis, that most blurs let through.
_LOW_BANDS = 3


def noise_of(
    data: DataTerm, sigma: Any, noise: NoiseModel | None, *, is_picture: bool, is_rounded: bool
) -> NoiseModel:
    """Of measurements that are no picture, a noise that is not stated is left for the misfit to show."""
    check_stated_noise(sigma, noise)
    if sigma is not None:
        noise = NoiseModel(_at_most_shown(sigma, data) if is_picture else sigma)
    elif noise is None and is_picture:
        valid = (
            None
            if data.kept is None
            else (jnp if is_traced(data.kept) else np).broadcast_to(data.kept, data.observed.shape)
        )
        noise = estimate_noise(data.observed, channel_axis=0, valid=valid, alpha=False)
    noise = (noise or NoiseModel()).of_channels(slice(None), len(data.observed))
    if noise.variation is not None and not is_picture:
        raise InputError("the noise's variation needs measurements that are laid out like the image")
    if is_rounded and data.operator is not None:  # or the rounding would be magnified
        return noise.replace(sigma=(jnp if is_traced(noise) else np).maximum(noise.sigma, _ROUNDING))
    return noise


def noise_factor(noise: NoiseModel, data: DataTerm) -> Any:
    """On the deviation of each measurement: the noise's variation, and its excess at low frequencies."""
    factor = 1.0
    if noise.spectrum is not None:
        factor = ((noise.unit_spectrum()[:, :_LOW_BANDS, :_LOW_BANDS] ** 2).mean() ** 0.5).clip(1)
    if noise.variation is not None:
        planes = noise.variation_at(data.observed.shape[-2:]).transpose(2, 0, 1)
        factor = factor * planes.reshape(-1, *(1,) * (data.observed.ndim - 3), *planes.shape[1:])
    return (jnp if is_traced(factor) else np).asarray(factor, data.observed.dtype)


def _at_most_shown(sigma: Any, data: DataTerm) -> Any:
    """Neighbours differ by at least their white noise, so a sigma far above that is in other units."""
    xp = jnp if is_traced((sigma, data.observed, data.weights)) else np
    kept = xp.broadcast_to(True if data.kept is None else data.kept, data.observed.shape)
    steps = xp.where(kept[..., 1:] & kept[..., :-1], abs(xp.diff(data.observed)), 0)
    sizes = steps.sum() / xp.maximum(xp.count_nonzero(steps), 1)  # clipped areas say nothing of the noise
    # Gaussian noise alone gives a mean of 1.13 sigma. The rest is room for noise that is correlated.
    most = xp.where(sizes > 0, 2 * sizes, np.inf)
    if xp is np and sigma > most:
        warn(f"sigma is {sigma:g}, but neighbours differ by only {sizes:.3g}, so {most:.3g} is used instead")
    return xp.minimum(sigma, most)
