"""The steps of half-quadratic splitting, as pure functions of `(channels, *spatial)`.

Under a blur the unknown is the whole scene, which is larger than the frame. Otherwise it is the image.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jdenoise.inference.restoration.likelihood import Likelihood, smoothed
from jdenoise.inference.restoration.method import MAX_ITERATIONS, PlugAndPlay
from jdenoise.linear.data_term import DataTerm
from jdenoise.linear.forward import Convolution, WithAdjoint
from jdenoise.linear.solve import conjugate_gradient, root_mean_square
from jdenoise.noise.model import NoiseModel


class _Defaults(NamedTuple):
    steps: int
    first: float  # level, in contrasts
    least: float  # that the last level may be, in contrasts
    first_in_sigmas: float  # the least that the first level may be
    iterations: int  # of a data step at most, unless a tolerance is stated


# Chosen on crops of BSDS and of lossless photographs. Holes fill slowly, and a user's operator may have some.
# Under a blur, the first step has to remove the noise that Richardson-Lucy magnified.
_BY_OPERATOR = {type(None): _Defaults(20, 0.6, 0.04, 0.0, 0), Convolution: _Defaults(12, 1.0, 0.09, 10.0, 15)}
_FOR_OTHERS = _Defaults(14, 1.0, 0.05, 0.0, MAX_ITERATIONS)
_LAST_IN_SIGMAS = 0.75
# A prior for colour keeps what the channels agree on, and so more of the noise that a data step magnifies.
_COLOUR_TRUST = 1.5
# The data counts as no more precise than this fraction of a level. That bounds the condition of a data step.
_PRECISION = 0.01
# Beyond this many contrasts from the median, the prior sees the logarithm of the brightness.
_KNEE = 6.0
_RICHARDSON_LUCY_STEPS = 30
_MOST_SAMPLES = 2**16


class Problem(NamedTuple):
    """What all the steps share.

    Attributes:
        data: on the unknown.
        blur: the operator, if it is one.
        gain: the factor between the units of the image and those of the measurements.
        middle: the median of each channel.
        unit: the contrast or the noise, whichever is larger.
        floor: the least value that the unknown may have.
    """

    data: DataTerm
    blur: Convolution | None
    likelihood: Likelihood
    gain: Array
    middle: Array
    contrast: Array
    unit: Array
    floor: Array

    def framed(self, unknown: Array) -> Array:
        return unknown if self.blur is None else self.blur.framed(unknown)

    @property
    def defaults(self) -> _Defaults:
        return _BY_OPERATOR.get(type(self.blur or self.data.operator), _FOR_OTHERS)

    @property
    def noise(self) -> Array:
        """The deviation at the median brightness, in multiples of `unit`."""
        return _typical_noise(self.likelihood, self.data) / self.gain


def begin(data: DataTerm, noise: NoiseModel, factor: Array, start: Array | None) -> tuple[Problem, Array]:
    """The problem, and the unknown to start from."""
    guess, gain, blur = data.first_guess(), data.gain(), None
    gain = jnp.where(gain > 0, gain, 1)
    middle, contrast = _middle_and_contrast(guess)
    lowest, highest = _range_of(data)
    floor, is_saturated = jnp.full((), -np.inf, guess.dtype), jnp.zeros((), bool)
    if data.operator is None:
        floor = jnp.where(lowest.min() >= 0, 0, floor)
    elif isinstance(blur := data.operator, Convolution):
        floor = jnp.where((lowest.min() >= 0) & (blur.kernel.min() >= 0), 0, floor)
        # Taking the brightest measurement for saturated costs next to nothing if it was not.
        is_saturated = data.observed >= jnp.minimum(highest, _by_channel(noise.limits[1], data.observed))
    else:
        blur = None
    rough = jnp.maximum(jnp.maximum(contrast, 1e-4 * jnp.abs(middle).max()), jnp.max(noise.sigma) / gain)
    unit = jnp.where(rough > 0, rough, 1).astype(guess.dtype)
    unknown = guess if start is None else start
    if blur is not None:
        unknown = blur.mirrored(unknown)
        operator = WithAdjoint(
            *(jax.tree_util.Partial(f, blur) for f in (Convolution.of_scene, Convolution.onto_scene))
        )
        data = DataTerm(operator, data.observed, data.weights, unknown.shape)
    likelihood = Likelihood.of(noise, factor, unit, is_saturated)
    problem = Problem(data, blur, likelihood, gain, middle, contrast, unit, floor)
    if blur is not None and start is None:
        darkest = jnp.maximum(lowest / gain - unit, floor)
        sharper = _richardson_lucy(problem, blur, unknown, darkest)
        unknown = jnp.where(blur.kernel.min() >= 0, sharper, unknown)
    return problem, unknown


def schedule(problem: Problem, method: PlugAndPlay) -> tuple[Array, Array, Array]:
    """For each step: the level and the trust of its data step, and the noise that its prior removes."""
    defaults, dtype = problem.defaults, problem.unit.dtype
    contrast = problem.contrast / problem.unit
    last = jnp.maximum(jnp.maximum(_LAST_IN_SIGMAS * problem.noise, defaults.least * contrast), 1e-2)
    falls = jnp.linspace(0, 1, method.steps or defaults.steps, dtype=dtype)[::-1]
    first = jnp.maximum(defaults.first * contrast, defaults.first_in_sigmas * problem.noise)
    levels = last * jnp.maximum(first / last, 1) ** falls
    is_colour = len(problem.middle) == 3 and problem.data.operator is not None
    trust = jnp.asarray(method.trust, dtype) * (_COLOUR_TRUST if is_colour else 1)
    return levels, trust + 0 * levels, jnp.asarray(method.strength, dtype) * levels * problem.unit


def calibrated(problem: Problem, u: Array, level: Array) -> Problem:
    """With the errors that the misfit of `u` proves, which must fit the data as closely as is plausible."""
    predicted, precision = problem.data.maps()[0](u), (_PRECISION * level * problem.gain) ** 2
    return problem._replace(
        likelihood=problem.likelihood.calibrated(problem.data, predicted, _detail(problem, u), precision)
    )


def data_step(
    problem: Problem, u: Array, estimate: Array, level: Array, trust: Array, tol: ArrayLike | None
) -> tuple[Array, Array]:
    """The unknown that fits the data and stays near `estimate`, from a `u` near it; and the prior's input."""
    data, unit = problem.data, problem.unit
    stiffness = trust / level**2 / (1 + ((estimate - problem.middle) / (_KNEE * unit)) ** 2)
    precision = (_PRECISION * level * problem.gain) ** 2
    if data.operator is None:
        weights = data.weighted(1 / (problem.likelihood.variance(estimate) + precision))
        u = estimate + weights / (weights + stiffness) * (data.observed - estimate)
    else:
        forward, adjoint = data.maps()
        predicted = forward(u)
        data = data.replace(
            weights=problem.likelihood.weights(data, predicted, _detail(problem, estimate), precision)
        )
        slope = adjoint(data.weighted((data.observed - predicted) / unit)) + stiffness * (
            (estimate - u) / unit
        )
        # Jacobi's scaling makes the tolerance the same for bright and dark parts. What rests on the floor,
        # and would go below it, is held there.
        scale = jnp.where(
            (u <= problem.floor) & (slope < 0), 0, (_diagonal(problem, data) + stiffness) ** -0.5
        )

        def normal(x: Array) -> Array:
            return scale * (adjoint(data.weighted(forward(scale * x))) + stiffness * scale * x)

        is_rough = tol is None and u.dtype != jnp.float64
        limits = (
            (0.03, problem.defaults.iterations)
            if is_rough
            else (1e-9 if tol is None else tol, MAX_ITERATIONS)
        )
        u = jnp.maximum(
            u + unit * scale * conjugate_gradient(normal, scale * slope, None, *limits)[0], problem.floor
        )
    knee = _KNEE * unit
    return u, problem.middle + knee * jnp.arcsinh((problem.framed(u) - problem.middle) / knee)


def estimate_from(problem: Problem, u: Array, denoised: Array) -> Array:
    """The unknown that the prior's output stands for."""
    knee = _KNEE * problem.unit
    estimate = jnp.maximum(
        problem.middle + knee * jnp.sinh((denoised - problem.middle) / knee), problem.floor
    )
    if (blur := problem.blur) is None:
        return estimate
    # The margin is taken for the frame's mirror image, but for the broad differences that the fit has shown.
    mirrored = blur.mirrored(estimate)
    beyond = jnp.maximum(mirrored + smoothed(u - mirrored), problem.floor)
    return jnp.where(jnp.pad(jnp.ones((1, *estimate.shape[1:]), bool), blur.margins), mirrored, beyond)


def result_of(problem: Problem, estimate: Array, last_level: Array) -> Array:
    data = problem.data
    if data.operator is not None:
        return problem.framed(estimate)
    # Where the last level is above the noise, the prior has removed detail that the kept pixels are sure of.
    fraction = jnp.minimum(_LAST_IN_SIGMAS**2 * problem.likelihood.variance(estimate) / last_level**2, 1)
    blend = data.observed + fraction * (estimate - data.observed)
    return blend if data.kept is None else jnp.where(data.kept, blend, estimate)


def _richardson_lucy(problem: Problem, blur: Convolution, scene: Array, darkest: Array) -> Array:
    """A sharper scene that is nowhere below `darkest`. Data steps alone find bright lights too slowly."""
    data, unit = problem.data, problem.unit
    blur = Convolution(jnp.abs(blur.kernel) / problem.gain)
    light = (data.observed / problem.gain - darkest) / unit
    # The constant calms the margin's outer pixels, of which the frame sees next to nothing.
    seen = blur.onto_scene(data.weighted(jnp.ones_like(light))) + 0.05

    def step(scene: Array, _: None) -> tuple[Array, None]:
        excess = light / jnp.maximum(blur.of_scene(scene), 1e-3) - 1
        excess = jnp.where(problem.likelihood.is_saturated, jnp.maximum(excess, 0), excess)
        return scene * jnp.maximum(1 + blur.onto_scene(data.weighted(excess)) / seen, 0), None

    start = jnp.maximum((scene - darkest) / unit, 1e-3)
    return darkest + unit * jax.lax.scan(jax.checkpoint(step), start, length=_RICHARDSON_LUCY_STEPS)[0]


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


def _middle_and_contrast(image: Array) -> tuple[Array, Array]:
    """The median of each channel, and a standard deviation that neither lights nor blank areas set."""
    rows = image.reshape(len(image), -1)
    places = np.unique(
        np.random.default_rng(0).integers(0, rows.shape[1], min(_MOST_SAMPLES, 8 * rows.shape[1]))
    )
    values, before = rows[:, places], rows[:, places - 1]
    varies = jnp.abs(values - before) > 1e-6 * jnp.abs(values)
    varies |= ~varies.any(1, keepdims=True)
    low, middle, high = jnp.nanquantile(
        jnp.where(varies, values, np.nan), np.array([0.05, 0.5, 0.95], rows.dtype), 1
    )
    return _by_channel(middle, image), root_mean_square(high - low) / 3


def _range_of(data: DataTerm) -> tuple[Array, Array]:
    options = {"axis": range(1, data.observed.ndim), "keepdims": True, "where": data.kept}
    low, high = data.observed.min(**options, initial=np.inf), data.observed.max(**options, initial=-np.inf)
    return jnp.where(low <= high, low, 0), high


def _typical_noise(likelihood: Likelihood, data: DataTerm) -> Array:
    variance = likelihood.variance(data.observed) + 1e-20
    counts = data.weighted(jnp.ones_like(variance))
    return jnp.exp((counts * jnp.log(variance)).sum() / counts.sum().clip(1) / 2)


def _by_channel(values: ArrayLike, like: Array) -> Array:
    return jnp.asarray(values, like.dtype).reshape(-1, *(1,) * (like.ndim - 1))
