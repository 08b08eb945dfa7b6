"""Noise that was clipped at black or white.

Clipping pushes the noise's mean away from a limit, so shadows come out grey.
"""

import math
from typing import Any

import numpy as np

# This share of pixels at the very extreme is a pile-up, since noise alone has no ties.
_PILE_UP = 0.001
# The mean of unit Gaussian noise that sits on a limit and is clipped by it.
_MEAN_ON_LIMIT = 1 / math.sqrt(2 * math.pi)
# The bias falls off at this rate with the distance from the limit, to within 0.005 sigma.
_BIAS_DECAY = 2.33


def clipping_limits(values: Any, sigma: Any = np.inf) -> tuple[Any, Any]:
    """The lowest and highest value where noise of `sigma` piles up on them, and otherwise infinities.

    NaN is ignored. Clipped noise comes right up to its limit, unlike photon counts, whose zeros are ties too.
    """
    xp = values.__array_namespace__()
    least = xp.maximum(_PILE_UP * xp.count_nonzero(values == values), 3)

    def floor(values: Any) -> Any:
        lowest = xp.where(values == values, values, np.inf).min()
        is_approached = xp.any((values > lowest) & (values <= lowest + sigma / 2))
        return xp.where((xp.count_nonzero(values == lowest) > least) & is_approached, lowest, -np.inf)

    return floor(values), -floor(-values)


def unbiased(denoised: Any, limits: tuple[Any, Any], sigmas: tuple[Any, Any]) -> Any:
    """The values whose clipped noisy mean is `denoised`, given the noise's deviation at each limit."""
    xp = denoised.__array_namespace__()
    low, high = limits

    def bias(distance: Any, sigma: Any) -> Any:
        unit = xp.where(sigma > 0, sigma, 1)
        # Bounded before the division, since an infinite distance would make derivatives NaN.
        beyond = xp.clip(distance, unit * _MEAN_ON_LIMIT, unit * 30) / unit - _MEAN_ON_LIMIT
        return sigma * _MEAN_ON_LIMIT * xp.exp(-_BIAS_DECAY * beyond)

    return xp.clip(denoised - bias(denoised - low, sigmas[0]) + bias(high - denoised, sigmas[1]), low, high)
