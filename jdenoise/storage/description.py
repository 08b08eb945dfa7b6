"""A model's structure as JSON: its classes and static choices, with a mark in the place of each array."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jdenoise.core.fitted import unwrap, with_noise_level
from jdenoise.core.leaves import children, is_flax_module
from jdenoise.errors import InputError
from jdenoise.pde.diffusivity import FixedDiffusivity
from jdenoise.storage import catalogue
from jdenoise.storage.migrations import FORMER_CLASSES, staged_from_kinds

_CONTAINERS = {"tuple": tuple, "list": list, "dict": dict}


def describe(node: Any) -> Any:
    if node is None:
        return None
    if jax.tree_util.all_leaves([node]):
        return "array"
    node, level = unwrap(node)
    if level is not None:
        return describe(node) | {"noise_level": level}
    cls = type(node)
    if cls in (tuple, list) or (cls is dict and all(isinstance(key, str) for key in node)):
        return {"container": cls.__name__, "parts": _described_parts(node)}
    if catalogue.is_in_library(cls):
        return {"type": cls.__name__, **_contents(node)}
    try:
        return {"custom": cls.__name__, **_contents(node)}
    except InputError:
        if catalogue.is_registered(cls):
            raise
        return {"custom": cls.__name__}  # only a template can stand for it


def rebuild(
    description: Any, template: Any, leaf: Callable[[str], Any], *, template_first: bool, place: str = ""
) -> Any:
    """The model described, with `leaf(dotted_name)` for its arrays.

    Networks and parts taken from `template` keep their own numbers, for the caller to replace.
    `template_first` says where a part comes from that is both registered and in the template.
    """
    if description is None:
        return None
    if description == "array":
        return leaf(place)
    template, _ = unwrap(template)
    is_in_template = description.get("custom") == type(template).__name__
    if is_in_template and (template_first or not catalogue.is_registered(type(template))):
        model = template
    else:
        cls, parts = _class_of(description, place), {}
        for key, part in description["parts"].items():
            inner = f"{place}.{key}".lstrip(".")
            parts[key] = rebuild(
                part, children(template).get(key), leaf, template_first=template_first, place=inner
            )
        model = _made(cls, description.get("static", {}), parts)
    level = description.get("noise_level")
    if level is not None and not 0 <= level < np.inf:
        raise InputError(f"noise_level must be non-negative and finite, got {level}")
    return model if level is None else with_noise_level(model, float(level))


def _made(cls: Any, choices: dict[str, Any], parts: dict[str, Any]) -> Any:
    if cls in _CONTAINERS.values():
        return parts if cls is dict else cls(parts.values())
    if not isinstance(cls, type) and cls is not staged_from_kinds:
        raise InputError(f"{cls.__name__} is a function, where the file needs a class")
    return catalogue.construct(cls, {key: _decoded(value) for key, value in choices.items()} | parts)


def _class_of(description: dict[str, Any], place: str) -> Any:
    if "container" in description:
        return _CONTAINERS[description["container"]]
    if description.get("type") in FORMER_CLASSES:
        return staged_from_kinds
    if "type" in description:
        return catalogue.lookup(description["type"])
    name, is_whole = description["custom"], "parts" in description
    if is_whole and name == FixedDiffusivity.__name__:
        return FixedDiffusivity
    if is_whole and (cls := catalogue.registered(name)) is not None:
        return cls
    by_name = f". {catalogue.HOW_TO_REGISTER}; or" if is_whole else ":"
    raise InputError(
        f"its {place or 'model'} is a custom {name}{by_name} pass jd.load a template model that has one there"
    )


def _described_parts(node: Any) -> dict[str, Any]:
    return {key: describe(child) for key, child in children(node).items()}


def _contents(node: Any) -> dict[str, Any]:
    """The constructor's arguments: static choices, and parts."""
    name = type(node).__name__
    if is_flax_module(node) and (arguments := catalogue.network_arguments(node)) is not None:
        choices, parts = arguments, {}
    elif dataclasses.is_dataclass(node) and not is_flax_module(node):
        parts = _described_parts(node)
        fields = [field.name for field in dataclasses.fields(node) if field.init]
        choices = {field: getattr(node, field) for field in fields if field not in parts}
    elif isinstance(node, tuple) and hasattr(node, "_fields"):
        choices, parts = {}, _described_parts(node)
    else:
        raise InputError(
            f"the arguments of this {name} are not known: register its class before making one, "
            "and give it plain values only"
        )
    return {
        "static": {key: _encoded(value, f"{name}.{key}") for key, value in choices.items()},
        "parts": parts,
    }


def _encoded(choice: Any, name: str) -> Any:
    if choice is None or isinstance(choice, bool | int | float | str):
        return choice
    if isinstance(choice, np.generic):
        return choice.item()
    if isinstance(choice, tuple | list):
        return [_encoded(item, name) for item in choice]
    function, bound = (choice.func, choice.keywords) if _binds_keywords(choice) else (choice, {})
    if catalogue.is_registered(function):
        return {"function": function.__name__, "bound": {key: _encoded(v, name) for key, v in bound.items()}}
    raise InputError(f"{name} must be a plain value, a tuple or a registered function, got {choice!r}")


def _decoded(choice: Any) -> Any:
    if isinstance(choice, list):
        return tuple(map(_decoded, choice))
    if not isinstance(choice, dict):
        return choice
    function = catalogue.lookup(choice["function"])
    bound = {key: _decoded(value) for key, value in choice["bound"].items()}
    return functools.partial(function, **bound) if bound else function


def _binds_keywords(choice: Any) -> bool:
    return isinstance(choice, functools.partial) and not choice.args
