"""The variance-stabilising transform: a rising curve after which noise is as strong at every brightness.

Its slope is one over the noise's deviation. That gives the generalised Anscombe transform for shot noise
(Starck, Murtagh and Bijaoui, Image Processing and Data Analysis, 1998), and a logarithm for speckle.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jdenoise.core.branching import only_if
from jdenoise.core.exports import exportable
from jdenoise.core.module import Module
from jdenoise.imaging.smoothing import local_mean
from jdenoise.noise.spectrum import hats

# The closed forms divide by the speckle. This much is none.
_LEAST_SPECKLE = 1e-8
# Pure speckle vanishes at black, where a logarithm has no end. This share of the usual noise is the least.
_LEAST_NOISE = 1e-3
_STEPS_PER_KNOT = 8


@exportable
class Stabiliser(Module):
    """Maps one channel to values whose noise has deviation 1, and back.

    The fields are those of `NoiseModel`, in units of a typical deviation.
    """

    sigma: Any
    gain: Any
    offset: Any
    speckle: Any
    tone_curve: Any
    has_tone_curve: Any

    def forward(self, picture: Array) -> Array:
        return only_if(
            self.has_tone_curve, lambda x: _through(x, *self._tone_tables()), self._integral(picture)
        )

    def inverse(self, values: Array) -> Array:
        values = only_if(self.has_tone_curve, lambda x: _through(x, *self._tone_tables()[::-1]), values)
        lit, dark, rate = jnp.maximum(values, 0), jnp.minimum(values, 0), self._rate
        signal = (
            self._floor * jnp.sinh(rate * lit) / rate + self.gain * (jnp.sinh(rate * lit / 2) / rate) ** 2
        )
        return self.offset + signal + self._floor * dark

    def unbiased_inverse(
        self,
        denoised: Array,
        stabilised: Array,
        noisy: Array,
        valid: Any,
        removed_variance: Any,
        extent: Any = None,
    ) -> Array:
        """The brightness whose noisy values have the mean `denoised` after `forward`.

        A curved inverse shifts a mean. The shift is predicted from the curvature, and the prediction is
        corrected by the shift that the `noisy` pixels nearby really had on their way to `stabilised`. So
        light is conserved, whatever the law of the noise.
        """
        below, plain, above = self.inverse(jnp.stack([denoised - 0.5, denoised, denoised + 0.5]))
        slope, curvature = above - below, 4 * (above + below - 2 * plain)
        variance = self._deviation(jnp.maximum(plain - self.offset, 0)) ** 2
        predicted = curvature / 2 * removed_variance * (1 - self._anscombe_constant / variance)
        measured = noisy - plain - slope * (stabilised - denoised)
        slope = jnp.where(slope > 0, slope, 1)  # zero where floats cannot resolve the noise
        correction = local_mean((valid * (measured - predicted) / slope)[..., None], extent)[..., 0]
        return plain + predicted + slope * correction

    @property
    def _rate(self) -> Array:
        return jnp.maximum(self.speckle, _LEAST_SPECKLE)

    @property
    def _anscombe_constant(self) -> Array:
        """Added to the variance, it evens out that of few counts."""
        return 3 / 8 * self.gain**2

    @property
    def _floor(self) -> Array:
        return jnp.sqrt(jnp.maximum(self.sigma**2 + self._anscombe_constant, _LEAST_NOISE**2))

    def _deviation(self, signal: Array) -> Array:
        return jnp.sqrt(self._floor**2 + self.gain * signal + (self._rate * signal) ** 2)

    def _integral(self, picture: Array) -> Array:
        """The integral of one over `_deviation`, in a form that keeps its digits as any term vanishes."""
        signal, rate, floor = picture - self.offset, self._rate, self._floor
        lit, dark = jnp.maximum(signal, 0), jnp.minimum(signal, 0)
        rise = rate + (self.gain + rate**2 * lit) / (self._deviation(lit) + floor)
        return jnp.log1p(rate * lit * rise / (rate * floor + self.gain / 2)) / rate + dark / floor

    def _tone_tables(self) -> tuple[Array, Array]:
        """Matching points before and after the tone curve's share of the transform."""
        tones, factors = self.tone_curve
        fine = np.linspace(0, len(tones) - 1, _STEPS_PER_KNOT * (len(tones) - 1) + 1)
        # One more step at each end, whose slope goes on beyond the table.
        refine = hats(np.pad(fine, 1, "edge"), np.arange(len(tones))).astype(tones.dtype)
        knots, factors = jnp.matmul(
            jnp.stack([self._integral(tones), factors]), refine.T, precision="highest"
        )
        knots += np.r_[-1, 0 * fine, 1].astype(tones.dtype)
        return knots, jnp.cumulative_sum(
            jnp.diff(knots) * 2 / (factors[1:] + factors[:-1]), include_initial=True
        )


def _through(values: Array, sources: Array, targets: Array) -> Array:
    """A piecewise linear map, which goes on straight beyond its ends."""
    return jnp.interp(values, sources, targets, "extrapolate", "extrapolate")
