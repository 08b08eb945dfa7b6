"""Finding similar patches, at single-pixel offsets.

Patches are 8x8, and are named by their top left corner in a *frame*: an image with `BEFORE` more pixels
above and to the left, and `AFTER` more below and to the right. One patch is centred on each 4x4 cell of the
image. The 64 patches of a square of 32x32 pixels share one window of candidates, so that all their distances
come from matrix products.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jdenoise.pde.grid import add_up

PATCH, CELL, SQUARE = 8, 4, 32
_CANDIDATES = 64  # along the side of a square's window
_WINDOW = _CANDIDATES + PATCH - 1
BEFORE = 20
AFTER = _WINDOW - SQUARE - BEFORE
OVERHANG = (PATCH - CELL) // 2  # of a patch over its cell
REACH = SQUARE + BEFORE + OVERHANG
# Nearer patches share most of their noise, and the local filters see them anyway.
_LEAST_OFFSET = 3
_TAPS = PATCH // 2
PRODUCTS_A_PATCH = (_CANDIDATES * _TAPS) ** 2
_NEAR_TIE = 0.02  # as a share of the distance
_LEAST_DISTANCE = 0.1  # far below what noise leaves between estimates of one patch
_FAR = 1e30
# How many candidates of each hand are compared at a time. Their distances then stay in the cache.
_ROUND = 31


def own_corners(rows: int, columns: int) -> np.ndarray:
    """The corners `(rows * columns, 2)` of the patches on the image's first cells."""
    return BEFORE - OVERHANG + CELL * np.indices((rows, columns)).reshape(2, -1).T


def is_inside(corners: Array | np.ndarray, bounds: Array) -> Array:
    """Whether patches lie wholly between `bounds`: the picture's first pixel, and one past its last."""
    return ((bounds[0] <= corners) & (bounds[1] - PATCH >= corners)).all(-1)


def similar_patches(frame: Array, bounds: Array, count: int) -> tuple[Array, Array]:
    """Patches that resemble each cell's own, but for their brightness: corners and how sure each one is.

    `frame` is `(height, width)`, around whole squares, and the results are `(count, rows, columns, 2)` and
    `(count, rows, columns)`. The candidates are dealt into `count` hands and the best of each is taken,
    which finds most of the nearest without sorting. A prime `count` spreads those along a straight edge over
    all hands.

    Sureness falls from 1 to 0 as the best comes to a tie with the next. Weighted by it, a result does not
    jump when rounding tips the tie. It is 0 too for a hand with no candidate inside `bounds`.
    """
    down, across = ((side - BEFORE - AFTER) // SQUARE for side in frame.shape)
    # The last round is filled up from further rows, which are barred.
    spare_rows = math.ceil(math.prod(_deal(count)) / _CANDIDATES) - _CANDIDATES
    shapes = _shapes(jnp.pad(lax.stop_gradient(frame).astype(jnp.float32), ((0, spare_rows), (0, 0))))
    inside = is_inside(jnp.stack(jnp.indices(shapes.shape[1:]), -1), bounds)
    # With these rows, a product with a query is the squared distance. What is outside is far from all.
    energies = jnp.where(inside, add_up(shape**2 for shape in shapes), _FAR)
    candidates = jnp.concatenate([shapes, jnp.stack([energies, jnp.ones_like(energies)])])
    candidates = jnp.moveaxis(candidates, 0, -1)

    def search(origin: Array) -> tuple[Array, Array]:
        window = lax.dynamic_slice(
            candidates, (*origin, np.int32(0)), (_CANDIDATES + spare_rows, _CANDIDATES, _TAPS**2 + 2)
        )
        places = np.s_[BEFORE - OVERHANG : BEFORE - OVERHANG + SQUARE : CELL]
        own = lax.collapse(window[places, places, :-2], 0, 2).T
        queries = jnp.concatenate([-2 * own, jnp.ones_like(own[:1]), (own**2).sum(0, keepdims=True)])
        best, least, next_least = _best_of_each_hand(lax.collapse(window, 0, 2), queries, count)
        lead = jnp.minimum((next_least - least) / (_NEAR_TIE * (least + _LEAST_DISTANCE)), 1)
        lead = jnp.where(least < _FAR / 2, lead, 0)
        return origin + jnp.stack(jnp.divmod(best, _CANDIDATES), -1), lead**2 * (3 - 2 * lead)

    def on_grid(by_square: Array) -> Array:
        side, rest = SQUARE // CELL, by_square.shape[3:]
        split = by_square.reshape(down, across, count, side, side, -1).transpose(2, 0, 3, 1, 4, 5)
        return split.reshape(count, down * side, across * side, *rest)

    corners, sureness = lax.map(search, SQUARE * np.indices((down, across), np.int32).reshape(2, -1).T)
    return on_grid(corners), on_grid(sureness)


def patches_at(frame: Array, corners: Array | np.ndarray) -> Array:
    """The patches `(..., channels, 64)` of a frame `(channels, height, width)`, at corners `(..., 2)`."""
    axes = lax.GatherDimensionNumbers((1, 2, 3), (), (1, 2))
    patches = lax.gather(frame, corners.reshape(-1, 2), axes, (len(frame), PATCH, PATCH), mode="clip")
    return patches.reshape(*corners.shape[:-1], len(frame), PATCH**2)


def _shapes(frame: Array) -> Array:
    """For the patch at each corner, its sums of 2x2 pixels about their mean: `(16, height, width)`.

    They describe it nearly as well as its pixels, in a quarter of the numbers.
    """
    sums = frame[:-1, :-1] + frame[:-1, 1:] + frame[1:, :-1] + frame[1:, 1:]
    height, width = (side - PATCH + 1 for side in frame.shape)
    taps = [sums[2 * i :, 2 * j :][:height, :width] for i, j in np.ndindex(_TAPS, _TAPS)]
    steps = jnp.stack(taps) - taps[0]  # so that brightness costs no digits
    return steps - add_up(steps) / len(taps)


def _deal(count: int) -> tuple[int, int, int]:
    """Rounds, turns in a round and hands, which together hold all of a window's candidates."""
    rounds = math.ceil(_CANDIDATES**2 / (_ROUND * count))
    return rounds, math.ceil(_CANDIDATES**2 / (rounds * count)), count


def _best_of_each_hand(candidates: Array, queries: Array, count: int) -> tuple[Array, Array, Array]:
    """For each query and the candidates `k`, `k + count`, ...: the best one, its distance, and the next."""
    rounds, per_round, _ = _deal(count)
    dealt = np.arange(rounds * per_round * count)
    corners = np.stack(np.divmod(dealt, _CANDIDATES), -1)
    too_near = np.abs(corners[:, None] - own_corners(SQUARE // CELL, SQUARE // CELL)).max(-1) < _LEAST_OFFSET
    barred = too_near | (dealt >= _CANDIDATES**2)[:, None]
    # Positive floats sort as their bits do. A candidate's turn rides in the last ones, as `argmin` is slow.
    mask = (1 << (per_round - 1).bit_length()) - 1
    nearest, farthest = np.array([1e-6, _FAR], np.float32).view(np.int32)

    def play(standing: Array, round_: Any) -> tuple[Array, Array]:
        first, barred = round_
        some = lax.dynamic_slice_in_dim(candidates, first, per_round * count)
        distances = jnp.matmul(some, queries, precision=lax.Precision.HIGHEST).reshape(barred.shape)
        bits = jnp.maximum(
            lax.bitcast_convert_type(distances, jnp.int32), jnp.where(barred, farthest, nearest)
        )
        least, next_least = standing
        for turn, row in enumerate(jnp.unstack(bits)):
            tagged = row & ~mask | turn
            least, next_least = (
                jnp.minimum(least, tagged),
                jnp.minimum(next_least, jnp.maximum(least, tagged)),
            )
        return jnp.stack([least, next_least]), standing[0]

    firsts = dealt[:: per_round * count].astype(np.int32)
    start = jnp.full_like(queries, np.iinfo(np.int32).max, jnp.int32, shape=(2, count * queries.shape[1]))
    final, earlier = lax.scan(play, start, (firsts, barred.reshape(rounds, per_round, -1)))
    winning_round = add_up((leader > final[0]).astype(jnp.int32) for leader in earlier) - 1
    turn = (winning_round * per_round + (final[0] & mask)).reshape(count, -1)
    least, next_least = lax.bitcast_convert_type(jnp.minimum(final, farthest), jnp.float32).reshape(
        2, count, -1
    )
    return turn * count + np.arange(count, dtype=np.int32)[:, None], least, next_least
