"""Frozen dataclasses that are JAX pytrees: numbers are leaves, counts and choices are static."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, ClassVar, Literal, Self, TypeVar, dataclass_transform

import jax
import numpy as np

from jdenoise.core.checks import is_traced
from jdenoise.errors import InputError

Role = Literal["static", "positive", "non-negative", "constant"]
Tree = TypeVar("Tree")
# What `fit` records on a model. A Module that declares no such field carries it like a static one.
LABEL = "noise_level"


def static(default: Any = dataclasses.MISSING) -> Any:
    """Declare a count or a choice. It must be hashable, and changing it recompiles."""
    return dataclasses.field(default=default, metadata={"role": "static"})


def parameter(default: Any = dataclasses.MISSING, *, allow_zero: bool = False) -> Any:
    """Declare a positive physical parameter: one number, or one a time step.

    `fit` learns its logarithm, so it stays positive, and a zero stays zero.
    """
    return dataclasses.field(default=default, metadata={"role": "non-negative" if allow_zero else "positive"})


def constant(default: Any = dataclasses.MISSING) -> Any:
    """Declare a number or array that can change without recompiling, and that is never learned."""
    return dataclasses.field(default=default, metadata={"role": "constant"})


def role(field: dataclasses.Field[Any]) -> Role | None:
    """How a field was declared; None for weights and for nested parts."""
    return field.metadata.get("role")


def is_parameter(field: dataclasses.Field[Any]) -> bool:
    return role(field) in ("positive", "non-negative")


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
class Module:
    """Base class that turns annotated fields into a frozen pytree.

    Declare a field with `parameter`, `constant` or `static`. One left undeclared holds weights, which are
    learned as they are, or other parts, alone or in tuples, lists and dicts. A subclass that defines
    `__post_init__` calls `super().__post_init__()`, which checks the parameters.

    >>> class Charbonnier(Module):
    ...     lam: float = parameter()
    ...     def __call__(self, gradient):
    ...         return (1 + (gradient / self.lam) ** 2) ** -0.5
    >>> jax.tree.leaves(Charbonnier(lam=20.0))
    [20.0]
    """

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[Any]]]
    # Released names of fields that have since been renamed. They go on working as arguments and attributes.
    former_names: ClassVar[dict[str, str]] = {}

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True)(cls)
        if cls.former_names:
            _accept_former_names(cls)
        for field in dataclasses.fields(cls):
            if isinstance(getattr(cls, field.name, None), property):  # it would hide the field
                setattr(cls, field.name, None)
        # `jax.jit(model)` hashes the model, and array leaves have no hash.
        cls.__hash__ = object.__hash__  # type: ignore[method-assign]
        names = [field.name for field in dataclasses.fields(cls) if role(field) != "static"]
        static_names = [field.name for field in dataclasses.fields(cls) if role(field) == "static"]

        def flatten(module: Module) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
            children = [(jax.tree_util.GetAttrKey(name), getattr(module, name)) for name in names]
            return children, (label_of(module), *(getattr(module, name) for name in static_names))

        def unflatten(labelled_choices: tuple[Any, ...], children: Any) -> Module:
            label, *choices = labelled_choices
            values = zip([*static_names, *names], [*choices, *children], strict=True)
            return _build_unchecked(cls, dict(values), label)

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def __post_init__(self) -> None:
        for field in filter(is_parameter, dataclasses.fields(self)):
            value = getattr(self, field.name)
            if value is not None:
                object.__setattr__(self, field.name, _checked_parameter(field, value))

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        label = None if LABEL in self.__dataclass_fields__ else changes.pop(LABEL, label_of(self))
        changed = dataclasses.replace(self, **changes)
        if label is not None:
            vars(changed)[LABEL] = float(label)
        return changed


def label_of(module: Module) -> float | None:
    return None if LABEL in module.__dataclass_fields__ else vars(module).get(LABEL)


def map_fields(
    function: Callable[[str, dataclasses.Field[Any], Any], Any], tree: Tree, prefix: str = ""
) -> Tree:
    """Replace each declared number of the Modules in `tree` by `function(dotted_name, field, value)`."""

    def visit(path: Any, node: Any) -> Any:
        if not isinstance(node, Module):
            return node
        stem = f"{prefix}{dotted(path)}." if path else prefix
        values = {}
        for field in dataclasses.fields(node):
            value = getattr(node, field.name)
            if role(field) is None:
                value = map_fields(function, value, f"{stem}{field.name}.")
            elif role(field) != "static" and value is not None:
                value = function(stem + field.name, field, value)
            values[field.name] = value
        return _build_unchecked(type(node), values, label_of(node))

    return jax.tree.map_with_path(visit, tree, is_leaf=lambda node: isinstance(node, Module))


def check_parameters(tree: Any) -> None:
    """Refuse a parameter that has left its range, as it can in a model rebuilt from its leaves."""
    map_fields(lambda _, field, value: is_parameter(field) and _checked_parameter(field, value), tree)


def dotted(path: Any) -> str:
    """A pytree path as users write it: `diffusivity.lam`."""
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _accept_former_names(cls: type[Module]) -> None:
    init = cls.__init__

    @functools.wraps(init)
    def init_by_any_name(self: Module, *arguments: Any, **named: Any) -> None:
        # A former name wins, since `replace` passes the present ones too.
        present = {name: value for name, value in named.items() if name not in cls.former_names}
        former = {new: named[old] for old, new in cls.former_names.items() if old in named}
        init(self, *arguments, **present | former)

    cls.__init__ = init_by_any_name  # type: ignore[method-assign,assignment]
    for old, new in cls.former_names.items():
        setattr(cls, old, property(operator.attrgetter(new), doc=f"The former name of `{new}`."))


def _build_unchecked(cls: type[Module], values: dict[str, Any], label: float | None) -> Module:
    # Gradients and optimiser states have a model's structure, but not its signs.
    module = object.__new__(cls)
    vars(module).update(values if label is None else values | {LABEL: label})
    return module


def _checked_parameter(field: dataclasses.Field[Any], value: Any) -> Any:
    if is_traced(value):
        return jax.numpy.asarray(value)
    numbers = np.asarray(value)
    if numbers.dtype.kind not in "iuf" or numbers.ndim > 1 or numbers.size == 0:
        raise InputError(f"{field.name} must be one number, or one number a step, got {value!r}")
    in_range = numbers >= 0 if role(field) == "non-negative" else numbers > 0
    if not np.all(in_range & np.isfinite(numbers)):
        raise InputError(f"{field.name} must be {role(field)} and finite, got {numbers.tolist()}")
    if isinstance(value, jax.Array) and numbers.dtype.kind == "f":
        return value
    return float(numbers) if numbers.ndim == 0 else numbers.astype(float)
