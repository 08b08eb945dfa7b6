"""What the CF conventions say of an array, as xarray stores them: axes, missing values and packing."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from jdenoise.imaging.axis_names import axis_letter
from jdenoise.imaging.files.extras import import_extra
from jdenoise.imaging.files.formats import is_store
from jdenoise.imaging.files.missing import as_sample

DIMENSIONS, FILL_VALUE, UNSIGNED = "_ARRAY_DIMENSIONS", "_FillValue", "_Unsigned"
AS_STORED = {
    "consolidated": False,
    "chunks": None,
    "decode_coords": "all",
    "decode_times": False,
    "decode_timedelta": False,
}


def dimension_names(array: zarr.Array) -> Any:
    return array.attrs.get(DIMENSIONS) or getattr(array.metadata, "dimension_names", None) or ()


def data_variables(root: Path, arrays: list[zarr.Array]) -> list[zarr.Array]:
    """Those that are not flags, nor the coordinates, bounds, cell measures or ancillaries of others."""
    every = arrays
    about = {
        Path(array.path).with_name(name)
        for array in arrays
        for name in str(array.attrs.get("ancillary_variables", "")).split()
    }
    arrays = [array for array in arrays if Path(array.path) not in about and not holds_flags(array)]
    if len(every) < 2 or not all(map(dimension_names, every)):
        return arrays
    xarray, found = import_extra("xarray", "dask", "a dataset in Zarr"), set()
    for group in {Path(array.path).parent for array in arrays}:
        with xarray.open_zarr(root / group, **AS_STORED) as dataset:
            found |= {group / name for name in dataset.data_vars}
    return [array for array in arrays if Path(array.path) in found]


def holds_flags(array: zarr.Array) -> bool:
    return any(key in array.attrs for key in ("flag_values", "flag_masks"))


def unrelated_variables(group: Path, name: str) -> tuple[str, ...] | None:
    """The members of a dataset that one variable can do without, or None if it needs none of them."""
    xarray = import_extra("xarray", "dask", "a dataset in Zarr")
    members = dict(zarr.open_group(group, mode="r", use_consolidated=False).members())
    if not all(
        dimension_names(member) or not member.ndim
        for member in members.values()
        if isinstance(member, zarr.Array)
    ):
        return None
    with xarray.open_zarr(group, **AS_STORED) as dataset:
        needed = set(dataset.coords)
    return tuple(members.keys() - needed - {name}) if needed - {name} else None


def axes_of(array: zarr.Array, group: Path) -> str | None:
    """None unless the names tell which two axes are the picture's. `group` may hold their coordinates."""
    axes = "".join(_letter(str(name), group) for name in dimension_names(array))
    if axes.strip("Q") and axes.count("Q") >= 2 and not {*axes} & {*"XY"}:  # such as time, row and column
        axes = axes[::-1].replace("Q", "X", 1).replace("Q", "Y", 1)[::-1]
    return axes if len(axes) == array.ndim and axes.count("X") == axes.count("Y") == 1 else None


def dtype_of(array: zarr.Array) -> np.dtype:
    """NetCDF 3 has no unsigned types, and marks the signed ones that stand for them."""
    is_unsigned = array.dtype.kind == "i" and array.attrs.get(UNSIGNED) == "true"
    return np.dtype(array.dtype.str.replace("i", "u")) if is_unsigned else array.dtype


def unsigned_limits(array: zarr.Array) -> dict[str, Any]:
    """The attributes of the valid range, with the sign that the values have: -6 may stand for 250."""
    limits = {
        key: np.array(array.attrs[key])
        for key in ("valid_range", "valid_min", "valid_max")
        if key in array.attrs
    }
    if dtype_of(array) == array.dtype:
        return limits
    return {key: limit % 256**array.dtype.itemsize for key, limit in limits.items()}


def rescale_of(array: zarr.Array) -> tuple[float, float] | None:
    stated = (array.attrs.get(key, default) for key, default in (("scale_factor", 1), ("add_offset", 0)))
    slope, intercept = (float(np.asarray(value).item()) for value in stated)
    return None if (slope, intercept) == (1, 0) else (slope, intercept)


def missing_values(array: zarr.Array) -> tuple[float, ...]:
    """The stored values that mean no data. A fill value of 0 is Zarr's default, which only xarray heeds."""
    stated: list[Any] = [_fill_attribute(array), array.attrs.get("missing_value"), array.attrs.get("nodata")]
    values = [one for value in stated for one in (value if isinstance(value, list) else [value])]
    if array.fill_value is not None and (array.fill_value or DIMENSIONS in array.attrs):
        values.append(np.asarray(array.fill_value).item())
    numbers = [value for value in values if isinstance(value, int | float)]
    if "nodata" not in array.attrs:  # xarray fills all floats with NaN, which needs no mark
        numbers = [value for value in numbers if not math.isnan(value)]
    if dtype_of(array) != array.dtype:
        numbers = [value % 256**array.dtype.itemsize for value in numbers]
    return tuple(dict.fromkeys(math.nan if math.isnan(value) else value for value in numbers))


def attributes_for(array: zarr.Array, dtype: np.dtype) -> dict[str, Any]:
    """The array's attributes, for a copy of it in another type."""
    attributes: dict[str, Any] = {key: value for key, value in array.attrs.items() if key != UNSIGNED}
    if (fill := _fill_attribute(array)) is None:
        return attributes
    del attributes[FILL_VALUE]
    if (sample := stored_as(fill, array, dtype)) is not None:
        is_xarrays = array.metadata.zarr_format == 3 and dimension_names(array)
        attributes[FILL_VALUE] = _fill_coder().encode(sample.item(), dtype) if is_xarrays else sample.item()
    return attributes


def stored_as(value: Any, array: zarr.Array, dtype: np.dtype) -> Any:
    """One of the array's values in another type, or None if that cannot hold it."""
    if math.isnan(value):
        return dtype.type(value) if dtype.kind == "f" else None
    return as_sample(value % 256**array.dtype.itemsize if dtype_of(array) != array.dtype else value, dtype)


def _fill_attribute(array: zarr.Array) -> Any:
    fill = array.attrs.get(FILL_VALUE)
    if not isinstance(fill, str):
        return fill
    return _fill_coder().decode(fill, "float64") if fill.endswith("=") else float(fill)


def _fill_coder() -> Any:
    return import_extra("xarray.backends.zarr", "dask", "xarray's _FillValue").FillValueCoder


def _letter(name: str, group: Path) -> str:
    has_coordinate = name.isidentifier() and is_store(group) and is_store(group / name)
    return axis_letter(name, zarr.open(group / name, mode="r").attrs if has_coordinate else {})
