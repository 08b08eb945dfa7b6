"""An unfinished run as one small file, so that it can be committed and go on on another machine.

The file has the weights and the step. The optimiser's moments would make it ten times as large. They look
back only a hundred steps, so they are found again from the batches before that step.
"""

from pathlib import Path

import jax
import numpy as np
import optax

from jdenoise.core.atomic import atomic_path
from jdenoise.training.checkpoints import Checkpoints
from jdenoise.training.trainer import Trainer

FOLDER = Path(__file__).with_name("unfinished")
REPLAYED_STEPS = 200


def pack(trainer: Trainer, checkpoints: Checkpoints, path: Path) -> None:
    state = checkpoints.restore(trainer.initial_state(), {})
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        np.savez(file, step=state.step, **state.params)


def unpack(trainer: Trainer, checkpoints: Checkpoints, path: Path) -> None:
    with np.load(path) as file:
        params = dict(file)
    step, params = int(params.pop("step")), jax.device_put(params)
    state = trainer.initial_state()
    for earlier in range(max(step - REPLAYED_STEPS, 0), step):
        state, _ = next(trainer.steps(state._replace(step=earlier, params=params)))
    optimizer = optax.tree.set(state.optimizer, count=np.int32(step))  # of the learning rate's schedule
    checkpoints.save(state._replace(params=params, optimizer=optimizer, best_params=params, best_step=step))
