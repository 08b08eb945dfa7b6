"""From a config to a `Trainer`."""

from pathlib import Path

import numpy as np

from jdenoise.errors import InputError
from jdenoise.storage import catalogue
from jdenoise.training import sources
from jdenoise.training.batches import Batches
from jdenoise.training.config import Config
from jdenoise.training.corruption import Noise
from jdenoise.training.losses import BLIND_LOSSES
from jdenoise.training.optimizers import make_optimizer
from jdenoise.training.trainer import Trainer


def build_trainer(config: Config) -> Trainer:
    data, training, settings = config.data, config.training, config.optimizer
    model = catalogue.build(config.model)
    optimizer = make_optimizer(
        settings.name, settings.learning_rate, training.steps, warmup=settings.warmup, clip=settings.clip
    )
    if data.folder is None:
        raise InputError("no data folder: pass --data, or set data.folder in the config")
    if data.kind == "noisy" and training.loss not in BLIND_LOSSES:
        raise InputError(f"noisy images alone need the loss 'sure' or 'mask', got {training.loss!r}")
    found = sources.from_folder(Path(data.folder), data.layout, pairs=data.kind == "pairs")
    batches = Batches(
        *sources.split(found, data.validation, training.seed),
        noise=_noise(config, found),
        add_noise=data.kind == "clean",
        crop=data.crop,
        size=data.batch,
        steps=training.steps,
        seed=training.seed,
        shrink=data.shrink,
        memory=data.memory_mb * 2**20,
    )
    return Trainer(
        model,
        batches,
        optimizer,
        loss=training.loss,
        frozen=training.frozen,
        microbatch=training.microbatch,
        validate_every=training.validate_every,
    )


def _noise(config: Config, found: list[sources.Source]) -> Noise:
    sigma, kind = config.noise.sigma, config.data.kind
    if kind != "clean" and isinstance(sigma, list):
        raise InputError(f"noise.sigma must be one number for data.kind = {kind!r}, which has its own noise")
    if sigma is None and kind == "clean":
        raise InputError("clean images need noise.sigma: one number, or a [low, high] range")
    if sigma is None and kind == "pairs":
        sigma = float(np.sqrt(np.mean([source.pair_error**2 for source in found])))
    if sigma is None:
        from jdenoise.noise.estimation import estimate_sigma

        sigma = float(np.median([estimate_sigma(source.read()[0], channel_axis=-1) for source in found[:16]]))
    return Noise.of(sigma, config.noise.kind)
