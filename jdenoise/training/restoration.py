"""Restoration as a task for the `Trainer`. Its loss and its validation run `jd.restore`."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
import optax
from jax import Array

from jdenoise.core.checks import checked_spacing
from jdenoise.core.denoiser import as_denoiser, is_fitted
from jdenoise.core.fitted import with_noise_level
from jdenoise.core.report import Solution
from jdenoise.errors import InputError
from jdenoise.inference.restoration.edge import restore
from jdenoise.inference.restoration.method import PlugAndPlay, as_plug_and_play
from jdenoise.linear.forward import Mask
from jdenoise.training.batches import CleanCrops
from jdenoise.training.data import TrainingData
from jdenoise.training.denoising import DenoisingLoss, Validation, denoising_trainer
from jdenoise.training.examples import Example
from jdenoise.training.losses import BLIND_LOSSES, Denoiser, Distance, without_grey_axis
from jdenoise.training.optimizers import default_optimizer
from jdenoise.training.parameters import Parametrisation
from jdenoise.training.start import starting_model
from jdenoise.training.trainer import Score, Start, Trainer

# Shares of the images' range: the noise that a new prior's parameters are taken to suit, and the unit of the
# errors where there is no noise to measure them by.
_PRIOR_LEVEL, _ERROR_UNIT = 0.1, 0.02


@dataclasses.dataclass(frozen=True, eq=False)
class RestorationLoss(DenoisingLoss):
    """The loss of what `jd.restore` makes of an example's clean crop, observed through `operator`."""

    operator: Any = None
    is_noiseless: bool = False

    def denoiser(self, model: Any, example: Example) -> Denoiser:
        clean, sigma = without_grey_axis(example.clean), 0.0 if self.is_noiseless else example.sigma
        place, draw = jax.random.split(jax.random.key(example.seed))
        operator = _part_of(self.operator, example.clean.shape[:-1], place)
        exact = operator(clean)
        restored = restore(
            exact + sigma * jax.random.normal(draw, exact.shape, exact.dtype),
            operator,
            model,
            sigma=sigma,
            start=clean.shape,
            channel_axis=-1 if clean.ndim == example.clean.ndim else None,
            spacing=self.spacing,
        )
        return lambda _: Solution.of(restored.reshape(example.clean.shape))


def feed_sigma(sigma: Any, operator: Any) -> Any:
    """A feed needs noise above zero, which a restoration does not."""
    return 1.0 if operator is not None and _is_zero(sigma) else sigma


def trainer_for(operator: Any, sigma: Any, **denoising: Any) -> Callable[..., Trainer]:
    """What makes the trainer of the task: restoration if there is an operator, and otherwise denoising."""
    if operator is None:
        return functools.partial(denoising_trainer, **denoising)
    return functools.partial(_restoration_trainer, operator=operator, sigma=sigma)


def _restoration_trainer(
    model: Any,
    data: TrainingData,
    optimizer: optax.GradientTransformation | None,
    *,
    operator: Any,
    sigma: Any,
    loss: str | Distance,
    frozen: Iterable[str] = (),
    microbatch: int | None = None,
    validate_every: int | None = None,
    data_range: float | None = None,
    spacing: Any = None,
) -> Trainer:
    """The arguments are those of `fit`. What is learned is a `PlugAndPlay`."""
    feed = data.feed
    if not isinstance(feed, CleanCrops) or feed.kind != "gaussian" or loss in BLIND_LOSSES:
        raise InputError(
            "an operator needs clean images or scenes, white noise of a sigma, and a loss on them"
        )
    data_range = data_range or (feed.limits[1] - feed.limits[0]) or 1.0
    if _is_zero(sigma):
        feed = dataclasses.replace(feed, sigma=_ERROR_UNIT * data_range)
    spacing = checked_spacing(spacing, len(feed.shape) - 1)
    objective = RestorationLoss(loss, data_range, feed.levels.typical, spacing, operator, _is_zero(sigma))
    _ = objective.function  # an unknown name is refused now
    given, is_trained = starting_model(model, feed.shape)
    start = _with_level(as_plug_and_play(given), _PRIOR_LEVEL * data_range)
    parameters, validate = Parametrisation(start, frozen), None
    _try_on_a_crop(operator, feed.shape)
    if (examples := feed.validation_examples()) is not None:
        # An operator of the user's may take crops of one size only.
        clean = examples.clean[:, *map(slice, feed.shape)]
        validate = Validation(examples._replace(noisy=clean, clean=clean), objective, is_noise_measured=False)
    weights = parameters.weight_count
    return Trainer(
        start=Start(
            given, parameters, start, validate(parameters, parameters.initial()) if validate else Score()
        ),
        batches=feed,
        loss=objective,
        optimizer=optimizer
        or default_optimizer(parameters.positive, feed.steps, weights=weights, is_trained=is_trained),
        validate=validate,
        validate_every=validate_every,
        microbatch=microbatch,
    )


def _is_zero(sigma: Any) -> bool:
    return np.ndim(sigma) == 0 and sigma == 0


def _with_level(method: PlugAndPlay, level: float) -> PlugAndPlay:
    """Without a `noise_level`, a prior could not follow the schedule."""
    if method.prior is None or is_fitted(as_denoiser(method.prior)):
        return method
    return method.replace(prior=with_noise_level(method.prior, level))


def _part_of(operator: Any, spatial: tuple[int, ...], key: Array) -> Any:
    """Each crop gets a random part of a mask, so that no model can learn where the holes are."""
    if not isinstance(operator, Mask):
        return operator
    sizes = (*spatial, *operator.kept.shape[len(spatial) :])
    if operator.kept.ndim < len(spatial) or np.less(operator.kept.shape, sizes).any():
        raise InputError(f"the mask of shape {operator.kept.shape} is smaller than a crop, {spatial}")
    corner = jax.random.randint(key, (len(sizes),), 0, np.subtract(operator.kept.shape, sizes) + 1)
    return Mask(jax.lax.dynamic_slice(operator.kept, corner, sizes))


def _try_on_a_crop(operator: Any, shape: tuple[int, ...]) -> None:
    crop = jax.ShapeDtypeStruct(shape[:-1] if shape[-1] == 1 else shape, np.float32)
    try:
        jax.eval_shape(lambda image: _part_of(operator, shape[:-1], jax.random.key(0))(image), crop)
    except (TypeError, ValueError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"the operator must take a crop of shape {crop.shape}: {cause}") from error
