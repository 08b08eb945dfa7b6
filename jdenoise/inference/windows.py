"""The grid of overlapping windows that an image is worked in.

It depends on the image's shape and the model's footprint alone, so threads, Dask and a device share it.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jdenoise.core.denoiser import Footprint

Region = tuple[slice, ...]

# Filling gaps and whitening noise look this far.
_LEAST_MARGIN = {2: 16, 3: 8}
# By number of axes: the distance between the windows of a large image, in pixels and at least in margins.
_STRIDE = {2: 512, 3: 128}
_STRIDE_IN_MARGINS = {2: 8, 3: 2}
# Up to so many windows along an axis are made equally wide, unless the image has more pixels than this. It
# may then come from a store, whose chunks pile up in memory wherever a cut runs through them.
_FEW, _LARGE = 4, 2**26
# Margins leave a trace of each seam. So many pixels for each keep the traces small over the whole image.
_PIXELS_A_SEAM = 384
# What it costs to start a window and to compile for a new shape, in the pixels that take as long.
_START, _COMPILATION = 64**2, 2000**2
# The time of a lone window, over that of one of two on two cores.
_LONE = 1.3
# Rows of whole vectors run faster.
_VECTOR = 8


class Span(NamedTuple):
    """Along one axis: where a window starts, and the pixels of the image that it gives."""

    start: int
    low: int
    high: int


class Cut(NamedTuple):
    """Read `source`, mirror it up to the grid's `window`, and write the result's `keep` to `target`."""

    source: Region
    keep: Region
    target: Region


class Grid(NamedTuple):
    shape: tuple[int, ...]  # of the image
    window: tuple[int, ...]  # of every window
    spans: tuple[tuple[Span, ...], ...]
    is_forced: bool = False  # whether the image is one window because the model has no footprint

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(map(len, self.spans))

    def at(self, index: Sequence[int]) -> Cut:
        spans = [along[k] for along, k in zip(self.spans, index, strict=False)]
        ends = [
            min(span.start + side, n) for span, side, n in zip(spans, self.window, self.shape, strict=True)
        ]
        return Cut(
            tuple(slice(span.start, end) for span, end in zip(spans, ends, strict=True)),
            tuple(slice(low - start, high - start) for start, low, high in spans),
            tuple(slice(low, high) for _, low, high in spans),
        )

    def cuts(self) -> list[Cut]:
        return [self.at(index) for index in np.ndindex(self.counts)]

    def padded(self, cut: Cut) -> Region:
        """The window's source, with the part beyond the image."""
        return tuple(
            slice(span.start, span.start + side) for span, side in zip(cut.source, self.window, strict=True)
        )


def plan_grid(
    shape: tuple[int, ...], footprint: Footprint | None, tile: int | None = None, *, is_round: bool = False
) -> Grid:
    """The grid that is least work for two cores or more. `tile` bounds a window, if the margins allow.

    If it `is_round`, each side of a window is one of a few sizes.
    """
    if footprint is None:
        return Grid(shape, shape, tuple((Span(0, 0, length),) for length in shape), is_forced=True)
    stated = (footprint.margin, footprint.alignment, tile or footprint.window or 0)
    # A small tile has many seams. With twice the margin, they add up to nothing.
    axes = [
        _Axis.of(length, 2 * margin if tile else margin, alignment, largest, shape)
        for length, margin, alignment, largest in np.array(list(np.broadcast(shape, *stated))).tolist()
    ]

    def grid(window: tuple[int, ...], *, is_shared: bool = False) -> tuple[float, Grid]:
        spans = tuple(map(_Axis.spans, axes, window))
        count = math.prod(map(len, spans))
        work = (_LONE if count == 1 else count + count % 2) * (math.prod(window) + _START)
        return work + (0 if is_shared else _COMPILATION), Grid(shape, window, spans)

    sides = ([axis.fitted_side(more) for more in ([0] if tile else [0, 1])] for axis in axes)
    if is_round and not tile:
        sides = ([round_size(side, 8) for side in own] for own in list(sides))
    grids = list(map(grid, itertools.product(*sides)))
    if footprint.padding is not None and len(shape) == 2 and not tile:
        shared = (
            side for side in axes[0].shared_sides() if all(a.suits(side, footprint.padding) for a in axes)
        )
        grids += [grid((side, side), is_shared=True) for side in shared]
    return min(grids)[1]


class _Axis(NamedTuple):
    length: int
    margin: int
    alignment: int
    stride: int  # between the largest windows
    is_large: bool  # whether the image is

    @classmethod
    def of(cls, length: int, margin: int, alignment: int, largest: int, shape: tuple[int, ...]) -> "_Axis":
        axes = len(shape)
        margin = _round_up(max(margin, _LEAST_MARGIN[axes]), alignment)
        usual = max(_STRIDE[axes], 1 << (_STRIDE_IN_MARGINS[axes] * margin - 1).bit_length())
        stride = max(largest - 2 * margin, margin) if largest else usual
        return cls(length, margin, alignment, stride // alignment * alignment, math.prod(shape) > _LARGE)

    def fitted_side(self, more: int) -> int:
        """The side at which the fewest windows, and `more`, end where the image does."""
        inner, stride = max(self.length - 2 * self.margin, 1), self.stride
        if self.is_large:
            if stride < inner <= 2 * (stride - self.margin):  # one cut, at the stride
                stride -= self.margin
        elif (count := math.ceil(inner / stride) + more) <= _FEW:
            stride = min(_round_up(math.ceil(inner / count), math.lcm(self.alignment, _VECTOR)), stride)
        return min(stride + 2 * self.margin + self.length % self.alignment, self.length)

    def shared_sides(self) -> list[int]:
        """Five sides, so that all images share five programs. Two of the third span a power of two."""
        stride, margin = self.stride, self.margin
        sides = (*(stride // k + margin for k in (8, 4, 2)), stride * 11 // 16, stride + 2 * margin)
        return [_round_up(max(side, 3 * margin), math.lcm(self.alignment, _VECTOR)) for side in sides]

    def suits(self, side: int, padding: int) -> bool:
        spans = self.spans(side)
        beyond = spans[-1].start + side - self.length
        return not 0 < beyond < padding and (len(spans) - 1) * _PIXELS_A_SEAM <= self.length

    def spans(self, side: int) -> tuple[Span, ...]:
        length, margin, alignment, *_ = self
        if length <= side:
            return (Span(0, 0, length),)
        stride, last = (side - 2 * margin) // alignment * alignment, _round_up(length - side, alignment)
        # A long axis is cut at multiples of the stride, where the chunks of a store are likely to end.
        is_long = last > (_FEW - 1) * stride or (self.is_large and stride == self.stride)
        second = stride - margin if is_long and stride > margin else stride
        starts = range(second, last + stride, stride)
        cuts = [0, *(start + margin for start in starts), length]
        return tuple(map(Span, [0, *(min(start, last) for start in starts)], cuts, cuts[1:]))


def round_size(size: int, steps: int = 2) -> int:
    """The next of so many sizes in each octave. Arrays that are padded to those share few programs."""
    return _round_up(size, max((1 << size.bit_length()) // (2 * steps), 1))


def _round_up(number: int, step: int) -> int:
    return -(-number // step) * step
