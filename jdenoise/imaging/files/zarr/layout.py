"""Where an image lies in its store, and the way in which Dask's workers get at it."""

import math
import secrets
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.storage import LocalStore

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
    left_out: tuple[str, ...] = ()  # members of the root that the output does without

    @property
    def is_microscopy(self) -> bool:
        return self.is_ome

    def losses(self) -> list[str]:
        return list(self.extras)


class ScratchStore(LocalStore):
    """A store that never makes its own folder again, as the last tasks of a failed run would."""

    async def set(self, key: str, value: Any) -> None:
        for folder in reversed(Path(key).parents[:-1]):
            (self.root / folder).mkdir(exist_ok=True)
        scratch = self.root / f".{secrets.token_hex(8)}"  # a killed worker must leave no half of a chunk
        scratch.write_bytes(value.as_buffer_like())
        scratch.replace(self.root / key)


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

    def lazy(self) -> Any:
        """In blocks of whole chunks, and not of shards, since a chunk of a shard can be read alone."""
        import dask.array as da

        meta = np.empty((0,) * self.ndim, self.dtype)
        return da.from_array(self, self._block_of(self._array.chunks), name=False, meta=meta)

    def store(self, pixels: Any) -> None:
        """In blocks of whole files, so that no two tasks write to one."""
        block = self._block_of(self._array.shards or self._array.chunks)
        pixels.rechunk(block).store(self, lock=False)

    def _block_of(self, unit: tuple[int, ...]) -> tuple[int, ...]:
        block = list(unit)
        while math.prod(block) < LEAST_BLOCK:
            short = [axis for axis in range(self.ndim)[-3:] if block[axis] < self.shape[axis]]
            if not short:
                break
            block[min(reversed(short), key=block.__getitem__)] *= 2
        return tuple(block)

    def _check(self) -> None:
        if not self._folder.is_dir():
            raise InputError(f"{self._folder} is not there; every worker must see it under that path")
