"""Offsets that are the same along a row, and random from row to row, as a scanner or a sensor leaves them."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdenoise.imaging.cosines import cosine_basis
from jdenoise.linear.tridiagonal import solve_lines
from jdenoise.noise.ranks import MEDIAN_IN_DEVIATIONS, quantile

LINE_STATISTICS = 6
# Steps between rows are averaged over groups of so many columns. Variances are in units of the offsets'.
_GROUP, _LEAST_VARIANCE = 8, 1e-4
# These were tuned on training photographs and drawn scenes. In each round, so much activity counts as flat.
_SLACKS = (0.4, 0.012, 0.0016, 0.0004, 0, 0)
# What noise and sharp changes count for beside a steady slope, in weighting the groups of a row.
_NOISE_WEIGHT, _CHANGE_WEIGHT = 0.3, 0.05
# The variance of a group's step, as multiples of its noise and of its activity.
_NOISE_DOUBT, _ACTIVITY_DOUBT = 0.025, 7.5


def line_statistics(strips: Array) -> Array:
    """For each set of strips `(sets, lines, pixels, strips)`: the deviation of the offsets, and five checks.

    All are deviations. Offsets are the same in both halves of a line, unlike texture. They are at every line,
    unlike edges, and at every frequency, unlike stripes. The checks agree with the first only then.
    """
    sets, lines, pixels, count = strips.shape
    halves = jnp.diff(strips, axis=1).reshape(sets, lines - 1, 2, pixels // 2, count)
    left, right = quantile(halves.transpose(2, 0, 4, 1, 3))  # the typical step to the next line
    shared, chance = (left + right) / 8**0.5, (left - right) / 8**0.5
    from_steps = 2**0.5 * cosine_basis(lines) @ np.tri(lines, lines - 1, -1)
    waves = shared @ from_steps[1:].T.astype(np.float32)
    order = np.arange(1, lines)
    bands = (order >= lines // 8) & (order < lines // 2), order >= lines // 2
    values = jnp.stack([shared, chance, *(jnp.where(band, waves, np.nan) for band in bands)], 1)
    deviations = quantile(abs(values).reshape(sets, 4, -1)) / MEDIAN_IN_DEVIATIONS
    offsets = jnp.sqrt(jnp.maximum(deviations[:, 0] ** 2 - deviations[:, 1] ** 2, 0))
    return jnp.column_stack([offsets, deviations, jnp.sqrt((shared**2).mean((1, 2)))])


def row_offsets(picture: Array, is_data: Array, deviation: Array, spread: Any) -> Array:
    """`(height, 1, planes)`: the offsets of deviation `spread` in `(height, width, planes)`.

    The noise of a pixel has this `deviation`. The step from a row to the next is read where the scene is
    flat, and that is found anew as the offsets improve. What changes slowly down the picture is left to it.
    """
    unit = jnp.where(spread > 0, spread, 1)
    pairs = is_data[1:] & is_data[:-1]
    counts, steps, variances = (
        _in_groups(jnp.where(pairs, part, 0))
        for part in (1.0, jnp.diff(picture, axis=0) / unit, 2 * (deviation[1:] / unit) ** 2)
    )
    has_data, counts = counts > 0, jnp.maximum(counts, 1)
    steps, variances = steps / counts, variances / counts**2 + _LEAST_VARIANCE

    def improved(found: Array, slack: Array) -> tuple[Array, Array]:
        scene = jnp.where(has_data, steps - found[:, None], 0)
        # Noise cancels along a column, so a mean over some rows shows even a gentle slope.
        busy = _along_column(scene) ** 2 + _CHANGE_WEIGHT * _along_column(scene**2)
        activity = slack + _along_column(has_data * busy)
        weights = has_data * (_NOISE_WEIGHT * variances + activity) ** -2
        precision = (has_data / (_NOISE_DOUBT * variances + _ACTIVITY_DOUBT * activity)).sum(1)
        offsets = likeliest_offsets((weights * steps).sum(1) / weights.sum(1).clip(1e-15), precision)
        return jnp.diff(offsets, axis=0), offsets

    start = jnp.zeros_like(steps[:, 0])
    _, offsets = jax.lax.scan(improved, start, jnp.asarray(_SLACKS, picture.dtype))
    return (spread * offsets[-1])[:, None]


def _in_groups(values: Array) -> Array:
    """Sums over neighbouring columns."""
    padded = jnp.pad(values, ((0, 0), (0, -values.shape[1] % _GROUP), (0, 0)))
    return padded.reshape(len(values), -1, _GROUP, values.shape[-1]).sum(2)


def _along_column(values: Array) -> Array:
    """The mean over five rows."""
    padded = jnp.pad(values, ((2, 2), (0, 0), (0, 0)))
    return functools.reduce(jnp.add, (padded[k : k + len(values)] for k in range(5))) / 5


def likeliest_offsets(steps: Array, precision: Array) -> Array:
    """The likeliest offsets of unit deviation, whose `steps` were measured with this `precision`."""
    pull = jnp.pad(precision * steps, ((1, 1), (0, 0)))
    return solve_lines(jnp.ones_like(pull[1:]), precision, pull[:-1] - pull[1:])
