"""The steps of half-quadratic splitting, as pure functions of `(channels, *spatial)`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jdenoise.inference.restoration.likelihood import smoothed
from jdenoise.inference.restoration.method import MAX_ITERATIONS, PlugAndPlay
from jdenoise.inference.restoration.problem import Problem
from jdenoise.linear.data_term import DataTerm
from jdenoise.linear.forward import Convolution
from jdenoise.linear.solve import conjugate_gradient


class _Defaults(NamedTuple):
    steps: int
    first: float  # level, in contrasts
    least: float  # that the last level may be, in contrasts
    first_in_sigmas: float  # the least that the first level may be
    iterations: int  # of a data step at most, unless a tolerance is stated


# Chosen on crops of BSDS and of lossless photographs. Holes fill slowly, and a user's operator may have some.
# Under a blur, the first step has to remove the noise that Richardson-Lucy magnified.
_BY_OPERATOR = {type(None): _Defaults(20, 0.6, 0.04, 0.0, 0), Convolution: _Defaults(12, 1.0, 0.09, 10.0, 30)}
_FOR_OTHERS = _Defaults(14, 1.0, 0.05, 0.0, MAX_ITERATIONS)
_LAST_IN_SIGMAS = 0.75
# A prior for colour keeps what the channels agree on, and so more of the noise that a data step magnifies.
_COLOUR_TRUST = 1.5
# The data counts as no more precise than this fraction of a level. That bounds the condition of a data step.
_PRECISION = 0.01
# Beyond this many contrasts from the median, the prior sees the logarithm of the brightness.
_KNEE = 6.0
# A symmetric kernel cannot tell a margin from the mirror image of the frame. Each step then draws the margin
# towards that by so many levels.
_MIRROR_PULL = 0.6


def schedule(problem: Problem, method: PlugAndPlay) -> tuple[Array, Array, Array]:
    """For each step: the level and the trust of its data step, and the noise that its prior removes."""
    defaults, dtype = _defaults(problem), problem.unit.dtype
    contrast = problem.contrast / problem.unit
    last = jnp.maximum(jnp.maximum(_LAST_IN_SIGMAS * problem.noise, defaults.least * contrast), 1e-2)
    falls = jnp.linspace(0, 1, method.steps or defaults.steps, dtype=dtype)[::-1]
    first = jnp.maximum(defaults.first * contrast, defaults.first_in_sigmas * problem.noise)
    levels = last * jnp.maximum(first / last, 1) ** falls
    is_colour = len(problem.middle) == 3 and problem.data.operator is not None
    trust = jnp.asarray(method.trust, dtype) * (_COLOUR_TRUST if is_colour else 1)
    return levels, trust + 0 * levels, jnp.asarray(method.strength, dtype) * levels * problem.unit


def calibrated(problem: Problem, u: Array, level: Array) -> Problem:
    """With the noise that the misfit of `u` proves, which must fit the data as closely as is plausible."""
    predicted, precision = problem.data.maps()[0](u), (_PRECISION * level * problem.gain) ** 2
    return problem._replace(likelihood=problem.likelihood.calibrated(problem.data, predicted, precision))


def data_step(
    problem: Problem, u: Array, estimate: Array, level: Array, trust: Array, tol: ArrayLike | None
) -> tuple[Array, Array]:
    """The unknown that fits the data and stays near `estimate`, from a `u` near it; and the prior's input."""
    data, knee = problem.data, _KNEE * problem.unit
    stiffness = trust / level**2 / (1 + ((estimate - problem.middle) / knee) ** 2)
    precision = (_PRECISION * level * problem.gain) ** 2
    if data.operator is None:
        weights = data.weighted(1 / (problem.likelihood.variance(estimate) + precision))
        u = estimate + weights / (weights + stiffness) * (data.observed - estimate)
    else:
        u = _fitted(problem, u, estimate, stiffness, precision, tol)
    return u, problem.middle + knee * jnp.arcsinh((problem.framed(u) - problem.middle) / knee)


def _fitted(
    problem: Problem, u: Array, estimate: Array, stiffness: Array, precision: Array, tol: ArrayLike | None
) -> Array:
    """One linear solve, for the change in the frame and in the margin's difference from its mirror image."""
    (forward, adjoint), unit = problem.data.maps(), problem.unit
    predicted = forward(u)
    weights = problem.likelihood.weights(problem.data, predicted, _detail(problem, estimate), precision)
    data = problem.data.replace(weights=weights)

    def reflection(x: Array) -> Array:
        return 0 * x if problem.blur is None else problem.blur.reflection(x)

    def folded(x: Array) -> Array:
        return x + jax.linear_transpose(reflection, x)(x)[0]

    pull = (estimate - u) / unit
    slope = folded(adjoint(data.weighted((data.observed - predicted) / unit))) + stiffness * (
        pull - reflection(pull)
    )
    # Jacobi's scaling makes the tolerance the same for bright and dark parts. What rests on the floor, and
    # would go below it, is held there.
    scale = jnp.where(
        (u <= problem.floor) & (slope < 0), 0, (folded(_diagonal(problem, data)) + stiffness) ** -0.5
    )

    def change(x: Array) -> Array:
        return scale * x + reflection(scale * x)

    def normal(x: Array) -> Array:
        return scale * (folded(adjoint(data.weighted(forward(change(x))))) + stiffness * scale * x)

    if tol is None and u.dtype != jnp.float64:
        x, _ = conjugate_gradient(normal, scale * slope, None, 0.03, _defaults(problem).iterations)
    else:
        x, _ = conjugate_gradient(normal, scale * slope, None, 1e-9 if tol is None else tol, MAX_ITERATIONS)
    return jnp.maximum(u + unit * change(x), problem.floor)


def estimate_from(problem: Problem, u: Array, denoised: Array, level: Array) -> Array:
    """The unknown that the prior's output stands for."""
    knee = _KNEE * problem.unit
    estimate = problem.middle + knee * jnp.sinh((denoised - problem.middle) / knee)
    if (blur := problem.blur) is not None:
        # The margin is taken for the frame's mirror image, but for the broad differences that the fit shows.
        differences = smoothed(u - blur.mirrored(blur.framed(u)))
        pull = _MIRROR_PULL * level * problem.unit * blur.symmetry()
        differences -= differences.clip(-pull, pull)
        estimate = blur.mirrored(estimate) + jnp.where(blur.is_margin(u.shape), differences, 0)
    return jnp.maximum(estimate, problem.floor)


def result_of(problem: Problem, estimate: Array, last_level: Array) -> Array:
    data = problem.data
    if problem.blur is not None:
        return _with_light_kept(problem, problem.blur, estimate, last_level)
    if data.operator is not None:
        return estimate
    # Where the last level is above the noise, the prior has removed detail that the kept pixels are sure of.
    fraction = jnp.minimum(_LAST_IN_SIGMAS**2 * problem.likelihood.variance(estimate) / last_level**2, 1)
    blend = data.observed + fraction * (estimate - data.observed)
    return blend if data.kept is None else jnp.where(data.kept, blend, estimate)


def _with_light_kept(problem: Problem, blur: Convolution, scene: Array, level: Array) -> Array:
    """The frame, scaled smoothly until it predicts the light that was measured, outliers apart.

    A kernel's error moves light, and loses none. The weights cannot say that, so a prior can dim a star.
    """
    data, unit = problem.data, problem.unit
    predicted, precision = blur.of_scene(scene), (_PRECISION * level * problem.gain) ** 2
    inliers = problem.likelihood.inliers(data, predicted, _detail(problem, scene), precision)
    # Light is counted from just below the darkest pixel, so that an offset changes nothing.
    darkest = jnp.maximum(scene.min(range(1, scene.ndim), keepdims=True) - level * unit, problem.floor)
    missed, light = (
        smoothed(blur.framed(blur.onto_scene(values / unit)), octaves=4)
        for values in (inliers * (data.observed - predicted), predicted - problem.gain * darkest)
    )
    growth = jnp.where(blur.kernel.min() >= 0, missed / jnp.maximum(light, 1e-3 * problem.gain**2), 0)
    return blur.framed(scene) + (blur.framed(scene) - darkest) * growth.clip(-0.5, 1)


def _detail(problem: Problem, scene: Array) -> ArrayLike:
    """The mean square of the fine detail that is blurred into each measurement."""
    if (blur := problem.blur) is None:
        return 0.0
    squares = ((scene - smoothed(scene)) / problem.unit) ** 2
    return jnp.maximum(Convolution(jnp.abs(blur.kernel) * problem.gain).of_scene(squares), 0)


def _diagonal(problem: Problem, data: DataTerm) -> Array:
    """That of `A' W A`, or for a user's operator a number of its size."""
    weights = data.weighted(jnp.ones_like(data.observed))
    if (blur := problem.blur) is None:
        return problem.gain**2 * weights.mean()
    return jnp.maximum(Convolution(blur.kernel**2).onto_scene(weights), 0)


def _defaults(problem: Problem) -> _Defaults:
    return _BY_OPERATOR.get(type(problem.blur or problem.data.operator), _FOR_OTHERS)
