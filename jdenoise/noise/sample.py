"""A bounded, evenly spread sample of a picture, so that measuring it costs the same at any size.

This is the estimator's edge: it only picks pixels and changes their units, in NumPy or inside a trace.
"""

import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jdenoise.core.checks import is_traced
from jdenoise.core.module import Module, static
from jdenoise.imaging.pictures import Picture, lacks_colour_noise
from jdenoise.imaging.smoothing import mirror_places
from jdenoise.noise.spectrum import BLOCK

_MOST_PIXELS, _MOST_VALUES, _PIECE = 2**19, 2**21, 96
# Of a stack: the values in all, the most pixels of a frame, and the side of a piece.
_STACK_VALUES, _FRAME_PIXELS, _STACK_PIECE = 2**23, 2**17, 48
# A long stack is sampled in runs of so many frames, and in no more frames than these.
_RUN, MOST_FRAMES = 32, 2048
# How many places are tried for each piece, in a picture that is mostly empty.
_TRIES = 8
# How many times the range of a scene a value must lie outside it, to be no part of it.
FAR = 100
# Offsets of rows are sought in so many strips, of so many neighbouring rows and evenly spread columns.
_STRIPS, _STRIP_SIDE = 4, 64
_TRIPLES = 8192


class Expected(Module):
    """The defects that a user has named. They are static, so that the search for others is never compiled."""

    kinds: tuple[str, ...] = static(())


class Excerpt(NamedTuple):
    """What the estimator reads. It has one shape for all pictures, so that one program serves.

    Values are float32, with the scene from 0 to 1. They are NaN where missing, and at most `FAR` in size.
    """

    blocks: Any  # (16, 16, channels, blocks)
    place: Any  # (blocks, 2): each centre's row and column, from 0 to 1
    strips: Any  # (2, lines, pixels, strips): of rows, and of columns
    area: Any  # of the sample, in pixels
    expected: Expected
    is_colour: Any  # False for one channel, also where that is given three times


class Sample(NamedTuple):
    pieces: Any  # (pieces, height, width, channels), floats, NaN where a pixel is missing
    corners: np.ndarray  # the row and column of each piece in its plane
    shape: tuple[int, ...]  # of a plane

    def of_channels(self, channels: slice) -> "Sample":
        return self._replace(pieces=self.pieces[..., channels])

    def scene_range(self) -> tuple[Any, Any]:
        """Where the scene's values begin, and their span, which is positive.

        It goes by the middle one of three diagonal neighbours, where all three differ. Neither lone pixels,
        nor lines, nor constant regions can widen that, so an unmarked code for no data lies far outside.
        """
        xp = self.pieces.__array_namespace__()
        pixels, step = self.pieces.reshape(-1, self.pieces.shape[-1]), self.pieces.shape[-2] + 1
        places = np.arange(0, len(pixels), (self.pieces.size >> 12) | 1) + step * np.arange(3)[:, None]
        least, middle, most = xp.sort(pixels[places.clip(max=len(pixels) - 1)].reshape(3, -1), axis=0)
        is_scene = (least < middle) & (middle < most)
        ordered, last = xp.sort(xp.where(is_scene, middle, np.inf)), is_scene.sum() - 1
        ends = ordered[last // 500], ordered[last - last // 500]
        low, high = xp.where(ends[0] < ends[1], xp.stack(ends), xp.stack(extremes(self.pieces)))
        return xp.where(low <= high, low, 0), xp.where(low < high, high - low, 1)

    def in_units(self, origin: Any, unit: Any) -> "Sample":
        with np.errstate(over="ignore"):
            return self._replace(pieces=((self.pieces - origin) / unit).clip(-FAR, FAR).astype(np.float32))

    def excerpt(self, blocks: int, expected: Expected, is_colour: Any = True) -> Excerpt:
        """It needs pieces of at least a block's size."""
        count, height, width, channels = self.pieces.shape
        z, y, x = _symmetric_points(blocks, count, height - BLOCK, width - BLOCK)
        pixels = self._at((z, y, x, 0), np.indices((BLOCK, BLOCK, channels)), [1, 2, 3])
        place = (self.corners[z] + np.stack([y, x], 1) + BLOCK / 2) / self.shape
        strips = self.pieces.__array_namespace__().stack([self._strips(1, 2), self._strips(2, 1)])
        area, is_colour = np.float32(count * height * width), is_colour & np.bool(channels == 3)
        return Excerpt(pixels, place.astype(np.float32), strips, area, expected, is_colour)

    def triples(self) -> Any:
        """`(3, triples)`: neighbours along the longest side, where that has three."""
        axis, box = int(np.argmax(self.pieces.shape[:3])), list(self.pieces.shape[:3])
        box[axis] -= 2
        starts = *spread_points(_TRIPLES, box).T, np.arange(_TRIPLES) % self.pieces.shape[-1]
        return self._at(starts, [np.arange(3)], [axis])

    def _strips(self, across: int, along: int) -> Any:
        count, lines, pixels = (self.pieces.shape[axis] for axis in (0, across, along))
        z, first, _ = spread_points(_STRIPS, (count, max(lines - _STRIP_SIDE, 0) + 1, 1)).T
        starts = [z, 0, 0, np.arange(_STRIPS) % self.pieces.shape[-1]]
        starts[across] = first
        steps = mirror_places(lines, 0, _STRIP_SIDE)[:, None], np.arange(_STRIP_SIDE) * pixels // _STRIP_SIDE
        return self._at(starts, steps, [across, along])

    def _at(self, starts: Any, steps: Any, axes: list[int]) -> Any:
        """The values at `steps` along some `axes` from each of the `starts`, which are the last axis."""
        xp, strides = self.pieces.__array_namespace__(), np.cumprod([1, *self.pieces.shape[:0:-1]])[::-1]
        first = sum(start * stride for start, stride in zip(starts, strides, strict=True))
        onward: Any = sum(step * strides[axis] for step, axis in zip(steps, axes, strict=True))
        return self.pieces.ravel().take(xp.asarray(onward[..., None]) + xp.asarray(first), mode="clip")


def extremes(values: Any) -> tuple[Any, Any]:
    """The lowest and the highest, with NaN ignored."""
    xp = values.__array_namespace__()
    return xp.min(values, initial=np.inf, where=values == values), xp.max(
        values, initial=-np.inf, where=values == values
    )


def take_sample(picture: Picture, channels: slice = slice(None)) -> Sample:
    """Pieces of a picture's planes. It is only sliced, and so may be lazy or traced."""
    index = (Ellipsis, channels) if picture.colours.ndim == 4 else (None, Ellipsis, channels)
    planes = picture.mapped(lambda values: values[index])
    count, height, width, depth = planes.colours.shape
    most = min(_MOST_PIXELS, _MOST_VALUES // depth)
    if count * height * width <= most:
        return Sample(_known(planes), np.zeros((count, 2), int), (height, width))
    wanted, places = _places((count, height, width), _PIECE, most, _TRIES)
    pieces: list[Any] = []
    corners = []
    for place in places:
        piece = _known(planes.mapped(operator.itemgetter(place)))
        if is_traced(piece) or not pieces or np.fmin.reduce(piece, None) < np.fmax.reduce(piece, None):
            pieces.append(piece)
            corners.append((place[1].start, place[2].start))
        if len(pieces) == wanted:
            break
    return Sample(piece.__array_namespace__().concatenate(pieces), np.array(corners), (height, width))


def sampled_frames(stack: Picture) -> np.ndarray:
    """All frames, or runs from end to end. A long stack gives up frames, so as not to give up its scene."""
    frames, *shape, channels = stack.colours.shape
    affordable = _STACK_VALUES // (channels * min(int(np.prod(shape)), _FRAME_PIXELS // 2))
    runs = np.clip(affordable, 2 * _RUN, MOST_FRAMES) // _RUN
    if frames <= runs * _RUN:
        return np.arange(frames)
    return (np.linspace(0, frames - _RUN, runs).astype(int)[:, None] + np.arange(_RUN)).ravel()


def sample_of_stack(stack: Picture, frames: np.ndarray) -> Sample:
    """The same pieces of each of these frames, with a first axis of frames."""
    length, *shape, channels = stack.colours.shape
    chosen = slice(None) if len(frames) == length else frames
    planes, (count, height, width) = (
        stack.mapped(lambda x: x[:, None] if len(shape) == 2 else x),
        (1, *shape)[-3:],
    )
    most = min(_STACK_VALUES // (len(frames) * channels), _FRAME_PIXELS)
    if count * height * width <= most:
        return Sample(_known(planes.mapped(lambda x: x[chosen])), np.zeros((count, 2), int), (height, width))
    _, places = _places((count, height, width), _STACK_PIECE, most, 1)
    # As one array, so that Dask reads each chunk once.
    xp = jnp if is_traced(stack) else np
    pieces = _known(
        planes.mapped(lambda values: xp.concatenate([values[:, *place][chosen] for place in places], 1))
    )
    return Sample(pieces, np.array([(y.start, x.start) for _, y, x in places]), (height, width))


def _places(
    shape: tuple[int, ...], side: int, pixels: int, tries: int
) -> tuple[int, list[tuple[slice, ...]]]:
    """How many pieces of about this `side` make so many pixels, and `tries` places for each."""
    count, height, width = shape
    rows, columns = min(height, max(side, side**2 // width)), min(width, max(side, side**2 // height))
    wanted = max(pixels // (rows * columns), 1)
    corners = spread_points(tries * wanted, (count, height - rows + 1, width - columns + 1)).tolist()
    return wanted, [np.s_[z : z + 1, y : y + rows, x : x + columns] for z, y, x in corners]


def _known(picture: Picture) -> Any:
    """The colours as floats, with NaN where a pixel is missing."""
    traced = is_traced(picture)
    xp: Any = jnp if traced else np
    values = xp.asarray(picture.colours)
    values = values.astype(np.float32 if traced and np.can_cast(values.dtype, np.float32) else float)
    is_known = (
        xp.isfinite(values) if picture.valid is None else xp.isfinite(values) & xp.asarray(picture.valid)
    )
    return xp.where(is_known, values, np.nan)


def has_colour_noise(picture: Picture) -> Any:
    """Whether the channels are RGB with noise of their own, and so are best denoised together."""
    return picture.is_rgb and ~lacks_colour_noise(take_sample(picture).pieces)


def spread_points(count: int, box: Sequence[int]) -> np.ndarray:
    """Integer points that fill a box evenly, however many are taken: multiples of three irrational steps."""
    steps = np.array([0.8191725134, 0.6710436067, 0.5497004779])
    return ((0.5 + np.arange(count)[:, None] * steps) % 1 * box).astype(int)


def _symmetric_points(count: int, planes: int, last_row: int, last_column: int) -> tuple[np.ndarray, ...]:
    """Planes, rows and columns that are the same after a flip or a transposition. 8 divides `count`."""
    z, *shares = spread_points(count // 8, (planes, 2**20, 2**20)).T
    near, far = np.sort(shares, 0) / 2**21
    rows, columns = (np.round(last * np.array([near, far])).astype(int) for last in (last_row, last_column))
    rows = np.concatenate([rows, rows, last_row - rows, last_row - rows])
    columns = np.concatenate([columns[::-1], last_column - columns[::-1]] * 2)
    return np.tile(z, 8), rows.ravel(), columns.ravel()
