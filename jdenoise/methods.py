"""The named methods: saved models that ship with the package."""

import functools
import os
from pathlib import Path
from typing import Any, Literal

import jax

from jdenoise.errors import InputError, unknown_name
from jdenoise.storage.saving import load

Kind = Literal["grey", "colour", "volume"]

LEARNED = ("best", "fast")
NAMES = (*LEARNED, "implicit", "ex-pm", "ex-rof", "im-pm", "im-rof", "eed", "ams", "gms", "ms", "nms")
WEIGHTS = Path(__file__).parent / "weights"
RUN_MODEL = "model.npz"  # in the folder of a training run


def is_named(method: Any) -> bool:
    return method is None or (isinstance(method, str) and method in NAMES)


def get(method: Any, kind: Kind = "grey") -> Any:
    """The model behind a name, a file, a run folder or a model, for one kind of image."""
    if is_named(method):
        return _shipped(method or "best", kind)
    if isinstance(method, str) and not (method and Path(method).exists()) and Path(method).stem == method:
        raise InputError(f"{unknown_name('method', method, NAMES)} The methods are {', '.join(NAMES)}")
    if isinstance(method, str | os.PathLike):
        return load(Path(method, RUN_MODEL) if Path(method).is_dir() else method)
    if not callable(method):
        raise InputError(f"a method is a name, the path of a saved model, or a model, got {method!r}")
    return method


@functools.cache
def _shipped(name: str, kind: Kind) -> Any:
    # The cache must hold plain arrays, even if the first call comes from inside a trace.
    with jax.ensure_compile_time_eval():
        if name in LEARNED and kind == "volume":
            return load(WEIGHTS / "volume.npz").replace(planar=_shipped(name, "grey"))
        if name in LEARNED:
            return load(WEIGHTS / f"{name}-{kind}.npz")
        if name == "implicit":
            return load(WEIGHTS / "implicit-grey.npz")
        model = load(WEIGHTS / f"{name}.npz")
        if kind == "volume":
            # A voxel has six faces for a pixel's four. This keeps each step's strength and stability.
            return model.replace(tau=model.tau * 2 / 3)
        if kind == "colour":
            # These were fitted on grey images, and luma holds only two thirds of an RGB image's sigma.
            return model.replace(noise_level=model.noise_level * 3 / 2)
        return model
