"""Half-quadratic splitting: the schedule and the data step, as pure functions of `(channels, *spatial)`."""

import dataclasses
import os
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jdenoise import methods
from jdenoise.core.checks import require_count
from jdenoise.core.module import Module, constant, parameter, static
from jdenoise.errors import InputError, unknown_name
from jdenoise.linear.data_term import DataTerm
from jdenoise.linear.forward import Convolution
from jdenoise.linear.solve import check_solver_options, conjugate_gradient, root_mean_square


class _Defaults(NamedTuple):
    steps: int
    first: float  # level, in contrasts
    least: float  # that the last level may be, in contrasts


# Chosen on crops of BSDS and of lossless photographs. Holes fill slowly, and a user's operator may have some.
_BY_OPERATOR = {type(None): _Defaults(20, 0.6, 0.04), Convolution: _Defaults(7, 1.0, 0.08)}
_FOR_OTHERS = _Defaults(14, 1.0, 0.05)
_LAST_IN_SIGMAS = 0.75
# A prior for colour keeps what the channels agree on, and so more of the noise that a data step magnifies.
_COLOUR_TRUST = 1.5
# The data counts as no more precise than this share of a level. That bounds the condition of a data step,
# and with it the iterations that conjugate gradients need, whatever the operator.
_PRECISION, _MAX_ITERATIONS = 0.01, 5000


class PlugAndPlay(Module):
    """A denoiser as a prior, with the schedule by which `restore` runs it. Pass it there as the `method`.

    Step `k` solves `min |A u - f|^2 + trust (sigma / level_k)^2 |u - z|^2`, and the prior removes noise of
    `strength * level_k` from `u` to give the next `z`. The levels fall geometrically, from about the image's
    standard deviation to about the noise. It is a Module: it can be learned, saved and named in a config.

    Zhang, Li, Zuo, Zhang, Van Gool and Timofte (2021), https://arxiv.org/abs/2008.13751

    Args:
        prior: a model, which `learnable` learns too, or a path. A name goes to `name`, and stays as shipped.
        steps: by default 20 for a `Mask`, 7 for a `Blur` and 14 for any other operator.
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
        check_solver_options(self.tol, _MAX_ITERATIONS)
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


class _Schedule(NamedTuple):
    weights: Array  # of the estimate, at each step
    levels: Array  # of the noise to remove
    noise_share: Array  # of the last level's variance


def split(
    method: PlugAndPlay,
    data: DataTerm,
    sigma: Any,
    start: Array | None,
    denoise: Callable[[Array, Array], Array],
    scan: Callable[..., Any],
) -> Array:
    """The restored image. `denoise(image, level)` is the prior, and `scan` runs steps as `lax.scan`."""
    guess = data.first_guess()
    schedule = _schedule(method.replace(prior=None), data, guess, sigma)
    tol = (1e-9 if guess.dtype == jnp.float64 else 0.03) if method.tol is None else method.tol

    def step(state: tuple[Array, Array], now: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        weight, level = now
        fitted = _fitted(data, *state, weight, tol)
        return (fitted, denoise(fitted, level)), None

    start = guess if start is None else start
    (_, estimate), _ = scan(step, (start, start), (schedule.weights, schedule.levels))
    if data.operator is not None:
        return estimate
    # Where the last level is above the noise, the prior has removed detail that the kept pixels are sure of.
    return _blended(data, estimate, schedule.noise_share)


@jax.jit
def _schedule(method: PlugAndPlay, data: DataTerm, guess: Array, sigma: Any) -> _Schedule:
    defaults = _BY_OPERATOR.get(type(data.operator), _FOR_OTHERS)
    strength, trust, sigma = (jnp.asarray(x, guess.dtype) for x in (method.strength, method.trust, sigma))
    gain = data.gain()
    noise = sigma / jnp.where(gain > 0, gain, 1)  # in the image's units
    contrast = root_mean_square(guess - guess.mean(tuple(range(1, guess.ndim)), keepdims=True))
    last = jnp.maximum(_LAST_IN_SIGMAS * noise, defaults.least * contrast)
    unit = jnp.where(last > 0, last, 1)  # a flat image without noise has no level, and needs none
    falls = jnp.linspace(0, 1, method.steps or defaults.steps, dtype=guess.dtype)[::-1]
    rises = jnp.maximum(defaults.first * contrast / unit, 1) ** falls
    trust *= _COLOUR_TRUST if len(guess) == 3 and data.operator is not None else 1
    weights = gain**2 * trust * ((noise / unit / rises) ** 2 + _PRECISION**2)
    return _Schedule(weights, strength * last * rises, (_LAST_IN_SIGMAS * noise / unit) ** 2)


def _blended(data: DataTerm, estimate: Array, share: Array) -> Array:
    """Under a mask: `estimate` in the holes, and elsewhere this share of the way to it from the data."""
    blend = data.observed + share * (estimate - data.observed)
    return blend if data.kept is None else jnp.where(data.kept, blend, estimate)


@jax.jit
def _fitted(data: DataTerm, u: Array, estimate: Array, weight: Array, tol: Any) -> Array:
    """The minimiser of `|A u - f|^2 + weight |u - estimate|^2`, from a `u` that is near it."""
    if data.operator is None:
        return _blended(data, estimate, weight / (1 + weight))
    forward, adjoint = data.maps()
    slope = adjoint(data.observed - forward(u)) + weight * (estimate - u)
    is_convolution = isinstance(data.operator, Convolution) and data.kept is None
    preconditioner = data.operator.preconditioner(weight) if is_convolution else None  # type: ignore[attr-defined]

    def normal(x: Array) -> Array:
        return adjoint(forward(x)) + weight * x

    return u + conjugate_gradient(normal, slope, preconditioner, tol, _MAX_ITERATIONS)[0]
