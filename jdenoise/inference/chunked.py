"""Run the windows of a Dask array, one to a task."""

import functools
import math
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import dask
import dask.array as da
import numpy as np

from jdenoise.core.backends import Settings
from jdenoise.errors import JdenoiseWarning, warn
from jdenoise.imaging.pictures import Picture
from jdenoise.inference.outcome import Outcome, require_storable
from jdenoise.inference.plan import Plan
from jdenoise.inference.threads import MOST_VALUES, denoise_cut
from jdenoise.inference.windows import Grid, Region

# The sizes of the windows that this process is working on.
_IN_WORK: list[int] = []
_CHANGED = threading.Condition()
# How Dask names a graph's layers: the store behind `from_array` or `from_zarr`, and cheap steps after it.
_STORE = "original-"
_CHEAP_STEPS = ("getitem", "transpose", "astype", "broadcast_to", "ne", "and_")


def denoise_lazily(picture: Picture, plans: list[Plan], dtype: np.dtype) -> da.Array:
    """The denoised `picture.colours`, in the same chunks. Nothing is read until the result is computed."""
    colours, plan = picture.colours, plans[0]
    mask = None if picture.valid is None else da.asarray(picture.valid, chunks=colours.chunks)
    if plan.grid.is_forced and math.prod(colours.numblocks[:-1]) > 1:
        warn("this model has no footprint, so the image is denoised whole and must fit in memory")
    return da.map_blocks(
        _denoise_block,
        _sources(colours, plan.grid),
        None if mask is None else _sources(mask, plan.grid),
        dask.delayed(plans, traverse=False),  # as one node of the graph, the model goes to each worker once
        dtype,
        dask.delayed(Settings.current(), traverse=False),
        chunks=(
            *(tuple(high - low for _, low, high in spans) for spans in plan.grid.spans),
            colours.shape[-1:],
        ),
        meta=np.empty((0,) * colours.ndim, dtype),
        token="denoise",
    ).rechunk(colours.chunks)


def _sources(array: da.Array, grid: Grid) -> Any:
    """An array with one chunk for each window, or a reader that each task calls when its turn comes."""
    if _is_only_read(array):
        # Shared between windows, chunks would wait in memory for their neighbours, whole layers of them.
        return dask.delayed(functools.partial(_read, array), traverse=False)
    for axis, (spans, side) in enumerate(zip(grid.spans, grid.window, strict=True)):
        pieces = [array[(slice(None),) * axis + (slice(start, start + side),)] for start, _, _ in spans]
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
    pixels: Any, valid: Any, plans: list[Plan], dtype: np.dtype, settings: Settings, block_id: Any
) -> np.ndarray:
    cut, outcome = plans[0].grid.at(block_id), Outcome()
    parts: list[np.ndarray] = []
    with _room_for(plans[0].grid, plans[-1].channels.stop), settings.applied():
        pixels, valid = (part(cut.source) if callable(part) else part for part in (pixels, valid))
        require_storable(pixels, dtype)
        for plan in plans:
            own_valid = None if valid is None else valid[..., plan.channels]
            part, own = denoise_cut(plan, cut, pixels[..., plan.channels], own_valid, dtype)
            parts, outcome = [*parts, part], outcome + own
    outcome.tell(
        plans[0].model, dtype, expects_change=False, warn=_warn_client
    )  # one block may well be empty
    return parts[0] if len(parts) == 1 else np.concatenate(parts, -1)


@contextmanager
def _room_for(grid: Grid, channels: int) -> Iterator[None]:
    """Wait until a window fits beside those that are in work. One above `MOST_VALUES` is worked alone."""
    values = math.prod(grid.window) * channels
    with _CHANGED:
        _CHANGED.wait_for(lambda: not _IN_WORK or sum(_IN_WORK) + values <= MOST_VALUES)
        _IN_WORK.append(values)
    try:
        yield
    finally:
        with _CHANGED:
            _IN_WORK.remove(values)
            _CHANGED.notify_all()


def _warn_client(message: str) -> None:
    """On a cluster's worker, a plain warning would end in a log that nobody reads."""
    sys.modules.get("distributed", warnings).warn(message, JdenoiseWarning)
