"""Orbax checkpoints of a `TrainState`. A checkpoint appears whole or not at all."""

from pathlib import Path
from typing import Any

import jax
import numpy as np
import orbax.checkpoint as ocp

from jdenoise.errors import InputError
from jdenoise.training.trainer import TrainState

VERSION = 1


class Checkpoints:
    def __init__(self, folder: Path) -> None:
        options = ocp.CheckpointManagerOptions(
            max_to_keep=2, enable_async_checkpointing=False, cleanup_tmp_directories=True
        )
        self._folder = folder
        self._manager = ocp.CheckpointManager(folder.resolve(), options=options)

    def save(self, state: TrainState) -> None:
        if self._manager.latest_step() != state.step:
            self._manager.save(state.step, args=ocp.args.StandardSave(_as_tree(state)), force=True)

    def restore(self, initial: TrainState) -> TrainState:
        """The latest state, or `initial` if none was saved."""
        step = self._manager.latest_step()
        if step is None:
            return initial
        place = self._folder / str(step)
        try:
            tree = self._manager.restore(step, args=ocp.args.StandardRestore())
            if tree["version"] <= VERSION:
                return _from_tree(tree, initial, step)
        except Exception as error:  # Orbax and TensorStore raise many kinds, plain Exception among them
            reason = str(error).partition("\n")[0][:200]
            raise InputError(
                f"the checkpoint {place} is damaged; delete it to go back one ({reason})"
            ) from error
        raise InputError(
            f"the checkpoint {place} has version {tree['version']}, newer than this jdenoise reads"
        )


def _as_tree(state: TrainState) -> dict[str, Any]:
    # Flat numbered arrays, so that the format does not follow optax's class names. Orbax refuses empty ones.
    arrays = jax.device_get(jax.tree.leaves((state.params, state.best_params, state.optimizer)))
    numbered = {str(index): np.asarray(array) for index, array in enumerate(arrays) if np.size(array)}
    return {"version": np.array(VERSION), "best_loss": np.array(state.best_loss), "arrays": numbered}


def _from_tree(tree: dict[str, Any], initial: TrainState, step: int) -> TrainState:
    leaves, structure = jax.tree.flatten((initial.params, initial.best_params, initial.optimizer))
    stored = [
        np.reshape(tree["arrays"][str(index)], np.shape(leaf)) if np.size(leaf) else leaf
        for index, leaf in enumerate(leaves)
    ]
    params, best_params, optimizer = jax.tree.unflatten(structure, stored)
    if float(tree["best_loss"]) > initial.best_loss:  # from a release that did not score the start
        return initial._replace(step=step, params=params, optimizer=optimizer)
    return TrainState(step, params, optimizer, best_params, float(tree["best_loss"]))
