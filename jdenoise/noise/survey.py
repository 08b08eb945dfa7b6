"""What the estimator sees of a picture: statistics of 16x16 blocks, the same in any units.

Blocks are the last axis of every array here, along which XLA vectorises.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jdenoise.core.branching import rarely
from jdenoise.imaging.cosines import colour_basis, cosine_basis
from jdenoise.noise import EXPECTABLE, evidence
from jdenoise.noise.offsets import LINE_STATISTICS, line_statistics
from jdenoise.noise.outliers import Prominence
from jdenoise.noise.ranks import in_order, neighbours, quantile
from jdenoise.noise.sample import FAR, Patches, extremes
from jdenoise.noise.spectrum import AREAS, BANDS, BLOCK, FREQUENCIES, band_powers, on_both_axes

# The share of each band in the fine detail, which leaves out the lowest three along both axes.
FINE = AREAS * (np.maximum.outer(np.arange(BANDS), np.arange(BANDS)) >= 3)
FINE = (FINE / FINE.sum()).astype(np.float32)
_CORE = np.s_[BLOCK // 4 : -BLOCK // 4, BLOCK // 4 : -BLOCK // 4]
_PIXELS = (0, 1)
# Deviations are taken within this many factors of e of the picture's unit.
_LOG_RANGE = 7.0
# The features open with the bands, then so many along the rows, and the same along the columns.
_DIRECTED = 4 + LINE_STATISTICS
# Near the end: half the logarithms of a block's distances from the darkest and the brightest pixel.
_TO_EXTREMES = slice(-12, -10)
_RUNG = 1 / 8


def _rings(radii: np.ndarray, edges: list[float]) -> np.ndarray:
    members = np.digitize(radii.ravel(), edges) == np.arange(1, len(edges) + 1)[:, None]
    return (members / members.sum(1, keepdims=True)).astype(np.float32)


_RINGS = _rings(np.hypot.outer(FREQUENCIES, FREQUENCIES), [0.01, 0.1, 0.2, 0.35, 0.55, 0.8, 1.0])
_CORE_RINGS = _rings(np.hypot.outer(np.arange(8), np.arange(8)), [0.5, 2.5, 4.5, 6.5, 8])
_NEARNESS = np.exp(-(np.subtract.outer(np.arange(BLOCK), np.arange(BLOCK)) ** 2) / 4.5, dtype="f4") + 1e-3


class Survey(NamedTuple):
    """Each row is one block in one channel. Deviations are logarithms, in units of `unit`."""

    features: Array  # (blocks, features)
    bands: Array  # (blocks, 3, 49): the deviations of luma and two chromas; grey stands for all three
    detail: Array  # the deviation of the fine detail in the block's own channel
    is_used: Array  # False for a block that is blank, or has too little data
    channel: Array
    place: Array  # (blocks, 2): the centre's row and column, from 0 to 1
    tone: Array  # the mean of the block's core
    shade: Array  # the tone from 0 to 1
    # The rest is of the whole picture, and in its units.
    is_colour: Array
    unit: Array  # the deviation of the fine detail in a quiet block
    darkest: Array
    salt_and_pepper: Array  # a share of the pixels
    outliers: Array  # likewise, if they are expected
    offsets: Array  # the deviation between rows, and between columns


def survey(patches: Patches) -> Survey:
    """Of grey or RGB patches. What is expected is measured, and kept out of the other statistics."""
    expected = [kind in patches.expected.kinds for kind in EXPECTABLE]
    pixels, (channels, count) = patches.blocks, patches.blocks.shape[2:]
    channel = jnp.arange(count) % channels * patches.is_colour

    def own(values: Array) -> Array:
        return functools.reduce(
            lambda found, k: jnp.where(channel == k, values[:, :, k], found), range(channels), values[:, :, 0]
        )

    values = patches.area * jnp.where(patches.is_colour, channels, 1)
    salt_and_pepper, is_extreme = evidence.salt_and_pepper(pixels, values)
    pixels = jnp.where((abs(pixels) < FAR) & ~(is_extreme & (salt_and_pepper > 0)), pixels, np.nan)
    step, blocks, outliers = _step(own(pixels)), _filled(pixels), jnp.float32(0)
    spikes = _spikes(own(blocks))
    if expected[0]:
        prominence = Prominence.of(blocks)
        is_outlier = abs(prominence.height) > prominence.limit(
            jnp.maximum(prominence.roughness.mean(_PIXELS), step)
        )
        pixels, outliers = jnp.where(is_outlier, np.nan, pixels), is_outlier.mean()
        blocks = _filled(pixels)
    tone, ends, pixels = own(blocks)[_CORE].mean(_PIXELS), extremes(pixels), own(pixels)
    blocks = blocks - blocks.mean(_PIXELS)
    if any(expected[1:]):
        blocks = _without_offsets(blocks, *expected[1:])

    data = (pixels == pixels).mean(_PIXELS)
    has_data = data >= 0.75 * quantile(jnp.where(data > 0, data, np.nan), 0.75)
    is_used = has_data & (jnp.nanmax(pixels, _PIXELS) > jnp.nanmin(pixels, _PIXELS))
    planes = own(blocks)[:, :, None]
    if channels == 3:  # its own channel first, then luma and the chromas
        opponent = (colour_basis(3)[..., None] * blocks[:, :, None]).sum(3)
        planes = jnp.concatenate([planes, jnp.where(patches.is_colour, opponent, planes)], 2)
    powers = band_powers(planes).reshape(BANDS**2, -1, count)
    powers = powers.at[0].set((powers[1] + powers[BANDS]) / 2)
    core = on_both_axes(cosine_basis(8).astype(np.float32), planes[_CORE]).reshape(64, -1, count) ** 2
    fine = jnp.tensordot(FINE.ravel(), powers[:, 0], 1)
    unit = jnp.sqrt(quantile(jnp.where(is_used, fine, np.nan), 0.2)) + 1e-9

    def logs(power: Array) -> Array:
        return jnp.log(power / unit**2 + np.float32(np.exp(-2 * _LOG_RANGE))).clip(max=2 * _LOG_RANGE) / 2

    def by_plane(power: Array) -> Array:
        return jnp.broadcast_to(logs(power).swapaxes(0, 1), (4, len(power), count))

    bands, shade = by_plane(powers)[1:], _shades(tone, is_used, unit)
    rings, core_rings = (
        by_plane(jnp.tensordot(_RINGS, powers, 1)),
        by_plane(jnp.tensordot(_CORE_RINGS, core, 1)),
    )
    ties, area = [_ties(pixels, axis) for axis in (1, 0)], patches.area * data.mean()
    lines = line_statistics(jnp.where(abs(patches.strips) < FAR, patches.strips, np.nan))
    quiet_parts, quiet_pixels = (
        logs(_quietest_parts(planes[:, :, 0])),
        logs(_quietest_pixels(planes[:, :, 0])),
    )
    roughness = jnp.maximum(unit * jnp.exp(quiet_pixels[-1]), step)
    columns: list[Any] = [bands[0] / 2]
    for k, line in enumerate(logs(lines**2).clip(min=-4)):
        columns += [quiet_parts[k] / 2, ties[k], expected[1 + k], line[:, None] / 2]
    columns += [
        *(rings[k] / 2 for k in (0, 2, 3)),
        quiet_parts[2] / 2,
        quiet_pixels / 2,
        *(core_rings[:3] / 2),
        *_shape_of_detail(planes[:, :, 0]),
        *(jnp.sqrt((pixels == end).mean(_PIXELS)) for end in ends),
        *(jnp.log(0.1 + abs(tone - end) / unit).clip(max=_LOG_RANGE) / 2 for end in ends),
        shade,
        data,
        channel == 1,
        is_used.mean(),
        patches.is_colour,
        jnp.log(0.02 + step / unit).clip(max=_LOG_RANGE) / 2,
        jnp.log((area / 256**2).clip(1e-4, 1)) / 2,
        jnp.log((spikes / roughness).clip(3, 60) / 3),
        expected[0],
    ]
    rows = (jnp.atleast_2d(jnp.asarray(column, jnp.float32)) for column in columns)
    features = jnp.concatenate([jnp.broadcast_to(row, (len(row), count)) for row in rows])
    return Survey(
        features=jnp.where(is_used, features, 0).T,
        bands=bands.transpose(2, 0, 1),
        detail=logs(fine),
        is_used=is_used,
        channel=channel,
        place=patches.place,
        tone=tone,
        shade=shade,
        is_colour=patches.is_colour,
        unit=unit,
        darkest=ends[0],
        salt_and_pepper=salt_and_pepper,
        outliers=outliers,
        offsets=lines[:, 0],
    )


def transposed(features: Any, bands: Any) -> tuple[Any, Any]:
    """Those of the picture with its rows as columns."""
    order = np.arange(features.shape[-1])
    order[: BANDS**2] = turned = np.arange(BANDS**2).reshape(BANDS, BANDS).T.ravel()
    directed = slice(BANDS**2, BANDS**2 + 2 * _DIRECTED)
    order[directed] = np.roll(order[directed], _DIRECTED)
    return features[..., order], bands[..., turned]


def contrast(features: Any) -> Any:
    """The picture's range, over the deviation of the fine detail in a quiet block."""
    return jnp.exp(2 * features[..., _TO_EXTREMES]).sum(-1).mean(-1)


def _filled(pixels: Array) -> Array:
    """Gaps take the mean nearby. What the others differ from that by is raised, to keep the noise's power."""
    is_known = pixels == pixels
    values, weights = jnp.where(is_known, pixels, 0), is_known.astype(jnp.float32)

    def fill() -> Array:
        share = jnp.maximum(weights.mean(_PIXELS), 1e-3)
        mean = values.mean(_PIXELS) / share
        both = jnp.stack([weights * (values - mean), weights], 2)
        others = on_both_axes(_NEARNESS, both) - _NEARNESS[0, 0] ** 2 * both
        nearby = mean + others[:, :, 0] / jnp.maximum(others[:, :, 1], 1e-4)
        return jnp.where(is_known, values + (values - nearby) * (share**-0.5 - 1), nearby)

    return rarely(~is_known.all(), fill, values)


def _without_offsets(blocks: Array, of_rows: bool, of_columns: bool) -> Array:
    """The mean of each row, or column, gives way to its slowest cosine, which holds as much other noise."""
    constant, slowest = cosine_basis(BLOCK)[:2]
    change, same = np.outer(constant, slowest - constant).astype(np.float32), np.eye(BLOCK, dtype=np.float32)
    return on_both_axes(same + of_columns * change, blocks, across=same + of_rows * change)


def _shades(tones: Array, is_used: Array, unit: Array) -> Array:
    """Tones from 0 to 1, half by rank and half by value, so that neither rare nor common ones are lumped."""
    low, high = extremes(jnp.where(is_used, tones, np.nan))
    rank = 0.5 + jnp.sign(tones[:, None] - tones) @ (is_used / (2 * is_used.sum() + 1e-6))
    return jnp.where(is_used, (rank + (tones - low) / (high - low + unit)) / 2, 0)


def _ties(pixels: Array, axis: int) -> Array:
    steps = jnp.diff(pixels, axis=axis)
    return (steps == 0).mean(_PIXELS) / jnp.maximum((steps == steps).mean(_PIXELS), 1e-3)


def _quietest_parts(blocks: Array) -> Array:
    """The least and the fourth least variance among the rows of each block, its columns, and its squares."""
    lines = [(jnp.diff(blocks, axis=axis) ** 2).mean(axis) for axis in (1, 0)]
    parts = jnp.stack([*lines, blocks.reshape(4, 4, 4, 4, -1).var((1, 3)).reshape(BLOCK, -1)], 1)
    ranks: Any = sum(part <= parts for part in parts)
    return jnp.where(ranks[:, :, None] >= np.array([[1], [4]]), parts[:, :, None], np.inf).min(0)


def _quietest_pixels(blocks: Array) -> Array:
    """The variance in the gaps of a busy block, as between letters, by three quantiles of its cross terms."""
    crossed = jnp.diff(jnp.diff(blocks, axis=0), axis=1) ** 2
    top = 4 * crossed.mean(_PIXELS)
    # The share under each rung of a ladder, between which the quantiles are interpolated.
    under = (crossed[:, :, None] <= top * _RUNG ** np.arange(8, dtype="f4")[:, None]).mean(_PIXELS)
    shares = np.array([0.134, 0.268, 0.5], np.float32)[:, None, None]
    descent = (under[:-1] - shares) / (under[:-1] - under[1:] + 1e-6)
    to_variance = np.array([[9], [2], [0.5]], np.float32)  # of noise
    return top * to_variance * _RUNG ** descent.clip(0, 1).sum(1)


def _spikes(blocks: Array) -> Array:
    """How far a pixel of each block rises above the third highest of its neighbours, and likewise falls."""
    ranked = in_order(neighbours(blocks))
    return jnp.stack([blocks - ranked[-3], ranked[2] - blocks], 2).max(_PIXELS)


def _shape_of_detail(blocks: Array) -> list[Array]:
    """Noise is symmetric and dense. Letters, lines and single photons are lopsided or sparse."""
    around = blocks[:-2, 1:-1] + blocks[2:, 1:-1] + blocks[1:-1, :-2] + blocks[1:-1, 2:]
    shapes = []
    for detail in (blocks[1:-1, 1:-1] - around / 4, blocks):
        detail = detail / (jnp.sqrt((detail**2).mean(_PIXELS)) + 1e-18)
        shapes += [jnp.arcsinh((detail**3).mean(_PIXELS)), jnp.log((detail**4).mean(_PIXELS) / 3 + 0.1)]
        shapes.append(4 * (abs(detail).mean(_PIXELS) - 0.8))
    return shapes


def _step(pixels: Array) -> Array:
    """The usual gap between the values that pixels take: next to nothing unless they were rounded."""
    gaps = [abs(jnp.diff(pixels, axis=axis)) for axis in _PIXELS]
    least = jnp.minimum(*(gap.min(_PIXELS, initial=np.inf, where=gap > 0) for gap in gaps))
    return quantile(jnp.where(least < np.inf, least, np.nan))
