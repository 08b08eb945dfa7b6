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
from jax.typing import ArrayLike

from jdenoise.core.branching import rarely
from jdenoise.core.exports import exportable
from jdenoise.core.module import Module
from jdenoise.imaging.smoothing import local_mean
from jdenoise.noise.sample import FAR, Pixels, Scene, extremes, in_scene_units, pile_ups

# The mean of unit Gaussian noise that sits on a limit and is clipped by it.
_MEAN_ON_LIMIT = 1 / math.sqrt(2 * math.pi)
# The bias falls off at this rate with the distance from the limit, to within 0.005 sigma.
_BIAS_DECAY = 2.33
# A pixel within this many deviations of a limit is on it, but for rounding.
_SLACK = 1e-3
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


@exportable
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


def proven_limits(pixels: Pixels, scene: Scene, sigma: ArrayLike) -> tuple[Array, Array]:
    """The limits at which a sample proves that white noise of `sigma` was clipped, or else infinities.

    A pile-up alone proves nothing, since darkness is one too, and undoing it there would take the light away.
    Clipped noise is as strong on the limit as far from it, whereas shot noise fades towards black. And while
    the scene lies within the limits, no region has more than half of its pixels on one.
    """
    values = jax.lax.stop_gradient(pixels.values)
    values = jnp.where(abs(in_scene_units(values, scene.origin, scene.span)) < FAR, values, np.nan)
    (low, high), blocks = pile_ups(values), _blocks(values, *pixels.shape)
    sigma = jnp.asarray(sigma, values.dtype)
    limits, unit = jnp.stack([low, high])[:, None], jnp.where(sigma > 0, sigma, np.inf)
    piled = (blocks == limits[:, None, None]).mean((1, 2), values.dtype)  # (2, blocks)
    # Cast here, since JAX fails to compile a shared float64 constant once it has seen it without x64.
    table = np.array([_PILED, _VARIANCE_LOST], piled.dtype)
    # The variance of each block before the clipping, over that of the noise. Differences keep the scene out.
    lost = jnp.interp(piled, *table).sum(0)
    variance = ((jnp.diff(blocks, axis=0) / unit) ** 2).mean((0, 1)) / 2 / jnp.maximum(1 - lost, 0.1)
    is_noisy = variance > 0  # unlike a mask, or a block with a missing pixel

    def mean(values: Array, where: Array) -> Array:
        count = where.sum(-1)
        return jnp.where(count > 0, jnp.where(where, values, 0).sum(-1) / jnp.maximum(count, 1), np.nan)

    is_on = is_noisy & (piled > _PILED_BLOCK)
    is_far = is_noisy & (abs(blocks.mean((0, 1)) - limits) > _FAR * sigma)
    # Geometric means, so that a few blocks with an edge count for little.
    on, far = (mean(jnp.log(jnp.where(is_noisy, variance, 1)) / 2, where) for where in (is_on, is_far))
    is_proven = (
        (abs(on) < _TOLERANCE) & (far - on < _TOLERANCE) & (mean(piled > _OVER_HALF, is_on) < _TOLERANCE)
    )
    return jnp.where(is_proven[0], low, -np.inf), jnp.where(is_proven[1], high, np.inf)


def limits_of(pixels: Pixels, scene: Scene, sigma: Array, impulses: Array) -> Array:
    """A `NoiseModel`'s `low` and `high`: the values of its salt and pepper if it has any, or those proven."""
    return jnp.where(
        impulses > 0, jnp.stack(extremes(pixels.values)), jnp.stack(proven_limits(pixels, scene, sigma))
    )


def _blocks(values: Array, count: Array, height: Array, width: Array) -> Array:
    """`(8, 8, blocks)` that tile the pieces of each channel, and then some of NaN."""
    rows, columns = height // _BLOCK, width // _BLOCK
    numbers = jnp.arange(len(values) // _BLOCK**2, dtype=count.dtype)
    row, column = jnp.divmod(numbers, jnp.maximum(columns, 1))
    piece, row = jnp.divmod(row, jnp.maximum(rows, 1))
    corners = (piece * height + _BLOCK * row) * width + _BLOCK * column
    corners = jnp.where(numbers < count * rows * columns, corners, len(values))
    down, across, _ = jnp.indices((_BLOCK, _BLOCK, 1), count.dtype, sparse=True)
    return values.at[corners[None, None] + down * width + across].get(mode="fill").reshape(_BLOCK, _BLOCK, -1)
