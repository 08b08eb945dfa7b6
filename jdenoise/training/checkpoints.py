"""Orbax checkpoints of a `TrainState`. A checkpoint appears whole or not at all."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax
import numpy as np
import orbax.checkpoint as ocp

from jdenoise.errors import InputError
from jdenoise.storage.migrations import Former, from_numbered
from jdenoise.training.trainer import TrainState

VERSION = 3
_NOT_RECORDED = -1


class Checkpoints:
    """Those of one run. The latest is read at once.

    Attributes:
        began_in: the version of the run's first checkpoint, whose defaults the run keeps to its end.
    """

    def __init__(self, folder: Path) -> None:
        options = ocp.CheckpointManagerOptions(
            max_to_keep=2, enable_async_checkpointing=False, cleanup_tmp_directories=True
        )
        self._manager = ocp.CheckpointManager(folder.resolve(), options=options)
        self._step, self._tree, self.began_in = self._manager.latest_step(), {}, VERSION
        self._place = folder / str(self._step)
        if self._step is not None:
            with self._reading():
                self._tree = self._manager.restore(self._step, args=ocp.args.StandardRestore())
                version, self.began_in = int(self._tree["version"]), int(self._tree.get("began_in", 1))
            if version > VERSION:
                raise InputError(
                    f"the checkpoint {self._place} has version {version}, newer than this jdenoise reads"
                )

    def save(self, state: TrainState) -> None:
        if self._manager.latest_step() == state.step:
            return
        arrays = _named_arrays(state)
        tree: dict[str, Any] = {
            "version": np.array(VERSION),
            "began_in": np.array(self.began_in),
            "best_step": np.array(_NOT_RECORDED if state.best_step is None else state.best_step),
            # Orbax makes paths of its keys and refuses empty arrays, so the names are kept apart.
            "names": np.frombuffer(json.dumps(list(arrays)).encode(), np.uint8),
            "arrays": {str(index): np.asarray(a) for index, a in enumerate(arrays.values()) if np.size(a)},
        }
        self._manager.save(state.step, args=ocp.args.StandardSave(tree), force=True)

    def restore(self, initial: TrainState, former_places: Mapping[str, Former]) -> TrainState:
        """The latest state, or `initial` if none was saved. It has no score: see `Trainer.resumed`."""
        if self._step is None:
            return initial
        like = (initial.params, initial.best_params, initial.optimizer)
        with self._reading():
            numbered = {int(index): array for index, array in self._tree["arrays"].items()}
            if self._tree["version"] < 3:
                arrays = [numbered[index] for index in sorted(numbered)]
                params, best_params, optimizer = from_numbered(like, arrays, former_places)
            else:
                names = json.loads(self._tree["names"].tobytes())
                leaves = [
                    np.reshape(numbered[names.index(name)], np.shape(leaf)) if np.size(leaf) else leaf
                    for name, leaf in _named_arrays(initial).items()
                ]
                params, best_params, optimizer = jax.tree.unflatten(jax.tree.structure(like), leaves)
        best_step = int(self._tree.get("best_step", _NOT_RECORDED))
        return TrainState(
            self._step, params, optimizer, best_params, None if best_step < 0 else best_step, initial.best
        )

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # Orbax and TensorStore raise many kinds, plain Exception among them
            reason = str(error).partition("\n")[0][:200]
            raise InputError(
                f"the checkpoint {self._place} is damaged; delete it to go back one ({reason})"
            ) from error


def _named_arrays(state: TrainState) -> dict[str, Any]:
    """Each leaf in order, as `<number>` or `<number>/<parameter>/<number>`: optax's own names may change."""

    def is_by_parameter(node: Any) -> bool:
        return isinstance(node, dict) and node.keys() == state.params.keys()

    arrays = {}
    for number, node in enumerate(
        jax.tree.leaves((state.params, state.best_params, state.optimizer), is_by_parameter)
    ):
        if not is_by_parameter(node):
            arrays[str(number)] = node
            continue
        for name in sorted(node):
            arrays |= {f"{number}/{name}/{k}": leaf for k, leaf in enumerate(jax.tree.leaves(node[name]))}
    return arrays
