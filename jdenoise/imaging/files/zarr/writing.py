"""Write a Zarr source as it was stored, with its pyramid made anew, and any other as a new store."""

import math
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from jdenoise.errors import InputError, warn
from jdenoise.imaging.files import ome_xml
from jdenoise.imaging.files.atomic_folder import make_writable
from jdenoise.imaging.files.convert import real_values, transposed
from jdenoise.imaging.files.formats import STORE_MARKS, is_store
from jdenoise.imaging.files.image import ImageFile
from jdenoise.imaging.files.missing import as_sample
from jdenoise.imaging.files.zarr import cf, chunks, ome
from jdenoise.imaging.files.zarr.layout import ScratchStore, SharedArray, ZarrLayout

NEW_CHUNK_SIDES = {2: 1024, 3: 128}  # by the number of spatial axes


def write(path: Path, image: ImageFile) -> None:
    """`path` is a new, empty folder."""
    path = path.resolve()
    layout = image.native if isinstance(image.native, ZarrLayout) else None
    is_named_ome = path.name.lower().endswith(".ome.zarr")
    if layout and (layout.is_ome or not is_named_ome):
        pyramids = _copied_store(path, image)
    else:
        if layout and (image.others or (image.metadata.valid_range and not image.metadata.rescale)):
            raise InputError(
                "a new OME-Zarr holds one image, and no valid range; end the name in .zarr alone"
            )
        if layout and layout.extras:
            warn(f"{layout.extras[0]} do not carry over to OME-Zarr")
        if image.metadata.rescale:
            warn("OME-Zarr has no scale factor, so the stored values were rescaled to real ones")
        pyramids = [_new_store(path, real_values(image), as_ome=is_named_ome or bool(image.spacing))]
    with _unreadable(path, [array for _, arrays in pyramids for array in arrays]):
        for pixels, arrays in pyramids:
            for array in arrays:
                level = SharedArray(array, path)
                level.store(_shrunk(pixels, level.shape).astype(level.dtype))
                pixels = level.lazy()


def _copied_store(path: Path, image: ImageFile) -> list[tuple[Any, list[zarr.Array]]]:
    """Copy everything but the images' arrays, and make those empty."""
    layouts = [series.native for series in image.series if isinstance(series.native, ZarrLayout)]
    root, levels = layouts[0].root, {layout.root / level for layout in layouts for level in layout.levels}

    def rewritten(folder: str, names: list[str]) -> list[str]:
        own = (
            name for name in names if name in (*STORE_MARKS, ".zattrs") or chunks.CHUNK_KEY.fullmatch(name)
        )
        return list(own if Path(folder) in levels else layouts[0].left_out if Path(folder) == root else ())

    shutil.copytree(root, path, ignore=rewritten, copy_function=shutil.copyfile, dirs_exist_ok=True)
    make_writable(path)
    pyramids = [
        (
            series.pixels,
            [_array_like(root / level, path / level, series.pixels.dtype) for level in layout.levels],
        )
        for series, layout in zip(image.series, layouts, strict=True)
    ]
    xml, dtype = path / ome.XML_PATH, image.pixels.dtype
    if xml.is_file() and dtype.name != zarr.open_array(root / layouts[0].levels[0], mode="r").dtype.name:
        xml.write_bytes(ome_xml.with_dtype(xml.read_bytes(), dtype))
    for group in sorted(
        {group for level in levels for group in level.relative_to(root).parents}, reverse=True
    ):
        if is_store(path / group) and zarr.open_group(path / group, mode="r").metadata.consolidated_metadata:
            with warnings.catch_warnings(action="ignore"):  # that version 3 does not specify it
                zarr.consolidate_metadata(path / group)
    return pyramids


def _array_like(source: Path, target: Path, dtype: np.dtype) -> zarr.Array:
    old = chunks.open_array(source)
    options: dict[str, Any] = {"zarr_format": old.metadata.zarr_format}
    if old.metadata.zarr_format == 2:
        options["chunk_key_encoding"] = {"name": "v2", "separator": old.metadata.dimension_separator}
        options["order"] = old.order
    else:
        options["chunk_key_encoding"] = old.metadata.chunk_key_encoding
        options["dimension_names"] = old.metadata.dimension_names
    if dtype.name == cf.dtype_of(old).name:  # codecs may suit no other type
        options |= {
            "compressors": old.compressors,
            "filters": old.filters,
            "serializer": old.serializer or "auto",
        }
        options |= {"dtype": old.dtype, "fill_value": old.fill_value, "attributes": dict(old.attrs)}
    else:
        fill = None if old.fill_value is None else cf.stored_as(np.asarray(old.fill_value).item(), old, dtype)
        options |= {"dtype": dtype, "fill_value": fill, "attributes": cf.attributes_for(old, dtype)}
    # Without a fill value, a chunk that is not stored has no meaning.
    options["config"] = {"write_empty_chunks": options["fill_value"] is None}
    return zarr.create_array(
        ScratchStore(target), shape=old.shape, chunks=old.chunks, shards=old.shards, **options
    )


def _new_store(path: Path, image: ImageFile, *, as_ome: bool) -> tuple[Any, list[zarr.Array]]:
    attributes: dict[str, Any] = {} if image.metadata.nodata is None else {"nodata": image.metadata.nodata}
    if image.metadata.further_nodata:
        attributes["missing_value"] = list(image.metadata.further_nodata)
    if as_ome:
        image = transposed(image, "TCSZYX")
        image = replace(image, axes=image.axes.replace("S", "C"), bands="")
        if "Q" in image.axes or len({*image.axes}) < len(image.axes):
            raise InputError("OME-Zarr holds only the axes T, C, Z, Y and X, once each; see --axes")
        zarr.create_group(path, attributes=ome.attributes_for(image, "0"))
        path /= "0"
    side = NEW_CHUNK_SIDES[3 if image.length("Z") > 1 else 2]
    lengths = zip(image.axes, image.pixels.shape, strict=True)
    array = zarr.create_array(
        ScratchStore(path),
        shape=image.pixels.shape,
        dtype=image.pixels.dtype.newbyteorder("="),
        chunks=tuple(min(length, side) if axis in "ZYXS" else 1 for axis, length in lengths),
        dimension_names=[None if axis == "Q" else axis.lower() for axis in image.axes],
        attributes=attributes,
        fill_value=as_sample(image.metadata.nodata, image.pixels.dtype) or 0,  # which is GDAL's nodata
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


def _shrunk(pixels: Any, shape: tuple[int, ...]) -> Any:
    """The next level of a pyramid: means of blocks, or the nearest pixels where no whole factor fits."""
    import dask.array as da

    pixels = da.asarray(pixels)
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
