"""The fast path for filter-bank diffusion on a CPU.

Each stage runs over small tiles of one fixed shape. Its temporaries then stay in cache, the tiles share the
cores, and every image size uses the same compiled stages.
"""

import functools
import itertools
import math
import os
from collections.abc import Iterable
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jdenoise.neural.blocks import MOVES
from jdenoise.neural.matching import AFTER, BEFORE, CELL
from jdenoise.neural.non_local import diffuse_between_patches
from jdenoise.neural.stage import Flow, Stage, diffuse_patches

if TYPE_CHECKING:
    from jdenoise.neural.staged import StagedDiffusion

# In blocks. Not a power of two, which would make the rows of a feature matrix collide in the cache.
# Smaller tiles lose more to Python's overhead than they gain.
TILE = 4112
# In cells, for the non-local stage. A multiple of its squares.
PATCH_TILE = 16


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_in_cache_tiles(model: "StagedDiffusion", picture: np.ndarray) -> np.ndarray:
    """The same result as `model`, for a float32 picture `(channels, height, width)`."""
    with ThreadPoolExecutor(usable_cores()) as pool:
        local, non_local = (functools.partial(run, pool) for run in (_local_stage, _non_local_stage))
        for state, _ in jax.device_get(model).evolve(picture, local, non_local):
            result = state
    return result()


def _local_stage(pool: Executor, stage: Stage, u: np.ndarray, memory: np.ndarray | None) -> Flow:
    width, (depth, rows, columns) = len(stage.bias), u.shape
    remembered = np.empty((width, rows, columns), np.float32)
    if memory is None:  # zeros, so that the first stage needs no compilation of its own
        stage = stage._replace(recurrent_weights=np.zeros((width, width), u.dtype))  # type: ignore[arg-type]
        memory = np.broadcast_to(np.float32(0), remembered.shape)
    stage, framed = jax.device_put(stage), _mirrored(u)
    patches = sliding_window_view(framed, (3, 3), (1, 2)).transpose(3, 4, 0, 1, 2)
    across = min(columns, TILE)
    down = TILE // across

    def flow(start: tuple[int, int]) -> np.ndarray:
        place = np.s_[..., start[0] : start[0] + down, start[1] : start[1] + across]
        shape = remembered[place].shape[1:]
        given, arriving = _aligned(9 * depth, 1, TILE), _aligned(len(memory), 1, TILE)
        given[..., math.prod(shape) :] = arriving[..., math.prod(shape) :] = 0
        _as_grid(given, shape).reshape(3, 3, depth, *shape)[...] = patches[place]
        _fetch_from_neighbours(_as_grid(arriving, shape), memory, start)
        changes, news = (_as_grid(np.asarray(part), shape) for part in _diffuse_tile(stage, given, arriving))
        remembered[place] = news
        part = np.zeros((depth, shape[0] + 2, shape[1] + 2), np.float32)
        for (i, j), change in zip(np.ndindex(3, 3), changes.reshape(9, depth, *shape), strict=True):
            part[:, i : i + shape[0], j : j + shape[1]] += change
        return part

    starts = list(itertools.product(range(0, rows, down), range(0, columns, across)))
    divergence = _sum_of_parts(framed.shape, starts, pool.map(flow, starts))
    return Flow(_folded(divergence), remembered, None)


def _as_grid(tile: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A view of the tile's first blocks as `(features, *shape)`."""
    return tile[:, 0, : math.prod(shape)].reshape(-1, *shape)


def _fetch_from_neighbours(part: np.ndarray, memory: np.ndarray, start: tuple[int, int]) -> None:
    """Fill `part` with the blocks of `blocks.exchange(memory)` from `start` on."""
    for target, source, move in zip(np.split(part, 4), np.split(memory, 4), MOVES, strict=True):
        top, left = start[0] - move[0], start[1] - move[1]
        known = source[:, max(top, 0) : top + part.shape[1], max(left, 0) : left + part.shape[2]]
        i, j = int(top < 0), int(left < 0)
        bottom, right = i + known.shape[1], j + known.shape[2]
        target[:, i:bottom, j:right] = known
        target[:, :i] = target[:, bottom:] = target[..., :j] = target[..., right:] = 0


def _mirrored(u: np.ndarray) -> np.ndarray:
    """With one more block all round, which mirrors the pixels within."""
    framed = np.pad(u, ((0, 0), (1, 1), (1, 1)))
    for ghost, mirror_image in _borders(framed):
        ghost[...] = mirror_image
    return framed


def _folded(framed: np.ndarray) -> np.ndarray:
    """The transpose of `_mirrored`. It overwrites `framed`."""
    for ghost, mirror_image in reversed(_borders(framed)):
        mirror_image += ghost
    return framed[:, 1:-1, 1:-1]


def _borders(framed: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Views of each outer line of blocks, and of the line within it, mirrored."""
    pixels, ends = framed.reshape(2, 2, -1, *framed.shape[1:]), ((0, 1), (-1, -2))
    rows = [(pixels[..., ghost, :], pixels[::-1, ..., inner, :]) for ghost, inner in ends]
    return rows + [(pixels[..., ghost], pixels[:, ::-1, ..., inner]) for ghost, inner in ends]


def _sum_of_parts(shape: tuple[int, ...], starts: Iterable[Any], parts: Iterable[np.ndarray]) -> np.ndarray:
    whole = np.zeros(shape, np.float32)
    for (top, left), part in zip(starts, parts, strict=True):
        whole[:, top : top + part.shape[1], left : left + part.shape[2]] += part
    return whole


def _non_local_stage(
    pool: Executor, weights: Any, frames: np.ndarray, memory: np.ndarray, bounds: np.ndarray, matches: int
) -> tuple[np.ndarray, np.ndarray]:
    _, rows, columns = memory.shape
    side = BEFORE + CELL * PATCH_TILE + AFTER
    weights, remembered = jax.device_put(weights), np.empty_like(memory)

    def flow(start: tuple[int, int]) -> np.ndarray:
        cells = np.s_[:, start[0] : start[0] + PATCH_TILE, start[1] : start[1] + PATCH_TILE]
        top, left = corner = CELL * np.array(start)
        part, news = _diffuse_patch_tile(
            weights,
            _padded(frames[..., top : top + side, left : left + side], (side, side)),
            _padded(memory[cells], (PATCH_TILE, PATCH_TILE)),
            (bounds - corner).astype(np.int32),
            matches,
        )
        _, height, width = remembered[cells].shape
        remembered[cells] = np.asarray(news)[:, :height, :width]
        return np.asarray(part)[:, : CELL * (height + 1), : CELL * (width + 1)]

    starts = list(itertools.product(range(0, rows, PATCH_TILE), range(0, columns, PATCH_TILE)))
    shape = (frames.shape[1], CELL * (rows + 1), CELL * (columns + 1))
    return _sum_of_parts(shape, CELL * np.array(starts), pool.map(flow, starts)), remembered


def _padded(window: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    tile = _aligned(*window.shape[:-2], *shape)
    tile[...] = 0
    tile[..., : window.shape[-2], : window.shape[-1]] = window
    return tile


def _aligned(*shape: int) -> np.ndarray:
    """An empty array that starts at a multiple of 64 bytes, so that XLA takes it without a copy."""
    spare = np.empty(math.prod(shape) + 16, np.float32)
    return spare[-spare.ctypes.data % 64 // 4 :][: math.prod(shape)].reshape(shape)


@jax.jit
def _diffuse_tile(stage: Stage, patches: Any, arriving: Any) -> tuple[Any, ...]:
    return diffuse_patches(stage, patches, arriving)[:2]


_diffuse_patch_tile = jax.jit(diffuse_between_patches, static_argnames="matches")
