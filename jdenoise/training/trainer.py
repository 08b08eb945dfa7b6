"""The one training loop: of `fit`, `calibrate`, `jdenoise train` and the recipes of the shipped weights."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, Protocol

import jax
import optax
from jax import Array

from jdenoise.core.backends import policy
from jdenoise.core.checks import require_count
from jdenoise.errors import InputError, TrainingError, warn
from jdenoise.training.parameters import Parametrisation, Params
from jdenoise.training.sharding import DataParallel
from jdenoise.training.step import ExampleLoss, Step

Record = dict[str, Any]
# What a record has besides `step`, `loss` and the positive parameters, at a step that was validated.
VALIDATION_KEYS = ("validation_loss", "start_validation_loss", "best_step", "gain_db")

_NO_GAIN = (
    "no step validated better than the starting model, so that is the result. "
    "A trained model needs a low learning rate, which it gets by default when given by its name or path"
)
_NO_SURE_GAIN = (
    "no step validated better than the starting model by more than a small error in the measured noise "
    "could feign, so the start is the result. State the noise, or give a second exposure of each scene"
)


class Batches(Protocol):
    size: int
    steps: int

    def batch(self, step: int, rows: Iterable[int]) -> Any:
        """These rows of a step's batch, as a pytree, or None if the data has run out."""


class Score(NamedTuple):
    """How a model does on the validation set.

    Attributes:
        decibels: the PSNR, up to a constant, or NaN if there is none.
        checks: other losses, of which none may be worse than the start's.
    """

    loss: float = math.inf
    decibels: float = math.nan
    checks: tuple[float, ...] = ()


class Start(NamedTuple):
    """The model as it was given, what is trained, and the model to return if no step beats its `score`.

    Attributes:
        given_score: that of `given`, if it is another.
    """

    given: Any
    parameters: Parametrisation
    model: Any
    score: Score = Score()
    given_score: Score | None = None


class TrainState(NamedTuple):
    """Everything that the next step depends on. `best_step` is 0 for the start, and None if not recorded."""

    step: int
    params: Params
    optimizer: Any
    best_params: Params
    best_step: int | None
    best: Score


@dataclasses.dataclass(kw_only=True)
class Trainer:
    """Minimises a loss over batches, and keeps the model that validates best, which may be the start.

    Args:
        validate: scores a model's parameters. With None, the latest model is the result.
        microbatch: how many examples a device works on at once. The result is the same for any, but a small
            one needs less memory. The default is one on a CPU, where that stays in the cache, or else all.
        objection: why training would only do harm. The result is then the start, with this as a warning.
        is_brief: whether the run is one of many short ones, which share a compilation on one device.
    """

    start: Start
    batches: Batches
    loss: ExampleLoss
    optimizer: optax.GradientTransformation
    validate: Callable[[Parametrisation, Params], Score] | None = None
    validate_every: int | None = None
    microbatch: int | None = None
    objection: str | None = None
    is_brief: bool = False

    def __post_init__(self) -> None:
        self.parameters, size = self.start.parameters, self.batches.size
        self._devices = (DataParallel.on_one_device if self.is_brief else DataParallel.over_all_devices)(size)
        share = size // self._devices.device_count
        usual = share if policy().batch_values else 1
        microbatch = usual if self.microbatch is None else min(self.microbatch, share)
        self._interval = (
            max(self.batches.steps // 10, 1) if self.validate_every is None else self.validate_every
        )
        require_count("microbatch", microbatch, least=1)
        require_count("validate_every", self._interval, least=1)
        if share % microbatch:
            raise InputError(f"microbatch {microbatch} must divide the {share} examples that a device takes")
        step = Step(self.loss, self.optimizer, self._devices, microbatch)
        self._update = (step.shared if self.is_brief else step.compiled)(self.parameters)

    def initial_state(self) -> TrainState:
        params = self.parameters.initial()
        return TrainState(0, params, self.optimizer.init(params), params, 0, self.start.score)

    def resumed(self, state: TrainState) -> TrainState:
        """A checkpoint's state, with the score of its best parameters."""
        unscored = state._replace(best_params=self.parameters.initial(), best_step=0, best=self.start.score)
        if self.validate is None or state.best_step == 0:
            return unscored
        return self._judged(unscored, state.best_params, state.best_step)[0]

    def best_model(self, state: TrainState) -> Any:
        if self.validate is None and self.objection is None:
            return self.parameters.concrete_model(state.params)
        return self.start.model if state.best_step == 0 else self.parameters.concrete_model(state.best_params)

    def gain_db(self, state: TrainState) -> float | None:
        """Of the best model over the start, on the validation set."""
        gain = state.best.decibels - (self.start.given_score or self.start.score).decibels
        return gain if math.isfinite(gain) else None

    def steps(self, state: TrainState) -> Iterator[tuple[TrainState, Record]]:
        """Take the remaining steps, yielding the state and a record after each."""
        if self.objection is not None:
            warn(f"nothing was learned, and the start is the result: {self.objection}")
            return
        params, optimizer = self._devices.replicate((state.params, state.optimizer))
        batch, has_failed, least = self._batch(state.step), False, math.inf
        while batch is not None:
            step = state.step + 1
            params, optimizer, outcome = self._update(params, optimizer, batch)
            batch = self._batch(step)  # made while the device computes
            loss, converged = _checked(outcome, step)
            if not (converged or has_failed):
                has_failed = True
                warn(f"at training step {step} a solve was unconverged or past its stability limit")
            state = state._replace(step=step, params=params, optimizer=optimizer)
            record = {"step": step, "loss": loss, **self.parameters.physical_values(params)}
            if self.validate is not None and (step % self._interval == 0 or batch is None):
                state, score = self._judged(state, params, step)
                found = (score.loss, self.start.score.loss, state.best_step, self.gain_db(state))
                record |= zip(VALIDATION_KEYS, found, strict=True)
                least = min(least, score.loss)
                if batch is None and state.best_step == 0:
                    warn(_NO_SURE_GAIN if least < state.best.loss else _NO_GAIN)
            yield state, record

    def _judged(self, state: TrainState, params: Params, step: int | None) -> tuple[TrainState, Score]:
        assert self.validate is not None
        score = self.validate(self.parameters, jax.device_get(params))
        is_doubtful = any(map(float.__gt__, score.checks, self.start.score.checks))
        if score.loss < state.best.loss and not is_doubtful:
            state = state._replace(best_params=params, best_step=step, best=score)
        return state, score

    def _batch(self, step: int) -> Any:
        if step >= self.batches.steps:
            return None
        if (batch := self.batches.batch(step, self._devices.local_rows)) is None:
            warn(f"the batches ran out after {step} of {self.batches.steps} steps")
            return None
        return self._devices.scatter(batch)


def _checked(outcome: Array, step: int) -> tuple[float, bool]:
    """A step's loss, and whether all its solves converged."""
    loss, converged, finite = jax.device_get(outcome).tolist()
    if not (math.isfinite(loss) and finite):
        culprit = "gradient or update" if math.isfinite(loss) else "loss"
        raise TrainingError(f"the {culprit} is not finite at step {step}: try a lower learning rate")
    return loss, converged == 1
