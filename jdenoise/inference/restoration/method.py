"""A prior and its schedule, as a model that can be learned and saved."""

import dataclasses
import os
from typing import Any, NoReturn

import numpy as np
from jax.typing import ArrayLike

from jdenoise import methods
from jdenoise.core.checks import require_count
from jdenoise.core.module import Module, constant, parameter, static
from jdenoise.errors import InputError, unknown_name
from jdenoise.linear.solve import check_solver_options

MAX_ITERATIONS = 5000


class PlugAndPlay(Module):
    """A denoiser as a prior, with the schedule by which `restore` runs it. Pass it there as the `method`.

    Step `k` solves `min (A u - f)' W (A u - f) + trust |u - z|^2 / level_k^2`, and the prior removes noise of
    `strength * level_k` from `u` to give the next `z`. The levels fall geometrically, from about the image's
    contrast to about the noise. It is a Module: it can be learned, saved and named in a config.

    Zhang, Li, Zuo, Zhang, Van Gool and Timofte (2021), https://arxiv.org/abs/2008.13751

    Args:
        prior: a model, which `learnable` learns too, or a path. A name goes to `name`, and stays as shipped.
        steps: by default 20 for a `Mask`, 12 for a `Blur` and 14 for any other operator.
        strength: one number, or one a step.
        trust: in the prior's estimate against the data: one number, or one a step. For three channels it
            counts 1.5 times, except under a `Mask`.
        tol: the relative residual of a data step: by default 0.03 in float32 and 1e-9 in float64.
        name: the method that serves if there is no `prior`.
    """

    prior: Any = None
    _: dataclasses.KW_ONLY
    steps: int | None = static(None)
    strength: ArrayLike = parameter(1.0, allow_map=False)
    trust: ArrayLike = parameter(0.23, allow_map=False)
    tol: float | None = constant(None)
    name: str = static("best")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_solver_options(self.tol, MAX_ITERATIONS)
        if self.steps is not None:
            require_count("steps", self.steps, least=1)
        for field in ("strength", "trust"):
            if np.shape(getattr(self, field)) not in ((), (self.steps,)):
                raise InputError(f"{field} must be one number, or one for each of steps={self.steps}")
        if self.name not in methods.NAMES:
            raise unknown_name("method", self.name, methods.NAMES)
        if not methods.is_named(self.prior):
            object.__setattr__(self, "prior", methods.get(self.prior))
        elif self.prior is not None:
            object.__setattr__(self, "name", self.prior)
            object.__setattr__(self, "prior", None)

    def __call__(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError("this model restores, and needs an operator: use restore, or denoise with its prior")

    @property
    def method(self) -> Any:
        """The prior, as `denoise` takes it."""
        return self.name if self.prior is None else self.prior


def as_plug_and_play(method: Any) -> PlugAndPlay:
    """From what `restore` takes as its `method`."""
    if isinstance(method, str | os.PathLike) and not methods.is_named(method):
        method = methods.get(method)
    return method if isinstance(method, PlugAndPlay) else PlugAndPlay(method)
