"""How far a denoised picture is from the truth, measured by denoising it once more with a little more noise.

For noise of covariance `S`, the best denoiser's error has the covariance `J S`, where `J` is its Jacobian
(Tweedie's formula). A probe `b`, drawn like the noise, gives the diagonal as the local mean of `b * (J b)`
(Ramani, Blu and Unser, 2008, https://doi.org/10.1109/TIP.2008.2001404). Pictures are `(*spatial, channels)`.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.fft
import numpy as np
from jax import Array

from jdenoise.core.branching import only_if
from jdenoise.imaging.smoothing import local_mean, mirror_places
from jdenoise.noise.removal import DenseNoise, headroom
from jdenoise.noise.spectrum import filtered

# The probe's size, in deviations of the noise. A smaller one would drown in a solver's tolerance.
_NUDGE = 0.1
# By the number of spatial axes: the octaves of the tent that means are taken under, some 150 pixels' worth.
_OCTAVES = {2: 3, 3: 2}
# By chance, the local mean square of white noise exceeds its variance by up to this fraction.
_CHANCE = 0.35
# In variances: a larger change is a defect that was removed, and no lost detail.
_DEFECT = 25.0


def nudged(noise: DenseNoise, pixels: Array, denoised: Array, variation: Any, extent: Any) -> Array:
    """The pixels with a little more of their noise. Those on a limit stay, as they may be impulses."""

    def correlated(white: Array) -> Array:
        colours = noise.colours().astype(white.dtype)
        logarithms = jnp.log(jnp.maximum(noise.spectrum, 1e-6)).astype(white.dtype)
        return filtered(white, logarithms, colours, jax.scipy.fft).astype(white.dtype)

    probe = only_if(noise.has_spectrum, correlated, _signs(pixels.shape, extent))
    step = _NUDGE * _deviation(noise, denoised, variation) * probe
    return jnp.where(_is_probed(noise, pixels), pixels + step, pixels)


def error_of(
    noise: DenseNoise,
    pixels: tuple[Array, Array],
    denoised: tuple[Array, Array],
    is_data: Array,
    variation: Any,
    extent: Any,
) -> Array:
    """The error's deviation at each pixel. Each pair is without the nudge, and with it."""
    deviation, counts = _deviation(noise, denoised[0], variation), is_data & _is_probed(noise, pixels[0])
    unit = jnp.where(is_data, deviation, 0).max(range(deviation.ndim - 1), keepdims=True)
    unit = jnp.where(unit > 0, unit, 1)

    def scaled(values: Array) -> Array:
        return (jnp.where(counts, values, 0) / unit).astype(np.float32)

    probe, response = (scaled(after - before) / _NUDGE for before, after in (pixels, denoised))
    variance = scaled(deviation) ** 2
    removed = jnp.minimum(scaled(pixels[0] - denoised[0]) ** 2, _DEFECT * variance)
    # Where no pixel nearby could be probed, the noise's own variance stands in.
    fallback = (jnp.where(is_data, deviation, 0) / unit).astype(np.float32) ** 2
    octaves = _OCTAVES[probe.ndim - 1]
    weight = local_mean(counts.astype(np.float32), extent, octaves) + 1e-4
    followed, passed, probed, removed, variance = (
        (local_mean(values, extent, octaves) + 1e-4 * fallback) / weight
        for values in (probe * response, response**2, probe**2, removed, variance)
    )
    # A correlated probe is stronger in some places than in others, by chance.
    followed, passed = (part * variance / jnp.maximum(probed, 1e-20) for part in (followed, passed))
    # A poor denoiser also loses detail. By Stein's estimate, that is what it removed beyond the noise.
    chance = _CHANCE * jnp.mean(noise.spectrum**4) ** 0.5
    lost = jnp.maximum(removed + followed - (1 + chance) * variance, 0)
    # No error is less than the noise that passes, which a probe measures more steadily in flat regions.
    # The rest is detail that the method gave up, in proportion to the variance that it assumed.
    given_up = headroom(noise) ** 2 * jnp.maximum(followed - passed, 0)
    error = jnp.where(deviation > 0, unit * jnp.sqrt(passed + given_up + lost), 0)
    return jnp.where(is_data, error, np.nan).astype(pixels[0].dtype)


def _signs(shape: tuple[int, ...], extent: Any) -> Array:
    """Random ones that depend on the place alone, so that a window's padding does not change them."""

    def along(keys: Array, places: Any) -> Array:
        return jax.vmap(jax.vmap(jax.random.fold_in, (None, 0)), (0, None))(keys, places).ravel()

    axes = [mirror_places(extent[axis], 0, side) for axis, side in enumerate(shape[:-1])]
    keys = functools.reduce(along, [np.arange(shape[-1]), *axes], jax.random.key(0)[None])
    # From bits, since `rademacher` draws other signs where 64-bit floats are enabled.
    bits = jax.vmap(lambda key: jax.random.bits(key, (), np.uint32))(keys)
    signs = 2 * (bits % 2).astype(np.float32) - 1
    return jnp.moveaxis(signs.reshape(shape[-1], *shape[:-1]), 0, -1)


def _deviation(noise: DenseNoise, brightness: Array, variation: Any) -> Array:
    # An estimate of no light at all would otherwise be infinitely sure.
    law = noise.law
    lit = jnp.where(law.gain > 0, jnp.maximum(brightness, law.offset + law.gain / 100), brightness)
    return (variation * law.deviation(lit)).astype(brightness.dtype)


def _is_probed(noise: DenseNoise, pixels: Array) -> Array:
    return (pixels != noise.law.low) & (pixels != noise.law.high)
