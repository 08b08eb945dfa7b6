"""Model files: one `.npz` with a versioned JSON header and one array a leaf. Never a pickle."""

import dataclasses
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
from jdenoise.core.leaves import is_random_key, named_leaves, present_name, with_leaves
from jdenoise.core.module import Module, role
from jdenoise.errors import InputError
from jdenoise.storage.catalogue import is_listed, part_class

FORMAT = "jdenoise-model"
VERSION = 1
_HEADER = "__header__"
_DAMAGE = (ValueError, TypeError, LookupError, AttributeError, EOFError, RuntimeError, OSError)


def save(model: Any, path: str | os.PathLike[str]) -> None:
    """Write `model` to exactly `path`, atomically."""
    arrays = {name: _as_stored(name, leaf) for name, leaf in named_leaves(model).items()}
    header = {"format": FORMAT, "version": VERSION, "model": _describe(model)}
    arrays[_HEADER] = np.array(json.dumps(header, default=lambda number: number.item()))
    with atomic_path(Path(path)) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        # Not `np.savez`, which takes names as keywords and so cannot store a leaf called `file`.
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def load(path: str | os.PathLike[str], template: Any = None) -> Any:
    """Read a model. No code named in the file is run.

    A model with parts of your own needs a `template`: a model with those parts in the same places.
    Their classes and static choices come from the template, and all numbers from the file.
    """
    if not Path(path).is_file():
        raise InputError(f"there is no model file {path}")
    try:
        with Path(path).open("rb") as stream, np.lib.npyio.NpzFile(stream, allow_pickle=False) as archive:
            arrays = dict(archive)
        header = json.loads(str(arrays.pop(_HEADER)))
        if header["format"] != FORMAT:
            raise ValueError("its header is of another format")
        if header["version"] > VERSION:
            raise InputError(
                f"its format version {header['version']} is newer than this jdenoise reads: upgrade"
            )
        model = _rebuild(header["model"], template, "", arrays)
        return _filled(model, {present_name(model, name): array for name, array in arrays.items()})
    except InputError as error:
        raise InputError(f"cannot load {path}: {error}") from error
    except (*_DAMAGE, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is damaged or is not a jdenoise model file ({error})") from error


def _describe(node: Any) -> Any:
    if node is None:
        return None
    if jax.tree_util.all_leaves([node]):
        return "array"
    name = type(node).__name__
    if not is_listed(node):
        return {"custom": name}
    if not isinstance(node, Module):
        return {"type": name, "static": node.settings, "parts": {}}
    values = {field: getattr(node, field.name) for field in dataclasses.fields(node)}
    return {
        "type": name,
        "static": {field.name: value for field, value in values.items() if role(field) == "static"},
        "parts": {field.name: _describe(value) for field, value in values.items() if role(field) != "static"},
    }


def _rebuild(description: Any, template: Any, place: str, arrays: dict[str, np.ndarray]) -> Any:
    if description is None:
        return None
    if description == "array":
        return _as_leaf(arrays[place])
    if "custom" in description:
        if type(template).__name__ != description["custom"]:
            raise InputError(
                f"its {place or 'model'} is a custom {description['custom']}: "
                "pass jd.load a template model that has one there"
            )
        return template
    parts = {
        name: _rebuild(part, getattr(template, name, None), f"{place}.{name}".lstrip("."), arrays)
        for name, part in description["parts"].items()
    }
    choices = {name: tuple(v) if isinstance(v, list) else v for name, v in description["static"].items()}
    return part_class(description["type"])(**choices, **parts)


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
        else:
            leaves[name] = jnp.asarray(stored, leaf.dtype) if _is_bfloat(leaf) else _as_leaf(stored)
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
