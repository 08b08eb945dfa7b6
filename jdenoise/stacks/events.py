"""What happens in a few frames at a few pixels, such as a cell that fires.

In a small block, that is a sum of a few products of a trace and a picture. The traces are the principal axes
that rise above the noise's, as in MP-PCA (Veraart et al., 2016, https://doi.org/10.1016/j.neuroimage.2016.08.016).
Both factors are then denoised, as by Buchanan et al. (2018), https://arxiv.org/abs/1807.06203
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdenoise.core.branching import factorised
from jdenoise.imaging.cosines import colour_basis, cosine_basis
from jdenoise.noise.fitting import ramp
from jdenoise.stacks.components import sparsity_cost

# A block, by the number of spatial axes, and its frames.
_SIDES, _FRAMES = {2: (16, 16), 3: (4, 8, 8)}, 32
_MOST_TRACES = 8
# Traces are sought in this share of a block's cosines, the slowest, which hold most of an event.
_SLOW_SHARE = 0.25
# A trace counts from the first multiple of the noise's largest eigenvalue on, and in full from the second.
_EDGES = (0.88, 1.15)
# In deviations: what counts as signal in a trace's steps, in its frames, and in a picture's local energy.
_STEP_THRESHOLD, _FLASH_THRESHOLD, _BAND_THRESHOLD = 2.5, 3.3, 1.2
# The gains and the traces follow the noise too, and faint events are missed. So the events' error is
# about this multiple of what fixed gains would let through.
_ADAPTIVE = 2.0
# The widths of the Gaussians that part a picture into bands, in pixels.
_BAND_WIDTHS = (0.0, 0.8, 1.6, 3.2)


def events(frames: Array, present: Array) -> tuple[Array, Array]:
    """The events, and their degrees of freedom at each pixel. All but so many `present` frames are zero."""
    count, *shape, channels = frames.shape
    block = (count if count <= 1.5 * _FRAMES else _FRAMES, *_SIDES[len(shape)])
    # Four grids, half a block apart. An axis that fits in one block is not shifted.
    steps = [side // 2 * (length > side) for length, side in zip((count, *shape), block, strict=True)]
    offsets = np.array([[y ^ x] * (len(block) - 2) + [y, x] for y, x in np.ndindex(2, 2)]) * steps
    counts = [-(-(n + step) // side) for n, step, side in zip(frames.shape, steps, block, strict=False)]
    sides = [n * side for n, side in zip(counts, block, strict=True)]
    padding = [(step, side - n) for n, step, side in zip(frames.shape, steps, sides, strict=False)]
    colours = colour_basis(channels).astype(frames.dtype)
    padded = jnp.pad(jnp.tensordot(colours, frames, (1, -1)), [(0, 0), *padding])
    bumps = [
        np.sin(np.pi * (np.arange(n) + 0.5) / n) ** (2 * bool(s)) for n, s in zip(block, steps, strict=True)
    ]
    window = functools.reduce(np.multiply.outer, bumps).astype(frames.dtype)

    def add_grid(sums: Array, offset: Array) -> tuple[Array, None]:
        start = (0, *offset)
        blocks = _cut(jax.lax.dynamic_slice(padded, start, (channels, *sides)), block)
        found, freedom = _in_blocks(blocks, block[1:], jnp.minimum(present, block[0]).astype(blocks.dtype))
        layers = jnp.concatenate([found, freedom, jnp.ones_like(freedom)], 1) * window.reshape(block[0], -1)
        so_far = jax.lax.dynamic_slice(sums, start, (len(sums), *sides))
        return jax.lax.dynamic_update_slice(sums, so_far + _joined(layers, counts, block), start), None

    sums = jax.lax.scan(add_grid, jnp.zeros_like(padded, shape=(channels + 2, *padded.shape[1:])), offsets)[0]
    sums = sums[:, *(slice(step, step + n) for n, step in zip(frames.shape, steps, strict=False))]
    return jnp.tensordot(sums[:channels] / sums[-1], colours, (0, 0)), (sums[-2] / sums[-1])[..., None]


def _in_blocks(blocks: Array, sides: Sequence[int], frames: Array) -> tuple[Array, Array]:
    """For `(blocks, channels, frames, pixels)`: the events, and their freedom in the mean channel."""
    channels = blocks.shape[1]
    slow = jax.lax.stop_gradient(blocks) @ _slow_cosines(tuple(sides)).T.astype(blocks.dtype)
    samples = channels * slow.shape[-1]
    energies, axes = factorised(jnp.linalg.eigh, jnp.einsum("bctk,bcsk->bts", slow, slow))
    energies, axes = energies[:, ::-1][:, :_MOST_TRACES], axes.mT[:, ::-1][:, :_MOST_TRACES]
    # The largest eigenvalue of pure noise is at the edge of the Marchenko-Pastur law.
    gates = ramp(energies / (samples**0.5 + frames**0.5) ** 2, *_EDGES)
    traces = axes * jnp.sqrt(jnp.maximum(energies - samples, 1))[..., None]
    traces = factorised(jnp.linalg.qr, _denoised_traces(traces).mT)[0].mT
    pictures, freedom = _denoised_pictures(jnp.einsum("bkt,bctp->bckp", traces, blocks), tuple(sides))
    found = jnp.einsum("bkt,bckp->bctp", traces * gates[..., None], pictures)
    return found, jnp.einsum("bkt,bkp->btp", traces**2 * gates[..., None], freedom.mean(1))[:, None]


def _denoised_traces(traces: Array) -> Array:
    """Shrink them where they are sparser: in Haar wavelets at every shift, or in single frames.

    Wavelets keep a sudden step where it is, but would give a flash an echo in the frames around it.
    """
    wavelets = _haar_frame(traces.shape[-1]).astype(traces.dtype)
    norms = np.linalg.norm(wavelets, axis=1)
    steps = traces @ wavelets.T / norms
    is_brief = sparsity_cost(traces).sum(-1) < sparsity_cost(steps) @ norms**2
    smoothed = (_shrunk(steps, _STEP_THRESHOLD) * norms) @ wavelets
    return jnp.where(is_brief[..., None], _shrunk(traces, _FLASH_THRESHOLD), smoothed)


def _shrunk(values: Array, threshold: float) -> Array:
    # A little is always left, so that a trace keeps a direction.
    return values * (1.001 - (threshold**2 / jnp.maximum(values**2, threshold**2)) ** 2)


def _denoised_pictures(pictures: Array, sides: tuple[int, ...]) -> tuple[Array, Array]:
    """A Wiener filter on each band, by its local energy, and its degrees of freedom at each pixel.

    The result is scaled to keep an event's height.
    """
    blurs = [_blur(sides, width) for width in _BAND_WIDTHS]
    coarsest = blurs[-1].astype(pictures.dtype)
    denoised, freedom = pictures @ coarsest, jnp.diag(coarsest)
    for finer, coarser in itertools.pairwise(blurs):
        matrices: Any = (finer - coarser, coarser @ coarser / ((finer - coarser) ** 2).sum(0)[:, None])
        band, pool = (matrix.astype(pictures.dtype) for matrix in matrices)
        detail = pictures @ band
        gain = 1 - _BAND_THRESHOLD**2 / jnp.maximum(detail**2 @ pool, _BAND_THRESHOLD**2)
        denoised, freedom = denoised + gain * detail, freedom + gain * np.diag(band)
    # By Stein's lemma, the first term is what the result has in common with the picture without its noise.
    height = (denoised * pictures - freedom).sum(-1) / ((denoised**2).sum(-1) + 1)
    height = height.clip(1, 2)[..., None]
    return height * denoised, _ADAPTIVE * height * freedom


def _cut(planes: Array, block: Sequence[int]) -> Array:
    """From `(layers, frames, *spatial)` to `(blocks, layers, frames, pixels)`."""
    split = [n for length, side in zip(planes.shape[1:], block, strict=True) for n in (length // side, side)]
    blocks = planes.reshape(len(planes), *split).transpose(_block_order(len(block)))
    return blocks.reshape(-1, len(planes), block[0], math.prod(block[1:]))


def _joined(blocks: Array, counts: Sequence[int], block: Sequence[int]) -> Array:
    planes = blocks.reshape(*counts, -1, *block).transpose(np.argsort(_block_order(len(block))))
    return planes.reshape(-1, *np.multiply(counts, block))


def _block_order(axes: int) -> list[int]:
    return [*range(1, 2 * axes, 2), *range(0, 2 * axes + 1, 2)]


def _slow_cosines(sides: tuple[int, ...]) -> np.ndarray:
    speeds = functools.reduce(np.add.outer, [(np.arange(side) / side) ** 2 for side in sides]).ravel()
    slowest = np.argsort(speeds, stable=True)[: round(_SLOW_SHARE * len(speeds))]
    return functools.reduce(np.kron, map(cosine_basis, sides))[slowest]


def _blur(sides: tuple[int, ...], width: float) -> np.ndarray:
    """The matrix of a Gaussian blur with mirrored borders."""

    def along(side: int) -> np.ndarray:
        cosines = cosine_basis(side)
        return cosines.T * np.exp(-0.5 * (np.pi * width * np.arange(side) / side) ** 2) @ cosines

    return functools.reduce(np.kron, map(along, sides))


def _haar_frame(length: int) -> np.ndarray:
    """The rows of a tight frame: differences of 1, 2, 4 and 8 neighbours, cyclically, and their means."""
    means, rows = np.eye(length), list[np.ndarray]()
    for step in (step for step in (1, 2, 4, 8) if 2 * step <= length):
        others = np.roll(means, step, 0)
        rows, means = [*rows, (means - others) / 2], (means + others) / 2
    return np.concatenate([*rows, means])
