"""Let `jax.export` serialise a program that returns one of our pytrees."""

import ast
from typing import TypeVar

from jax import export

Class = TypeVar("Class", bound=type)


def exportable(cls: Class) -> Class:
    """A class decorator, for a named tuple or for a pytree whose static fields are plain values."""
    name = f"jdenoise.{cls.__name__}"
    if issubclass(cls, tuple):
        export.register_namedtuple_serialization(cls, serialized_name=name)
    else:
        export.register_pytree_node_serialization(
            cls,
            serialized_name=name,
            serialize_auxdata=lambda choices: repr(choices).encode(),
            deserialize_auxdata=lambda text: ast.literal_eval(text.decode() or "()"),
        )
    return cls
