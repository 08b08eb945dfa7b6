"""The classes and functions that a config or a model file may name. Nothing is imported on a file's word."""

import functools
import inspect
from typing import Any, TypeVar

import jdenoise
from jdenoise.core.module import Module
from jdenoise.errors import InputError, unknown_name
from jdenoise.storage.migrations import CONFIG_TYPES

Part = TypeVar("Part")

HOW_TO_REGISTER = "A part of your own needs jd.register, and --import MODULE on the command line"
_ARGUMENTS = "_jdenoise_arguments"
_registered: dict[str, Any] = {}


def register(part: Part) -> Part:
    """Let configs and model files name a class or function of your own, by its `__name__`. It is returned.

    A Module, a dataclass pytree or a named tuple is saved by its fields. An NNX module is saved by its
    weights and the arguments that it was made with, which must be plain values, tuples of them or
    registered functions. An argument called `rngs` is supplied, from the key `seed` in a config.

    A file never imports anything: the module that registers a part must be imported before `load`, or be
    named by `--import MODULE` on the command line.

    >>> @register
    ... class Tukey(Module):
    ...     lam: float = jdenoise.parameter()
    >>> build({"type": "Tukey", "lam": 30.0})
    Tukey(lam=30.0)
    """
    name = getattr(part, "__name__", "")
    if not callable(part) or not name.isidentifier():
        raise InputError(f"jd.register takes a class or a named function, got {part!r}")
    if _library_part(name) is not None or name in CONFIG_TYPES:
        raise InputError(f"cannot register {name}: jdenoise has a part of that name")
    # A notebook cell that is run again replaces its own class.
    if (other := _registered.get(name, part)).__module__ != part.__module__:
        raise InputError(f"cannot register {name}: {other.__module__} has registered that name")
    if _is_flax_class(part) and _registered.get(name) is not part:
        _record_arguments(part)
    _registered[name] = part
    return part


def lookup(name: str) -> Any:
    """The library's public part of this name, or the registered one."""
    if (part := _library_part(name) or _registered.get(name)) is None:
        known = [*(public for public in dir(jdenoise) if public[0].isupper()), *_registered]
        raise InputError(f"{unknown_name('model part', name, known)} {HOW_TO_REGISTER}")
    return part


def is_in_library(part: Any) -> bool:
    return _library_part(part.__name__) is part


def registered(name: str) -> Any:
    return _registered.get(name)


def is_registered(part: Any) -> bool:
    return registered(getattr(part, "__name__", "")) is part


def network_arguments(network: Any) -> dict[str, Any] | None:
    """The arguments that make a network like this one, if they are known."""
    if isinstance(settings := getattr(network, "settings", None), dict):
        return settings
    recorded = getattr(network, _ARGUMENTS, None)
    return None if recorded is None else dict(recorded)


def construct(cls: Any, arguments: dict[str, Any]) -> Any:
    """Call `cls`, with random streams if it is a network that asks for them."""
    if _is_flax_class(cls) and "rngs" in (accepted := _parameters(cls)):
        from flax import nnx

        arguments = dict(arguments)
        seed = arguments.get("seed", 0) if "seed" in accepted else arguments.pop("seed", 0)
        arguments["rngs"] = nnx.Rngs(seed)
    return cls(**arguments)


def build(table: dict[str, Any], where: str = "model") -> Any:
    """Make a part from a config table: `type` names it, and the other keys are its arguments.

    A function is not called, but returned with those arguments bound.
    """
    arguments = dict(table)
    if not isinstance(name := arguments.pop("type", None), str):
        raise InputError(f'the config table [{where}] needs a type, such as type = "Diffusion"')
    part = CONFIG_TYPES.get(name) or lookup(name)
    make = getattr(part, "create", part)
    accepted = _parameters(make)
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in accepted.values())
    keys = ["seed" if key == "rngs" else key for key in accepted]
    for key, value in arguments.items():
        if key not in keys and not takes_any:
            raise unknown_name("config key", key, [*keys, "type"], prefix=f"{where}.")
        arguments[key] = _built_argument(value, f"{where}.{key}")
    if not isinstance(part, type) and name not in CONFIG_TYPES:
        return functools.partial(part, **arguments) if arguments else part
    try:
        return construct(make, arguments)
    except (TypeError, InputError) as error:
        raise InputError(f"in the config table [{where}]: {error}") from error


def _built_argument(value: Any, where: str) -> Any:
    if isinstance(value, list):  # as a tuple, which a static field can hash
        return tuple(_built_argument(item, f"{where}.{index}") for index, item in enumerate(value))
    return build(value, where) if isinstance(value, dict) else value


def _library_part(name: str) -> Any:
    cls = getattr(jdenoise, name) if name[:1].isupper() and name in dir(jdenoise) else None
    return cls if isinstance(cls, type) and (issubclass(cls, Module) or hasattr(cls, "settings")) else None


def _is_flax_class(part: Any) -> bool:
    return isinstance(part, type) and any(base.__module__.startswith("flax.nnx") for base in part.__mro__)


def _parameters(make: Any) -> dict[str, inspect.Parameter]:
    # Flax's metaclass hides a class's own signature.
    parameters = inspect.signature(make.__init__ if _is_flax_class(make) else make).parameters
    return {name: parameter for name, parameter in parameters.items() if name != "self"}


def _record_arguments(cls: Any) -> None:
    """A network's sizes cannot be read back from its layers, so each one keeps what it was made with."""
    from flax import nnx

    init, signature = cls.__init__, inspect.signature(cls.__init__)

    @functools.wraps(init)
    def init_and_record(self: Any, *positional: Any, **named: Any) -> None:
        init(self, *positional, **named)
        if type(self) is cls:
            given = dict(zip(list(signature.parameters)[1:], positional, strict=False)) | named
            plain = {key: tuple(v) if isinstance(v, list) else v for key, v in given.items() if key != "rngs"}
            # Arrays and layers among the arguments cannot be static, and so leave it without a record.
            if not any(map(nnx.is_data, plain.values())):
                setattr(self, _ARGUMENTS, nnx.static(tuple(sorted(plain.items()))))

    cls.__init__ = init_and_record
