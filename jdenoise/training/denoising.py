"""Denoising as a task for the `Trainer`. Its loss and its validation run the core of `jd.denoise`."""

import dataclasses
import functools
import math
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jdenoise.core.checks import checked_spacing
from jdenoise.core.denoiser import as_denoiser, is_fitted
from jdenoise.core.fitted import with_noise_level
from jdenoise.errors import warn
from jdenoise.inference.core import Solver
from jdenoise.training.batches import Feed
from jdenoise.training.data import TrainingData
from jdenoise.training.examples import Example
from jdenoise.training.losses import BLIND_LOSSES, Denoiser, Distance, Loss, make_loss, stein_risk
from jdenoise.training.optimizers import default_optimizer
from jdenoise.training.parameters import Parametrisation, Params
from jdenoise.training.start import starting_model
from jdenoise.training.trainer import Score, Start, Trainer

# Stein's estimate rewards a model that suits the assumed noise, right or not. So where that was measured,
# a gain counts only if it would stand with the variance off by this share, either way.
_VARIANCE_ERROR = 0.15


@dataclasses.dataclass(frozen=True)
class DenoisingLoss:
    """A named loss, or a user's, of what `jd.denoise` makes of an example."""

    name: str | Distance
    data_range: float = 1.0
    typical_sigma: float | None = None
    spacing: tuple[float, ...] | None = None

    def __call__(self, model: Any, example: Example) -> tuple[Array, Array]:
        return self.function(self.denoiser(model, example), example)

    @property
    def function(self) -> Loss:
        return make_loss(self.name, data_range=self.data_range, typical_sigma=self.typical_sigma)

    def denoiser(self, model: Any, example: Example) -> Denoiser:
        return functools.partial(example.denoised, Solver(as_denoiser(model), self.spacing))


class Validation:
    """Scores parameters on fixed examples. A loss without targets is scored by Stein's estimate."""

    def __init__(self, examples: Example, loss: DenoisingLoss, *, is_noise_measured: bool) -> None:
        self.examples, self._loss = examples, loss
        self._variances = 1 + _VARIANCE_ERROR * np.array([0, -1, 1] if is_noise_measured else [0], np.float32)
        self._errors = jax.jit(self._each_error, static_argnums=0)

    def __call__(self, parameters: Parametrisation, params: Params) -> Score:
        losses, errors = (np.asarray(rows, float) for rows in self._errors(parameters, params, self.examples))
        if self._loss.name in BLIND_LOSSES or self.examples.target_variance.any():
            errors = errors.mean(0, keepdims=True)  # only estimates, which may be below zero for one crop
        with np.errstate(divide="ignore", invalid="ignore"):
            decibels = float(-10 * np.log10(errors[:, 0]).mean())
        loss = float(losses.mean())
        return Score(math.inf if math.isnan(loss) else loss, decibels, tuple(errors.mean(0)[1:].tolist()))

    def _each_error(self, parameters: Parametrisation, params: Params, examples: Example) -> Any:
        def errors(example: Example) -> tuple[Array, Array]:
            """The loss, and the squared error in variances of the noise."""
            denoise = self._loss.denoiser(parameters.model(params), example)
            if self._loss.name in BLIND_LOSSES:
                risks = stein_risk(denoise, example, self._variances)[0] / example.sigma**2
                return risks[0], risks
            solution = denoise(example.noisy)
            error = jnp.mean((solution.image - example.clean) ** 2) - example.target_variance
            return self._loss.function(lambda _: solution, example)[0], error[None] / example.sigma**2

        return jax.lax.map(errors, examples)


def denoising_trainer(
    model: Any,
    data: TrainingData,
    optimizer: optax.GradientTransformation | None,
    *,
    loss: str | Distance,
    frozen: Iterable[str] = (),
    microbatch: int | None = None,
    validate_every: int | None = None,
    data_range: float | None = None,
    spacing: Any = None,
    has_fixed_rates: bool = False,
) -> Trainer:
    """The arguments are those of `fit`. With `has_fixed_rates`, default rates ignore the model's size."""
    feed = data.feed
    data_range = data_range or (feed.limits[1] - feed.limits[0]) or 1.0
    objective = DenoisingLoss(
        loss, data_range, feed.levels.typical, checked_spacing(spacing, len(feed.shape) - 1)
    )
    _ = objective.function  # an unknown name is refused now
    if loss == "ssim" and data.has_noisy_targets:
        warn("the targets are noisy too, and SSIM rewards keeping noise like theirs: use the loss 'mse'")
    examples = None if data.objection else feed.validation_examples()
    validate = (
        None if examples is None else Validation(examples, objective, is_noise_measured=data.is_measured)
    )
    model, is_trained = starting_model(model, feed.shape)
    start = _start(model, feed, frozen, validate, is_trained=is_trained)
    weights = None if has_fixed_rates else start.parameters.weight_count
    return Trainer(
        start=start,
        batches=feed,
        loss=objective,
        optimizer=optimizer
        or default_optimizer(start.parameters.positive, feed.steps, weights=weights, is_trained=is_trained),
        validate=validate,
        validate_every=validate_every,
        microbatch=microbatch,
        objection=data.objection,
    )


def _start(
    given: Any, feed: Feed, frozen: Iterable[str], validate: Validation | None, *, is_trained: bool
) -> Start:
    """Under one sigma a model takes that as its `noise_level`, and so works directly in the images' units.

    But one with a level of its own may hold parameters in other units, and then does better as it came.
    """

    def scored(model: Any) -> Start:
        parameters = Parametrisation(model, frozen)
        return Start(
            given, parameters, model, validate(parameters, parameters.initial()) if validate else Score()
        )

    levels, denoiser = feed.levels, as_denoiser(given)
    if not is_fitted(denoiser):
        return scored(with_noise_level(given, levels.typical))
    if not levels.is_single or denoiser.noise_level == levels.low or (is_trained and feed.form.steps.whitens):
        return scored(given)
    rescaled, as_given = scored(with_noise_level(given, levels.typical)), scored(given)
    new, old = rescaled.score.loss, as_given.score.loss
    if validate and (new < old or math.isclose(new, old, rel_tol=1e-4)):
        return rescaled._replace(given_score=as_given.score)
    return as_given if is_trained else as_given._replace(parameters=rescaled.parameters)
