"""Taking the scene out of a stack's frames, so that no texture is left to pass for noise.

Each frame is regressed on its neighbours (Roger and Arnold, 1996, https://doi.org/10.1080/01431169608948750).
Samples are `(frames, pieces, height, width, channels)`, with NaN where a pixel is missing.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jdenoise.core.backends import map_batched
from jdenoise.core.exports import exportable
from jdenoise.imaging.smoothing import local_mean
from jdenoise.noise.fitting import ramp
from jdenoise.noise.ranks import quantile
from jdenoise.noise.sample import Pixels, in_scene_units, scene_range

_NEIGHBOURS, _RIDGE, _BLOCK = 32, 1e-5, 8
# A frame's level counts as its own beyond this share from the usual one, and beyond so many standard errors.
_TOLERANCE, _ERRORS = 0.04, 3.5
_FINEST_GAIN = 36  # of second differences along both axes, on the power of white noise
# Motion spoils the finest detail first. A scene stood still if less than this fraction of that is left.
_STILL = 0.25
_MOST_POWER = 6  # of a block that is taken for noise, over the median
_COARSER = (1.1, 1.3)
_BLOCK_ERROR = 0.2  # of the median over blocks, times the root of their number


def in_units_of_scene(pieces: Array, low: ArrayLike, high: ArrayLike) -> tuple[Array, Array, Array]:
    """The scene's origin and span, and the sample in those, without impulses at `low` or `high`."""
    pieces = jnp.where((pieces == low) | (pieces == high), np.nan, pieces)
    shape = jnp.array([math.prod(pieces.shape[:2]), *pieces.shape[2:4]], jnp.int32)
    origin, span = scene_range(Pixels(pieces.reshape(-1, pieces.shape[-1]), shape))
    return origin, span, in_scene_units(pieces, origin, span)


def at_one_level(frames: Array, chosen: Array, factors: Array, origin: Array, span: Array) -> Array:
    """The `chosen` frames in the picture's units, each with its contrast times one of the `factors`.

    A difference between their levels of noise would otherwise pass for an effect of their brightness.
    """
    frames = frames[chosen]
    means = jnp.nan_to_num(jnp.nanmean(frames, (1, 2, 3), keepdims=True))
    return origin + span * (means + factors.reshape(-1, 1, 1, 1, 1) * (frames - means)).astype(span.dtype)


@exportable
class Regression(NamedTuple):
    """Of a sample on its other frames. The first four have an entry for each frame."""

    frames: Array  # without the detail that others predict, with noise as strong as before
    powers: Array  # (frames, blocks, channels): of that noise's finest detail
    tones: Array  # of the same blocks
    coarseness: Array  # the power of all that is left, over that of its finest detail
    proven: Array  # the deviation of white noise that the differences prove, or 0
    slope: Array  # the logarithm of its variance grows by this much for each unit of brightness, or 0
    unexplained: Array  # the fraction of the finest detail's power that is left


@jax.default_matmul_precision("highest")
def without_texture(sample: Array, count: Array) -> Regression:
    """All but the first `count` frames are padding. A copy of the frame before it takes no part."""
    numbers, others = jnp.arange(len(sample)), range(1, sample.ndim)
    is_copy = jnp.append(False, (abs(jnp.diff(sample, axis=0)) > 0).sum(others) == 0) & (
        sample == sample
    ).any(others)
    is_copy &= jnp.roll((sample == sample).any(others), 1)
    sample = jnp.where(is_copy.reshape(-1, 1, 1, 1, 1), np.nan, sample)
    groups = -(-len(sample) // _NEIGHBOURS)
    size = -(-len(sample) // groups)
    starts = jnp.maximum(count - size, 0) * np.arange(groups, dtype=np.int32) // max(groups - 1, 1)
    starts = jnp.minimum(starts, size * np.arange(groups, dtype=np.int32))
    results = map_batched(lambda start: _regressed(jax.lax.dynamic_slice_in_dim(sample, start, size)), starts)
    originals = jax.lax.cummax(numbers * ~is_copy)
    group = (starts <= originals[:, None]).sum(1) - 1
    frames, powers, tones, before, broad = (
        rows.at[group, originals - starts[group]].get(mode="fill") for rows in results
    )
    typical, whole = (
        quantile(quantile(rows.reshape(len(rows), -1)) + jnp.where(numbers < count, 0, np.nan))
        for rows in (powers, before)
    )
    unexplained = typical / jnp.maximum(whole, 1e-30)
    return Regression(
        frames,
        powers,
        tones,
        quantile((broad / powers).reshape(len(powers), -1)),
        jnp.sqrt(typical / _FINEST_GAIN) * (unexplained < _STILL),
        _slope(powers, tones),
        unexplained,
    )


def typical_frames(powers: Array) -> tuple[Array, Array]:
    """The frames in order of how near their noise is to the median, and the factors that bring it there."""
    levels = jnp.sqrt(quantile(powers.reshape(len(powers), -1)))
    factors = quantile(jnp.where(levels > 0, levels, np.nan)) / levels
    order = jnp.argsort(jnp.where(levels > 0, abs(jnp.log(factors)), np.inf))
    return order, jnp.where(levels > 0, factors, 1)[order]


def frame_levels(powers: Array, coarseness: Array, deviations: Array, typical: Any, factors: Any) -> Array:
    """Each frame's noise over that of the `typical` frames, beyond the `deviations` of its brightness."""
    ratios = jnp.where(deviations > 0, powers / deviations**2, np.nan).reshape(len(powers), -1)
    levels = jnp.sqrt(
        quantile(ratios) / jnp.maximum(quantile((ratios[typical] * factors[:, None] ** 2).ravel()), 1e-30)
    )
    chance = _ERRORS * _BLOCK_ERROR / jnp.sqrt((ratios == ratios).sum(1).clip(1))
    # A frame that was blank where it was sampled may have noise elsewhere.
    logs = jnp.log(jnp.where(levels > 0, levels, 1))
    # What is coarser than the typical frames' noise is a frame's own scene, or motion.
    logs -= logs.clip(0) * ramp(coarseness / quantile(coarseness[typical]), *_COARSER)
    scores = abs(logs) / jnp.maximum(chance, _TOLERANCE)
    # Where the frames scatter by more than chance, as in fading light, smaller differences count in part.
    weight = (1 - 2 / _ERRORS**2 / (jnp.minimum(scores, 1) ** 2).mean(where=levels > 0)).clip(0)
    return jnp.exp(logs * jnp.where(scores > 1, 1, jnp.nan_to_num(weight)))


def _regressed(sample: Array) -> tuple[Array, ...]:
    is_data = sample == sample
    known = jnp.stack([jnp.where(is_data, sample, 0), is_data.astype(sample.dtype)])
    sums, weights = jnp.vectorize(lambda piece: local_mean(piece, octaves=3), signature="(h,w,c)->(h,w,c)")(
        known
    )
    smooth = sums / jnp.maximum(weights, 1e-9)
    rows = jnp.where(is_data, sample - smooth, 0).reshape(len(sample), -1)
    sizes = jnp.sqrt((rows**2).mean(1, keepdims=True)) + 1e-6  # above what rounding leaves of a blank frame
    rows /= sizes
    precision = jnp.linalg.inv(rows @ rows.T / rows.shape[1] + _RIDGE * jnp.eye(len(rows)))
    mixing = precision / jnp.diag(precision)[:, None]
    residuals = mixing @ rows
    # A residual holds the other frames' noise too. Multiplicative updates find each frame's own.
    total = (residuals**2).mean(1) + 1e-12
    own = jax.lax.fori_loop(0, 8, lambda _, own: own * (total / (mixing**2 @ own)), total)
    known = is_data.reshape(len(rows), -1).sum(1)
    freedom = (1 - ((known > 0).sum() - 1) / (known + 1.0)).clip(0.1)
    detail = (residuals * sizes * jnp.sqrt(own / total / freedom)[:, None]).reshape(sample.shape)
    frames = jnp.where(is_data, smooth + detail, np.nan)

    finest, recorded = (jnp.diff(jnp.diff(x, 2, -2), 2, -3) for x in (frames, sample))
    # Saturated and masked regions have no noise.
    powers, before = (_block_means(jnp.where(recorded != 0, x**2, np.nan)) for x in (finest, recorded))
    tones, broad = (_block_means(values[..., 1:-1, 1:-1, :]) for values in (smooth, detail**2))
    return frames, powers, tones, before, broad


def _slope(powers: Array, tones: Array) -> Array:
    """Within each frame, from the finest detail, of which something that moves has least.

    The brightness in the frame before is the instrument, since it has none of this frame's noise.
    """
    counts = (powers < _MOST_POWER * quantile(powers.reshape(len(powers), -1))[:, None, None]) & jnp.roll(
        tones == tones, 1, 0
    )

    def centred(values: Array) -> Array:
        return jnp.where(counts, values - values.mean(1, keepdims=True, where=counts), 0)

    excess, before = (
        centred(powers / powers.mean(1, keepdims=True, where=counts)),
        centred(jnp.roll(tones, 1, 0)),
    )
    products, together = excess * before, (centred(tones) * before).sum()
    is_proven = (products.sum() > 2 * _ERRORS * jnp.linalg.norm(products)) & (together > 0)
    return jnp.where(is_proven, products.sum() / together, 0)


def _block_means(pieces: Array) -> Array:
    frames, _, height, width, channels = pieces.shape
    cropped = pieces[:, :, : height - height % _BLOCK, : width - width % _BLOCK]
    blocks = cropped.reshape(frames, -1, _BLOCK, width // _BLOCK, _BLOCK, channels)
    return jnp.nanmean(blocks, (2, 4)).reshape(frames, -1, channels)
