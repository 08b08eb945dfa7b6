"""Finding similar patches, at single-pixel offsets.

Patches are 8x8, and are named by their top left corner in a *frame*: an image with `BEFORE` more pixels
above and to the left, and `AFTER` more below and to the right. One patch is centred on each 4x4 cell of the
image. The 64 patches of a square of 32x32 pixels share one window of candidates, so that all their distances
come from one convolution.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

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
    frame = lax.stop_gradient(frame).astype(jnp.float32)
    # Sums of 2x2 pixels describe a patch nearly as well, in a quarter of the numbers.
    sums = frame[:-1, :-1] + frame[:-1, 1:] + frame[1:, :-1] + frame[1:, 1:]

    def search(origin: Array) -> tuple[Array, Array]:
        window = lax.dynamic_slice(sums, origin, (_WINDOW - 1, _WINDOW - 1))
        best, least, next_least = _best_of_each_hand(_distances(window, bounds - origin), count)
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


def _distances(window: Array, bounds: Array) -> Array:
    """Squared distances `(candidates, own patches)` within one square's window of 2x2 sums."""
    window -= window[BEFORE, BEFORE]
    corners = np.indices((_CANDIDATES, _CANDIDATES)).reshape(2, -1).T
    grid = own_corners(SQUARE // CELL, SQUARE // CELL)
    taps = grid[:, None] + 2 * np.indices((_TAPS, _TAPS)).reshape(2, -1).T
    own = window[taps[..., 0], taps[..., 1]]
    own -= own.mean(1, keepdims=True)
    products = lax.conv_general_dilated(
        window[None, :, :, None],
        own.T.reshape(_TAPS, _TAPS, 1, -1),
        window_strides=(1, 1),
        padding="VALID",
        rhs_dilation=(2, 2),
        dimension_numbers=("NHWC", "HWIO", "NHWC"),
        precision=lax.Precision.HIGHEST,
    ).reshape(len(corners), -1)
    energy = jnp.where(is_inside(corners, bounds), _energies(window).ravel(), _FAR)
    too_near = np.abs(corners[:, None] - grid).max(-1) < _LEAST_OFFSET
    return energy[:, None] + (own**2).sum(1) - 2 * products + np.float32(_FAR) * too_near


def _energies(window: Array) -> Array:
    """Each candidate's sum of squares about its mean."""
    first, *others = (
        window[2 * i :, 2 * j :][:_CANDIDATES, :_CANDIDATES] for i, j in np.ndindex(_TAPS, _TAPS)
    )
    steps = [tap - first for tap in others]  # so that brightness costs no digits
    return sum(step**2 for step in steps) - sum(steps, 0 * first) ** 2 / _TAPS**2


def _best_of_each_hand(distances: Array, count: int) -> tuple[Array, Array, Array]:
    """Among the rows `k`, `k + count`, ... of each column: the best row, its distance, and the next."""
    turns = np.arange(len(distances), dtype=np.int32)[:, None] // count
    mask = (1 << int(turns.max()).bit_length()) - 1

    def bits(numbers: Array) -> Array:
        return lax.bitcast_convert_type(numbers, jnp.int32)

    # The turn rides in the distance's last bits, since `min` is many times faster than `argmin`.
    tagged = lax.bitcast_convert_type(bits(jnp.maximum(distances, 1e-6)) & ~mask | turns, jnp.float32)
    hands = tagged[: len(tagged) // count * count].reshape(-1, count, tagged.shape[1])
    least = hands.min(0)
    best = (bits(least) & mask) * count + np.arange(count, dtype=np.int32)[:, None]
    return best, least, jnp.where(hands > least, hands, _FAR).min(0)
