"""Frozen dataclasses that are JAX pytrees: numbers are leaves, counts and choices are static."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Literal, Self, TypeVar, dataclass_transform

import jax
import numpy as np

from jdenoise.core.checks import is_traced
from jdenoise.errors import InputError

Role = Literal["static", "positive", "non-negative", "constant"]
Tree = TypeVar("Tree")


def static(default: Any = dataclasses.MISSING) -> Any:
    """Declare a count or a choice. It must be hashable, and changing it recompiles."""
    return dataclasses.field(default=default, metadata={"role": "static"})


def parameter(default: Any = dataclasses.MISSING, *, allow_zero: bool = False, allow_map: bool = True) -> Any:
    """Declare a positive physical parameter: one number, one a time step, or a `Map`.

    `fit` learns its logarithm, so it stays positive, and a zero stays zero.
    """
    metadata = {"role": "non-negative" if allow_zero else "positive", "allow_map": allow_map}
    return dataclasses.field(default=default, metadata=metadata)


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

    Modules are equal, and hash alike, if their classes, static fields and leaves are. Leaves are compared bit
    by bit and with their dtypes, so equal models compute the same. A traced leaf equals only itself.

    >>> class Charbonnier(Module):
    ...     lam: float = parameter()
    ...     def __call__(self, gradient):
    ...         return (1 + (gradient / self.lam) ** 2) ** -0.5
    >>> jax.tree.leaves(Charbonnier(lam=20.0))
    [20.0]
    """

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[Any]]]
    _static_names: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False)(cls)
        for field in dataclasses.fields(cls):
            if isinstance(getattr(cls, field.name, None), property):  # it would hide the field
                setattr(cls, field.name, None)
        if cls.__hash__ is None:  # the class has its own `__eq__`, and `jax.jit(model)` needs a hash
            cls.__hash__ = object.__hash__
        names = [field.name for field in dataclasses.fields(cls) if role(field) != "static"]
        cls._static_names = tuple(field.name for field in dataclasses.fields(cls) if role(field) == "static")

        keys = list(map(jax.tree_util.GetAttrKey, names))

        def flatten(module: Module) -> tuple[list[Any], tuple[Any, ...]]:
            return [getattr(module, name) for name in names], module._static_fields()

        def flatten_with_keys(module: Module) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
            children, choices = flatten(module)
            return list(zip(keys, children, strict=True)), choices

        def unflatten(choices: tuple[Any, ...], children: Any) -> Module:
            return _build_unchecked(cls, dict([*choices, *zip(names, children, strict=True)]))

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def __post_init__(self) -> None:
        for field in filter(is_parameter, dataclasses.fields(self)):
            value = getattr(self, field.name)
            if value is not None:
                object.__setattr__(self, field.name, _checked_parameter(field, value))

    def __eq__(self, other: object) -> bool:
        return self is other or (type(other) is type(self) and _contents(self) == _contents(other))

    def __hash__(self) -> int:
        # Of the values too: a model that is changed in place must not meet its earlier compilation.
        return hash(_contents(self))

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        if "noise_level" in self.__dataclass_fields__:
            return dataclasses.replace(self, **changes)
        level = changes.pop("noise_level", self._fitted_level())
        return dataclasses.replace(self, **changes)._with_fitted_level(level)

    def _fitted_level(self) -> float | None:
        """`fit` keeps the class of a model, so it puts a `noise_level` beside the fields if it is none."""
        return None if "noise_level" in self.__dataclass_fields__ else vars(self).get("noise_level")

    def _with_fitted_level(self, level: float | None) -> Self:
        others = {name: value for name, value in vars(self).items() if name != "noise_level"}
        return _build_unchecked(
            type(self), others if level is None else others | {"noise_level": float(level)}
        )

    def _static_fields(self) -> tuple[tuple[str, Any], ...]:
        names = self._static_names + ("noise_level",) * (self._fitted_level() is not None)
        return tuple((name, getattr(self, name)) for name in names)


class Map(Module):
    """A value for each pixel, in place of the one number of `lam`, `beta`, `mu` or a diffusivity's own.

    `values` has the image's spatial shape, and all channels share it. A face takes the mean of its two
    pixels. Like the number that it replaces, it is learned as a logarithm and saved. `denoise` cuts it into
    the same windows as the image.

    >>> import jdenoise as jd
    >>> model = jd.Diffusion(jd.PeronaMalik(Map([[2.0, 6.0, 10.0]])), jd.Explicit(), tau=0.25, steps=1)
    >>> model([[0.0, 4.0, 12.0]]).tolist()
    [[0.5, 4.5, 11.0]]
    """

    values: Any

    def __post_init__(self) -> None:
        values = self.values if isinstance(self.values, jax.Array) else np.asarray(self.values)
        if values.dtype.kind not in "biuf" or values.ndim not in (2, 3):
            raise InputError(
                f"a Map takes real numbers on 2 or 3 spatial axes, got {values.dtype} of shape {values.shape}"
            )
        object.__setattr__(self, "values", values if values.dtype.kind == "f" else values.astype(np.float32))


def map_fields(
    function: Callable[[str, dataclasses.Field[Any], Any], Any], tree: Tree, prefix: str = ""
) -> Tree:
    """Replace each declared number of the Modules in `tree` by `function(dotted_name, field, value)`."""

    def visit(path: Any, node: Any) -> Any:
        if not isinstance(node, Module):
            return node
        stem = f"{prefix}{dotted(path)}." if path else prefix
        values = dict(node._static_fields())
        for field in dataclasses.fields(node):
            value = getattr(node, field.name)
            if role(field) is None:
                value = map_fields(function, value, f"{stem}{field.name}.")
            elif role(field) != "static" and value is not None:
                value = function(stem + field.name, field, value)
            values[field.name] = value
        return _build_unchecked(type(node), values)

    return jax.tree.map_with_path(visit, tree, is_leaf=lambda node: isinstance(node, Module))


@jax.tree_util.register_static
class _Text(str):
    """A string that `jit` takes for part of a pytree's structure."""


def with_only_numbers(tree: Tree) -> Tree:
    """With functions and strings among its leaves made part of its structure, since `jit` refuses them."""

    def fixed(leaf: Any) -> Any:
        if callable(leaf):
            return jax.tree_util.Partial(leaf)
        return _Text(leaf) if isinstance(leaf, str) else leaf

    has_others = any(isinstance(leaf, str) or callable(leaf) for leaf in jax.tree.leaves(tree))
    return jax.tree.map(fixed, tree) if has_others else tree


def check_parameters(tree: Any) -> None:
    """Refuse a parameter that has left its range, as it can in a model rebuilt from its leaves."""
    map_fields(lambda _, field, value: is_parameter(field) and _checked_parameter(field, value), tree)


def dotted(path: Any) -> str:
    """A pytree path as users write it: `diffusivity.lam`."""
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _contents(tree: Any) -> tuple[Any, ...]:
    leaves, structure = jax.tree.flatten(tree)
    # A structure's own hash leaves out the static values.
    return structure, str(structure), *map(_leaf_contents, leaves)


def _leaf_contents(leaf: Any) -> object:
    if isinstance(leaf, jax.Array):
        if is_traced(leaf) or leaf.is_deleted() or not leaf.is_fully_addressable:
            return id(leaf)
        if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            with jax.ensure_compile_time_eval():
                return leaf.dtype, _leaf_contents(jax.random.key_data(leaf))
    if isinstance(leaf, jax.Array | np.ndarray | np.generic):
        return leaf.dtype, leaf.shape, getattr(leaf, "weak_type", False), np.asarray(leaf).tobytes()
    if isinstance(leaf, int | float | complex):
        return repr(leaf)  # NaN then equals itself, and 1 differs from 1.0
    try:
        hash(leaf)
    except TypeError:
        return id(leaf)
    return type(leaf), leaf


def _build_unchecked(cls: type[Tree], values: dict[str, Any]) -> Tree:
    # Gradients and optimiser states have a model's structure, but not its signs.
    module = object.__new__(cls)
    vars(module).update(values)
    return module


def _checked_parameter(field: dataclasses.Field[Any], value: Any) -> Any:
    if isinstance(value, Map):
        if not field.metadata.get("allow_map"):
            raise InputError(f"{field.name} is the same for all pixels, and cannot be a Map")
        if not is_traced(value) and (
            count := np.count_nonzero(~_is_in_range(field, np.asarray(value.values)))
        ):
            raise InputError(f"{field.name} must be {role(field)} and finite, and is not at {count} pixel(s)")
        return value
    if is_traced(value):
        return jax.numpy.asarray(value)
    numbers = np.asarray(value)
    if numbers.dtype.kind not in "iuf" or numbers.ndim > 1 or numbers.size == 0:
        hint = "; for one a pixel, use jd.Map" * (numbers.ndim > 1)
        raise InputError(f"{field.name} must be one number, or one number a step, got {value!r}{hint}")
    if not _is_in_range(field, numbers).all():
        raise InputError(f"{field.name} must be {role(field)} and finite, got {numbers.tolist()}")
    if isinstance(value, jax.Array) and numbers.dtype.kind == "f":
        return value
    return float(numbers) if numbers.ndim == 0 else numbers.astype(float)


def _is_in_range(field: dataclasses.Field[Any], numbers: np.ndarray) -> np.ndarray:
    return (numbers >= 0 if role(field) == "non-negative" else numbers > 0) & np.isfinite(numbers)
