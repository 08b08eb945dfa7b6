"""Taking the scene out of a stack's frames, so that no texture is left to pass for noise.

Each frame is regressed on its neighbours (Roger and Arnold, 1996, https://doi.org/10.1080/01431169608948750).
Samples are `(frames, pieces, height, width, channels)`, with NaN where a pixel is missing.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jdenoise.core.backends import map_batched
from jdenoise.imaging.smoothing import local_mean
from jdenoise.noise.ranks import quantile
from jdenoise.noise.sample import Pixels, in_scene_units, scene_range

_NEIGHBOURS, _RIDGE, _BLOCK = 32, 1e-5, 8
# A frame's level counts as its own beyond this share from the usual one, and beyond so many standard errors.
_TOLERANCE, _ERRORS = 0.04, 3.5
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


@jax.default_matmul_precision("highest")
def without_texture(sample: Array) -> tuple[Array, Array, Array]:
    """The frames without the detail that others predict, with noise as strong as before.

    Also `(frames, blocks, channels)`: the power of their finest detail, and their brightness.
    """
    count = len(sample)
    groups = -(-count // _NEIGHBOURS)
    members = np.arange(-(-count // groups))
    starts = np.linspace(0, count - len(members), groups).round().astype(np.int32)
    results = map_batched(lambda start: _regressed(sample[start + members]), starts)
    _, places = np.unique(starts[:, None] + members, return_index=True)
    return jax.tree.map(lambda rows: rows.reshape(-1, *rows.shape[2:])[places], results)


def typical_frames(powers: Array) -> tuple[Array, Array]:
    """The frames in order of how near their noise is to the median, and the factors that bring it there."""
    levels = jnp.sqrt(quantile(powers.reshape(len(powers), -1)))
    factors = quantile(jnp.where(levels > 0, levels, np.nan)) / levels
    order = jnp.argsort(jnp.where(levels > 0, abs(jnp.log(factors)), np.inf))
    return order, jnp.where(levels > 0, factors, 1)[order]


def frame_levels(powers: Array, deviations: Array, typical: Any, factors: Any) -> Array:
    """Each frame's noise over that of the `typical` frames, beyond the `deviations` of its brightness."""
    ratios = jnp.where(deviations > 0, powers / deviations**2, np.nan).reshape(len(powers), -1)
    levels = jnp.sqrt(
        quantile(ratios) / jnp.maximum(quantile((ratios[typical] * factors[:, None] ** 2).ravel()), 1e-30)
    )
    chance = _ERRORS * _BLOCK_ERROR / jnp.sqrt((ratios == ratios).sum(1).clip(1))
    # A frame that was blank where it was sampled may have noise elsewhere.
    logs = jnp.log(jnp.where(levels > 0, levels, 1))
    scores = abs(logs) / jnp.maximum(chance, _TOLERANCE)
    # Where the frames scatter by more than chance, as in fading light, smaller differences count in part.
    weight = (1 - 2 / _ERRORS**2 / (jnp.minimum(scores, 1) ** 2).mean()).clip(0)
    return jnp.exp(logs * jnp.where(scores > 1, 1, weight))


def _regressed(sample: Array) -> tuple[Array, Array, Array]:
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
    freedom = 1 - (len(rows) - 1) / rows.shape[1]
    detail = (residuals * sizes * jnp.sqrt(own / total / freedom)[:, None]).reshape(sample.shape)
    frames = jnp.where(is_data, smooth + detail, np.nan)

    finest, is_changing = (jnp.diff(jnp.diff(x, 2, -2), 2, -3) for x in (frames, sample))
    # Saturated and masked regions have no noise.
    powers = _block_means(jnp.where(is_changing != 0, finest**2, np.nan))
    return frames, powers, _block_means(smooth[..., 1:-1, 1:-1, :])


def _block_means(pieces: Array) -> Array:
    frames, _, height, width, channels = pieces.shape
    cropped = pieces[:, :, : height - height % _BLOCK, : width - width % _BLOCK]
    blocks = cropped.reshape(frames, -1, _BLOCK, width // _BLOCK, _BLOCK, channels)
    return jnp.nanmean(blocks, (2, 4)).reshape(frames, -1, channels)
