"""The model that training starts from."""

import os
from typing import Any, Literal

from jdenoise.core.denoiser import as_denoiser
from jdenoise.inference.restoration.method import as_plug_and_play
from jdenoise.methods import Kind, get


def starting_model(model: Any, shape: tuple[int, ...]) -> tuple[Any, bool]:
    """The model behind a name, a path or a model, for pictures `(*spatial, channels)` of `shape`.

    With it comes whether it is taken to be trained already, as one from a name or a file is.
    """
    kind: Kind = "volume" if len(shape) == 4 else "colour" if shape[-1] == 3 else "grey"
    return get(model, kind), isinstance(model, str | os.PathLike)


def usual_layout(model: Any) -> Literal["grey", "colour", "auto"]:
    """How images are read unless the user says. A warm start is to take them as `jd.denoise` will."""
    if not isinstance(model, str | os.PathLike):
        return "grey"
    prior = as_plug_and_play(model).prior
    channels = None if prior is None else as_denoiser(prior).channels
    return "grey" if channels == 1 else "colour" if channels == 3 else "auto"
