"""Write a Zarr source as it was stored, with its pyramid made anew, and any other as a new store."""

import math
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import zarr

from jdenoise.errors import InputError, warn
from jdenoise.imaging.files.convert import transposed
from jdenoise.imaging.files.formats import STORE_MARKS
from jdenoise.imaging.files.image import ImageFile
from jdenoise.imaging.files.zarr import ome
from jdenoise.imaging.files.zarr.layout import SharedArray, ZarrLayout

NEW_CHUNK_SIDES = {2: 1024, 3: 128}  # by the number of spatial axes


def write(path: Path, image: ImageFile) -> None:
    """`path` is a new, empty folder."""
    path = path.resolve()
    layout = image.native if isinstance(image.native, ZarrLayout) else None
    is_named_ome = path.name.lower().endswith(".ome.zarr")
    if layout and (layout.is_ome or not is_named_ome):
        pyramids = _copied_store(path, image)
    else:
        if layout and layout.extras:
            warn(f"{layout.extras[0]} do not carry over to OME-Zarr")
        pyramids = [_new_store(path, image, as_ome=is_named_ome or bool(image.spacing))]
    with _unreadable(path, [array for _, arrays in pyramids for array in arrays]):
        for pixels, arrays in pyramids:
            for array in arrays:
                level = SharedArray(array, path)
                pixels = _shrunk(da.asarray(pixels), level.shape).astype(level.dtype)
                da.store(pixels.rechunk(level.blocks), level, lock=False)  # type: ignore[arg-type]
                pixels = level.lazy()


def _copied_store(path: Path, image: ImageFile) -> list[tuple[Any, list[zarr.Array]]]:
    """Copy everything but the images' arrays, and make those empty."""
    layouts = [series.native for series in image.series if isinstance(series.native, ZarrLayout)]
    root, levels = layouts[0].root, {layout.root / level for layout in layouts for level in layout.levels}
    if root not in levels:
        shutil.copytree(
            root,
            path,
            ignore=lambda folder, names: [name for name in names if Path(folder, name) in levels],
            copy_function=shutil.copyfile,
            dirs_exist_ok=True,
        )
    pyramids = [
        (
            series.pixels,
            [_array_like(root / level, path / level, series.pixels.dtype) for level in layout.levels],
        )
        for series, layout in zip(image.series, layouts, strict=True)
    ]
    if root not in levels and zarr.open_group(path, mode="r").metadata.consolidated_metadata:
        with warnings.catch_warnings(action="ignore"):  # that version 3 does not specify it
            zarr.consolidate_metadata(path)
    return pyramids


def _array_like(source: Path, target: Path, dtype: np.dtype) -> zarr.Array:
    old = zarr.open_array(source, mode="r")
    options: dict[str, Any] = {"zarr_format": old.metadata.zarr_format, "attributes": dict(old.attrs)}
    if old.metadata.zarr_format == 2:
        options["chunk_key_encoding"] = {"name": "v2", "separator": old.metadata.dimension_separator}
        options["order"] = old.order
    else:
        options["chunk_key_encoding"] = old.metadata.chunk_key_encoding
        options["dimension_names"] = old.metadata.dimension_names
    if dtype == old.dtype:  # codecs and the fill value may suit no other type
        options |= {"compressors": old.compressors, "filters": old.filters, "fill_value": old.fill_value}
    return zarr.create_array(
        target, shape=old.shape, dtype=dtype, chunks=old.chunks, shards=old.shards, **options
    )


def _new_store(path: Path, image: ImageFile, *, as_ome: bool) -> tuple[Any, list[zarr.Array]]:
    attributes = {} if image.metadata.nodata is None else {"nodata": image.metadata.nodata}
    if as_ome:
        image = transposed(image, "TCSZYX")
        image = replace(image, axes=image.axes.replace("S", "C"), bands="")
        if "Q" in image.axes or image.axes.count("C") > 1:
            raise InputError("OME-Zarr holds only the axes T, C, Z, Y and X, once each; see --axes")
        zarr.create_group(path, attributes=ome.attributes_for(image, "0"))
        path /= "0"
    side = NEW_CHUNK_SIDES[3 if image.length("Z") > 1 else 2]
    lengths = zip(image.axes, image.pixels.shape, strict=True)
    array = zarr.create_array(
        path,
        shape=image.pixels.shape,
        dtype=image.pixels.dtype.newbyteorder("="),
        chunks=tuple(min(length, side) if axis in "ZYXS" else 1 for axis, length in lengths),
        dimension_names=[None if axis == "Q" else axis.lower() for axis in image.axes],
        attributes=attributes,  # type: ignore[arg-type]
    )
    return image.pixels, [array]


@contextmanager
def _unreadable(root: Path, arrays: list[zarr.Array]) -> Iterator[None]:
    """Take a store's descriptions away until it is whole, since Zarr reads a missing chunk as blank."""
    folders = {root, *(Path(array.store.root) for array in arrays)}  # type: ignore[attr-defined]
    paths = [folder / name for folder in sorted(folders) for name in (*STORE_MARKS, ".zmetadata")]
    contents = {path: path.read_bytes() for path in paths if path.exists()}
    for path in contents:
        path.unlink()
    yield
    for path, content in reversed(contents.items()):
        path.write_bytes(content)


def _shrunk(pixels: da.Array, shape: tuple[int, ...]) -> da.Array:
    """The next level of a pyramid: means of blocks, or the nearest pixels where no whole factor fits."""
    is_whole = pixels.dtype.kind != "f"
    for axis, (length, wanted) in enumerate(zip(pixels.shape, shape, strict=True)):
        if length == wanted:
            continue
        starts = np.arange(wanted) * length // wanted
        factor = max(round(length / wanted), 1)
        if wanted in (length // factor, math.ceil(length / factor)):
            places = np.arange(wanted * factor).clip(max=length - 1)
            even = pixels[
                (slice(None),) * axis + (slice(wanted * factor) if len(places) <= length else places,)
            ]
            pixels = da.coarsen(np.mean, even, {axis: factor})
        else:
            pixels = da.take(pixels, starts, axis)
    return pixels.round() if is_whole and pixels.dtype.kind == "f" else pixels
