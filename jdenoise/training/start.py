"""The model that training starts from."""

import os
from typing import Any

from jdenoise import methods


def starting_model(model: Any, shape: tuple[int, ...]) -> tuple[Any, bool]:
    """The model behind a name, a path or a model, for pictures `(*spatial, channels)` of `shape`.

    With it comes whether it is taken to be trained already, as one from a name or a file is.
    """
    kind: methods.Kind = "volume" if len(shape) == 4 else "colour" if shape[-1] == 3 else "grey"
    return methods.resolve(model, kind), isinstance(model, str | os.PathLike)
