"""Noise that was clipped at black or white.

Clipping pushes the noise's mean away from a limit, so shadows come out grey.
"""

import math
import statistics
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdenoise.core.branching import rarely
from jdenoise.core.checks import is_traced
from jdenoise.core.module import Module
from jdenoise.imaging.smoothing import local_mean
from jdenoise.noise.sample import extremes

# The mean of unit Gaussian noise that sits on a limit and is clipped by it.
_MEAN_ON_LIMIT = 1 / math.sqrt(2 * math.pi)
# The bias falls off at this rate with the distance from the limit, to within 0.005 sigma.
_BIAS_DECAY = 2.33
# A pixel within this many deviations of a limit is on it, but for rounding.
_SLACK = 1e-3
# This fraction of pixels at the very extreme is a pile-up, since noise alone has no ties.
_PILE_UP = 0.001
# Clipping is judged in blocks of this side. Those with the first fraction of their pixels on a limit are on
# it, and the second is more than half beyond chance.
_BLOCK, _PILED_BLOCK, _OVER_HALF = 8, 0.1, 0.65
# So many deviations from a limit, a hundredth of the noise reaches it.
_FAR = 2.3
# By this fraction the evidence may differ from that of clipped noise. Shot noise differs by more.
_TOLERANCE = 0.15


def _variance_lost(piled: float) -> float:
    """By unit Gaussian noise, if this fraction of it is clipped."""
    normal = statistics.NormalDist()
    distance = -normal.inv_cdf(piled)
    mean = distance * (1 - piled) + normal.pdf(distance)
    return mean**2 - distance * mean + piled


_PILED = np.linspace(1e-6, 0.98, 50)
_VARIANCE_LOST = np.array([_variance_lost(piled) for piled in _PILED])


class Clipping(Module):
    """The limits that a picture was clipped at, and the noise's deviation at each, by channel."""

    low: Any
    high: Any
    sigma_at_low: Any
    sigma_at_high: Any

    def undo(self, denoised: Array, noisy: Array, variation: Any, share: Any) -> Array:
        """The values whose clipped noisy mean is `denoised`, from which this `share` of the noise is gone."""
        low, high, removed = self.low, self.high, share * variation
        unclipped = denoised - _bias(denoised - low, removed * self.sigma_at_low)
        unclipped += _bias(high - denoised, removed * self.sigma_at_high)
        # A pixel beyond a limit shows that it is none, at least here.
        is_inside = (noisy >= low - _SLACK) & (noisy <= high + _SLACK) & (share > 0)
        return jnp.where(is_inside, jnp.clip(unclipped, low, high), denoised)


def _bias(distance: Array, sigma: Array) -> Array:
    unit = jnp.where(sigma > 0, sigma, 1)
    beyond = jnp.clip(distance, unit * _MEAN_ON_LIMIT, unit * 30) / unit - _MEAN_ON_LIMIT
    return sigma * _MEAN_ON_LIMIT * jnp.exp(-_BIAS_DECAY * beyond)


def within_limits(denoised: Array, noisy: Array, low: Any, high: Any, extent: Any) -> Array:
    """`denoised` cut off at black and white. The pixels nearby make up for the light that this changes.

    A pixel of `noisy` beyond a limit shows that it is none, at least there.
    """
    is_inside = (noisy >= low - _SLACK) & (noisy <= high + _SLACK)

    def above(picture: Array, limit: Array) -> tuple[Array, None]:
        height = jnp.where(is_inside, picture - limit, 0)
        room, lacking = jnp.maximum(height, 0), jnp.maximum(-height, 0)

        def made_up() -> Array:
            taken = local_mean(lacking / (local_mean(room, extent, 3) + _SLACK), extent, 3)
            return picture + lacking - room * jnp.minimum(taken, 1)

        return -rarely(lacking.any(), made_up, picture), None  # upside down, for the other limit

    return jax.lax.scan(above, denoised, jnp.stack([low, -high]).astype(denoised.dtype))[0]


def pile_ups(values: Any) -> tuple[Any, Any]:
    """The lowest and the highest value if many pixels share it, and otherwise infinities. NaN is ignored."""
    xp, (low, high) = values.__array_namespace__(), extremes(values)
    least = xp.maximum(_PILE_UP * xp.count_nonzero(values == values), 3)
    return (
        xp.where(xp.count_nonzero(values == low) > least, low, -np.inf),
        xp.where(xp.count_nonzero(values == high) > least, high, np.inf),
    )


def proven_limits(pieces: Any, sigma: Any) -> tuple[Any, Any]:
    """The limits at which `(pieces, height, width, channels)` prove that white noise of `sigma` was clipped.

    A pile-up alone proves nothing, since darkness is one too, and undoing it there would take the light away.
    Clipped noise is as strong on the limit as far from it, whereas shot noise fades towards black. And while
    the scene lies within the limits, no region has more than half of its pixels on one.
    """
    xp, (low, high) = pieces.__array_namespace__(), pile_ups(pieces)
    rows, columns = (side // _BLOCK for side in pieces.shape[1:3])
    if not rows * columns or not (is_traced(pieces) or np.isfinite([low, high]).any()):
        return -np.inf, np.inf
    blocks = pieces[:, : rows * _BLOCK, : columns * _BLOCK].reshape(
        -1, _BLOCK, columns, _BLOCK, pieces.shape[3]
    )
    blocks = blocks.transpose(1, 3, 0, 2, 4).reshape(_BLOCK, _BLOCK, -1)
    limits, unit = xp.stack([low, high])[:, None], xp.where(sigma > 0, sigma, np.inf)
    piled = (blocks == limits[:, None, None]).mean((1, 2))  # (2, blocks)
    # The variance of each block before the clipping, over that of the noise. Differences keep the scene out.
    lost = xp.interp(piled, _PILED, _VARIANCE_LOST).sum(0)
    variance = ((xp.diff(blocks, axis=0) / unit) ** 2).mean((0, 1)) / 2 / xp.maximum(1 - lost, 0.1)
    is_noisy = variance > 0  # unlike a mask, or a block with a missing pixel

    def mean(values: Any, where: Any) -> Any:
        count = where.sum(-1)
        return xp.where(count > 0, xp.where(where, values, 0).sum(-1) / xp.maximum(count, 1), np.nan)

    is_on = is_noisy & (piled > _PILED_BLOCK)
    is_far = is_noisy & (abs(blocks.mean((0, 1)) - limits) > _FAR * sigma)
    # Geometric means, so that a few blocks with an edge count for little.
    on, far = (mean(xp.log(xp.where(is_noisy, variance, 1)) / 2, where) for where in (is_on, is_far))
    is_proven = (
        (abs(on) < _TOLERANCE) & (far - on < _TOLERANCE) & (mean(piled > _OVER_HALF, is_on) < _TOLERANCE)
    )
    return xp.where(is_proven[0], low, -np.inf), xp.where(is_proven[1], high, np.inf)
