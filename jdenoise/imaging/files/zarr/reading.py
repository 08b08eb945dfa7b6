"""Find the images in a store: a lone array, or every OME-Zarr image but the labels."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import zarr

from jdenoise.errors import InputError
from jdenoise.imaging.files.image import ImageFile, Metadata
from jdenoise.imaging.files.npy import guess_axes
from jdenoise.imaging.files.zarr import ome
from jdenoise.imaging.files.zarr.layout import SharedArray, ZarrLayout

LETTERS = {name: name.upper() for name in "tczyxs"} | {"time": "T", "channel": "C", "band": "C"}


def read(path: Path, max_pixels: int) -> ImageFile:
    """`max_pixels` does not apply, as nothing is loaded."""
    root = path.resolve()
    node = zarr.open(root, mode="r")
    if isinstance(node, zarr.Array):
        return _plain_image(root, node)
    if images := [_ome_image(root, group) for group in _ome_groups(node)]:
        return replace(images[0], others=tuple(images[1:]))
    arrays = [
        member for _, member in node.members(None) if isinstance(member, zarr.Array) and member.ndim > 1
    ]
    if len(arrays) != 1:
        examples = "".join(f"; such as {path / array.path}" for array in arrays[:1])
        raise InputError(f"it is not OME-Zarr and holds {len(arrays)} images, so name one array{examples}")
    return _plain_image(root, arrays[0])


def _ome_groups(group: zarr.Group) -> Iterator[zarr.Group]:
    fields = ome.fields_of(group.attrs)
    if "multiscales" in fields and "image-label" not in fields:
        yield group
        return
    for name, inner in sorted(group.groups(), key=lambda member: member[0]):
        if name != "labels":
            yield from _ome_groups(inner)


def _ome_image(root: Path, group: zarr.Group) -> ImageFile:
    multiscale, *others = ome.fields_of(group.attrs)["multiscales"]
    levels = tuple(f"{group.path}/{level['path']}".lstrip("/") for level in multiscale["datasets"])
    if "coordinateSystems" in multiscale:
        raise InputError("OME-Zarr after version 0.5 is not supported")
    array = zarr.open_array(root / levels[0], mode="r")
    spacing, unit = ome.calibration_of(multiscale)
    return ImageFile(
        SharedArray(array, root).lazy(),  # type: ignore[arg-type]
        ome.axes_of(multiscale),
        spacing=spacing,
        unit=unit,
        native=ZarrLayout(root, levels, True, ("the OME-Zarr metadata, with any pyramid and labels",)),
        caveats=("only the first of its pyramids was denoised",) if others else (),
    )


def _plain_image(root: Path, array: zarr.Array) -> ImageFile:
    if array.dtype.kind not in "buif" or array.ndim < 2:
        raise InputError(f"an array of type {array.dtype} and shape {array.shape} is not an image")
    attributes = dict(array.attrs)
    names = (
        attributes.pop("_ARRAY_DIMENSIONS", None) or getattr(array.metadata, "dimension_names", None) or ()
    )
    axes = "".join(LETTERS.get(str(name).lower(), "Q") for name in names)  # type: ignore[union-attr]
    if axes.endswith("QQ") and axes.strip("Q"):  # such as time, latitude and longitude
        axes = axes[:-2] + "YX"
    is_named = len(axes) == array.ndim and axes.count("X") == axes.count("Y") == 1
    extras = ("the store's attributes and other members",) if attributes or array.path else ()
    return ImageFile(
        SharedArray(array, root).lazy(),  # type: ignore[arg-type]
        axes if is_named else guess_axes(array.shape),
        metadata=Metadata(nodata=_nodata(array)),
        native=ZarrLayout(root, (array.path,), False, extras),
        is_depth_guessed=not is_named,
    )


def _nodata(array: zarr.Array) -> float | None:
    """Zarr's own fill value is 0 by default, and so says nothing. The CF conventions' attributes do."""
    stated = (array.attrs.get(key) for key in ("_FillValue", "missing_value", "nodata"))
    return next((value for value in stated if isinstance(value, int | float)), None)
