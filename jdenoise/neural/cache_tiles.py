"""The fast path for filter-bank diffusion on a CPU.

Each stage runs over small tiles of one fixed shape. Its temporaries then stay in cache, the tiles share the
cores, and every image size uses the same compiled stage.
"""

import os
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jdenoise.imaging.tiles import Tile, tiles
from jdenoise.neural.stage import REACH_IN_BLOCKS, Flow, Stage, diffuse

if TYPE_CHECKING:
    from jdenoise.neural.filter_diffusion import FilterDiffusion

# In blocks. Not a power of two, which would make the rows of a feature matrix collide in the cache.
# Smaller tiles lose more to Python's overhead than they gain.
TILE = (132, 132)


def run_in_cache_tiles(model: "FilterDiffusion", picture: np.ndarray) -> np.ndarray:
    """The same result as `model`, for a float32 picture `(channels, height, width)`."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with ThreadPoolExecutor(cores) as pool:

        def diffuse_in_tiles(stage: Stage, u: np.ndarray, memory: np.ndarray | None) -> Flow:
            width = len(stage.response_weights)
            flow = Flow(np.empty_like(u), np.empty((width, *u.shape[1:]), u.dtype), None)
            if (
                stage.recurrent_weights is None
            ):  # zeros, so that the first stage needs no compilation of its own
                stage = stage._replace(recurrent_weights=np.zeros((width, width), u.dtype))  # type: ignore[arg-type]
            stage = jax.device_put(stage)
            list(
                pool.map(
                    lambda tile: _fill(flow, tile, stage, u, memory),
                    tiles(u.shape[1:], TILE, REACH_IN_BLOCKS),
                )
            )
            return flow

        *_, (result, _) = jax.device_get(model).evolve(picture, diffuse_in_tiles)
    return result()


def _fill(flow: Flow, tile: Tile, stage: Stage, u: np.ndarray, memory: np.ndarray | None) -> None:
    window = u[:, *tile.window]
    earlier = np.zeros((len(flow.memory), 0, 0), u.dtype) if memory is None else memory[:, *tile.window]
    results = _diffuse_tile(stage, _as_tile(window), _as_tile(earlier), np.array(window.shape[1:], np.int32))
    for whole, part in zip(flow, results, strict=False):
        whole[:, *tile.target] = np.asarray(part)[:, *tile.keep]


def _as_tile(window: np.ndarray) -> np.ndarray:
    """A zero-padded copy, aligned to 64 bytes so that XLA takes it without copying it again."""
    size = len(window) * TILE[0] * TILE[1]
    spare = np.empty(size + 16, np.float32)
    tile = spare[-spare.ctypes.data % 64 // 4 :][:size].reshape(-1, *TILE)
    if window.shape[1:] != TILE:
        tile[...] = 0
    tile[:, : window.shape[1], : window.shape[2]] = window
    return tile


@jax.jit
def _diffuse_tile(stage: Stage, u: Any, memory: Any, extent: Any) -> tuple[Any, ...]:
    return diffuse(stage, u, memory, (extent[0], extent[1]))[:2]
