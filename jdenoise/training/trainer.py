"""The training loop that `fit` and `jdenoise train` share."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jdenoise.core.checks import require_count
from jdenoise.core.denoiser import MEAN_IN_NOISE_LEVELS, as_denoiser
from jdenoise.core.fitted import with_noise_level
from jdenoise.errors import InputError, TrainingError, warn
from jdenoise.training.batches import Example, Feed
from jdenoise.training.losses import Distance, make_loss
from jdenoise.training.optimizers import default_optimizer
from jdenoise.training.parameters import Parametrisation, Params
from jdenoise.training.sharding import DataParallel
from jdenoise.training.start import starting_model

Record = dict[str, Any]

_NO_GAIN = (
    "no step validated better than the starting model, so that is the result. "
    "A trained model needs a low learning rate, which it gets by default when given by its name or path"
)


class TrainState(NamedTuple):
    """Everything that the next step depends on."""

    step: int
    params: Params
    optimizer: Any
    best_params: Params
    best_loss: float


class Trainer:
    """Minimises a loss over a `Feed`, and keeps the model that validates best, which may be the start.

    Args:
        model: a model, or the name or path of a trained one.
        optimizer: None is `default_optimizer`.
        microbatch: how many examples a device works on at once; None is all of them. The result is the same,
            but small ones need less memory and stay in a CPU's cache.
    """

    def __init__(
        self,
        model: Any,
        batches: Feed,
        optimizer: optax.GradientTransformation | None,
        *,
        loss: str | Distance,
        frozen: Iterable[str] = (),
        microbatch: int | None = None,
        validate_every: int | None = None,
        data_range: float | None = None,
    ) -> None:
        self.batches, noise = batches, batches.noise
        data_range = data_range or (batches.limits[1] - batches.limits[0]) or 1.0
        self._loss = make_loss(loss, data_range=data_range, typical_sigma=noise.typical_sigma)
        self._devices = DataParallel(batches.size)
        share = batches.size // self._devices.device_count
        self._microbatch = share if microbatch is None else min(microbatch, share)
        self._validate_every = max(batches.steps // 10, 1) if validate_every is None else validate_every
        require_count("microbatch", self._microbatch, least=1)
        require_count("validate_every", self._validate_every, least=1)
        if share % self._microbatch:
            raise InputError(f"microbatch {microbatch} must divide the {share} examples that a device takes")
        self._validation = batches.validation_examples()
        self._update = jax.jit(self._pure_update)
        self._mean_loss = jax.jit(self._pure_mean_loss, static_argnums=0)
        self.given, is_trained = starting_model(model, batches.shape)
        self.parameters, self._fallback, self.start_loss = self._start(frozen, is_trained)
        self._optimizer = optimizer or default_optimizer(
            self.parameters.positive, batches.steps, is_trained=is_trained
        )

    def initial_state(self) -> TrainState:
        params = self.parameters.initial()
        return TrainState(0, params, self._optimizer.init(params), params, self.start_loss)

    def best_model(self, state: TrainState) -> Any:
        """The best model by validation, or the latest one if there is no validation."""
        if self._validation is None:
            return self.parameters.concrete_model(state.params)
        if not self._has_gained(state):
            return self._fallback
        return self.parameters.concrete_model(state.best_params)

    def steps(self, state: TrainState) -> Iterator[tuple[TrainState, Record]]:
        """Take the remaining steps, yielding the state and a record after each."""
        params, optimizer = self._devices.replicate((state.params, state.optimizer))
        batch, warned = self._batch(state.step), False
        while batch is not None:
            step = state.step + 1
            params, optimizer, outcome = self._update(params, optimizer, batch)
            batch = self._batch(step)  # made while the device computes
            loss, warned = checked_loss(outcome, step, warned)
            state = state._replace(step=step, params=params, optimizer=optimizer)
            record = {"step": step, "loss": loss, **self.parameters.physical_values(params)}
            if self._validation is not None and (step % self._validate_every == 0 or batch is None):
                score = self._score(self.parameters, params)
                record |= {"validation_loss": score, "start_validation_loss": self.start_loss}
                if score < state.best_loss:
                    state = state._replace(best_params=params, best_loss=score)
                if batch is None and not self._has_gained(state):
                    warn(_NO_GAIN)
            yield state, record

    def _start(self, frozen: Iterable[str], is_trained: bool) -> tuple[Parametrisation, Any, float]:
        """What to train, and the model to beat with its score.

        Under one sigma a model takes that as its `noise_level`, and so works directly in the images' units.
        But one with a level of its own may hold parameters in other units, and then does better as it came.
        """
        noise, given = self.batches.noise, as_denoiser(self.given)
        keeps_level = given.is_fitted and (noise.low != noise.high or given.noise_level == noise.low)
        model = self.given if keeps_level else with_noise_level(self.given, noise.typical_sigma)
        parameters = Parametrisation(model, frozen)
        loss = self._score(parameters, parameters.initial())
        if keeps_level or not given.is_fitted:
            return parameters, model, loss
        as_given = Parametrisation(self.given, frozen)
        given_loss = self._score(as_given, as_given.initial())
        is_as_good = loss < given_loss or math.isclose(loss, given_loss, rel_tol=1e-4)
        if self._validation is not None and is_as_good:
            return parameters, model, loss
        return as_given if is_trained else parameters, self.given, given_loss

    def _has_gained(self, state: TrainState) -> bool:
        initial = self.parameters.initial()
        return any(not np.array_equal(state.best_params[name], initial[name]) for name in initial)

    def _score(self, parameters: Parametrisation, params: Params) -> float:
        """The validation loss. It is infinite for a model that fails, and where there is no validation."""
        if self._validation is None:
            return math.inf
        loss = float(self._mean_loss(parameters, jax.device_get(params), self._validation))
        return math.inf if math.isnan(loss) else loss

    def _pure_mean_loss(self, parameters: Parametrisation, params: Params, examples: Example) -> Array:
        return jax.lax.map(functools.partial(self._example_loss, parameters, params), examples)[0].mean()

    def _batch(self, step: int) -> Example | None:
        if step >= self.batches.steps:
            return None
        if (batch := self.batches.batch(step, self._devices.local_rows)) is None:
            message = f"the batches ran out after {step} of {self.batches.steps} steps"
            warn(message)
            return None
        return self._devices.scatter(batch)

    def _example_loss(
        self, parameters: Parametrisation, params: Params, example: Example
    ) -> tuple[Array, Array]:
        model = as_denoiser(parameters.model(params))  # made in this trace, so that Flax state may change
        # `denoise` shifts a picture to a standard mean, and a direct call does not. A network can tell the
        # difference, so where the result is to work both ways, every other example stays unshifted.
        is_direct = (self.batches.noise.low == self.batches.noise.high) & (example.seed % 2 == 1)
        mean = jnp.where(is_direct, MEAN_IN_NOISE_LEVELS * example.sigma, jnp.asarray(example.mean))

        def denoise(noisy: Array) -> tuple[Array, Array]:
            return model.solve_at_noise(noisy, example.sigma, mean=mean)[:2]

        loss, converged = self._loss(denoise, example)
        return loss, converged.astype(loss.dtype)

    def _mean_gradient(self, params: Params, batch: Example) -> Any:
        def chunk_loss(params: Params, chunk: Example) -> tuple[Array, Array]:
            example_loss = functools.partial(self._example_loss, self.parameters, params)
            if self._microbatch == 1:  # `vmap` would only add transposes
                return example_loss(jax.tree.map(lambda rows: rows[0], chunk))
            losses, converged = jax.vmap(example_loss)(chunk)
            return losses.mean(), converged.mean()

        chunks = jax.tree.map(lambda rows: rows.reshape(-1, self._microbatch, *rows.shape[1:]), batch)
        results = jax.lax.map(
            lambda chunk: jax.value_and_grad(chunk_loss, has_aux=True)(params, chunk), chunks
        )
        return jax.tree.map(lambda values: values.mean(0), results)

    def _pure_update(self, params: Params, optimizer: Any, batch: Example) -> tuple[Params, Any, Array]:
        mean_gradient = self._devices.averaged(self._mean_gradient)
        return descend(self._optimizer, lambda params: mean_gradient(params, batch), params, optimizer)


def descend(
    optimizer: optax.GradientTransformation, evaluate: Callable[[Params], Any], params: Params, state: Any
) -> tuple[Params, Any, Array]:
    """One step, where `evaluate` gives `((loss, converged), gradient)`. The outcome is for `checked_loss`."""
    (loss, converged), gradient = evaluate(params)
    # The extra arguments serve optimisers with a line search, such as L-BFGS.
    updates, state = optax.with_extra_args_support(optimizer).update(
        gradient, state, params, value=loss, grad=gradient, value_fn=lambda other: evaluate(other)[0][0]
    )
    params = optax.apply_updates(params, updates)  # type: ignore[assignment]
    finite = jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves((gradient, params))]).all()
    return params, state, jnp.stack([loss, converged, finite])


def checked_loss(outcome: Array, step: int, warned: bool) -> tuple[float, bool]:
    """A step's loss, and whether a failed solve has been warned of, which is done once."""
    loss, converged, finite = jax.device_get(outcome).tolist()
    if not (math.isfinite(loss) and finite):
        culprit = "gradient or update" if math.isfinite(loss) else "loss"
        raise TrainingError(f"the {culprit} is not finite at step {step}: try a lower learning rate")
    if converged < 1 and not warned:
        message = f"at training step {step} a solve was unconverged or past its stability limit"
        warn(message)
    return loss, warned or converged < 1
