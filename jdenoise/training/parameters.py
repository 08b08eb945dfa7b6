"""The unconstrained numbers that an optimiser moves, and the way back from them to a model."""

import dataclasses
import sys
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdenoise.core.leaves import leaf_name, named_leaves, with_leaves
from jdenoise.core.module import Role, map_fields, role
from jdenoise.errors import InputError, unknown_name

Params = dict[str, Array]


class Parametrisation:
    """Splits a model into what is learned and what is kept.

    A positive parameter is learned as the logarithm of its ratio to its starting value. It stays positive,
    one learning rate suits every unit, and weight decay pulls it back to where it began.
    """

    def __init__(self, model: Any, frozen: Iterable[str] = ()) -> None:
        self._model = model
        leaves, roles = named_leaves(model), _roles(model)
        kept = _matching(frozen, leaves) | _flax_state(model)
        self._start = {
            name: np.asarray(leaf, jnp.result_type(leaf))
            for name, leaf in leaves.items()
            if _is_float(leaf) and name not in kept and roles.get(name) != "constant"
        }
        self._positive = [name for name in self._start if name in roles]
        if not self._start:
            raise InputError("the model has nothing to learn: it has no float leaves that are not frozen")

    def initial(self) -> Params:
        return {
            name: jnp.asarray(np.zeros_like(start) if name in self._positive else start)
            for name, start in self._start.items()
        }

    def model(self, params: Params) -> Any:
        positive = {name: self._start[name] * jnp.exp(params[name]) for name in self._positive}
        return with_leaves(self._model, params | positive)

    def concrete_model(self, params: Params) -> Any:
        """The model with Python floats for single numbers, like one built by hand."""
        model = self.model(jax.device_get(params))
        leaves = named_leaves(model)
        return with_leaves(
            model, {name: float(leaves[name]) for name in self._positive if not leaves[name].ndim}
        )

    def physical_values(self, params: Params) -> dict[str, Any]:
        """The learned positive parameters as plain numbers, for logs and plots."""
        return {
            name: (self._start[name] * np.exp(np.asarray(params[name]))).tolist()
            for name in self._positive
            if self._start[name].any()
        }


def _is_float(leaf: Any) -> bool:
    return isinstance(leaf, float) or (hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating))


def _roles(model: Any) -> dict[str, Role | None]:
    roles = {}

    def record(name: str, field: dataclasses.Field[Any], value: Any) -> Any:
        roles[name] = role(field)
        return value

    map_fields(record, model)
    return roles


def _matching(patterns: Iterable[str], names: Iterable[str]) -> set[str]:
    """`lam`, `diffusivity.lam` and `diffusivity` all match `diffusivity.lam`."""
    matched = set()
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        hits = {name for name in names if f".{pattern}." in f".{name}."}
        if not hits:
            raise unknown_name("parameter to freeze", pattern, {*names, *".".join(names).split(".")})
        matched |= hits
    return matched


def _flax_state(model: Any) -> set[str]:
    """Batch statistics and other Flax variables that are no `Param`."""
    nnx = sys.modules.get("flax.nnx")
    if nnx is None:
        return set()
    nodes = jax.tree.leaves_with_path(model, is_leaf=lambda node: isinstance(node, nnx.Variable))
    return {
        leaf_name((*path, jax.tree_util.GetAttrKey("value")))
        for path, node in nodes
        if isinstance(node, nnx.Variable) and not isinstance(node, nnx.Param)
    }
