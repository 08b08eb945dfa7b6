"""The classes that a config or a model file may name. Nothing else is ever imported on a file's word."""

import inspect
from typing import Any

import jdenoise
from jdenoise.core.module import Module
from jdenoise.errors import InputError, unknown_name


def part_class(name: str) -> Any:
    """The public class of this name that is a Module, or a network that states its `settings`."""
    cls = getattr(jdenoise, name) if name in jdenoise.__all__ else None
    if not _is_part(cls):
        raise unknown_name("model part", name, filter(lambda known: known[0].isupper(), jdenoise.__all__))
    return cls


def is_listed(part: Any) -> bool:
    cls = type(part)
    return cls.__name__ in jdenoise.__all__ and getattr(jdenoise, cls.__name__) is cls and _is_part(cls)


def _is_part(cls: Any) -> bool:
    return isinstance(cls, type) and (issubclass(cls, Module) or hasattr(cls, "settings"))


def build(table: dict[str, Any], where: str = "model") -> Any:
    """Make a model from a config table: `type` names the class, and the other keys are its arguments."""
    arguments = dict(table)
    if not isinstance(name := arguments.pop("type", None), str):
        raise InputError(f'the config table [{where}] needs a type, such as type = "Diffusion"')
    cls = part_class(name)
    make = getattr(cls, "create", cls)
    # Flax's metaclass hides a class's own signature.
    accepted = inspect.signature(cls.__init__ if make is cls else make).parameters.keys() - {"self"}
    for key, value in arguments.items():
        if key not in accepted:
            raise unknown_name("config key", key, [*accepted, "type"], prefix=f"{where}.")
        if isinstance(value, dict):
            arguments[key] = build(value, f"{where}.{key}")
    try:
        return make(**arguments)
    except (TypeError, InputError) as error:
        raise InputError(f"in the config table [{where}]: {error}") from error
