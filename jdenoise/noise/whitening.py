"""From any `NoiseModel` to the uniform white noise that denoisers know, and back."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jdenoise.imaging import smoothing
from jdenoise.noise.clipping import unbiased
from jdenoise.noise.model import NoiseModel
from jdenoise.noise.spectrum import filtered
from jdenoise.noise.stabilising import Stabiliser

# Where a band holds almost no noise, boosting it fully would only boost detail and rounding errors.
_MOST_GAIN = 16.0
_FILTER_REACH = 24
# Filtered noise is never quite white or Gaussian. This gained most on simulated cameras.
_HEADROOM = 1.15


def reach(noise: NoiseModel) -> int:
    """How many pixels the way there and back adds to a denoiser's reach."""
    return smoothing.REACH * noise.depends_on_brightness + _FILTER_REACH * (noise.spectrum is not None)


def headroom(noise: NoiseModel) -> float:
    """How much stronger than its deviation the whitened noise is best taken to be."""
    return 1.0 if noise.spectrum is None else _HEADROOM


def typical_deviation(noise: NoiseModel, centre: Any) -> Any:
    """One positive number for all channels, or zero if there is no noise."""
    if not noise.depends_on_brightness:
        return noise.sigma.max() if np.ndim(noise.sigma) else noise.sigma
    # With a photon's worth, since a dark picture's centre may be free of noise.
    return (noise.deviation(centre) + noise.gain + noise.speckle * abs(centre - noise.offset)).max()


class Whitening:
    """Gives pictures `(*spatial, channels)` white noise of deviation `sigma`, around their mean `centre`.

    Noise that is white and uniform already leaves the picture exactly as it is.

    Args:
        sigma: the noise's `typical_deviation`.
        variation: the noise's factor at each pixel of the window that is worked on.
        like: an array with the library, dtype and channels of the pictures.
    """

    def __init__(self, noise: NoiseModel, centre: Any, sigma: Any, variation: Any, like: Any) -> None:
        xp = self._xp = like.__array_namespace__()
        self.sigma, self._noise, self._centre, self._variation = sigma, noise, centre, variation
        self._stabiliser = Stabiliser(noise, sigma, like) if noise.depends_on_brightness else None
        self._spectrum = None
        if noise.spectrum is not None:
            spectrum = xp.asarray(noise.unit_spectrum())
            strongest = spectrum.max() if noise.opponent else spectrum.max((1, 2), keepdims=True)
            self._spectrum = xp.maximum(spectrum, strongest / _MOST_GAIN)
        self._scale = variation
        if self._stabiliser is None:
            self._scale = variation * xp.where(noise.sigma > 0, noise.sigma / sigma, 1).astype(like.dtype)
        self._is_plain = self._stabiliser is None and self._spectrum is None and not np.ndim(self._scale)

    def forward(self, picture: Any) -> Any:
        return picture if self._is_plain else self._whitened(self._stabilised(picture))

    def around(self, denoise: Callable[[Any], Any], picture: Any, valid: Any, share: Any) -> Any:
        """Whiten, apply `denoise`, and go back. It is expected to remove this `share` of the deviation."""
        if self._is_plain:
            return self._unclipped(denoise(picture), picture, share)
        even = self._stabilised(picture)
        white = self._whitened(even)
        change = (denoise(white) - white) / self.sigma
        if self._spectrum is not None:
            change = filtered(change, self._spectrum, opponent=self._noise.opponent)
        change = change * self._scale
        if self._stabiliser is None:
            return self._unclipped(picture + self.sigma * change, picture, share)
        denoised = self._stabiliser.unbiased_inverse(
            even + change, even, picture, valid, (share * self._variation) ** 2
        )
        return self._unclipped(denoised, picture, share)

    def _stabilised(self, picture: Any) -> Any:
        if self._stabiliser is None:
            return (picture - self._centre) / self.sigma
        return self._stabiliser.forward(picture)

    def _whitened(self, even: Any) -> Any:
        centre = self._centre + self._xp.zeros(even.shape[-1], even.dtype)
        white = (even - self._stabilised(centre)) / self._scale
        if self._spectrum is not None:
            white = filtered(white, 1 / self._spectrum, opponent=self._noise.opponent)
        return self._centre + self.sigma * white

    def _unclipped(self, denoised: Any, picture: Any, share: Any) -> Any:
        xp, noise = self._xp, self._noise
        if noise.low is None and noise.high is None:
            return denoised
        low, high = (xp.asarray(limit, picture.dtype) for limit in noise.limits)
        at_low, at_high = (
            share * self._variation * xp.asarray(self._deviation_at(limit), picture.dtype)
            for limit in (low, high)
        )
        # A pixel beyond a limit shows that it is none, at least here.
        is_inside = (picture >= low) & (picture <= high) & (share > 0)
        return xp.where(is_inside, unbiased(denoised, (low, high), (at_low, at_high)), denoised)

    def _deviation_at(self, limit: Any) -> Any:
        if not self._noise.depends_on_brightness:
            return self._noise.sigma
        return self._noise.deviation(self._xp.where(self._xp.isfinite(limit), limit, self._centre))
