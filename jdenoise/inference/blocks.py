"""Where a chunked array is cut into blocks, and the window that each block is worked in."""

import itertools
import math
import sys

from jdenoise.core.denoiser import Cut
from jdenoise.inference.plan import Plan

# Thin chunks are joined until a block spans this many margins, so that the overlaps are not most of the work.
_LEAST_MARGINS = 4
# The pixel values that a process works on at once, however many threads it has. Each takes about 40 bytes.
MOST_VALUES = 2**24

Span = tuple[slice, slice]  # along one axis: a window, and the block inside it that is kept


def block_sizes(spans: list[list[Span]]) -> tuple[tuple[int, ...], ...]:
    return tuple(tuple(kept.stop - kept.start for _, kept in axis) for axis in spans)


def spans_by_axis(
    chunks: tuple[tuple[int, ...], ...], plans: list[Plan], side: int | None, *, may_join: bool = True
) -> list[list[Span]]:
    """Blocks that follow the chunks where they can, in windows of at most `side` or of bounded memory."""
    cuts = [plan.cuts for plan in plans if plan.cuts is not None]
    if len(cuts) < len(plans):
        return [[(slice(0, sum(sizes)),) * 2] for sizes in chunks]
    safest = [max(along) for along in zip(*cuts, strict=True)]
    widest = [window.stop - window.start for window in plans[0].tiles(side)[0].window]
    if side is None:
        widest = _narrowed(widest, safest)
    spans = []
    for sizes, width, (margin, alignment, _) in zip(chunks, widest, safest, strict=True):
        least, most = may_join * _LEAST_MARGINS * margin, width if width >= sum(sizes) else width - 2 * margin
        spans.append(_spans(_block_ends(sizes, least, most), margin, alignment))
    return spans


def _narrowed(widths: list[int], cuts: list[Cut]) -> list[int]:
    """A window of at most `MOST_VALUES`, if its margins allow. The axis with most to spare yields first."""
    widths = list(widths)
    while math.prod(widths) > MOST_VALUES:
        spare = [(width - cut.alignment) / (cut.margin + 1) for width, cut in zip(widths, cuts, strict=True)]
        axis = spare.index(max(spare))
        if spare[axis] < 3:  # one block between two margins
            break
        widths[axis] -= cuts[axis].alignment
    return widths


def _block_ends(sizes: tuple[int, ...], least: int, most: int) -> list[int]:
    """Where blocks begin and end along one axis: at the chunks' own ends, joined or split to a fit size."""
    cuts, ends, most = [0], list(itertools.accumulate(sizes)), max(most, 1)
    for end, following in itertools.pairwise([*ends, sys.maxsize]):
        start = cuts[-1]
        if end > start and (end - start >= least or following - start > most):
            count = math.ceil((end - start) / most)
            cuts += [start + (end - start) * part // count for part in range(1, count + 1)]
    return cuts


def _spans(cuts: list[int], margin: int, alignment: int) -> list[Span]:
    """Windows of one width, so that one compilation serves them all. At the ends they move inwards."""
    length, blocks = cuts[-1], list(itertools.pairwise(cuts))
    starts = [max(low - margin, 0) // alignment * alignment for low, _ in blocks]
    needed = max(min(high + margin, length) - start for start, (_, high) in zip(starts, blocks, strict=True))
    last_start = (length - needed) // alignment * alignment
    starts = [min(start, last_start) for start in starts]
    return [
        (slice(start, start + length - last_start), slice(low - start, high - start))
        for start, (low, high) in zip(starts, blocks, strict=True)
    ]


def pieces_of(block: Span, finer: list[Span]) -> list[Span]:
    """Those of `finer` whose kept part lies in that of `block`."""
    low, high = block[0].start + block[1].start, block[0].start + block[1].stop
    return [(window, kept) for window, kept in finer if low <= window.start + kept.start < high]
