"""The steps of a restoration, as pure functions of `(channels, *spatial)`."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jdenoise.inference.restoration.levels import LAST_IN_SIGMAS, defaults_for
from jdenoise.inference.restoration.likelihood import smoothed
from jdenoise.inference.restoration.method import MAX_ITERATIONS
from jdenoise.inference.restoration.problem import Problem
from jdenoise.linear.data_term import DataTerm
from jdenoise.linear.forward import Convolution
from jdenoise.linear.solve import conjugate_gradient


class _Prior(NamedTuple):
    """A regulariser's part in the linear system of a step."""

    gradient: ArrayLike = 0.0
    hessian: Callable[[Array], ArrayLike] = jnp.zeros_like
    diagonal: ArrayLike = 0.0


_NO_PRIOR = _Prior()
# Its weight over the trust, and the fraction of the trust that still holds a step near the last estimate.
_REGULARISER_WEIGHT, _DAMPING = 3.0, 0.02
# The data counts as no more precise than this fraction of a level. That bounds the condition of a data step.
_PRECISION = 0.01
# Beyond this many contrasts from the median, the prior sees the logarithm of the brightness.
_KNEE = 6.0
# A symmetric kernel cannot tell a margin from the mirror image of the frame. Each step then draws the margin
# towards that by so many levels.
_MIRROR_PULL = 0.6


def calibrated(problem: Problem, u: Array, level: Array) -> Problem:
    """With the noise that the misfit of `u` proves, which must fit the data as closely as is plausible."""
    predicted, precision = problem.data.maps()[0](u), (_PRECISION * level * problem.gain) ** 2
    return problem._replace(likelihood=problem.likelihood.calibrated(problem.data, predicted, precision))


def data_step(
    problem: Problem, u: Array, estimate: Array, level: Array, trust: Array, tol: ArrayLike | None
) -> tuple[Array, Array]:
    """The unknown that fits the data and stays near `estimate`, from a `u` near it; and the prior's input."""
    data, stiffness = problem.data, trust / level**2 * _slope_of_knee(problem, estimate) ** 2
    precision = (_PRECISION * level * problem.gain) ** 2
    if data.operator is None:
        weights = _weights_of_kept(problem, estimate, precision)
        u = estimate + weights / (weights + stiffness) * (data.observed - estimate)
    else:
        u = _fitted(problem, u, estimate, stiffness, precision, tol)
    return u, _compressed(problem, u)


def direct_step(
    problem: Problem, u: Array, level: Array, trust: Array, strength: Array, tol: ArrayLike | None
) -> Array:
    """One lagged step towards `A' W (A u - f) + P(u) u = 0`, where `P` is the regulariser at `strength`."""
    model, picture = problem.regulariser, _compressed(problem, u)
    assert model is not None
    white, slope = (picture - problem.middle) / strength, _slope_of_knee(problem, problem.framed(u))
    passes = white.reshape(-1, model.channels or len(white), *white.shape[1:])
    maps, diagonals = zip(*map(model.regulariser, passes), strict=True)
    weight = _REGULARISER_WEIGHT * trust * (problem.unit / strength) ** 2

    def applied(x: Array) -> Array:
        parts = [one(part) for one, part in zip(maps, x.reshape(passes.shape), strict=True)]
        return weight * slope * jnp.concatenate(parts)

    def on_scene(x: Array) -> Array:
        return jax.linear_transpose(problem.framed, u)(x)[0]

    prior = _Prior(
        on_scene(applied(white) * strength / problem.unit),
        lambda x: on_scene(applied(slope * problem.framed(x))),
        on_scene(weight * slope**2 * jnp.stack(diagonals).mean()),
    )
    # The margin beyond the frame has no prior but its estimate.
    estimate, is_framed = estimate_from(problem, u, picture, level), on_scene(jnp.ones_like(slope))
    stiffness = trust / level**2 * _slope_of_knee(problem, estimate) ** 2 * (1 - (1 - _DAMPING) * is_framed)
    return _fitted(problem, u, estimate, stiffness, (_PRECISION * level * problem.gain) ** 2, tol, prior)


def _weights_of_kept(problem: Problem, estimate: Array, precision: Array) -> Array:
    return problem.data.weighted(1 / (problem.likelihood.variance(estimate) + precision))


def _compressed(problem: Problem, u: Array) -> Array:
    """The frame, as the prior sees it."""
    knee = _KNEE * problem.unit
    return problem.middle + knee * jnp.arcsinh((problem.framed(u) - problem.middle) / knee)


def _slope_of_knee(problem: Problem, u: Array) -> Array:
    return jax.lax.rsqrt(1 + ((u - problem.middle) / (_KNEE * problem.unit)) ** 2)


def _fitted(
    problem: Problem,
    u: Array,
    estimate: Array,
    stiffness: Array,
    precision: Array,
    tol: ArrayLike | None,
    prior: _Prior = _NO_PRIOR,
) -> Array:
    """One linear solve, for the change in the frame and in the margin's difference from its mirror image."""
    (forward, adjoint), unit = problem.data.maps(), problem.unit
    predicted = forward(u)
    if problem.data.operator is None:
        weights = _weights_of_kept(problem, estimate, precision)
    else:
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
    slope, diagonal = slope - prior.gradient, folded(_diagonal(problem, data)) + stiffness + prior.diagonal
    # Jacobi's scaling makes the tolerance the same for bright and dark parts. What rests on the floor, and
    # would go below it, is held there.
    scale = jnp.where((u <= problem.floor) & (slope < 0), 0, diagonal**-0.5)

    def change(x: Array) -> Array:
        return scale * x + reflection(scale * x)

    def normal(x: Array) -> Array:
        of_data = folded(adjoint(data.weighted(forward(change(x)))))
        return scale * (of_data + stiffness * scale * x + prior.hessian(scale * x))

    if tol is None and u.dtype != jnp.float64:
        x, _ = conjugate_gradient(normal, scale * slope, None, 0.03, defaults_for(problem).iterations)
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
    fraction = jnp.minimum(LAST_IN_SIGMAS**2 * problem.likelihood.variance(estimate) / last_level**2, 1)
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
    if data.operator is None:
        return weights
    if (blur := problem.blur) is None:
        return problem.gain**2 * weights.mean()
    return jnp.maximum(Convolution(blur.kernel**2).onto_scene(weights), 0)
