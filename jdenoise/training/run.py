"""A training run in its folder: started, resumed, interrupted and finished without losing work."""

import shutil
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

import filelock
import jax
import numpy as np
from msgspec.structs import replace

from jdenoise.core.atomic import atomic_path
from jdenoise.core.leaves import named_leaves
from jdenoise.errors import InputError
from jdenoise.methods import RUN_MODEL
from jdenoise.storage.description import describe
from jdenoise.storage.migrations import former_classes, former_places
from jdenoise.storage.saving import save, stored_description
from jdenoise.training.checkpoints import VERSION, Checkpoints
from jdenoise.training.config import Config, as_toml, differences, read_config
from jdenoise.training.experiment import build_trainer
from jdenoise.training.history import History, plot_history
from jdenoise.training.sharding import on_any_host
from jdenoise.training.trainer import Record, Trainer, TrainState

CONFIG, MODEL, HISTORY, PLOT = "config.toml", RUN_MODEL, "history.jsonl", "history.png"
CHECKPOINTS, TENSORBOARD, FINISHED = "checkpoints", "tensorboard", "finished"
START, LOCK = "start.npz", ".lock"


class Outcome(NamedTuple):
    """Where a run stopped, and the step that its model is from, with that one's validation."""

    step: int
    best_step: int | None
    best_loss: float
    gain_db: float | None
    learned: dict[str, Any]  # its positive parameters, such as lam and tau


def train(
    config: Config,
    folder: Path,
    *,
    overwrite: bool = False,
    on_step: Callable[[Record], None] | None = None,
    build: Callable[[Config, Path | None, int], Trainer] = build_trainer,
) -> Outcome:
    """Train into `folder`, resuming an unfinished run. After Ctrl-C, it returns early.

    `build` makes the trainer, for a task other than denoising. It takes the arguments of `build_trainer`.
    """
    with ExitStack() as held:
        if is_run := on_any_host((folder / CHECKPOINTS).is_dir()):
            held.enter_context(_locked(folder))
        config = _checked_for_folder(config, folder, overwrite)
        earlier = Checkpoints(folder / CHECKPOINTS) if is_run and not overwrite else None
        # Parameters are stored relative to the start, whose own file may have changed since.
        resumes_warm = config.training.start and not overwrite and (folder / CONFIG).exists()
        trainer = build(
            config, folder / START if resumes_warm else None, earlier.began_in if earlier else VERSION
        )
        describe(trainer.start.given)  # a model that cannot be saved is refused before any writing
        if not is_run:
            held.enter_context(_locked(folder))
            _checked_for_folder(config, folder, overwrite)  # another run may have come and gone meanwhile
        on_any_host(False)
        if jax.process_index() == 0:
            _prepare_folder(config, folder, overwrite, trainer.start.given)
        on_any_host(False)
        return _train_in(folder, trainer, earlier or Checkpoints(folder / CHECKPOINTS), config, on_step)


def _train_in(
    folder: Path,
    trainer: Trainer,
    checkpoints: Checkpoints,
    config: Config,
    on_step: Callable[[Record], None] | None,
) -> Outcome:
    leader = jax.process_index() == 0
    as_stored = config.model if config.training.start is None else stored_description(folder / START)
    places = former_places(trainer.parameters.start, former_classes(as_stored))
    state = trainer.resumed(checkpoints.restore(trainer.initial_state(), places))
    board = folder / TENSORBOARD if config.output.tensorboard else None
    history = History(folder / HISTORY, state.step, board) if leader else None

    def save_progress(state: TrainState) -> None:
        checkpoints.save(state)
        if leader:
            save(trainer.best_model(state), folder / MODEL)

    try:
        state = _advance(trainer, state, config, history, save_progress, on_step)
    finally:
        if history is not None:
            history.close()
    if history is not None and history.records:
        plot_history(history.records, folder / PLOT)
    step = config.training.steps if trainer.objection else state.step
    if leader and step == config.training.steps:
        (folder / FINISHED).touch()
    model = named_leaves(trainer.best_model(state))
    learned = {name: np.asarray(model[name]) for name in trainer.parameters.physical_values(state.params)}
    return Outcome(step, state.best_step, state.best.loss, trainer.gain_db(state), learned)


def _advance(
    trainer: Trainer,
    start: TrainState,
    config: Config,
    history: History | None,
    save_progress: Callable[[TrainState], None],
    on_step: Callable[[Record], None] | None,
) -> TrainState:
    earlier = history.records[-1]["seconds"] if history is not None and history.records else 0.0
    began, losses, state = time.monotonic() - earlier, [], start
    with _stop_requests() as stop:
        for state, record in trainer.steps(start):
            losses.append(record["loss"])
            last = on_any_host(stop.is_set()) or state.step == config.training.steps
            if last or state.step % config.output.log_every == 0 or "validation_loss" in record:
                if history is not None:
                    history.append(
                        record | {"loss": fmean(losses), "seconds": round(time.monotonic() - began, 2)}
                    )
                losses.clear()
            if on_step is not None:
                on_step(record)
            if last:
                break
            if state.step % config.output.checkpoint_every == 0:
                save_progress(state)
        save_progress(state)
    return state


def _checked_for_folder(config: Config, folder: Path, overwrite: bool) -> Config:
    """The config to run, if `folder` is free for it. A layout left open is that of the run so far."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, and a run needs a folder")
    if not (folder / CHECKPOINTS).is_dir():
        written = [CONFIG, MODEL, HISTORY, PLOT] + [START] * (config.training.start is not None)
        if clashes := [name for name in written if (folder / name).exists()]:
            raise InputError(f"{folder} is not a run folder, and a run would replace its {clashes[0]}")
    elif (folder / FINISHED).exists() and not overwrite:
        raise InputError(f"{folder} holds a finished run: choose another folder, or pass --overwrite")
    elif (folder / CONFIG).exists() and not overwrite:
        earlier = read_config(folder / CONFIG)
        if (config.data.layout, earlier.data.layout) == ("auto", "grey"):
            config = replace(config, data=replace(config.data, layout="grey"))
        if changes := differences(earlier, config):
            raise InputError(f"cannot resume {folder} under a changed config: {'; '.join(changes)}")
    return config


def _prepare_folder(config: Config, folder: Path, overwrite: bool, start: Any) -> None:
    if overwrite and (folder / CHECKPOINTS).is_dir():
        for name in (MODEL, HISTORY, PLOT, CONFIG):
            (folder / name).unlink(missing_ok=True)
        for name in (TENSORBOARD, CHECKPOINTS):
            if (folder / name).exists():
                shutil.rmtree(folder / name)
    (folder / FINISHED).unlink(missing_ok=True)
    (folder / CHECKPOINTS).mkdir(parents=True, exist_ok=True)
    # A resumed run keeps its file, which tells how an earlier release ordered the checkpoint's arrays.
    if config.training.start is not None and not (folder / CONFIG).exists():
        save(start, folder / START)
    with atomic_path(folder / CONFIG) as scratch:
        scratch.write_text(as_toml(config), encoding="utf-8")


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Process 0 holds the folder by a lock of the system's, which ends with the process however that ends."""
    with ExitStack() as held:
        busy = False
        if jax.process_index() == 0:
            folder.mkdir(parents=True, exist_ok=True)
            try:
                held.enter_context(filelock.FileLock(folder / LOCK, timeout=0))
            except filelock.Timeout:
                busy = True
        if on_any_host(busy):
            raise InputError(f"another run is training into {folder}: wait for it, or choose another folder")
        yield


@contextmanager
def _stop_requests() -> Iterator[threading.Event]:
    """Turn Ctrl-C or SIGTERM into a flag that is read between steps. A second one acts at once."""
    stop = threading.Event()
    signals = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()

    def request_stop(*_: object) -> None:
        if stop.is_set():
            raise KeyboardInterrupt
        stop.set()

    previous = {number: signal.signal(number, request_stop) for number in signals}
    try:
        yield stop
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler or signal.SIG_DFL)
