"""Choosing, place by place, between what the stack gives for a frame and what the frame gives alone.

Stein's unbiased estimate of each one's risk sets its exponential weight. Such a mixture has hardly more error
than the better of the two (Leung and Barron, 2006, https://doi.org/10.1109/TIT.2006.878172). The estimate is
the squared misfit plus twice the degrees of freedom, which say how far a result follows the frame's noise.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdenoise.core.exports import exportable
from jdenoise.imaging.cosines import colour_basis, cosine_basis
from jdenoise.imaging.smoothing import local_mean
from jdenoise.noise.fitting import ramp

# Risks and degrees of freedom are for one pixel, in variances of the noise.
# By the number of spatial axes: the side of a block of cosines, and the octaves of the tent over a region.
_BLOCK, _OCTAVES = {2: 8, 3: 4}, {2: 3, 3: 2}
# A coefficient of a result has half a degree of freedom at this energy. That agrees best with random probes.
_HALF_FREE = 0.6
# The risk of a method in a flat region.
_FLAT = 0.002
# Between these energies, a noisy coefficient comes to count as signal. Noise hardly ever exceeds the third.
_STRONG, _BEYOND_NOISE = (6.0, 10.0), 12.0
# Of the exponential weights, as in Dalalyan and Salmon (2012), https://arxiv.org/abs/1104.3969
_TEMPERATURE = 8
# The prior odds are this power of the ratio of the expected risks.
_PRIOR = 3
# With less than this weight where the two differ, the stack has not clearly won a frame.
_MOSTLY = 0.7
# The method takes most of the time. It runs on a frame only if the risk of some region could fall by this
# much: on the frame's difference from the background, or further on the frame alone.
_WORTH_IT = np.array([0.08, 0.05], np.float32)


@exportable
class Candidate(NamedTuple):
    """A denoised picture, and its degrees of freedom at each pixel, in the mean channel."""

    image: Array
    freedom: Array


@exportable
class Prospect(NamedTuple):
    """What a run of the method on one frame may bring."""

    is_worth_it: Array
    is_alone: Array  # and not on the background
    base: Candidate  # to take off the frame first: the background, or zero
    least_risk: Array  # that the method will have, as the stack shows detail which one frame hides


def wiener_freedom(denoised: Array, grids: int = 4) -> Array:
    """Where a result's degrees of freedom lie, up to a factor: the Wiener gain of its local cosines.

    It is the harmonic mean over shifted grids of blocks, so that an edge counts only where it is.
    """
    gains = _over_blocks(lambda energy: energy / (energy + _HALF_FREE), denoised, grids, "edge")
    return 1 / (1 / (gains + _FLAT)).mean(0)


def prospect(
    frame: Array, is_data: Array, together: Candidate, background: Candidate, must_try: Array
) -> Prospect:
    """It predicts a method's risk from the coefficients that rise above the noise, without running it."""

    def risk_of(candidate: Candidate, cost: Callable[[Array], Array]) -> Array:
        residual = jnp.where(is_data, frame - candidate.image, 0)
        return (candidate.freedom + _over_blocks(cost, residual, 2, "constant").mean(0)).clip(
            max=_BEYOND_NOISE
        )

    def cost_to_method(energy: Array) -> Array:
        # On photographs, the weak coefficients cost at least as much as the strong ones.
        return 2 * ramp(energy, *_STRONG)

    now = risk_of(together, lambda energy: (energy - _BEYOND_NOISE).clip(0, _BEYOND_NOISE))
    on_background = risk_of(background, cost_to_method)
    hidden = (wiener_freedom(together.image, 2) - 2 * now).clip(0)
    alone = jnp.maximum(_over_blocks(cost_to_method, frame, 2, "edge").mean(0), hidden).clip(max=1)
    is_data = is_data.any(-1, keepdims=True)
    gains = is_data * jnp.concatenate([now - on_background, jnp.minimum(now, on_background) - alone], -1)
    suits_background, suits_alone = _pooled(gains).reshape(-1, 2).max(0) > _WORTH_IT
    suits_alone |= must_try & ~suits_background
    is_alone = suits_alone | ((is_data * (2 * on_background - alone)).sum() > 0)
    base = jax.tree.map(lambda part: jnp.where(is_alone, 0, part), background)
    return Prospect(suits_background | suits_alone, is_alone, base, jax.lax.stop_gradient(hidden))


def mixed(
    frame: Array, is_data: Array, together: Candidate, hope: Prospect, own: Candidate
) -> tuple[Array, Array]:
    """The mixture, and whether the frame alone has a large part in it.

    `own` is what the method made of the frame without `hope.base`. Where the risks differ by less than their
    estimates can show, the prior decides. Against the frame alone, it takes a good denoiser's risk to be its
    degrees of freedom (Tweedie's formula). The stack has no weight where its freedom is infinite.
    """
    own = jax.tree.map(jnp.add, hope.base, own)
    is_known, axes = jnp.isfinite(together.freedom), frame.ndim - 1
    freedom, change = jnp.where(is_known, together.freedom, 1), is_known * (together.image - own.image)
    misfit = (frame - own.image) ** 2 - (frame - together.image) ** 2
    lead = jnp.where(is_data & is_known, misfit + 2 * (own.freedom - freedom), 0).sum(-1, keepdims=True)
    own_risk = jnp.maximum(own.freedom, hope.least_risk)
    prior = hope.is_alone * _PRIOR * jnp.log(own_risk / (freedom + _FLAT / 2))
    pixels = (1.5 * 2 ** _OCTAVES[axes]) ** axes  # that a box would need, to be as steady as the tent
    weight = jax.nn.sigmoid(prior + pixels * _pooled(lead) / _TEMPERATURE).astype(frame.dtype)
    return own.image + weight * change, hope.is_alone & ((is_data * (_MOSTLY - weight) * change**2).sum() > 0)


def _pooled(values: Array) -> Array:
    return local_mean(values, octaves=_OCTAVES[values.ndim - 1])


def _over_blocks(function: Callable[[Array], Array], picture: Array, grids: int, beyond: str) -> Array:
    """For each grid and pixel: the mean of a function of the cosines' energies in its block.

    `beyond` is how the picture is padded. A residual gets zeros, since repeated noise would pass for signal.
    """
    *shape, channels = picture.shape
    side, dtype, axes = _BLOCK[len(shape)], picture.dtype, len(shape)
    counts = [-(-(length + side // 2) // side) for length in shape]
    planes = jnp.tensordot(colour_basis(channels).astype(dtype), picture, (1, -1))
    padded = jnp.pad(
        planes,
        [(0, 0), *((side // 2, n * side - length) for n, length in zip(counts, shape, strict=True))],
        beyond,
    )
    starts = (
        side
        // 2
        * np.array([[y ^ x] * (axes - 2) + [y, x] for y, x in ((0, 0), (1, 1), (0, 1), (1, 0))[:grids]])
    )

    def part(array: Array, start: np.ndarray, sides: Any) -> Array:
        return array[..., *map(slice, start, start + sides)]

    blocks = jnp.stack([part(padded, start, side * np.array(counts)) for start in starts])
    blocks = blocks.reshape(grids * channels, *(n for count in counts for n in (count, side)))
    blocks = blocks.transpose(*range(2, 2 * axes + 1, 2), 0, *range(1, 2 * axes, 2)).reshape(side**axes, -1)
    cosines = functools.reduce(np.kron, [cosine_basis(side)] * axes).astype(dtype)
    coarse = _above_neighbours((cosines[0] @ blocks).reshape(-1, *counts))
    sums = function((cosines[1:] @ blocks) ** 2).sum(0) + function(coarse**2).ravel()
    means = jax.lax.optimization_barrier(sums.reshape(grids, channels, *counts).mean(1) / side**axes)
    for axis in range(axes):
        means = means.repeat(side, axis + 1)
    return jnp.stack(
        [part(grid, side // 2 - start, shape) for grid, start in zip(means, starts, strict=True)]
    )[..., None]


def _above_neighbours(means: Array) -> Array:
    """The detail among the blocks' means, `(channels, *blocks)`, with noise of about the same deviation."""
    axes = means.ndim - 1
    padded = jnp.pad(means, [(0, 0), *[(1, 1)] * axes], "edge")
    around = jnp.stack([jnp.roll(padded, step, axis) for axis in range(1, means.ndim) for step in (-1, 1)])
    return (means - around.mean(0)[:, *[slice(1, -1)] * axes]) / (1 + 1 / (2 * axes)) ** 0.5
