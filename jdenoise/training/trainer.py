"""The training loop that `fit`, `calibrate` and `jdenoise train` share."""

import math
import warnings
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jdenoise.core.denoiser import as_denoiser
from jdenoise.core.leaves import with_leaves
from jdenoise.errors import InputError, JdenoiseWarning, TrainingError
from jdenoise.training.batches import Batches, Example
from jdenoise.training.losses import Distance, make_loss
from jdenoise.training.parameters import Parametrisation, Params
from jdenoise.training.sharding import DataParallel

Record = dict[str, Any]


class TrainState(NamedTuple):
    """Everything that the next step depends on."""

    step: int
    params: Params
    optimizer: Any
    best_params: Params
    best_loss: float


class Trainer:
    """Minimises a loss over `batches`, and keeps the parameters that did best in validation.

    Args:
        microbatch: how many examples a device works on at once; None is all of them. The result is the same,
            but small ones need less memory and stay in a CPU's cache.
    """

    def __init__(
        self,
        model: Any,
        batches: Batches,
        optimizer: optax.GradientTransformation,
        *,
        loss: str | Distance,
        frozen: Iterable[str] = (),
        microbatch: int | None = None,
        validate_every: int | None = None,
        data_range: float | None = None,
    ) -> None:
        noise = batches.noise
        if noise.low == noise.high or not as_denoiser(model).is_fitted:
            model = with_leaves(model, {"noise_level": noise.typical_sigma})
        self.batches = batches
        self.parameters = Parametrisation(model, frozen)
        self._optimizer = optax.with_extra_args_support(optimizer)
        self._data_range = data_range or (batches.limits[1] - batches.limits[0]) or 1.0
        self._loss = make_loss(loss, data_range=self._data_range, typical_sigma=noise.typical_sigma)
        self._devices = DataParallel(batches.size)
        share = batches.size // self._devices.device_count
        self._microbatch = min(microbatch or share, share)
        if share % self._microbatch:
            raise InputError(f"microbatch {microbatch} must divide the {share} examples that a device takes")
        self._validate_every = validate_every or max(batches.steps // 10, 1)
        self._validation = batches.validation_examples()
        self._update, self._score = jax.jit(self._pure_update), jax.jit(self._pure_score)

    def initial_state(self) -> TrainState:
        params = self.parameters.initial()
        return TrainState(0, params, self._optimizer.init(params), params, math.inf)

    def best_model(self, state: TrainState) -> Any:
        """The best model by validation, or the latest one if none has been validated."""
        params = state.best_params if math.isfinite(state.best_loss) else state.params
        return self.parameters.concrete_model(params)

    def steps(self, state: TrainState) -> Iterator[tuple[TrainState, Record]]:
        """Take the remaining steps, yielding the state and a record after each."""
        params, optimizer = self._devices.replicate((state.params, state.optimizer))
        batch, warned = self._batch(state.step), False
        for step in range(state.step + 1, self.batches.steps + 1):
            params, optimizer, outcome = self._update(params, optimizer, batch)
            batch = self._batch(step)  # made while the device computes
            loss, converged, finite = jax.device_get(outcome).tolist()
            if not (math.isfinite(loss) and finite):
                culprit = "gradient or update" if math.isfinite(loss) else "loss"
                raise TrainingError(f"the {culprit} is not finite at step {step}: try a lower learning rate")
            if converged < 1 and not warned:
                message = f"at training step {step} a solve was unconverged or past its stability limit"
                warnings.warn(message, JdenoiseWarning, stacklevel=2)
                warned = True
            state = state._replace(step=step, params=params, optimizer=optimizer)
            record = {"step": step, "loss": loss, **self.parameters.physical_values(params)}
            if self._validation is not None and (
                step % self._validate_every == 0 or step == self.batches.steps
            ):
                record["validation_loss"] = score = float(
                    self._score(jax.device_get(params), self._validation)
                )
                if score < state.best_loss:
                    state = state._replace(best_params=params, best_loss=score)
            yield state, record

    def _batch(self, step: int) -> Example | None:
        if step >= self.batches.steps:
            return None
        return self._devices.scatter(self.batches.batch(step, self._devices.local_rows))

    def _example_loss(self, params: Params, example: Example) -> tuple[Array, Array]:
        model = as_denoiser(self.parameters.model(params))

        def denoise(noisy: Array) -> tuple[Array, Array]:
            return model.solve_at_noise(noisy, example.sigma)[:2]

        loss, converged = self._loss(denoise, example)
        return loss, converged.astype(loss.dtype)

    def _mean_gradient(self, params: Params, batch: Example) -> Any:
        def chunk_loss(params: Params, chunk: Example) -> tuple[Array, Array]:
            if self._microbatch == 1:  # `vmap` would only add transposes
                return self._example_loss(params, jax.tree.map(lambda rows: rows[0], chunk))
            losses, converged = jax.vmap(self._example_loss, in_axes=(None, 0))(params, chunk)
            return losses.mean(), converged.mean()

        chunks = jax.tree.map(lambda rows: rows.reshape(-1, self._microbatch, *rows.shape[1:]), batch)
        results = jax.lax.map(
            lambda chunk: jax.value_and_grad(chunk_loss, has_aux=True)(params, chunk), chunks
        )
        return jax.tree.map(lambda values: values.mean(0), results)

    def _pure_update(self, params: Params, optimizer: Any, batch: Example) -> tuple[Params, Any, Array]:
        mean_gradient = self._devices.averaged(self._mean_gradient)
        (loss, converged), gradient = mean_gradient(params, batch)
        # The extra arguments serve optimisers with a line search, such as L-BFGS.
        updates, optimizer = self._optimizer.update(
            gradient,
            optimizer,
            params,
            value=loss,
            grad=gradient,
            value_fn=lambda p: mean_gradient(p, batch)[0][0],
        )
        params = optax.apply_updates(params, updates)  # type: ignore[assignment]
        finite = jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves((gradient, params))]).all()
        return params, optimizer, jnp.stack([loss, converged, finite])

    def _pure_score(self, params: Params, examples: Example) -> Array:
        return jax.lax.map(lambda example: self._example_loss(params, example)[0], examples).mean()
