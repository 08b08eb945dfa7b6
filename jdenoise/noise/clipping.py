"""Noise that was clipped at black or white.

Clipping weakens the noise near a limit and pushes its mean away from it, so shadows come out grey.
"""

import math
from typing import Any

import numpy as np

# This share of pixels at the very extreme means clipping, since noise alone has no ties.
_PILE_UP = 0.001
# The mean of unit Gaussian noise that sits on a limit and is clipped by it.
_MEAN_ON_LIMIT = 1 / math.sqrt(2 * math.pi)
# The bias falls off at this rate with the distance from the limit, to within 0.005 sigma.
_BIAS_DECAY = 2.33


def clipping_limits(image: Any) -> tuple[Any, Any]:
    """The lowest and highest value where pixels pile up on them, and otherwise infinities."""
    xp = image.__array_namespace__()
    least = max(_PILE_UP * image.size, 3)
    low, high = (
        xp.where(xp.count_nonzero(image == extreme) > least, extreme, open_end)
        for extreme, open_end in ((image.min().astype(float), -np.inf), (image.max().astype(float), np.inf))
    )
    return low, high


def unbiased(denoised: Any, limits: tuple[Any, Any], sigma: Any) -> Any:
    """The values whose clipped noisy mean is `denoised`."""
    xp = denoised.__array_namespace__()
    low, high = limits

    def bias(distance: Any) -> Any:
        # Bounded before the division, since an infinite distance would make derivatives NaN.
        beyond = xp.clip(distance, sigma * _MEAN_ON_LIMIT, sigma * 30) / sigma - _MEAN_ON_LIMIT
        return sigma * _MEAN_ON_LIMIT * xp.exp(-_BIAS_DECAY * beyond)

    return xp.clip(denoised - bias(denoised - low) + bias(high - denoised), low, high)


def surviving_variance(means: np.ndarray, limits: tuple[float, float], sigma: float) -> np.ndarray:
    """The share of the noise variance that clipping leaves in regions with these clipped means."""
    offsets = np.linspace(-2, 5, 71)
    inside = np.array([(1 + math.erf(offset / math.sqrt(2))) / 2 for offset in offsets])
    density = _MEAN_ON_LIMIT * np.exp(-(offsets**2) / 2)
    mean = offsets * inside + density
    variance = (offsets**2 + 1) * inside + offsets * density - mean**2
    low, high = limits
    below, above = (np.interp(gap / sigma, mean, variance) for gap in (means - low, high - means))
    return np.maximum(below + above - 1, 0.05)
