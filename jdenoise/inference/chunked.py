"""Denoise a Dask array block by block. Each block is worked inside a window that holds the model's margin."""

import functools
import itertools
import math
import sys
import warnings
from typing import Any

import dask
import dask.array as da
import numpy as np

from jdenoise.core.denoiser import Cut
from jdenoise.errors import JdenoiseWarning, warn
from jdenoise.imaging.pictures import Picture
from jdenoise.imaging.tiles import Region
from jdenoise.inference.allowance import Allowance
from jdenoise.inference.outcome import Tally, finished_window, require_storable
from jdenoise.inference.plan import Plan

# Thin chunks are joined until a block spans this many margins, so that the overlaps are not most of the work.
_LEAST_MARGINS = 4
# The pixel values that a process works on at once, however many threads it has. Each takes about 40 bytes.
_MOST_VALUES = 2**24
_IN_WORK = Allowance(_MOST_VALUES)
# How Dask names a graph's layers: the store behind `from_array` or `from_zarr`, and cheap steps after it.
_STORE = "original-"
_CHEAP_STEPS = ("getitem", "transpose", "astype", "broadcast_to", "ne", "and_")

Span = tuple[slice, slice]  # along one axis: a window, and the block inside it that is kept


def denoise_lazily(picture: Picture, plans: list[Plan], dtype: np.dtype, side: int | None) -> da.Array:
    """The denoised `picture.colours`, in the same chunks. Nothing is read until the result is computed.

    `side` bounds the windows, as `tile` does for an array in memory.
    """
    colours = picture.colours
    spans = _spans_by_axis(colours.chunks[:-1], plans, side)
    valid = (
        None if picture.valid is None else _windows(da.asarray(picture.valid, chunks=colours.chunks), spans)
    )
    blocks = [tuple(kept.stop - kept.start for _, kept in axis) for axis in spans]
    # As one node of the graph, the model goes to each worker once.
    work = dask.delayed((plans, spans, dtype), traverse=False)
    return da.map_blocks(
        _denoise_block,
        _windows(colours, spans),
        valid,
        work,
        chunks=(*blocks, colours.shape[-1:]),
        meta=np.empty((0,) * colours.ndim, dtype),
        token="denoise",
    ).rechunk(colours.chunks)


def _spans_by_axis(
    chunks: tuple[tuple[int, ...], ...], plans: list[Plan], side: int | None
) -> list[list[Span]]:
    cuts = [plan.cuts for plan in plans if plan.cuts is not None]
    if len(cuts) < len(plans):
        if any(len(sizes) > 1 for sizes in chunks):
            warn("this model has no bounded reach, so the image is denoised whole and must fit in memory")
        return [[(slice(0, sum(sizes)),) * 2] for sizes in chunks]
    safest = [max(along) for along in zip(*cuts, strict=True)]
    widest = [window.stop - window.start for window in plans[0].tiles(side)[0].window]
    if side is None:
        widest = _narrowed(widest, safest)
    return [
        _spans(
            _block_ends(sizes, _LEAST_MARGINS * margin, most if most >= sum(sizes) else most - 2 * margin),
            margin,
            alignment,
        )
        for sizes, most, (margin, alignment, _) in zip(chunks, widest, safest, strict=True)
    ]


def _narrowed(widths: list[int], cuts: list[Cut]) -> list[int]:
    """A window of at most `_MOST_VALUES`, if its margins allow. The axis with most to spare yields first."""
    widths = list(widths)
    while math.prod(widths) > _MOST_VALUES:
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


def _windows(array: da.Array, spans: list[list[Span]]) -> Any:
    """An array with one chunk for each window, or a reader that each block calls when its turn comes."""
    if _is_only_read(array):
        # Shared between windows, chunks would wait in memory for their neighbours, whole layers of them.
        return dask.delayed(functools.partial(_read, array), traverse=False)
    for axis, along in enumerate(spans):
        pieces = [array[(slice(None),) * axis + (window,)] for window, _ in along]
        array = da.concatenate(pieces, axis).rechunk({axis: tuple(piece.shape[axis] for piece in pieces)})
    return array.rechunk({-1: -1})


def _is_only_read(array: da.Array) -> bool:
    """Whether it comes from a store by cheap steps alone, so that each window can read its own pixels."""
    layers = array.dask.layers
    steps = (name for name in layers if not name.startswith(_STORE) and _STORE + name not in layers)
    return all(name.partition("-")[0] in _CHEAP_STEPS for name in steps)


def _read(array: da.Array, window: Region) -> np.ndarray:
    return array[window].compute(scheduler=dask.get)


def _denoise_block(
    pixels: Any,
    valid: Any,
    work: tuple[list[Plan], list[list[Span]], np.dtype],
    block_id: tuple[int, ...],
) -> np.ndarray:
    plans, spans, dtype = work
    window, keep = zip(*(along[index] for along, index in zip(spans, block_id, strict=False)), strict=True)
    with _IN_WORK.taken(math.prod(span.stop - span.start for span in window) * plans[-1].channels.stop):
        pixels, valid = (part(window) if callable(part) else part for part in (pixels, valid))
        return _finished_block(pixels, valid, plans, window, keep, dtype)


def _finished_block(
    pixels: np.ndarray, valid: Any, plans: list[Plan], window: Region, keep: Region, dtype: np.dtype
) -> np.ndarray:
    require_storable(pixels, dtype)
    result, tally = np.empty(pixels[keep].shape, dtype), Tally(dtype)
    for plan in plans:
        own, own_valid = pixels[..., plan.channels], None if valid is None else valid[..., plan.channels]
        result[..., plan.channels] = finished_window(plan, own, own_valid, window, keep, tally)
    tally.report(expects_change=False, warn=_warn_client)  # one block may well be empty
    return result


def _warn_client(message: str) -> None:
    """On a cluster's worker, a plain warning would end in a log that nobody reads."""
    sys.modules.get("distributed", warnings).warn(message, JdenoiseWarning)
