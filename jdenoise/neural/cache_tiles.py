"""The fast path for filter-bank diffusion on a CPU.

Each stage runs over small tiles of one fixed shape. Its temporaries then stay in cache, the tiles share the
cores, and every image size uses the same compiled stages.
"""

import functools
import itertools
import os
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jdenoise.imaging.tiles import Tile, tiles
from jdenoise.neural.matching import AFTER, BEFORE, CELL
from jdenoise.neural.non_local import diffuse_between_patches
from jdenoise.neural.stage import REACH_IN_BLOCKS, Flow, Stage, diffuse

if TYPE_CHECKING:
    from jdenoise.neural.staged import StagedDiffusion

# In blocks. Not a power of two, which would make the rows of a feature matrix collide in the cache.
# Smaller tiles lose more to Python's overhead than they gain.
TILE = (68, 68)
# In cells, for the non-local stage. A multiple of its squares.
PATCH_TILE = 16


def run_in_cache_tiles(model: "StagedDiffusion", picture: np.ndarray) -> np.ndarray:
    """The same result as `model`, for a float32 picture `(channels, height, width)`."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with ThreadPoolExecutor(cores) as pool:
        local, non_local = (functools.partial(run, pool) for run in (_local_stage, _non_local_stage))
        for state, _ in jax.device_get(model).evolve(picture, local, non_local):
            result = state
    return result()


def _local_stage(pool: Executor, stage: Stage, u: np.ndarray, memory: np.ndarray | None) -> Flow:
    width = len(stage.bias)
    flow = Flow(np.empty_like(u), np.empty((width, *u.shape[1:]), u.dtype), None)
    if memory is None:  # zeros, so that the first stage needs no compilation of its own
        stage = stage._replace(recurrent_weights=np.zeros((width, width), u.dtype))  # type: ignore[arg-type]
        memory = np.broadcast_to(np.float32(0), flow.memory.shape)
    stage = jax.device_put(stage)

    def fill(tile: Tile) -> None:
        windows = [whole[:, *tile.window] for whole in (u, memory)]
        extent = np.array(windows[0].shape[1:], np.int32)
        results = _diffuse_tile(stage, *(_padded(window, TILE) for window in windows), extent)
        for whole, part in zip(flow, results, strict=False):
            whole[:, *tile.target] = np.asarray(part)[:, *tile.keep]

    list(pool.map(fill, tiles(u.shape[1:], TILE, REACH_IN_BLOCKS)))
    return flow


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
    divergence = np.zeros((frames.shape[1], CELL * (rows + 1), CELL * (columns + 1)), frames.dtype)
    for (row, column), part in zip(starts, pool.map(flow, starts), strict=True):
        divergence[:, CELL * row :, CELL * column :][:, : part.shape[1], : part.shape[2]] += part
    return divergence, remembered


def _padded(window: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """A zero-padded copy, aligned to 64 bytes so that XLA takes it without copying it again."""
    size = window[..., 0, 0].size * shape[0] * shape[1]
    spare = np.empty(size + 16, np.float32)
    tile = spare[-spare.ctypes.data % 64 // 4 :][:size].reshape(*window.shape[:-2], *shape)
    if window.shape != tile.shape:
        tile[...] = 0
    tile[..., : window.shape[-2], : window.shape[-1]] = window
    return tile


@jax.jit
def _diffuse_tile(stage: Stage, u: Any, memory: Any, extent: Any) -> tuple[Any, ...]:
    return diffuse(stage, u, memory, (extent[0], extent[1]))[:2]


_diffuse_patch_tile = jax.jit(diffuse_between_patches, static_argnames="matches")
