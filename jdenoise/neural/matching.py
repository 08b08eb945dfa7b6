"""Block matching at single-pixel offsets, as in BM3D (Dabov et al., https://doi.org/10.1109/TIP.2007.901238).

Patches are 8x8, and are named by their top left corner in a *frame*: the image, padded to whole squares of
32x32 pixels, with `BEFORE` more pixels above and to the left. One patch is centred on each 4x4 cell of the
image. The 64 patches of a square share one window of candidates, so that all their distances come from
matrix products.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jdenoise.pde.grid import add_up

PATCH, CELL, SQUARE = 8, 4, 32
OVERHANG = (PATCH - CELL) // 2  # of a patch over its cell
BEFORE = 20
_CELLS = SQUARE // CELL
_CANDIDATES = 64  # along the side of a square's window
_AFTER = _CANDIDATES + PATCH - 1 - SQUARE - BEFORE
# Nearer patches share most of their noise, and the local filters see them anyway.
_LEAST_OFFSET = 3
_TAPS = PATCH // 2
PRODUCTS_A_PATCH = (_CANDIDATES * _TAPS) ** 2
_NEAR_TIE = 0.02  # as a share of the distance
_LEAST_DISTANCE = 0.1  # far below what noise leaves between estimates of one patch
_FAR = 1e30


def framed(image: Array) -> Array:
    """The frame of an image `(channels, height, width)`."""
    return jnp.pad(image, [(0, 0), *((BEFORE, _AFTER + -side % SQUARE) for side in image.shape[1:])])


def origins(shape: Sequence[int]) -> np.ndarray:
    """Where each square's window starts in the frame: `(squares, 2)`."""
    return SQUARE * np.indices([math.ceil(side / SQUARE) for side in shape], np.int32).reshape(2, -1).T


def own_corners(rows: int = _CELLS, columns: int = _CELLS) -> np.ndarray:
    """The corners `(2, rows * columns)` of the patches on the image's first cells."""
    return BEFORE - OVERHANG + CELL * np.indices((rows, columns), np.int32).reshape(2, -1)


def to_squares(cells: Array) -> Array:
    """From `(rows, columns)` to `(squares, 64)`."""
    cells = jnp.pad(cells, [(0, -side % _CELLS) for side in cells.shape])
    return cells.reshape(len(cells) // _CELLS, _CELLS, -1, _CELLS).swapaxes(1, 2).reshape(-1, _CELLS**2)


def from_squares(squares: Array, grid: Sequence[int]) -> Array:
    """From `(squares, 64, features)` to `(features, *grid)`."""
    down, across = (math.ceil(side / _CELLS) for side in grid)
    split = squares.reshape(down, across, _CELLS, _CELLS, -1).swapaxes(1, 2)
    cells = split.reshape(down * _CELLS, across * _CELLS, -1)[: grid[0], : grid[1]]
    return lax.collapse(cells, 0, 2).T.reshape(-1, *grid)


def is_inside(corners: Array | np.ndarray, extent: Array | np.ndarray) -> Array:
    """Whether patches at corners `(2, ...)` lie wholly within an image of this height and width."""
    rows, columns = ((corners[k] >= BEFORE) & (corners[k] + PATCH <= BEFORE + extent[k]) for k in (0, 1))
    return jnp.logical_and(rows, columns)


def patches_at(frame: Array, corners: Array) -> Array:
    """The patches `(..., channels, 64)` of a frame `(channels, height, width)`, at corners `(..., 2)`."""
    axes = lax.GatherDimensionNumbers((1, 2, 3), (), (1, 2))
    patches = lax.gather(frame, corners.reshape(-1, 2), axes, (len(frame), PATCH, PATCH), mode="clip")
    return patches.reshape(*corners.shape[:-1], len(frame), PATCH**2)


def descriptors(frame: Array, extent: Array | np.ndarray, count: int) -> Array:
    """For the patch at each corner of a grey frame, its 16 sums of 2x2 pixels, less the first.

    These describe it nearly as well as its pixels, in a quarter of the numbers. The first place holds their
    energy about their mean instead, which is huge for a patch outside `extent`.
    """
    # The candidates come in batches of `count` rows. The last batch is filled up with rows that are barred.
    frame = jnp.pad(lax.stop_gradient(frame).astype(jnp.float32), ((0, -_CANDIDATES % count), (0, 0)))
    sums = frame[:-1, :-1] + frame[:-1, 1:] + frame[1:, :-1] + frame[1:, 1:]
    height, width = (side - PATCH + 1 for side in frame.shape)
    first = sums[:height, :width]
    steps = [
        sums[i:, j:][:height, :width] - first for i, j in 2 * np.indices((_TAPS, _TAPS)).reshape(2, -1).T
    ]
    energies = add_up(step**2 for step in steps) - add_up(steps) ** 2 / len(steps)
    inside = is_inside(jnp.indices((height, width), jnp.int32), extent)
    steps[0] = jnp.where(inside, energies, _FAR)
    return jnp.concatenate([jnp.stack(steps[k : k + _TAPS], -1) for k in range(0, len(steps), _TAPS)], -1)


def similar_patches(descriptors: Array, origin: Array, count: int) -> tuple[Array, Array]:
    """For a square's 64 patches, `count` that resemble each: corners `(count, 64, 2)`, and their confidence.

    Candidate `k` belongs to group `k % count`, and the best of each group is taken, which finds most of the
    nearest without sorting. A prime `count` spreads those along a straight edge over all groups.

    Sureness falls from 1 to 0 as the best comes to a tie with the next. Weighted by it, a result does not
    jump when rounding tips the tie. It is 0 too for a group with no candidate inside the image.
    """
    best, least, next_least = _best_of_each_group(descriptors, origin, count)
    lead = jnp.minimum((next_least - least) / (_NEAR_TIE * (least + _LEAST_DISTANCE)), 1)
    lead = jnp.where(least < _FAR / 2, lead, 0)
    return origin[None, None] + jnp.stack(jnp.divmod(best, _CANDIDATES), -1), lead**2 * (3 - 2 * lead)


def _best_of_each_group(descriptors: Array, origin: Array, count: int) -> tuple[Array, Array, Array]:
    """For each group and patch: the best candidate, its squared distance, and the next best one."""

    def window(top: Any, left: int, rows: int, columns: int) -> Array:
        start = (origin[0] + top, origin[1] + left, np.int32(0))
        return lax.dynamic_slice(descriptors, start, (rows, columns, _TAPS**2), allow_negative_indices=False)

    own = window(BEFORE - OVERHANG, BEFORE - OVERHANG, SQUARE, SQUARE)[::CELL, ::CELL]
    own = lax.collapse(own, 0, 2).T.at[0].set(0)
    own -= own.mean(0, keepdims=True)
    queries, energies = (-2 * own).at[0].set(1), jnp.tile((own**2).sum(0), count)

    tops = np.arange(0, _CANDIDATES, count, dtype=np.int32)
    corners = np.indices((len(tops) * count, _CANDIDATES, 1))[:2]
    too_near = np.abs(corners - own_corners()[:, None, None]).max(0) < _LEAST_OFFSET
    barred = (too_near | (corners[0] >= _CANDIDATES)).reshape(len(tops), _CANDIDATES, -1)
    # Positive floats sort as their bits do. A candidate's place rides in the last ones, as `argmin` is slow.
    mask, (nearest, farthest) = _CANDIDATES - 1, np.array([1e-6, _FAR], np.float32).view(np.int32)

    def compare(two_least: Array, batch: Any) -> tuple[Array, Array]:
        top, barred = batch
        candidates = lax.collapse(window(top, 0, count, _CANDIDATES), 0, 2)
        products = jnp.matmul(candidates, queries, precision=lax.Precision.HIGHEST).reshape(barred.shape)
        bits = lax.bitcast_convert_type(products + energies[None], jnp.int32)
        least, next_least = two_least
        for place, row in enumerate(jnp.unstack(jnp.maximum(bits, jnp.where(barred, farthest, nearest)))):
            tagged = row & ~mask | place
            next_least = jnp.minimum(next_least, jnp.maximum(least, tagged))
            least = jnp.minimum(least, tagged)
        return jnp.stack([least, next_least]), two_least[0]

    start = jnp.full_like(energies, np.iinfo(np.int32).max, jnp.int32, shape=(2, len(energies)))
    final, earlier = lax.scan(compare, start, (tops, barred))
    best_batch = add_up((least > final[0]).astype(jnp.int32) for least in earlier) - 1
    place = (best_batch * _CANDIDATES + (final[0] & mask)).reshape(count, -1)
    distances = lax.bitcast_convert_type(jnp.minimum(final, farthest), jnp.float32).reshape(2, count, -1)
    return place * count + np.arange(count, dtype=np.int32)[:, None], distances[0], distances[1]
