"""Model files: one `.npz` with a versioned JSON header and one array a leaf. Never a pickle."""

import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jdenoise.core.atomic import atomic_path
from jdenoise.core.leaves import is_random_key, named_leaves, with_leaves
from jdenoise.core.module import check_parameters
from jdenoise.errors import InputError
from jdenoise.storage.description import describe, rebuild
from jdenoise.storage.migrations import present_arrays

FORMAT = "jdenoise-model"
VERSION = 2
_HEADER = "__header__"
_DAMAGE = (ValueError, TypeError, LookupError, AttributeError, EOFError, RuntimeError, OSError)


def save(model: Any, path: str | os.PathLike[str]) -> None:
    """Write `model` to exactly `path`, atomically.

    A model that `load` would refuse, such as one with a negative `beta`, raises an `InputError` that names
    the cause, and nothing is written.
    """
    try:
        arrays = {name: _as_stored(name, leaf) for name, leaf in named_leaves(model).items()}
        if len(arrays) != len(jax.tree.leaves(model)) or _HEADER in arrays:
            raise InputError("two of its arrays have the same name")
        header = json.dumps({"format": FORMAT, "version": VERSION, "model": describe(model)})
        check_parameters(model)
        _assembled(json.loads(header), arrays, model, template_first=False)
    except _DAMAGE as error:
        raise InputError(f"cannot save {path}: {error}") from error
    with atomic_path(Path(path)) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        # Not `np.savez`, which takes names as keywords and so cannot store a leaf called `file`.
        for name, array in (arrays | {_HEADER: np.array(header)}).items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def load(path: str | os.PathLike[str], template: Any = None) -> Any:
    """Read a model that this or any earlier release saved. The file causes no import.

    Parts of your own must be known to `jd.register`, or come from `template`: a model with such parts in
    the same places. It gives their classes and static choices, and the file gives all numbers.
    """
    if not Path(path).is_file():
        raise InputError(f"there is no model file {path}")
    try:
        with Path(path).open("rb") as stream, np.lib.npyio.NpzFile(stream, allow_pickle=False) as archive:
            arrays = dict(archive)
        return _assembled(json.loads(str(arrays.pop(_HEADER))), arrays, template, template_first=True)
    except InputError as error:
        raise InputError(f"cannot load {path}: {error}") from error
    except (*_DAMAGE, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is damaged or is not a jdenoise model file ({error})") from error


def stored_description(path: Path) -> Any:
    """What the header of a file that `load` has accepted says of its model."""
    with np.load(path, allow_pickle=False) as archive:
        return json.loads(str(archive[_HEADER]))["model"]


def _assembled(
    header: dict[str, Any], arrays: dict[str, np.ndarray], template: Any, *, template_first: bool
) -> Any:
    if header["format"] != FORMAT:
        raise ValueError("its header is of another format")
    if header["version"] > VERSION:
        raise InputError(f"its format version {header['version']} is newer than this jdenoise reads: upgrade")
    model = rebuild(
        header["model"], template, lambda name: _as_leaf(arrays[name]), template_first=template_first
    )
    return _filled(model, present_arrays(arrays, model))


def _filled(model: Any, arrays: dict[str, np.ndarray]) -> Any:
    leaves = named_leaves(model)
    if odd_names := sorted(leaves.keys() ^ arrays.keys()):
        raise InputError(f"the file and the model do not hold the same arrays: {', '.join(odd_names)}")
    for name, leaf in leaves.items():
        stored, expected = arrays[name], _as_stored(name, leaf)
        if stored.shape != expected.shape:
            raise InputError(f"{name} has shape {stored.shape} in the file and {expected.shape} in the model")
        if not np.isfinite(stored).all():
            raise InputError(f"{name} is not finite")
        if is_random_key(leaf):
            leaves[name] = jax.random.wrap_key_data(jnp.asarray(stored), impl=jax.random.key_impl(leaf))
        elif isinstance(leaf, jax.Array):  # also one of no axes, which a network may index
            leaves[name] = jax.device_put(stored.astype(leaf.dtype) if _is_bfloat(leaf) else stored)
        else:
            leaves[name] = _as_leaf(stored)
    return with_leaves(model, leaves)


def _is_bfloat(leaf: Any) -> bool:
    return getattr(leaf, "dtype", None) == jnp.bfloat16


def _as_stored(name: str, leaf: Any) -> np.ndarray:
    array = np.asarray(jax.random.key_data(leaf) if is_random_key(leaf) else leaf)
    array = array.astype(np.float32) if _is_bfloat(leaf) else array  # NumPy files have no bfloat16
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name or 'the model'} is a {type(leaf).__name__}, and only numbers can be saved")
    if not np.isfinite(array).all():
        raise InputError(f"{name} is not finite")
    return array


def _as_leaf(array: np.ndarray) -> Any:
    # Python floats, like those of a model built by hand, so that both share one compilation.
    return float(array) if array.ndim == 0 and array.dtype.kind == "f" else jax.device_put(array)
