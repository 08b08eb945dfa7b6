"""From a config to a `Trainer`, by the way that `fit` takes."""

from pathlib import Path
from typing import Any

from jdenoise.errors import InputError, warn
from jdenoise.noise.model import NoiseModel
from jdenoise.storage import catalogue
from jdenoise.training import config as schema
from jdenoise.training.config import Config
from jdenoise.training.data import make_feed
from jdenoise.training.losses import BLIND_LOSSES
from jdenoise.training.optimizers import make_optimizer
from jdenoise.training.trainer import Trainer


def build_trainer(config: Config, start: Path | None = None) -> Trainer:
    """`start` takes the place of `training.start`."""
    data, training = config.data, config.training
    model, optimizer = start or _model(config), _optimizer(config.optimizer, training.steps)
    clean, noisy = _folders(data)
    loss = catalogue.registered(training.loss) or training.loss
    batches = _part(data.batches, "data.batches")
    feed = make_feed(
        clean=clean,
        noisy=noisy,
        batches=batches() if callable(batches) else batches,
        scenes=_part(data.scenes, "data.scenes"),
        scene_share=data.scene_share,
        sigma=config.noise.sigma,
        noise=_noise(config.noise),
        is_blind=loss in BLIND_LOSSES and data.kind != "clean",
        layout=data.layout,
        channel_axis=None if data.layout == "volume" else "auto",
        crop=data.crop,
        size=data.batch,
        steps=training.steps,
        seed=training.seed,
        validation=data.validation,
        shrink=data.shrink,
        memory=data.memory_mb * 2**20,
    )
    return Trainer(
        model,
        feed,
        optimizer,
        loss=loss,
        frozen=training.frozen,
        microbatch=training.microbatch,
        validate_every=training.validate_every,
    )


def _model(config: Config) -> Any:
    start = config.training.start
    if start is None:
        if config.model is None:
            raise InputError("the config needs a [model] table, or a training.start")
        return catalogue.build(config.model)
    if config.model is not None:
        warn(f"training starts from {start}, so [model] is not used")
    return start


def _folders(data: schema.Data) -> tuple[Path | None, Path | None]:
    """Those of the clean and of the noisy images."""
    if data.folder is None:
        if data.scenes is None and data.batches is None:
            raise InputError("no data folder: pass --data, or set data.folder in the config")
        return None, None
    folder = Path(data.folder)
    sides = {"clean": (folder, None), "noisy": (None, folder), "pairs": (folder / "clean", folder / "noisy")}
    return sides[data.kind]


def _noise(noise: schema.Noise) -> Any:
    if (noise.kind != "gaussian") + (noise.model is not None) + (noise.function is not None) > 1:
        raise InputError("give only one of noise.kind, noise.model and noise.function")
    if noise.model is not None:
        return NoiseModel.of(noise.model)
    return _part(noise.function, "noise.function") or noise.kind


def _optimizer(settings: schema.Optimizer, steps: int) -> Any:
    if settings.name == "auto":
        if settings != schema.Optimizer(name="auto"):
            raise InputError(
                'the optimizer "auto" takes no settings: name one, such as optimizer.name = "adam"'
            )
        return None
    return make_optimizer(
        settings.name,
        settings.learning_rate,
        steps,
        warmup=settings.warmup,
        cooldown=settings.cooldown,
        clip=settings.clip,
    )


def _part(table: schema.Part | None, where: str) -> Any:
    return table and catalogue.build({"type": table} if isinstance(table, str) else table, where)
