"""Cutting an array into overlapping windows of one shape, so that one compilation serves them all."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

Region = tuple[slice, ...]


class Tile(NamedTuple):
    """Read `window`, and write `result[keep]` to `target`."""

    window: Region
    keep: Region
    target: Region


def tiles(
    shape: Sequence[int], window: Sequence[int], margin: ArrayLike, alignment: ArrayLike = 1
) -> list[Tile]:
    """Tiles whose targets cover `shape` once, each at least `margin` from its window's inner edges.

    Windows start at multiples of `alignment` and never cross the array's border: the last one moves back.
    `margin` and `alignment` are one number, or one for each axis.
    """
    axes = [_spans(*map(int, axis)) for axis in np.broadcast(shape, window, margin, alignment)]
    return [Tile(*zip(*spans, strict=True)) for spans in itertools.product(*axes)]


def even_window(side: int, most: int, margin: int, step: int) -> int:
    """The narrowest window, a multiple of `step`, that covers `side` in as few tiles as `most` would."""
    most = max(most, 4 * margin, 2 * margin + 2 * step)
    if side <= most:
        return side
    count = math.ceil((side - 2 * margin) / (most - 2 * margin))
    return round_up(math.ceil((side - 2 * margin) / count) + 2 * margin, step)


def mirrored_window(array: np.ndarray, window: Region) -> np.ndarray:
    """`array[window]`, with the array continued by its mirror image where the window passes its end."""
    beyond = [span.stop > side for span, side in zip(window, array.shape, strict=False)]
    part = array[tuple(slice(None) if over else span for span, over in zip(window, beyond, strict=True))]
    for axis in np.flatnonzero(beyond):
        side, span = array.shape[axis], window[axis]
        index = np.arange(span.start, span.stop) % (2 * side)
        part = part[(slice(None),) * axis + (np.minimum(index, 2 * side - 1 - index),)]
    return part


def round_up(number: int, step: int) -> int:
    return -(-number // step) * step


def _spans(side: int, width: int, margin: int, alignment: int) -> list[tuple[slice, slice, slice]]:
    width += (side - width) % alignment
    if width >= side:
        return [(slice(0, side),) * 3]
    stride = (width - 2 * margin) // alignment * alignment
    starts = [*range(0, side - width, stride), side - width]
    cuts = [0, *(start + width - margin for start in starts[:-1]), side]
    return [
        (slice(start, start + width), slice(low - start, high - start), slice(low, high))
        for start, (low, high) in zip(starts, itertools.pairwise(cuts), strict=True)
    ]
