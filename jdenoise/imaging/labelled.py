"""An `xarray.DataArray` as a plain array with numbered axes, and back."""

import re
import sys
from typing import Any

import numpy as np

from jdenoise.errors import InputError, unknown_name
from jdenoise.imaging.axis_names import axis_letter
from jdenoise.imaging.files.missing import as_sample, clear_of_codes
from jdenoise.imaging.valid_range import valid_range

# How xarray would pack the values on saving them.
_PACKING = (
    "dtype",
    "scale_factor",
    "add_offset",
    "_FillValue",
    "missing_value",
    "_Unsigned",
    "fill_value",
    "filters",
    "serializer",
)


def is_labelled(array: Any) -> bool:
    xarray = sys.modules.get("xarray")
    if xarray is not None and isinstance(array, xarray.Dataset):
        raise InputError(
            f"pass one variable of the dataset, which has {', '.join(map(str, array.data_vars))}"
        )
    return xarray is not None and isinstance(array, xarray.DataArray)


def unlabelled(
    image: Any, valid: Any, channel_axis: Any, batch_axis: Any, stack_axis: Any
) -> tuple[Any, ...]:
    """The same arguments for a plain array."""
    if not is_labelled(image):
        return image, valid, channel_axis, batch_axis, stack_axis
    stack = _number(image, stack_axis)
    return (
        image.data,
        valid_pixels(image, valid),
        *numbered_axes(image, channel_axis, batch_axis, stack),
        stack,
    )


def numbered_axes(
    image: Any, channel_axis: Any, batch_axis: Any, stack: int | None = None
) -> tuple[Any, Any]:
    """Both as numbers. What was left open follows from the dimensions' names, where those tell."""
    letters = [
        "Q" if k == stack else axis_letter(str(name), image[name].attrs) for k, name in enumerate(image.dims)
    ]
    axes = image.ndim - (stack is not None)
    batch = _number(image, batch_axis)
    channel = channel_axis if channel_axis == "auto" else _number(image, channel_axis)
    times = [axis for axis, letter in enumerate(letters) if letter == "T" and axis != channel]
    # With `channel_axis=None`, three axes are a volume, whatever they are called.
    if batch is None and times and axes > (2 if channel == "auto" else 3):
        batch = times[0]
    if channel != "auto":
        return channel, batch
    channels = [axis for axis, letter in enumerate(letters) if letter in "CS" and axis != batch]
    if channels and axes - (batch is not None) > 2:
        return channels[0], batch
    return None if {*"ZYX"} <= {*letters} else "auto", batch


def alpha_of(image: Any, alpha: bool | None) -> bool | None:
    """A dimension with a name of its own holds data, unless that name is RGBA."""
    if alpha is not None or not is_labelled(image):
        return alpha
    return None if any(re.fullmatch(r"rgba|dim_\d+", str(name).lower()) for name in image.dims) else False


def aligned(other: Any, image: Any, name: str) -> Any:
    """A labelled array at the coordinates of `image`, in their order. Anything else stays as it is."""
    if not (is_labelled(other) and is_labelled(image)):
        return other
    for dimension in set(other.dims) & set(other.indexes) & set(image.indexes):
        if not other.indexes[dimension].equals(wanted := image.indexes[dimension]):
            if not (other.indexes[dimension].is_unique and wanted.isin(other.indexes[dimension]).all()):
                raise InputError(
                    f"{name} does not have each of the image's coordinates along {dimension!r} once"
                )
            other = other.sel({dimension: wanted})
    if not set(other.dims) <= set(image.dims) or any(image.sizes[k] != n for k, n in other.sizes.items()):
        raise InputError(f"{name} has the dimensions {dict(other.sizes)}, and the image {dict(image.sizes)}")
    return other


def valid_pixels(image: Any, valid: Any) -> Any:
    """`valid` as a plain array, and False too at each value that the image's attributes call missing."""
    if is_labelled(valid):
        valid = aligned(valid, image, "valid").variable.set_dims(image.sizes).data
    for code in _missing_codes(image):
        valid = (image.data != code) & (True if valid is None else valid)
    if limits := _valid_range(image):
        valid = ~((image.data < limits[0]) | (image.data > limits[1])) & (True if valid is None else valid)
    return valid


def labelled_like(image: Any, result: Any, *, has_own_dtype: bool) -> Any:
    """`result` with the name, coordinates and attributes of `image`."""
    result = clear_of_codes(
        result, image.data, [code.item() for code in _missing_codes(image)], _valid_range(image)
    )
    labelled = image.copy(deep=False, data=result)
    if has_own_dtype:
        labelled.encoding = {key: value for key, value in image.encoding.items() if key not in _PACKING}
        if _is_unpacked(image) and (limits := _valid_range(image)):  # it is no longer in packed values
            others = {
                key: value for key, value in image.attrs.items() if key not in ("valid_min", "valid_max")
            }
            labelled.attrs = others | {"valid_range": list(limits)}
    return labelled


def error_like(image: Any, error: Any) -> Any:
    """`error` with the coordinates and units of `image`. Its other attributes would not hold."""
    labelled = image.copy(deep=False, data=error)
    labelled.attrs = {key: value for key, value in image.attrs.items() if key in ("units", "grid_mapping")}
    labelled.encoding = {key: value for key, value in image.encoding.items() if key == "grid_mapping"}
    return labelled


def _is_unpacked(image: Any) -> bool:
    return "scale_factor" in image.encoding or "add_offset" in image.encoding


def _valid_range(image: Any) -> tuple[float, float] | None:
    source = image.encoding if _is_unpacked(image) else image.attrs
    rescale = float(source.get("scale_factor", 1)), float(source.get("add_offset", 0))
    return valid_range(image.attrs, None if rescale == (1, 0) else rescale, is_packed=not _is_unpacked(image))


def _number(image: Any, axis: Any) -> Any:
    if not isinstance(axis, str):
        return axis % image.ndim if isinstance(axis, int) and -image.ndim <= axis < 0 else axis
    if axis not in image.dims:
        raise unknown_name("dimension", axis, map(str, image.dims))
    return image.dims.index(axis)


def _missing_codes(image: Any) -> list[Any]:
    """xarray leaves these among the attributes only if it has not turned them into NaN."""
    stated = [
        code
        for key in ("_FillValue", "missing_value", "nodata")
        for code in np.ravel(image.attrs.get(key, []))
    ]
    codes = (as_sample(code.item(), image.dtype) for code in stated if isinstance(code, np.number))
    return [code for code in codes if code is not None]
