"""The fast path for filter-bank diffusion on a CPU.

Each stage runs over tiles of one fixed shape. Its temporaries then stay in cache, the tiles share the cores,
and every image size uses the same compiled stages. The memory never leaves its tiles.
"""

import itertools
import math
import os
from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jdenoise.core.denoiser import Denoiser
from jdenoise.neural.blocks import MOVES, exchange, framed_patches
from jdenoise.neural.kernels import kernel, on_one_core
from jdenoise.neural.matching import AFTER, BEFORE, CELL
from jdenoise.neural.non_local import diffuse_between_patches
from jdenoise.neural.runner import Runner
from jdenoise.neural.stage import Flow, Stage, diffuse_patches, regridded

if TYPE_CHECKING:
    from jdenoise.neural.staged import StagedDiffusion

Place = tuple[int, int]  # a tile's row and column
Tiles = dict[Place, Array]

# In pixels. Smaller tiles lose more to Python's overhead than they gain.
_TILE = 128
# A memory of up to this many features at the finest level leaves room in the cache for tiles twice as wide.
_NARROW = 32
# So many small pictures share the cost of one call.
_GROUP = 4


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_in_cache_tiles(model: "StagedDiffusion", picture: np.ndarray) -> np.ndarray:
    """The same result as `model`, for a float32 picture `(channels, height, width)`."""
    with ThreadPoolExecutor(usable_cores()) as pool:
        model, shape = jax.device_get(model), picture.shape[1:]
        for state, _ in model.evolve_with(picture, _TileRunner(pool, shape, _tile_side(model, shape))):
            result = state
    return result()


def run_side_by_side(model: Denoiser, pictures: np.ndarray, sigma: float) -> np.ndarray:
    """`model.at_noise` for many small pictures of one shape. A few at a time go to one core."""
    model, results = jax.device_put(model), np.empty(pictures.shape, pictures.dtype)
    group = jax.ShapeDtypeStruct((_GROUP, *pictures.shape[1:]), pictures.dtype)
    program = on_one_core(_each_at_noise).lower(model, group, sigma).compile()  # not in each thread

    def run(start: int) -> None:
        places = np.arange(start, start + _GROUP) % len(pictures)  # the last group is filled up
        denoised = np.asarray(program(model, pictures[places], sigma))
        results[start : start + _GROUP] = denoised[: len(pictures) - start]

    with ThreadPoolExecutor(usable_cores()) as pool:
        list(pool.map(run, range(0, len(pictures), _GROUP)))
    return results


def _each_at_noise(model: Denoiser, pictures: Array, sigma: Array) -> Array:
    return model.each_at_noise(pictures, sigma)


def _tile_side(model: "StagedDiffusion", shape: tuple[int, ...]) -> int:
    is_narrow = len(model.stage(int(np.argmin(model.levels))).bias) <= _NARROW
    side = 2 * _TILE if is_narrow else _TILE
    # Each side needs its own compilation, so smaller ones are for pictures that would leave most unused.
    while side >= _TILE and len(_places(shape, side // 2)) <= 2 * len(_places(shape, side)):
        side //= 2
    return math.lcm(side, model.alignment)


def _places(shape: tuple[int, ...], side: int) -> list[Any]:
    return list(itertools.product(*(range(math.ceil(length / side)) for length in shape)))


class _TileRunner(Runner):
    """Pictures are NumPy arrays, and the memory is `Tiles`, which cover the same pixels at every level."""

    def __init__(self, pool: Executor, shape: tuple[int, ...], side: int) -> None:
        super().__init__()
        self._pool, self._side, self._places = pool, side, _places(shape, side)

    def diffuse(self, stage: Stage, u: np.ndarray, memory: Tiles | None, level: int) -> Flow:
        size, width = self._side >> (level + 1), len(stage.bias)
        if stage.recurrent_weights is None:  # zeros, so that the first stage needs no compilation of its own
            stage = stage._replace(recurrent_weights=np.zeros((width, width), u.dtype))  # type: ignore[arg-type]
        nothing = np.zeros((stage.recurrent_weights.shape[1], size, size), u.dtype)  # type: ignore[union-attr]
        # On a named device, as the tiles are, or each mixture of the two would be compiled anew.
        stage, nothing = jax.device_put((stage, nothing), jax.local_devices()[0])
        framed, tiles, step = _mirrored(u), memory or {}, kernel(_diffuse_tile)

        def run(place: Place, start: np.ndarray) -> tuple[Array, Array]:
            around = [tiles.get((place[0] - i, place[1] - j), nothing) for i, j in ((0, 0), *MOVES)]
            window = _window(framed, start, size + 3, size + 2)
            return step(stage, window, around, np.minimum(u.shape[1:] - start, size).astype(np.int32))

        divergence, news = self._summed(run, size, framed.shape)
        return Flow(_folded(divergence), news, None)

    def regridded(self, memory: Tiles, skipped: Tiles | None, *, levels: int, width: int) -> Tiles:
        step = kernel(regridded, "levels", "width")

        def run(place: Place) -> Array:
            rejoining = skipped and skipped.pop(place)
            return step(memory[place], rejoining, levels=levels, width=width).block_until_ready()

        return dict(zip(self._places, self._pool.map(run, self._places), strict=True))

    def between_patches(
        self, weights: Any, frames: np.ndarray, memory: Tiles, bounds: np.ndarray, matches: int
    ) -> tuple[np.ndarray, Tiles]:
        size, weights = self._side, jax.device_put(weights)
        step = kernel(diffuse_between_patches, "matches")

        def run(place: Place, start: np.ndarray) -> tuple[Array, Array]:
            window = _window(frames, start, *[BEFORE + size + AFTER] * 2)
            return step(weights, window, memory[place], (bounds - start).astype(np.int32), matches=matches)

        return self._summed(run, size, (frames.shape[1], *(bounds[1] - bounds[0] + CELL)))

    def _summed(
        self,
        run: Callable[[Place, np.ndarray], tuple[Array, Array]],
        size: int,
        shape: tuple[int, ...],
    ) -> tuple[np.ndarray, Tiles]:
        """Run each tile for its divergence and its memory. Divergences overhang, and add up to `shape`."""
        starts = size * np.array(self._places)
        results = self._pool.map(lambda *tile: jax.block_until_ready(run(*tile)), self._places, starts)
        whole, memory = np.zeros(shape, np.float32), {}
        for place, (top, left), (part, news) in zip(self._places, starts, results, strict=True):
            target = whole[:, top : top + part.shape[1], left : left + part.shape[2]]
            target += np.asarray(part)[:, : target.shape[1], : target.shape[2]]
            memory[place] = news
        return whole, memory


def _diffuse_tile(stage: Stage, framed: Array, around: list[Array], extent: Array) -> tuple[Array, Array]:
    """`around` is the tile's memory, and then that of the tile from which each of `MOVES` comes.

    `framed` has a spare row, whose results are dropped: `blocks.spare_rows` says why.
    """
    arriving = _arriving(*around)
    rows, columns = jnp.indices(arriving.shape[1:], sparse=True)
    inside = (rows < extent[0]) & (columns < extent[1])
    patches, add_up_patches = jax.vjp(framed_patches, framed)
    flow = diffuse_patches(stage, patches, arriving)
    (divergence,) = add_up_patches(jnp.where(inside, flow.divergence, 0))
    return divergence, jnp.where(inside, flow.memory, 0)[:, :-1]


def _arriving(own: Array, *neighbours: Array) -> Array:
    """`exchange`, with the gaps that it leaves filled from the neighbours' edges."""
    arriving, quarter, last = exchange(own, spare=1), len(own) // len(MOVES), own.shape[1] - 1
    for k, (neighbour, move) in enumerate(zip(neighbours, MOVES, strict=True)):
        source, gap = (last, 0) if sum(move) > 0 else (0, last)
        edge = lax.index_in_dim(neighbour[k * quarter : (k + 1) * quarter], source, 1 if move[0] else 2)
        arriving = lax.dynamic_update_slice(arriving, edge, (k * quarter, *(gap * abs(m) for m in move)))
    return arriving


def _window(whole: np.ndarray, start: np.ndarray, rows: int, columns: int) -> np.ndarray:
    """A copy, with zeros beyond the end."""
    window = np.zeros((*whole.shape[:-2], rows, columns), np.float32)
    known = whole[..., start[0] : start[0] + rows, start[1] : start[1] + columns]
    window[..., : known.shape[-2], : known.shape[-1]] = known
    return window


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
