"""The sigma that a model was fitted at is its `noise_level`, also if its class has no such field."""

import inspect
from typing import Any

import jax

from jdenoise.core.leaves import is_flax_module, named_leaves, with_leaves
from jdenoise.core.module import Module

# Tells a level that `fit` put on an NNX module from one that its own code set.
_MARK = "_jdenoise_fitted"


@jax.tree_util.register_pytree_with_keys_class
class Fitted:
    """Gives a `noise_level` to a pytree with no room for one. Calls, attributes and leaves are `model`'s."""

    def __init__(self, model: Any, noise_level: float) -> None:
        self.model, self.noise_level = model, noise_level

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self.model(*arguments, **options)

    def __getattr__(self, name: str) -> Any:
        if name == "model" or name.startswith("__"):  # as `copy` and `pickle` ask before there is a model
            raise AttributeError(name)
        return getattr(self.model, name)

    def __repr__(self) -> str:
        return f"Fitted({self.model!r}, noise_level={self.noise_level})"

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], Any]:
        children, structure = jax.tree.flatten_with_path(self.model, lambda node: node is not self.model)
        return [(key, child) for (key,), child in children], (structure, self.noise_level)

    @classmethod
    def tree_unflatten(cls, choices: Any, children: Any) -> "Fitted":
        return cls(jax.tree.unflatten(choices[0], children), choices[1])


def with_noise_level(model: Any, level: Any) -> Any:
    """A copy of `model` at `level`. A level that its class states, other than as a leaf, stays as it is."""
    if "noise_level" in named_leaves(model):
        return with_leaves(model, {"noise_level": level})
    model, _ = unwrap(model)
    return model if getattr(model, "noise_level", 0) else wrap(model, level)


def wrap(model: Any, level: float) -> Any:
    """`model`, which has no field for it, with a `noise_level`. That is static, so it adds no leaf.

    A Module and an NNX module keep their class.
    """
    is_property = isinstance(inspect.getattr_static(model, "noise_level", None), property)
    if isinstance(model, Module) and not is_property:
        return model._with_fitted_level(level)
    if is_flax_module(model) and not is_property:
        copy = with_leaves(model, {})
        copy.noise_level = level
        setattr(copy, _MARK, True)
        return copy
    return Fitted(model, level)


def unwrap(model: Any) -> tuple[Any, float | None]:
    """The arguments of `wrap`. The level is None for a model that is not its result."""
    if isinstance(model, Fitted):
        return model.model, model.noise_level
    if isinstance(model, Module) and model._fitted_level() is not None:
        return model._with_fitted_level(None), model._fitted_level()
    if is_flax_module(model) and hasattr(model, _MARK):
        copy = with_leaves(model, {})
        del vars(copy)[_MARK]
        return copy, vars(copy).pop("noise_level")
    return model, None
