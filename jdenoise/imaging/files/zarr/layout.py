"""Where an image lies in its store, and the way in which Dask's workers get at it."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import zarr

from jdenoise.errors import InputError
from jdenoise.imaging.files.image import Native

# Stored chunks are joined up to this many values, since each task costs the scheduler about a millisecond.
LEAST_BLOCK = 2**20


@dataclass(frozen=True)
class ZarrLayout(Native):
    format_name = "Zarr"

    root: Path
    levels: tuple[str, ...]  # the paths of the image's arrays in the store, from the largest down
    is_ome: bool
    extras: tuple[str, ...]

    def losses(self) -> list[str]:
        return list(self.extras)


class SharedArray:
    """A stored array that fails where its folder is not there.

    Zarr itself would read such an array as blank, and write it to a worker's own disk.
    """

    def __init__(self, array: zarr.Array, folder: Path) -> None:
        self._array, self._folder = array, folder
        self.shape, self.dtype, self.ndim = array.shape, array.dtype, array.ndim

    def __getitem__(self, index: Any) -> np.ndarray:
        self._check()
        try:
            return np.asarray(self._array[index])
        except (RuntimeError, ValueError, EOFError) as error:
            raise InputError(f"a chunk of {self._folder} is damaged: {error}") from error

    def __setitem__(self, index: Any, values: np.ndarray) -> None:
        self._check()
        self._array[index] = values

    @property
    def blocks(self) -> tuple[int, ...]:
        """A shape of whole stored chunks, so that no two tasks write to one file."""
        block = list(self._array.shards or self._array.chunks)
        while math.prod(block) < LEAST_BLOCK:
            short = [axis for axis in range(self.ndim)[-3:] if block[axis] < self.shape[axis]]
            if not short:
                break
            block[min(reversed(short), key=block.__getitem__)] *= 2
        return tuple(block)

    def lazy(self) -> da.Array:
        return da.from_array(self, self.blocks, name=False, meta=np.empty((0,) * self.ndim, self.dtype))

    def _check(self) -> None:
        if not self._folder.is_dir():
            raise InputError(f"{self._folder} is not there; every worker must see it under that path")
