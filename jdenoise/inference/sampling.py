"""A bounded, evenly spread sample of a picture, so that measuring it costs the same at any size.

It only picks pixels, of a NumPy, Dask or JAX array. `noise.sample` reads them.
"""

import dataclasses
import functools
import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from jdenoise.core.backends import namespace
from jdenoise.core.checks import surely
from jdenoise.imaging.pictures import Picture
from jdenoise.imaging.smoothing import mirror_places
from jdenoise.inference.programs import run_on_host_numbers
from jdenoise.inference.windows import round_size
from jdenoise.noise.sample import Pixels, Places, Scene, scene_of
from jdenoise.noise.spectrum import BLOCK

_MOST_PIXELS, _MOST_VALUES, _PIECE = 2**19, 2**21, 96
# A sample of grey or RGB is padded to one of these numbers of pixels, and any other to a power of two, so
# that few programs serve.
_LENGTHS = (2**14, 2**16, 2**18, _MOST_PIXELS)
# Of a stack: the values in all, the most pixels of a frame, and the side of a piece.
_STACK_VALUES, _FRAME_PIXELS, _STACK_PIECE = 2**23, 2**17, 48
# A long stack is sampled in runs of so many frames, and in no more frames than these.
_RUN, MOST_FRAMES = 32, 2048
# How many places are tried for each piece, in a picture that is mostly empty.
_TRIES = 8
# Offsets of rows are sought in so many strips, of so many neighbouring rows and evenly spread columns.
_STRIPS, _STRIP_SIDE = 4, 64
_TRIPLES = 8192


@dataclasses.dataclass(frozen=True)
class Sample:
    pieces: Any  # (pieces, height, width, channels), floats, NaN where a pixel is missing
    corners: np.ndarray  # the row and column of each piece in its plane
    shape: tuple[int, ...]  # of a plane

    def with_pieces(self, pieces: Any) -> "Sample":
        return Sample(pieces, self.corners, self.shape)

    def of_channels(self, channels: slice) -> "Sample":
        every = range(self.pieces.shape[-1])
        return self if every[channels] == every else self.with_pieces(self.pieces[..., channels])

    @functools.cached_property
    def pixels(self) -> Pixels:
        *_, height, width, channels = self.pieces.shape
        values = self.pieces.reshape(-1, channels)
        shape = np.array([len(values) // (height * width), height, width], np.int32)
        lengths = _LENGTHS if channels in (1, 3) else ()
        length = next((n for n in lengths if n >= len(values)), round_size(len(values), 1))
        if length > len(values):
            values = namespace(values).pad(
                values, [(0, length - len(values)), (0, 0)], constant_values=np.nan
            )
        return Pixels(values, shape)

    @functools.cached_property
    def scene(self) -> Scene:
        return run_on_host_numbers(scene_of, self.pixels)

    def places(self, blocks: int) -> Places:
        """It needs pieces of at least a block's size."""
        count, height, width, _ = self.pieces.shape
        z, y, x = _symmetric_points(blocks, count, height - BLOCK, width - BLOCK)
        centres = (self.corners[z] + np.stack([y, x], 1) + BLOCK / 2) / self.shape
        corners = ((z * height + y) * width + x).astype(np.int32)
        return Places(corners, centres.astype(np.float32), np.stack([self._strips(1, 2), self._strips(2, 1)]))

    def triples(self) -> np.ndarray:
        """`(3, triples)` places in the flattened values: neighbours along the longest side."""
        axis, box = int(np.argmax(self.pieces.shape[:3])), list(self.pieces.shape[:3])
        box[axis] -= 2
        starts = *spread_points(_TRIPLES, box).T, np.arange(_TRIPLES) % self.pieces.shape[-1]
        return self._flat(starts, [np.arange(3)], [axis]).clip(0, self.pieces.size - 1)

    def _strips(self, across: int, along: int) -> np.ndarray:
        count, lines, pixels = (self.pieces.shape[axis] for axis in (0, across, along))
        z, first, _ = spread_points(_STRIPS, (count, max(lines - _STRIP_SIDE, 0) + 1, 1)).T
        starts = [z, 0, 0, np.arange(_STRIPS) % self.pieces.shape[-1]]
        starts[across] = first
        steps = mirror_places(lines, 0, _STRIP_SIDE)[:, None], np.arange(_STRIP_SIDE) * pixels // _STRIP_SIDE
        return self._flat(starts, steps, [across, along])

    def _flat(self, starts: Sequence[Any], steps: Sequence[np.ndarray], axes: list[int]) -> np.ndarray:
        """The places at `steps` along some `axes` from each of the `starts`, which are the last axis."""
        strides = np.cumprod([1, *self.pieces.shape[:0:-1]])[::-1]
        first = sum(start * stride for start, stride in zip(starts, strides, strict=True))
        onward = np.asarray(sum(step * strides[axis] for step, axis in zip(steps, axes, strict=True)))
        return (onward[..., None] + first).astype(np.int32)


class Sampler:
    """Takes samples of a picture's channels. That of all of them is taken only once."""

    def __init__(self, picture: Picture) -> None:
        self.picture = picture

    def __call__(self, channels: slice = slice(None)) -> Sample:
        every = range(self.picture.colours.shape[-1])
        return self._whole if every[channels] == every else take_sample(self.picture, channels)

    @property
    def has_colour_noise(self) -> Any:
        """Whether the channels are RGB with noise of their own, and so are best denoised together."""
        return self.picture.is_rgb and self._whole.scene.has_colour_noise

    @functools.cached_property
    def _whole(self) -> Sample:
        return take_sample(self.picture)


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
        if not (pieces and _is_constant(piece)):
            pieces.append(piece)
            corners.append((place[1].start, place[2].start))
        if len(pieces) == wanted:
            break
    return Sample(namespace(piece).concatenate(pieces), np.array(corners), (height, width))


def sampled_frames(stack: Picture) -> np.ndarray:
    """All frames, or runs from end to end. A long stack gives up frames, so as not to give up its scene."""
    frames, *shape, channels = stack.colours.shape
    affordable = _STACK_VALUES // (channels * min(math.prod(shape), _FRAME_PIXELS // 2))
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
    xp = namespace(stack.colours, stack.valid)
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
    xp = namespace(picture.colours, picture.valid)
    values = xp.asarray(picture.colours)
    values = values.astype(np.float32 if np.can_cast(values.dtype, np.float32) else float)
    is_known = (
        xp.isfinite(values) if picture.valid is None else xp.isfinite(values) & xp.asarray(picture.valid)
    )
    return xp.where(is_known, values, np.nan)


def _is_constant(piece: Any) -> bool:
    xp = namespace(piece)
    return surely(
        xp.where(piece == piece, piece, np.inf).min() >= xp.where(piece == piece, piece, -np.inf).max()
    )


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
