"""Learning from Python: `fit` with clean images, `calibrate` with one noisy image."""

import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import optax

from jdenoise.errors import InputError
from jdenoise.noise.estimation import estimate_sigma
from jdenoise.training import sources
from jdenoise.training.batches import Batches
from jdenoise.training.corruption import Noise
from jdenoise.training.losses import BLIND_LOSSES, Distance
from jdenoise.training.optimizers import make_optimizer
from jdenoise.training.parameters import Parametrisation
from jdenoise.training.trainer import Record, Trainer

_FOLDER_MEMORY = 2**30


class FitResult(NamedTuple):
    """The learned model, and for each step a dict of `step`, `loss` and the positive parameters."""

    model: Any
    history: list[Record]


def fit(
    model: Any,
    clean_images: Iterable[Any] | str | os.PathLike[str],
    *,
    sigma: float | Sequence[float],
    loss: str | Distance = "ssim",
    steps: int = 200,
    optimizer: optax.GradientTransformation | None = None,
    seed: int = 0,
    frozen: Iterable[str] = (),
    validation: float = 0.1,
    noise: str = "gaussian",
    crop: int = 64,
    batch_size: int = 4,
    channel_axis: int | str | None = "auto",
    data_range: float | None = None,
    on_step: Callable[[Record], None] | None = None,
) -> FitResult:
    """Learn a model's parameters on random crops of clean images with synthetic noise.

    Args:
        model: any callable pytree that maps a noisy image to a denoised one.
        clean_images: arrays of any sizes, or a folder, which is read as grey unless `channel_axis` is -1.
        sigma: the noise, in the images' units: one value or a `(low, high)` range.
        loss: `"ssim"`, `"mse"`, `"l1"`, or a function `(denoised, clean) -> scalar`. With `"sure"` or
            `"mask"` the images are taken to be noisy already, and none is added.
        optimizer: any optax optimiser. Positive parameters reach it as logarithms. The default is Adam.
        frozen: names of parameters to keep, such as `"tau"` or `"diffusivity.lam"`.
        validation: the share of images held out. The model that does best on them is returned.
        noise: `"gaussian"`, `"clipped"`, `"poisson-gaussian"` or `"correlated"`.
        data_range: for SSIM. The default is the span of the images' values.
        on_step: called with each step's record.
    """
    if isinstance(clean_images, str | os.PathLike):
        found = sources.from_folder(Path(clean_images), "colour" if channel_axis == -1 else "grey")
        memory = float(_FOLDER_MEMORY)
    else:
        is_one_image = getattr(clean_images, "ndim", None) == 2
        found, memory = (
            sources.from_arrays([clean_images] if is_one_image else clean_images, channel_axis),
            np.inf,
        )
    batches = Batches(
        *sources.split(found, validation, seed),
        noise=Noise.of(sigma, noise),
        add_noise=loss not in BLIND_LOSSES,
        crop=crop,
        size=batch_size,
        steps=steps,
        seed=seed,
        memory=memory,
    )
    optimizer = optimizer or _default_optimizer(model, frozen, steps)
    trainer = Trainer(model, batches, optimizer, loss=loss, frozen=frozen, data_range=data_range)
    state, history = trainer.initial_state(), []
    for state, record in trainer.steps(state):  # noqa: B007, B020
        history.append(record)
        if on_step is not None:
            on_step(record)
    return FitResult(trainer.best_model(state), history)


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

    `loss="sure"` assumes white Gaussian noise of deviation `sigma`, which is estimated if not given.
    `loss="mask"` assumes only that the noise is independent from pixel to pixel, and is less exact.
    """
    if loss not in BLIND_LOSSES:
        raise InputError(f"without a clean image the loss must be 'sure' or 'mask', got {loss!r}")
    if sigma is None:
        sigma = estimate_sigma(noisy, channel_axis=channel_axis)
        if sigma == 0:
            raise InputError("the image shows no noise to calibrate on")
    is_volume = np.ndim(noisy) == 3 and channel_axis is None
    return fit(
        model,
        [noisy],
        sigma=sigma,
        loss=loss,
        steps=steps,
        optimizer=optimizer,
        seed=seed,
        frozen=frozen,
        crop=40 if is_volume else 256,
        batch_size=1,
        channel_axis=channel_axis,
    )


def _default_optimizer(model: Any, frozen: Iterable[str], steps: int) -> optax.GradientTransformation:
    """Adam, with long strides for the logarithms of physical parameters and short ones for weights."""
    parameters = Parametrisation(model, frozen)
    initial = parameters.initial()
    physical = parameters.physical_values(initial)
    # A short memory, since gradients shrink a hundredfold on the way from a poor start.
    nimble = optax.adam(optax.linear_schedule(0.1, 0, steps), b1=0.8, b2=0.95)
    return optax.partition(
        {"physical": nimble, "weight": make_optimizer("adam", 3e-3, steps)},
        {name: "physical" if name in physical else "weight" for name in initial},
    )
