"""Recording on any model the noise level that it was fitted at, so that `jd.denoise` can rescale for it."""

import inspect
import sys
from typing import Any

import jax

from jdenoise.core.leaves import named_leaves, with_leaves
from jdenoise.core.module import LABEL, Module, label_of

# Tells a level that `fit` put on an NNX module from one that its own code set.
_FLAX_MARK = "_jdenoise_fitted"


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
    """A copy of `model` at `level`, of the same class if that is a Module or an NNX module.

    A level that the class itself states, other than as a leaf, stays as it is.
    """
    if LABEL in named_leaves(model):
        return with_leaves(model, {LABEL: level})
    model = without_label(model)
    if getattr(model, LABEL, 0):
        return model
    has_room = not isinstance(inspect.getattr_static(model, LABEL, None), property)
    if not (has_room and (isinstance(model, Module) or is_flax_module(model))):
        return Fitted(model, level)
    copy = with_leaves(model, {})
    if isinstance(copy, Module):
        vars(copy)[LABEL] = level
    else:
        copy.noise_level = level
        setattr(copy, _FLAX_MARK, True)
    return copy


def label(model: Any) -> float | None:
    """The level that a model carries beside its declared fields, if any."""
    if isinstance(model, Module):
        return label_of(model)
    return model.noise_level if isinstance(model, Fitted) or hasattr(model, _FLAX_MARK) else None


def without_label(model: Any) -> Any:
    if isinstance(model, Fitted):
        return model.model
    if label(model) is None:
        return model
    copy = with_leaves(model, {})
    for name in (LABEL, _FLAX_MARK):
        vars(copy).pop(name, None)
    return copy


def is_flax_module(node: Any) -> bool:
    nnx = sys.modules.get("flax.nnx")
    return nnx is not None and isinstance(node, nnx.Module)
