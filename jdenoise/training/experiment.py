"""From a config to a `Trainer`, by the way that `fit` takes."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from msgspec.structs import astuple

from jdenoise.errors import InputError, warn
from jdenoise.inference.restoration.method import as_plug_and_play
from jdenoise.inference.restoration.operator_files import operator_from
from jdenoise.methods import is_named
from jdenoise.noise.model import NoiseModel
from jdenoise.storage import catalogue
from jdenoise.storage.migrations import present_patterns
from jdenoise.training import config as schema
from jdenoise.training.checkpoints import VERSION
from jdenoise.training.config import Config
from jdenoise.training.data import TrainingData, training_data
from jdenoise.training.losses import BLIND_LOSSES
from jdenoise.training.optimizers import make_optimizer
from jdenoise.training.parameters import Parametrisation
from jdenoise.training.restoration import feed_sigma, trainer_for
from jdenoise.training.start import starting_model, usual_layout
from jdenoise.training.step import ExampleLoss
from jdenoise.training.trainer import Batches, Score, Start, Trainer


def build_trainer(config: Config, start: Path | None = None, began_in: int = VERSION) -> Trainer:
    """`start` takes the place of `training.start`.

    A run that `began_in` version 1 of checkpoints keeps its held-out pictures and its default rates.
    """
    training, model = config.training, start or _model(config)
    loss = catalogue.registered(training.loss) or training.loss
    if config.data.kind == "photographs":
        data = photographs(config)
    else:
        data = _data(config, model, is_blind=loss in BLIND_LOSSES, may_cut=began_in > 1)
    operator = config.operator and _operator(config.operator, len(data.feed.shape) - 1)
    given, _ = starting_model(model, data.feed.shape)
    return trainer_for(operator, config.noise.sigma, has_fixed_rates=began_in == 1)(
        model,
        data,
        _optimizer(config),
        loss=loss,
        frozen=present_patterns(training.frozen, as_plug_and_play(given) if operator else given),
        microbatch=training.microbatch,
        validate_every=training.validate_every,
        spacing=config.data.spacing,
    )


def trainer_for_task(
    config: Config, model: Any, batches: Batches, loss: ExampleLoss, score: Callable[[Any], Score]
) -> Trainer:
    """For a recipe with examples and a loss of its own. `[training]` and `[optimizer]` set the rest."""
    training, parameters = config.training, Parametrisation(model, config.training.frozen)
    return Trainer(
        start=Start(model, parameters, model, score(model)),
        batches=batches,
        loss=loss,
        optimizer=_optimizer(config),
        validate=lambda parameters, params: score(parameters.model(params)),
        validate_every=training.validate_every,
        microbatch=training.microbatch,
    )


def _data(config: Config, model: Any, *, is_blind: bool, may_cut: bool) -> TrainingData:
    data, batches = config.data, _part(config.data.batches, "data.batches")
    layout, start = data.layout, config.training.start
    if layout == "auto" and start is not None:  # a name stays open, also once a run has saved its start
        layout = usual_layout(start if is_named(start) else model)
    return training_data(
        **_folders(data),
        batches=batches() if callable(batches) else batches,
        scenes=_part(data.scenes, "data.scenes"),
        scene_share=data.scene_share,
        sigma=feed_sigma(config.noise.sigma, config.operator),
        noise=_noise(config.noise),
        is_blind=is_blind and data.kind != "clean",
        layout=layout,
        channel_axis=None if data.layout == "volume" else "auto",
        spacing=data.spacing,
        crop=data.crop,
        size=data.batch,
        steps=config.training.steps,
        seed=config.training.seed,
        validation=data.validation,
        shrink=data.shrink,
        memory=data.memory_mb * 2**20,
        may_cut=may_cut,
    )


def photographs(config: Config) -> TrainingData:
    from jdenoise.training.photographs import Photographs

    data, training = config.data, config.training
    has_more = config.noise != schema.Noise() or data.scenes or data.batches or data.shrink
    if data.folder is None or data.layout not in ("grey", "colour") or has_more:
        raise InputError(
            'data.kind = "photographs" needs a folder and a layout of "grey" or "colour", '
            "and makes its own noise, scenes and shrunk crops"
        )
    return TrainingData(
        Photographs(
            folder=Path(data.folder),
            channels=3 if data.layout == "colour" else 1,
            crop=data.crop,
            size=data.batch,
            steps=training.steps,
            seed=training.seed,
            validation=data.validation,
        )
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


def _folders(data: schema.Data) -> dict[str, Any]:
    folders: dict[str, Any] = dict.fromkeys(("clean", "noisy", "repeats"))
    if data.folder is None:
        if data.scenes is None and data.batches is None:
            raise InputError("no data folder: pass --data, or set data.folder in the config")
        return folders
    if data.kind == "pairs":
        return folders | {side: Path(data.folder, side) for side in ("clean", "noisy")}
    return folders | {data.kind: Path(data.folder)}


def _noise(noise: schema.Noise) -> Any:
    if (noise.kind != "gaussian") + (noise.model is not None) + (noise.function is not None) > 1:
        raise InputError("give only one of noise.kind, noise.model and noise.function")
    if noise.model is not None:
        return NoiseModel.of(noise.model)
    return _part(noise.function, "noise.function") or noise.kind


def _operator(table: schema.Operator, dimensions: int) -> Any:
    if sum(value is not None for value in astuple(table)) != 1:
        raise InputError("give one of operator.mask, operator.psf, operator.gaussian and operator.function")
    own = _part(table.function, "operator.function")
    return own or operator_from(table.mask, table.psf, table.gaussian, dimensions)


def _optimizer(config: Config) -> Any:
    """The one that `[optimizer]` names, or None for that of `fit`."""
    settings = config.optimizer
    if settings.name == "auto":
        if settings != schema.Optimizer(name="auto"):
            raise InputError(
                'the optimizer "auto" takes no settings: name one, such as optimizer.name = "adam"'
            )
        return None
    return make_optimizer(
        settings.name,
        settings.learning_rate,
        config.training.steps,
        warmup=settings.warmup,
        cooldown=settings.cooldown,
        clip=settings.clip,
        weight_decay=settings.weight_decay,
    )


def _part(table: schema.Part | None, where: str) -> Any:
    return table and catalogue.build({"type": table} if isinstance(table, str) else table, where)
