"""The classes that a config or a model file may name. Nothing else is ever imported on a file's word."""

import importlib
import inspect
from typing import Any

from jdenoise.errors import InputError, unknown_name

_PARTS_BY_MODULE = {
    "jdenoise.pde": ("Diffusion", "PeronaMalik", "PeronaMalikExp", "ROF", "Explicit", "Implicit", "AOS"),
    "jdenoise.multiscale": ("Multiscale", "SpectralBasis", "CosineBasis", "ImageBasis", "FixedBasis"),
    "jdenoise.neural.filter_diffusion": ("FilterDiffusion",),
    "jdenoise.neural.hybrid": ("NeuralConductance", "ParameterMaps"),
    "jdenoise.neural.networks": ("SmallCNN",),
}
_HOME = {name: module for module, names in _PARTS_BY_MODULE.items() for name in names}


def part_class(name: str) -> Any:
    if name not in _HOME:
        raise unknown_name("model part", name, _HOME)
    return getattr(importlib.import_module(_HOME[name]), name)


def is_listed(part: Any) -> bool:
    name = type(part).__name__
    return name in _HOME and type(part) is part_class(name)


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
