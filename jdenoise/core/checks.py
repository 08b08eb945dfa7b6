"""Checks of users' numbers and arrays, each with an error that names the cause. Importing it loads no JAX."""

import sys
from typing import Any

import numpy as np

from jdenoise.errors import InputError


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a JAX tracer, whose value cannot be looked at."""
    jax = sys.modules.get("jax")
    return jax is not None and any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def surely(flags: Any) -> bool:
    """Whether all the flags are known to hold. Of traced ones, that is not known yet."""
    return not is_traced(flags) and bool(np.asarray(flags).all())


def require_count(name: str, value: Any, *, least: int, most: float = 2**31 - 1) -> None:
    """By default at most what JAX's integers hold."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, got {value!r}")
    if value > most:
        raise InputError(f"{name} must be at most {most:,}, got {value}")


def require_real(array: Any, name: str = "the image") -> None:
    # bfloat16 and its kin have no NumPy kind of their own.
    if array.dtype.kind not in "biuf" and "float" not in array.dtype.name:
        raise InputError(f"{name} must hold real numbers, got {array.dtype}")


def require_finite(array: Any, name: str = "the image") -> None:
    """Refuse NaN and infinities. Of a traced array, only the dtype is checked."""
    require_real(array, name)
    if array.dtype.kind in "biu" or is_traced(array):
        return
    if bad := array.size - np.count_nonzero(np.isfinite(array)):
        raise InputError(f"{name} has {bad} NaN or infinite pixel value(s)")


def is_axis(axis: Any, shape: tuple[int, ...]) -> bool:
    return isinstance(axis, int | np.integer) and -len(shape) <= int(axis) < len(shape)


def check_shape(shape: tuple[int, ...], channel_axis: Any) -> None:
    """Require a non-empty image of two or three spatial axes, and a `channel_axis` that it has, or None."""
    if 0 in shape:
        raise InputError(f"the image is empty: its shape is {shape}")
    if channel_axis is not None and not is_axis(channel_axis, shape):
        raise InputError(f"channel_axis must be None or an axis of shape {shape}, got {channel_axis!r}")
    if len(shape) - (channel_axis is not None) not in (2, 3):
        raise InputError(
            f"an image needs 2 or 3 spatial axes, got shape {shape} with channel_axis={channel_axis}"
        )
    if not all(isinstance(side, int | np.integer) for side in shape):
        raise InputError(
            f"the image has the symbolic shape {shape}, but only a batch size may be symbolic: "
            "export a program for each shape of image"
        )


def checked_spacing(spacing: Any, dimensions: int) -> tuple[Any, ...] | None:
    """One positive size for each spatial axis, as Python floats unless they are traced."""
    if spacing is None:
        return None
    traced = is_traced(spacing)
    sizes = sys.modules["jax"].numpy.asarray(spacing) if traced else np.asarray(spacing)
    if sizes.shape != (dimensions,) or not (
        traced or (sizes.dtype.kind in "iuf" and np.all((sizes > 0) & np.isfinite(sizes)))
    ):
        raise InputError(f"spacing must be {dimensions} positive numbers, one a spatial axis, got {spacing}")
    return tuple(size if traced else float(size) for size in sizes)
