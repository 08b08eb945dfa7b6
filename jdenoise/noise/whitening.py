"""Making camera noise white, so that a model that was fitted on white noise can remove it."""

from collections.abc import Callable

import numpy as np

from jdenoise.imaging.cosines import colour_basis
from jdenoise.noise.estimation import NoiseProfile

# Channels whose white noise differs by less than this factor are treated alike.
_EVEN = 1.25
# Where a band holds almost no noise, boosting it fully would only boost detail and rounding errors.
_MOST_GAIN = 8.0
# Camera noise varies with brightness, and is measured where it is weakest. Set on simulated camera noise.
_HEADROOM = 1.25


class Whitening:
    """A gain for each frequency and for luma and chroma, which brings the noise to one level everywhere.

    Only the last two spatial axes are filtered, as the noise is measured within planes.
    """

    def __init__(self, noise: NoiseProfile, strength: float) -> None:
        sigmas = noise.sigmas
        self._is_needed = len(sigmas) > 1 or sigmas.max() > _EVEN * sigmas.min()
        headroom = _HEADROOM if len(sigmas) > 1 else 1
        self._sigma = strength * headroom * (float(sigmas.max()) if self._is_needed else noise.sigma)
        self._gains = 1 / np.maximum(sigmas / (sigmas.max() or 1), 1 / _MOST_GAIN)
        self.reach = 24 if len(sigmas) > 1 else 0

    def around(self, denoise: Callable[[np.ndarray, float], np.ndarray], picture: np.ndarray) -> np.ndarray:
        """Whiten `(*spatial, channels)`, apply `denoise(white, sigma)`, and undo the whitening."""
        if not self._is_needed:
            return denoise(picture, self._sigma)
        gains = self._spectrum(*picture.shape[-3:-1])
        centre = picture.mean(dtype=float).astype(picture.dtype)
        white = centre + self._filtered(picture - centre, gains)
        return picture + self._filtered(denoise(white, self._sigma) - white, 1 / gains)

    def _spectrum(self, height: int, width: int) -> np.ndarray:
        if len(self._gains) == 1:
            return self._gains[0].astype(np.float32)
        # In units of the highest frequency. Scale `s` was measured around 0.8 / 2^s.
        radius = np.hypot(*np.ix_(np.arange(height) / height, np.arange(width) / width))
        knots = 0.8 / 2.0 ** np.arange(len(self._gains))
        curves = [np.interp(radius, knots[::-1], np.log(gains[::-1])) for gains in self._gains.T]
        return np.exp(np.stack(curves, -1, dtype=np.float32))

    def _filtered(self, picture: np.ndarray, gains: np.ndarray) -> np.ndarray:
        basis = colour_basis(picture.shape[-1])
        opponent = picture @ basis.T
        if len(self._gains) == 1:
            return (opponent * gains) @ basis
        from scipy.fft import dctn, idctn

        return idctn(dctn(opponent, axes=(-3, -2)) * gains, axes=(-3, -2)) @ basis
