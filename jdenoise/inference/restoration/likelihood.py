"""How much each measurement counts: by its noise, the kernel's error, saturation, and its own misfit.

Arrays have their channels first. Misfits and deviations are in multiples of a `unit`, so that their squares
neither overflow nor vanish.
"""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jdenoise.imaging.smoothing import local_mean
from jdenoise.linear.data_term import DataTerm
from jdenoise.noise.model import NoiseModel

# A kernel's error is a root sum of squares, for a kernel whose sum is 1. No misfit shows it, since a fit
# hides it in the image. It is assumed from the kernel's root mean square radius in pixels: a long blur
# changes across the frame, and is harder to measure than a compact one.
_RADII, _KERNEL_ERRORS = (4.0, 5.0), (0.04, 0.25)
# A measurement that is this many deviations off, while its neighbours are not, has half its weight.
_OUTLIER = 4.0
# The mean square of a few dozen misfits exceeds their variance by this factor by mere chance.
_CHANCE = 1.5
# The variance of Gaussian noise, over the geometric mean of its squares.
_PER_GEOMETRIC_MEAN = 2 * math.exp(np.euler_gamma)


class Likelihood(NamedTuple):
    """The noise of the measurements, and what the misfit has shown beyond it.

    Attributes:
        factor: on the noise's deviation at each measurement.
        is_saturated: where a measurement only says "at least this much".
        least: the variance that every measurement has, besides that of `noise`.
        kernel_variance: that of a measurement, over the mean square of the detail that is blurred into it.
    """

    noise: NoiseModel
    factor: Array
    unit: Array
    is_saturated: Array
    least: Array
    kernel_variance: Array

    @classmethod
    def of(
        cls, noise: NoiseModel, factor: Array, unit: Array, is_saturated: Array, kernel: Array | None
    ) -> Self:
        zero, table = jnp.zeros_like(unit), jnp.array([_RADII, _KERNEL_ERRORS], unit.dtype)
        error = zero if kernel is None else jnp.interp(_radius(kernel), *table)
        return cls(noise, factor, unit, is_saturated, zero, error.astype(unit.dtype) ** 2)

    def variance(self, brightness: Array) -> Array:
        # An estimate of no light at all would otherwise be infinitely sure.
        lit = jnp.maximum(jnp.moveaxis(brightness, 0, -1), self.noise.offset + self.noise.gain / 4)
        deviation = jnp.moveaxis(self.noise.deviation(lit), -1, 0).astype(brightness.dtype)
        return (deviation * self.factor / self.unit) ** 2 + self.least

    def weights(self, data: DataTerm, predicted: Array, detail: ArrayLike, precision: ArrayLike) -> Array:
        """Inverse variances, for one step of iteratively reweighted least squares."""
        inliers, variance = self._judged(data, predicted, detail, precision)
        return inliers / variance

    def inliers(self, data: DataTerm, predicted: Array, detail: ArrayLike, precision: ArrayLike) -> Array:
        """Near 1, but near 0 for an outlier, and 0 for a measurement that says nothing."""
        return self._judged(data, predicted, detail, precision)[0]

    def _judged(
        self, data: DataTerm, predicted: Array, detail: ArrayLike, precision: ArrayLike
    ) -> tuple[Array, Array]:
        squares, counts = self._squared_misfits(data, predicted)
        unexplained = self.kernel_variance * detail + precision
        variance = self.variance(predicted) + unexplained
        # Where the neighbours miss by more than their variance allows, they are all that uncertain.
        nearby = _typical(jnp.where(counts, squares, variance), variance)
        # A photon that lands on a dark pixel is no outlier.
        usual = jnp.maximum(self.variance(jnp.maximum(predicted, data.observed)) + unexplained, nearby)
        inliers = 1 / (1 + (squares / (_OUTLIER**2 * usual)).clip(max=1e6) ** 2)
        return data.weighted(jnp.where(counts, inliers, 0)), jnp.maximum(variance, nearby / _CHANCE)

    def calibrated(self, data: DataTerm, predicted: Array, precision: ArrayLike) -> Self:
        """With the noise that a close fit still shows, beyond what was stated."""
        squares, counts = self._squared_misfits(data, predicted)
        variance = self.variance(predicted) + precision

        def mean(values: ArrayLike) -> Array:
            return jnp.where(counts, values, 0).sum() / counts.sum().clip(1)

        shown = _PER_GEOMETRIC_MEAN * jnp.exp(mean(jnp.log(squares + 1e-4 * variance)))
        more = jnp.maximum(shown - jnp.exp(mean(jnp.log(variance))), 0)
        return self._replace(least=self.least + more)

    def _squared_misfits(self, data: DataTerm, predicted: Array) -> tuple[Array, Array]:
        """And which of them count."""
        counts = ~(self.is_saturated & (predicted > data.observed))
        counts = counts if data.kept is None else counts & data.kept
        return jnp.where(counts, (data.observed - predicted) / self.unit, 0) ** 2, counts


def smoothed(values: Array, octaves: int = 2) -> Array:
    """Under a tent that reaches `2**octaves - 1` pixels."""
    return jnp.moveaxis(local_mean(jnp.moveaxis(values, 0, -1), octaves=octaves), -1, 0)


def _radius(kernel: Array) -> Array:
    weights = jnp.abs(kernel).ravel() / (jnp.abs(kernel).sum() + 1e-30)
    places = jnp.indices(kernel.shape, kernel.dtype).reshape(kernel.ndim, -1)
    offsets = places - (weights * places).sum(1, keepdims=True)
    return jnp.sqrt((weights * offsets**2).sum() + 1e-12)


def _typical(squares: Array, variance: Array) -> Array:
    """The mean square nearby, as a geometric mean, which a few outliers do not move.

    The tenth of the variance keeps the logarithm of a perfect fit finite, and the factor makes up for both.
    """
    return 2 * jnp.exp(smoothed(jnp.log(squares + variance / 10)))
