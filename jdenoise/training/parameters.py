"""The unconstrained numbers that an optimiser moves, and the way back from them to a model."""

import dataclasses
import sys
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdenoise.core.leaves import is_named_by, leaf_name, named_leaves, with_leaves
from jdenoise.core.module import Map, Role, Tree, map_fields, role
from jdenoise.errors import InputError, unknown_name

Params = dict[str, Array]

# Past this, a parameter or its square could round to zero or infinity in float32.
_LARGEST_LOG_RATIO = 30.0


def learnable(model: Tree, frozen: Iterable[str] = ()) -> tuple[Params, Callable[[Params], Tree]]:
    """Split a model into unconstrained numbers for an optimiser, and a function from them to a model.

    `params` maps dotted names to arrays, and `rebuild(params)` works under `jit` and `grad`. A positive
    parameter is `start * exp(params[name])`, so any finite `params` give a valid model, one learning rate
    suits every unit, and a parameter that starts at zero stays off. Weights are learned as they are.
    Constants such as `theta`, and Flax state that is no `Param`, are left out.

    Args:
        model: any pytree.
        frozen: names of parameters to keep: a field (`"lam"`), a path (`"diffusivity.lam"`) or a whole part.

    >>> import jdenoise as jd
    >>> params, rebuild = learnable(jd.Diffusion(jd.ROF(beta=2.0), tau=3.0, steps=1), frozen=["tau", "mu"])
    >>> list(params)
    ['diffusivity.beta']
    >>> round(float(rebuild({"diffusivity.beta": -1.0}).diffusivity.beta), 3)
    0.736
    """
    parameters = Parametrisation(model, frozen)
    return parameters.initial(), parameters.model


def assembled(model: Tree, params: Params, positive: Iterable[str]) -> Tree:
    """`model` with `params` in place of its leaves, of which `positive` are logarithms of ratios."""
    starts = named_leaves(model)
    ratios = {
        name: jnp.exp(jnp.clip(params[name], -_LARGEST_LOG_RATIO, _LARGEST_LOG_RATIO)) for name in positive
    }
    return with_leaves(model, params | {name: starts[name] * ratio for name, ratio in ratios.items()})


class Parametrisation:
    """Splits a model into what is learned and what is kept.

    A positive parameter is learned as the logarithm of its ratio to its starting value. It stays positive,
    one learning rate suits every unit, and weight decay pulls it back to where it began.
    """

    def __init__(self, model: Any, frozen: Iterable[str] = ()) -> None:
        leaves, roles = named_leaves(model), _roles(model)
        constants = [f"{name}." for name, declared in roles.items() if declared == "constant"]
        kept = _matching(frozen, leaves) | _flax_state(model) | {"noise_level"}
        self._start = {
            name: np.asarray(leaf, jnp.result_type(leaf))
            for name, leaf in leaves.items()
            if _is_float(leaf) and name not in kept and not f"{name}.".startswith(tuple(constants))
        }
        self.start = with_leaves(model, self._start)
        self.positive = tuple(name for name in self._start if name in roles)
        if not self._start:
            raise InputError("the model has nothing to learn: it has no float leaves that are not frozen")

    @property
    def weight_count(self) -> int:
        return sum(start.size for name, start in self._start.items() if name not in self.positive)

    def initial(self) -> Params:
        return {
            name: jnp.asarray(np.zeros_like(start) if name in self.positive else start)
            for name, start in self._start.items()
        }

    def model(self, params: Params) -> Any:
        return assembled(self.start, params, self.positive)

    def concrete_model(self, params: Params) -> Any:
        """The model with Python floats for single numbers, like one built by hand."""
        model = self.model(jax.device_get(params))
        leaves = named_leaves(model)
        return with_leaves(
            model, {name: float(leaves[name]) for name in self.positive if not leaves[name].ndim}
        )

    def physical_values(self, params: Params) -> dict[str, Any]:
        """The learned positive parameters as plain numbers, for logs and plots. Maps are left out."""
        return {
            name: (self._start[name] * np.exp(np.asarray(params[name]))).tolist()
            for name in self.positive
            if self._start[name].any() and self._start[name].ndim < 2
        }


def _is_float(leaf: Any) -> bool:
    return isinstance(leaf, float) or (hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating))


def _roles(model: Any) -> dict[str, Role | None]:
    roles = {}

    def record(name: str, field: dataclasses.Field[Any], value: Any) -> Any:
        roles[f"{name}.values" if isinstance(value, Map) else name] = role(field)
        return value

    map_fields(record, model)
    return roles


def _matching(patterns: Iterable[str], names: Iterable[str]) -> set[str]:
    matched = set()
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        if not (hits := {name for name in names if is_named_by(name, pattern)}):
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
