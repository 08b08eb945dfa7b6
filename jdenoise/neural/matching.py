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
_FAR = 1e30


def own_corners(rows: int, columns: int) -> np.ndarray:
    """The corners `(rows * columns, 2)` of the patches on the image's first cells."""
    return BEFORE - OVERHANG + CELL * np.indices((rows, columns)).reshape(2, -1).T


def is_inside(corners: Array | np.ndarray, bounds: Array) -> Array:
    """Whether patches lie wholly between `bounds`: the picture's first pixel, and one past its last."""
    return ((bounds[0] <= corners) & (bounds[1] - PATCH >= corners)).all(-1)


def similar_patches(frame: Array, bounds: Array, count: int) -> Array:
    """The corners `(count, cells, 2)` of patches that resemble each cell's own, but for their brightness.

    `frame` is `(height, width)`, around whole squares. The candidates are dealt into `count` hands and the
    best of each is taken, which finds most of the nearest without sorting. A prime `count` spreads those
    along a straight edge over all hands. A hand with no candidate inside `bounds` gives one that is not.
    """
    down, across = ((side - BEFORE - AFTER) // SQUARE for side in frame.shape)
    frame = lax.stop_gradient(frame).astype(jnp.float32)
    # Sums of 2x2 pixels describe a patch nearly as well, in a quarter of the numbers.
    sums = frame[:-1, :-1] + frame[:-1, 1:] + frame[1:, :-1] + frame[1:, 1:]

    def search(origin: Array) -> Array:
        window = lax.dynamic_slice(sums, origin, (_WINDOW - 1, _WINDOW - 1))
        best = _best_of_each_hand(_distances(window, bounds - origin), count)
        return origin + jnp.stack(jnp.divmod(best, _CANDIDATES), -1)

    corners = lax.map(search, SQUARE * np.indices((down, across), np.int32).reshape(2, -1).T)
    side = SQUARE // CELL
    return (
        corners.reshape(down, across, count, side, side, 2).transpose(2, 0, 3, 1, 4, 5).reshape(count, -1, 2)
    )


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
    energy = (_patch_sums(window**2) - _patch_sums(window) ** 2 / _TAPS**2).ravel()
    energy = jnp.where(is_inside(corners, bounds), energy, _FAR)
    too_near = np.abs(corners[:, None] - grid).max(-1) < _LEAST_OFFSET
    return energy[:, None] + (own**2).sum(1) - 2 * products + np.float32(_FAR) * too_near


def _patch_sums(window: Array) -> Array:
    band = sum(np.eye(_CANDIDATES, len(window), 2 * tap, np.float32) for tap in range(_TAPS))
    return jnp.einsum("ij,jk,lk->il", band, window, band, precision=lax.Precision.HIGHEST)


def _best_of_each_hand(distances: Array, count: int) -> Array:
    """For each column and each `k`, which of the rows `k`, `k + count`, ... has the least distance."""
    # The row rides in the distance's last bits, since `min` is many times faster than `argmin`.
    mask = (1 << (len(distances) - 1).bit_length()) - 1
    bits = lax.bitcast_convert_type(jnp.maximum(distances, 1e-6), jnp.int32) & ~mask
    tagged = lax.bitcast_convert_type(bits | lax.broadcasted_iota(jnp.int32, bits.shape, 0), jnp.float32)
    least = tagged[: len(tagged) // count * count].reshape(-1, count, tagged.shape[1]).min(0)
    return lax.bitcast_convert_type(least, jnp.int32) & mask
