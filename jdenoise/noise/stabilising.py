"""The variance-stabilising transform: a rising curve after which noise is as strong at every brightness.

Its slope is one over the noise's deviation. That gives Anscombe's square root for shot noise (Starck, Murtagh
and Bijaoui, 1998), and a logarithm for speckle.
"""

from typing import Any

from jdenoise.imaging.smoothing import local_mean
from jdenoise.noise.model import NoiseModel

# The closed forms divide by the speckle. This much is none.
_LEAST_SPECKLE = 1e-8
# Pure speckle vanishes at black, where a logarithm has no end. This share of the unit is the least noise.
_LEAST_NOISE = 1e-3
_STEPS_PER_KNOT = 8


class Stabiliser:
    """Maps pictures `(*spatial, channels)` to values whose noise has deviation 1, and back.

    `unit` is a typical deviation. The sums are done in that unit, so that no square overflows.
    """

    def __init__(self, noise: NoiseModel, unit: Any, like: Any) -> None:
        xp = self._xp = like.__array_namespace__()
        self._unit = unit
        self._offset, sigma, self._gain, speckle = (
            xp.asarray(value, like.dtype) + xp.zeros(like.shape[-1], like.dtype)
            for value in (noise.offset, noise.sigma / unit, noise.gain / unit, noise.speckle)
        )
        self._speckle = xp.maximum(speckle, _LEAST_SPECKLE)
        self._lent = 3 / 8 * self._gain**2  # Anscombe's constant, which evens out the variance of few counts
        self._floor = xp.sqrt(xp.maximum(sigma**2 + self._lent, _LEAST_NOISE**2))
        self._tones = None
        if noise.tone_curve is not None:
            curves = xp.broadcast_to(noise.tone_curve, (like.shape[-1], *noise.tone_curve.shape[-2:]))
            self._tones = self._tone_tables(xp.asarray(curves, like.dtype))

    def forward(self, picture: Any) -> Any:
        even = self._integral(picture)
        return even if self._tones is None else _through(even, *self._tones)

    def inverse(self, values: Any) -> Any:
        xp, rate = self._xp, self._speckle
        even = values if self._tones is None else _through(values, *self._tones[::-1])
        lit, dark = xp.maximum(even, 0), xp.minimum(even, 0)
        signal = self._floor * xp.sinh(rate * lit) / rate + self._gain * (xp.sinh(rate * lit / 2) / rate) ** 2
        return self._offset + self._unit * (signal + self._floor * dark)

    def unbiased_inverse(
        self, denoised: Any, stabilised: Any, noisy: Any, valid: Any, removed_variance: Any
    ) -> Any:
        """The brightness whose noisy values have the mean `denoised` after `forward`.

        A curved inverse shifts a mean. The shift is predicted from the curvature, and the prediction is
        corrected by the shift that the `noisy` pixels nearby really had on their way to `stabilised`. So
        light is conserved, whatever the law of the noise.
        """
        xp = self._xp
        below, plain, above = self.inverse(xp.stack([denoised - 0.5, denoised, denoised + 0.5]))
        slope, curvature = above - below, 4 * (above + below - 2 * plain)
        variance = self._deviation(xp.maximum(plain - self._offset, 0) / self._unit) ** 2
        predicted = curvature / 2 * removed_variance * (1 - self._lent / variance)
        measured = noisy - plain - slope * (stabilised - denoised)
        slope = xp.where(slope > 0, slope, self._unit)  # zero where floats cannot resolve the noise
        return plain + predicted + slope * local_mean(xp.where(valid, (measured - predicted) / slope, 0))

    def _deviation(self, signal: Any) -> Any:
        return self._xp.sqrt(self._floor**2 + self._gain * signal + (self._speckle * signal) ** 2)

    def _integral(self, picture: Any) -> Any:
        """The integral of one over `_deviation`, in a form that keeps its digits as any term vanishes."""
        xp, rate = self._xp, self._speckle
        signal = (picture - self._offset) / self._unit
        lit, dark = xp.maximum(signal, 0), xp.minimum(signal, 0)
        rise = rate + (self._gain + rate**2 * lit) / (self._deviation(lit) + self._floor)
        return xp.log1p(rate * lit * rise / (rate * self._floor + self._gain / 2)) / rate + dark / self._floor

    def _tone_tables(self, curves: Any) -> tuple[Any, Any]:
        """For each channel, matching points before and after the tone curve's share of the transform."""
        xp, count = self._xp, curves.shape[-1]
        fine = xp.linspace(0, count - 1, _STEPS_PER_KNOT * (count - 1) + 1)
        knots, factors = (
            xp.stack([xp.interp(fine, xp.arange(count), row) for row in rows]).astype(curves.dtype)
            for rows in (self._integral(curves[:, 0].T).T, curves[:, 1])
        )
        # One more step at each end, whose slope goes on beyond the table.
        knots = xp.concatenate([knots[:, :1] - 1, knots, knots[:, -1:] + 1], 1)
        factors = xp.pad(factors, ((0, 0), (1, 1)), "edge")
        steps = xp.diff(knots) * 2 / (factors[:, 1:] + factors[:, :-1])
        return knots, xp.pad(xp.cumsum(steps, 1), ((0, 0), (1, 0)))


def _through(picture: Any, sources: Any, targets: Any) -> Any:
    """Each channel through its piecewise linear map, which goes on straight beyond its ends."""
    xp = picture.__array_namespace__()
    planes = []
    for plane, x, y in zip(xp.moveaxis(picture, -1, 0), sources, targets, strict=True):
        before = xp.minimum(plane - x[0], 0) * ((y[1] - y[0]) / (x[1] - x[0]))
        after = xp.maximum(plane - x[-1], 0) * ((y[-1] - y[-2]) / (x[-1] - x[-2]))
        planes.append(xp.interp(plane, x, y).astype(picture.dtype) + before + after)
    return xp.stack(planes, -1)
