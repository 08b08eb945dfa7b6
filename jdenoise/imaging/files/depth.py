"""Whether planes that a file does not explain are slices of one volume, or pictures of different things."""

from typing import Any

import numpy as np

MOST_PAIRS, MOST_SIDE, BLOCK = 12, 512, 4
LEAST_CORRELATION = 0.2  # of the edges in two slices; unrelated pictures stay near 0
MEDIAN_PER_DEVIATION = 0.6745  # of the size of Gaussian noise


def is_volume(planes: Any) -> bool:
    """Judge `(Z, Y, X)` by a bounded sample of it, so that it may be lazy."""
    count, *sides = planes.shape
    if count < 2 or min(sides) < 3 * BLOCK:
        return True
    middle = [slice(max(side - MOST_SIDE, 0) // 2, (side + MOST_SIDE) // 2) for side in sides]
    starts = np.unique(np.linspace(0, count - 2, MOST_PAIRS).round().astype(int))
    pairs = np.nan_to_num(
        [np.asarray(planes[(slice(k, k + 2), *middle)], float) for k in starts], posinf=0, neginf=0
    )
    shared, unshared, noise = np.array(
        [_edge_energies(pair) for pair in pairs / (np.abs(pairs).max() or 1)]
    ).T
    edges = np.maximum(shared + unshared, 0)
    is_unlike = (shared < LEAST_CORRELATION * edges) & (unshared > noise / 2)
    # Weighed by their edges, the empty slices beyond an object count for little.
    return bool(edges[is_unlike].sum() <= edges.sum() / 4)


def _edge_energies(pair: np.ndarray) -> tuple[float, float, float]:
    """That which two planes share, that which each has alone, and that of their noise."""
    # Sums over blocks have as much noise as a pixel, and much more of the picture.
    rows, columns = (side // BLOCK for side in pair.shape[1:])
    blocks = (
        pair[:, : rows * BLOCK, : columns * BLOCK].reshape(2, rows, BLOCK, columns, BLOCK).sum((2, 4)) / BLOCK
    )
    first, second = np.concatenate([np.diff(blocks, axis=axis).reshape(2, -1) for axis in (1, 2)], axis=1)
    finest = np.diff(np.diff(pair[1] - pair[0], axis=0), axis=1) / 2
    noise = (np.median(np.abs(finest[finest != 0])) / MEDIAN_PER_DEVIATION) ** 2 if finest.any() else 0
    return np.mean(first * second), np.mean((first - second) ** 2) / 2 - noise, noise
