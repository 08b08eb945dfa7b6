"""What all the steps of a restoration share, and where they start. Arrays are `(channels, *spatial)`.

Under a blur the unknown is the whole scene, which is larger than the frame. Otherwise it is the image.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jdenoise.core.denoiser import Denoiser
from jdenoise.inference.restoration.likelihood import Likelihood
from jdenoise.linear.data_term import DataTerm
from jdenoise.linear.forward import Convolution
from jdenoise.linear.solve import root_mean_square
from jdenoise.noise.model import NoiseModel

_RICHARDSON_LUCY_STEPS = 30
_MOST_SAMPLES = 2**16


class Problem(NamedTuple):
    """The data term on the unknown, and the scales of the image.

    Attributes:
        blur: the operator, if it is one.
        gain: the factor between the units of the image and those of the measurements.
        middle: the median of each channel.
        unit: the contrast or the noise, whichever is larger.
        floor: the least value that the unknown may have.
        regulariser: the prior, if its equation is solved directly.
    """

    data: DataTerm
    blur: Convolution | None
    likelihood: Likelihood
    gain: Array
    middle: Array
    contrast: Array
    unit: Array
    floor: Array
    regulariser: Denoiser | None = None

    def framed(self, unknown: Array) -> Array:
        return unknown if self.blur is None else self.blur.framed(unknown)

    @property
    def noise(self) -> Array:
        """The geometric mean of its deviation, in the image and in multiples of `unit`."""
        variance = self.likelihood.variance(self.data.observed) + 1e-20
        counts = self.data.weighted(jnp.ones_like(variance))
        return jnp.exp((counts * jnp.log(variance)).sum() / counts.sum().clip(1) / 2) / self.gain


def begin(data: DataTerm, noise: NoiseModel, factor: Array, start: Array | None) -> tuple[Problem, Array]:
    """The problem, and the unknown to start from."""
    guess, gain = data.first_guess(), data.gain()
    gain = jnp.where(gain > 0, gain, 1)
    middle, contrast = _middle_and_contrast(guess)
    rough = jnp.maximum(jnp.maximum(contrast, 1e-4 * jnp.abs(middle).max()), jnp.max(noise.sigma) / gain)
    unit = jnp.where(rough > 0, rough, 1).astype(guess.dtype)
    (lowest, highest), unknown = _range_of(data), guess if start is None else start
    blur = data.operator if isinstance(data.operator, Convolution) else None
    is_light, is_saturated = (lowest.min() >= 0) & (data.operator is None), jnp.zeros((), bool)
    if blur is not None:
        is_light = (lowest.min() >= 0) & (blur.kernel.min() >= 0)
        # Taking the brightest measurement for saturated costs next to nothing if it was not.
        is_saturated = data.observed >= jnp.minimum(highest, _by_channel(noise.limits[1], data.observed))
        unknown = blur.mirrored(unknown)
        data = DataTerm(blur.for_scenes_like(unknown), data.observed, data.weights, unknown.shape)
    floor = jnp.where(is_light, 0, -np.inf).astype(guess.dtype)
    likelihood = Likelihood.of(noise, factor, unit, is_saturated, None if blur is None else blur.kernel)
    problem = Problem(data, blur, likelihood, gain, middle, contrast, unit, floor)
    if blur is not None and start is None:
        sharper = _richardson_lucy(problem, blur, unknown, jnp.maximum(lowest / gain - unit, floor))
        unknown = jnp.where(blur.kernel.min() >= 0, sharper, unknown)
    return problem, unknown


def _richardson_lucy(problem: Problem, blur: Convolution, scene: Array, darkest: Array) -> Array:
    """A sharper scene that is nowhere below `darkest`. Data steps alone are slow to find bright lights."""
    data, unit = problem.data, problem.unit
    spread = Convolution(jnp.abs(blur.kernel) / problem.gain).for_scenes_like(scene)
    light = (data.observed / problem.gain - darkest) / unit
    # The constant calms the margin's outer pixels, of which the frame sees next to nothing.
    seen = spread.adjoint(data.weighted(jnp.ones_like(light))) + 0.05

    def step(scene: Array, _: None) -> tuple[Array, None]:
        excess = light / jnp.maximum(spread(scene), 1e-3) - 1
        excess = jnp.where(problem.likelihood.is_saturated, jnp.maximum(excess, 0), excess)
        return scene * jnp.maximum(1 + spread.adjoint(data.weighted(excess)) / seen, 0), None

    start = jnp.maximum((scene - darkest) / unit, 1e-3)
    return darkest + unit * jax.lax.scan(jax.checkpoint(step), start, length=_RICHARDSON_LUCY_STEPS)[0]


def _middle_and_contrast(image: Array) -> tuple[Array, Array]:
    """The median of each channel, and a standard deviation that neither lights nor blank areas set."""
    rows = image.reshape(len(image), -1)
    places = np.random.default_rng(0).choice(rows.shape[1], min(_MOST_SAMPLES, rows.shape[1]), replace=False)
    values, before = rows[:, places], rows[:, places - 1]
    varies = jnp.abs(values - before) > 1e-6 * jnp.abs(values)
    varies |= ~varies.any(1, keepdims=True)
    quantiles = np.array([0.05, 0.5, 0.95], rows.dtype)
    low, middle, high = jnp.nanquantile(jnp.where(varies, values, np.nan), quantiles, 1)
    return _by_channel(middle, image), root_mean_square(high - low) / 3


def _range_of(data: DataTerm) -> tuple[Array, Array]:
    """Of each channel's measurements."""
    kept, axes = True if data.kept is None else data.kept, tuple(range(1, data.observed.ndim))
    low = jnp.where(kept, data.observed, np.inf).min(axes, keepdims=True)
    high = jnp.where(kept, data.observed, -np.inf).max(axes, keepdims=True)
    return jnp.where(low <= high, low, 0), high


def _by_channel(values: ArrayLike, like: Array) -> Array:
    return jnp.asarray(values, like.dtype).reshape(-1, *(1,) * (like.ndim - 1))
