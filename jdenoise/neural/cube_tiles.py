"""The fast path for a stage of volume diffusion on a CPU: small tiles, one to a core, as in `cache_tiles`."""

import itertools
import math
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from jdenoise.neural import cubes
from jdenoise.neural.cache_tiles import usable_cores
from jdenoise.neural.kernels import kernel

# In voxels. A tile has one cube more, so that a side of a multiple of this needs no further tile.
_TILE = 32


def divergence(
    weights: cubes.Weights, u: np.ndarray, noisy: np.ndarray, thickness: np.ndarray, shift: int
) -> np.ndarray:
    """The same result as `cubes.divergence`."""
    weights, step = jax.device_put(weights), kernel(cubes.framed_divergence)
    frames = list(itertools.product(*(_frames(side, cubes.block_of(weights), shift) for side in u.shape)))

    def run(frame: tuple[range, ...]) -> np.ndarray:
        return np.asarray(step(weights, _mirrored(u, frame), _mirrored(noisy, frame), thickness))

    total = np.zeros_like(u)
    with ThreadPoolExecutor(usable_cores()) as pool:
        for frame, part in zip(frames, pool.map(run, frames), strict=True):
            target = total[tuple(slice(max(span.start, 0), span.stop) for span in frame)]
            inside = part[tuple(slice(max(-span.start, 0), None) for span in frame)]
            target += inside[tuple(map(slice, target.shape))]
    return total


def _frames(side: int, block: int, shift: int) -> list[range]:
    """The voxels that each tile reads along one axis. Neighbours share a block."""
    count = math.ceil((side + shift) / block) + 1
    stride = block * min(count, _TILE // block + 1)
    return [range(start, start + stride + block) for start in range(-block - shift, side, stride)]


def _mirrored(volume: np.ndarray, frame: tuple[range, ...]) -> np.ndarray:
    twice = [np.array(span) % (2 * side) for span, side in zip(frame, volume.shape, strict=True)]
    places = [
        np.minimum(index, 2 * side - 1 - index) for index, side in zip(twice, volume.shape, strict=True)
    ]
    part = volume[tuple(slice(index.min(), index.max() + 1) for index in places)]
    for axis, index in enumerate(places):
        part = part.take(index - index.min(), axis)
    return part
