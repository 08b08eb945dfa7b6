"""`calibrate`: a model's parameters from one noisy image, with a step that is compiled once for a shape."""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jdenoise.core.checks import require_count, require_finite
from jdenoise.core.denoiser import as_denoiser
from jdenoise.core.fitted import with_noise_level, without_label
from jdenoise.core.leaves import with_leaves
from jdenoise.errors import InputError
from jdenoise.noise.estimation import estimate_sigma
from jdenoise.training.batches import Example, stacked
from jdenoise.training.corruption import Noise
from jdenoise.training.fitting import FitResult
from jdenoise.training.losses import BLIND_LOSSES, make_loss
from jdenoise.training.optimizers import calibration_optimizer
from jdenoise.training.parameters import Parametrisation, Params, assembled
from jdenoise.training.sources import as_picture
from jdenoise.training.start import starting_model
from jdenoise.training.trainer import checked_loss, descend

# By number of spatial axes. Diffusion reaches a few pixels, so tiles this large behave like the whole image.
_TILE_SIDE = {2: 64, 3: 24}
_STEPS_A_PASS = 16
_MOST_TILES_A_STEP = 16
_GOLDEN = (5**0.5 - 1) / 2


def calibrate(
    noisy: Any,
    model: Any,
    *,
    sigma: float | None = None,
    loss: str = "sure",
    steps: int = 80,
    optimizer: optax.GradientTransformation | None = None,
    seed: int = 0,
    frozen: Iterable[str] = (),
    channel_axis: int | str | None = "auto",
) -> FitResult:
    """Learn a model's parameters from one noisy image, with no clean one.

    Each step takes a few tiles, and every part of the image counts alike. Further images of the same shape
    need no compiling. The other arguments are those of `fit`.

    Args:
        noisy: the image.
        model: a model whose parameters are in the image's units, or a name or a path, which suits any units.
        sigma: the deviation of the noise. It is estimated if not given.
        loss: `"sure"` assumes white Gaussian noise of deviation `sigma`. `"mask"` assumes only that the noise
            is independent from pixel to pixel, and is less exact.
    """
    if loss not in BLIND_LOSSES:
        raise InputError(f"without a clean image the loss must be 'sure' or 'mask', got {loss!r}")
    require_count("steps", steps, least=1)
    require_count("the seed", seed, least=0)
    picture = as_picture(noisy, channel_axis)
    require_finite(picture)
    if sigma is None:
        sigma = estimate_sigma(noisy, channel_axis=channel_axis)
        if sigma == 0:
            raise InputError("the image shows no noise to calibrate on")
    sigma = Noise.of(sigma).typical_sigma
    model, is_trained = starting_model(model, picture.shape)
    keeps_level = is_trained and as_denoiser(model).is_fitted
    if not keeps_level:  # a label is static, so it is put on last, or each sigma would need compiling
        model = with_leaves(without_label(model), {"noise_level": sigma})
    parameters = Parametrisation(model, frozen)
    params = parameters.initial()
    optimizer = optimizer or calibration_optimizer(parameters.positive, steps)
    numbers, plan = _Plan.split(parameters, loss, optimizer)
    state, history, warned = optimizer.init(params), [], False
    for step, batch in zip(range(1, steps + 1), _tile_batches(picture, sigma, seed), strict=False):
        params, state, outcome = _update(plan, numbers, params, state, batch)
        value, warned = checked_loss(outcome, step, warned)
        history.append({"step": step, "loss": value, **parameters.physical_values(params)})
    learned = parameters.concrete_model(params)
    return FitResult(learned if keeps_level else with_noise_level(learned, sigma), history)


class _Plan(NamedTuple):
    """All that is static in a step. Equal plans share a compilation."""

    structure: Any
    choices: tuple[Any, ...]  # the model's leaves, with None for each number
    positive: tuple[str, ...]
    loss: str
    optimizer: optax.GradientTransformation

    @classmethod
    def split(cls, parameters: Parametrisation, loss: str, optimizer: Any) -> tuple[list[Any], "_Plan"]:
        leaves, structure = jax.tree.flatten(parameters.start)
        numbers = [leaf if isinstance(leaf, float | np.ndarray | Array) else None for leaf in leaves]
        choices = tuple(
            leaf if number is None else None for leaf, number in zip(leaves, numbers, strict=True)
        )
        return jax.device_put(numbers), cls(structure, choices, parameters.positive, loss, optimizer)

    def model(self, numbers: list[Any], params: Params) -> Any:
        leaves = [
            choice if number is None else number for choice, number in zip(self.choices, numbers, strict=True)
        ]
        return assembled(jax.tree.unflatten(self.structure, leaves), params, self.positive)


@functools.partial(jax.jit, static_argnums=0)
def _update(plan: _Plan, numbers: list[Any], params: Params, state: Any, batch: Example) -> Any:
    def tile_loss(params: Params, tile: Example) -> tuple[Array, Array]:
        model = as_denoiser(plan.model(numbers, params))
        risk = make_loss(plan.loss, data_range=1.0, typical_sigma=tile.sigma)
        solve = functools.partial(model.solve_at_noise, sigma=tile.sigma, mean=tile.mean)
        value, converged = risk(lambda noisy: solve(noisy)[:2], tile)
        return value, converged.astype(value.dtype)

    def mean_gradient(params: Params) -> Any:
        results = jax.lax.map(functools.partial(jax.value_and_grad(tile_loss, has_aux=True), params), batch)
        return jax.tree.map(lambda values: jnp.mean(values, 0), results)

    return descend(plan.optimizer, mean_gradient, params, state)


def _tile_batches(picture: np.ndarray, sigma: float, seed: int) -> Iterator[Example]:
    """Endless passes over a grid of equal tiles, each pass in a new order.

    Random crops would see little of the border, where a photograph often has its sky and its blur.
    """
    spans = []
    for side in picture.shape[:-1]:
        count = max(round(side / _TILE_SIDE[picture.ndim - 1]), 1)
        width = math.ceil(side / count)
        starts = np.linspace(0, side - width, count).astype(int)
        spans.append([slice(start, start + width) for start in starts])
    tiles = sorted((picture[window] for window in itertools.product(*spans)), key=_roughness)
    size = int(np.clip(round(len(tiles) / _STEPS_A_PASS), 1, _MOST_TILES_A_STEP))
    rng, mean = np.random.default_rng(seed), float(picture.mean(dtype=float))
    # Strides of the golden ratio put smooth and rough tiles in every stretch, which steadies the gradient.
    orders = (np.argsort((np.arange(len(tiles)) * _GOLDEN + rng.random()) % 1) for _ in itertools.count())
    shuffled = (tiles[index].astype(np.float32) for order in orders for index in order)
    while True:
        yield stacked(Example.of(tile, tile, sigma, mean, rng) for tile in itertools.islice(shuffled, size))


def _roughness(tile: np.ndarray) -> float:
    return float(np.sum((tile[1:, 1:].astype(float) - tile[:-1, :-1]) ** 2))
