"""Find the images in a store: a lone array, or every OME-Zarr image but the labels."""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeGuard

import zarr

from jdenoise.errors import InputError
from jdenoise.imaging.files.formats import is_store
from jdenoise.imaging.files.image import ImageFile, Metadata
from jdenoise.imaging.files.npy import guess_axes
from jdenoise.imaging.files.zarr import cf, chunks, ome
from jdenoise.imaging.files.zarr.layout import SharedArray, ZarrLayout
from jdenoise.imaging.valid_range import valid_range

# The plan of the work is held in memory, and grows with both.
MOST_VALUES, MOST_PLANES = 10**13, 10**6


def read(path: Path, max_pixels: int, names: Sequence[str] = ()) -> ImageFile:
    """`max_pixels` does not apply, as nothing is loaded."""
    with warnings.catch_warnings():  # files beside the arrays are copied
        warnings.filterwarnings("ignore", "Object at .* is not recognized")
        image = _images_in(path, names)
    layouts = [series.native for series in image.series if isinstance(series.native, ZarrLayout)]
    if not any(chunks.has_chunks(layout.root / layout.levels[0]) for layout in layouts):
        raise InputError("it holds no chunks, so it is blank or its pixels are elsewhere")
    return image


def _images_in(path: Path, names: Sequence[str]) -> ImageFile:
    root = path.resolve()
    if isinstance(node := zarr.open(root, mode="r"), zarr.Array):
        if names:
            raise InputError("it is one array, so --images has nothing to choose from")
        is_variable = cf.dimension_names(node) and is_store(root.parent)
        apart = cf.unrelated_variables(root.parent, root.name) if is_variable else None
        return _plain_image(root, "") if apart is None else _plain_image(root.parent, root.name, apart)
    top = zarr.open_group(root, mode="r", use_consolidated=False)  # that copy of the metadata may be stale
    if images := [_ome_image(root, group) for group in _ome_groups(top)]:
        if names:
            raise InputError(
                "it is OME-Zarr, of which one image is chosen by its own path, and not by --images"
            )
        return replace(images[0], others=tuple(images[1:]))
    arrays = [
        member
        for _, member in top.members(None, use_consolidated_for_children=False)
        if _may_be_image(member)
    ]
    every = sorted(array.path for array in arrays)
    for name in set(names) - set(every):
        raise InputError(f"it has no image {name}, only {', '.join(every)}")
    chosen = sorted(set(names) or (array.path for array in cf.data_variables(root, arrays)))
    if not names and len(chosen) != 1:
        examples = "".join(f", such as {path / name}, or give --images" for name in chosen[:1])
        raise InputError(f"it is not OME-Zarr and holds {len(chosen)} images, so name one array{examples}")
    first, *others = (_plain_image(root, name) for name in chosen)
    return replace(first, others=tuple(others), copied=tuple(name for name in every if name not in chosen))


def _ome_groups(group: zarr.Group) -> Iterator[zarr.Group]:
    fields = ome.fields_of(group.attrs)
    if "multiscales" in fields and "image-label" not in fields:
        yield group
        return
    for name, inner in sorted(group.members(use_consolidated_for_children=False), key=lambda pair: pair[0]):
        if isinstance(inner, zarr.Group) and name != "labels":
            yield from _ome_groups(inner)


def _ome_image(root: Path, group: zarr.Group) -> ImageFile:
    multiscale, *others = ome.fields_of(group.attrs)["multiscales"]
    levels = tuple(f"{group.path}/{level['path']}".lstrip("/") for level in multiscale["datasets"])
    if any(".." in Path(level).parts for level in levels):  # its copy would be written there too
        raise InputError("its pyramid names an array outside its own group")
    if "coordinateSystems" in multiscale:
        raise InputError("OME-Zarr after version 0.5 is not supported")
    array = _checked_array(root / levels[0])
    spacing, unit = ome.calibration_of(multiscale)
    return ImageFile(
        _lazy_pixels(array, root, ome.axes_of(multiscale)),
        ome.axes_of(multiscale),
        spacing=spacing,
        unit=unit,
        # Its fill value is often a colour to show, so only what `write` notes counts.
        metadata=_marks(cf.missing_values(array) if "nodata" in array.attrs else ()),
        native=ZarrLayout(root, levels, True, ("the OME-Zarr metadata, with any pyramid and labels",)),
        caveats=("only the first of its pyramids was denoised",) if others else (),
    )


def _marks(values: tuple[float, ...]) -> Metadata:
    return Metadata(nodata=next(iter(values), None), further_nodata=values[1:])


def _plain_image(root: Path, member: str, left_out: tuple[str, ...] = ()) -> ImageFile:
    array = _checked_array(root / member)
    if cf.holds_flags(array):
        raise InputError("its values are flags, and not a picture")
    rescale = cf.rescale_of(array)
    limits = valid_range(
        cf.unsigned_limits(array), rescale if array.dtype.kind != "f" else None, is_packed=True
    )
    named, values = cf.axes_of(array, (root / member).parent), cf.missing_values(array)
    axes = named or guess_axes(array.shape)
    has_extras = member or array.attrs.keys() - {cf.DIMENSIONS}
    extras = ("the store's attributes and other members",) if has_extras else ()
    return ImageFile(
        _lazy_pixels(array, root, axes),
        axes,
        metadata=replace(_marks(values), rescale=rescale, valid_range=limits),
        native=ZarrLayout(root, (member,), False, extras, left_out),
        name=member,
        is_depth_guessed=named is None,
    )


def _may_be_image(node: zarr.Array | zarr.Group) -> TypeGuard[zarr.Array]:
    return isinstance(node, zarr.Array) and node.dtype.kind in "buif" and node.ndim > 1


def _checked_array(folder: Path) -> zarr.Array:
    array = chunks.open_array(folder)
    if not _may_be_image(array):
        raise InputError(f"an array of type {array.dtype} and shape {array.shape} is not an image")
    return array


def _lazy_pixels(array: zarr.Array, root: Path, axes: str) -> Any:
    planes = math.prod(length for axis, length in zip(axes, array.shape, strict=False) if axis not in "YX")
    for count, most, what in (
        (math.prod(array.shape), MOST_VALUES, "values"),
        (planes, MOST_PLANES, "planes"),
    ):
        if count > most:
            raise InputError(f"its shape {array.shape} has more than {most:,} {what}, which is the limit")
    return SharedArray(array, root).lazy().astype(cf.dtype_of(array))
