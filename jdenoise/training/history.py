"""A run's log: JSON Lines, optionally TensorBoard, and a plot."""

import json
from pathlib import Path

import numpy as np

from jdenoise.core.atomic import atomic_path
from jdenoise.errors import InputError
from jdenoise.training.trainer import VALIDATION_KEYS, Record


class History:
    """Appends records to `path`, after dropping those past `step`, which a resumed run will write again."""

    def __init__(self, path: Path, step: int, tensorboard: Path | None = None) -> None:
        self._path = path
        self.records = [record for record in _whole_records(path) if record["step"] <= step]
        with atomic_path(path) as scratch:
            scratch.write_text("".join(json.dumps(record) + "\n" for record in self.records))
        self._board = None
        if tensorboard is not None:
            try:
                from tensorboardX import SummaryWriter
            except ImportError as error:
                raise InputError("TensorBoard output needs the `tensorboard` extra of jdenoise") from error
            self._board = SummaryWriter(str(tensorboard), purge_step=step + 1)

    def append(self, record: Record) -> None:
        self.records.append(record)
        with self._path.open("a") as log:
            log.write(json.dumps(record) + "\n")
        if self._board is not None:
            for name in (name for name, value in record.items() if name != "step" and value is not None):
                for index, number in enumerate(np.atleast_1d(record[name])):
                    tag = f"{name}/{index}" if np.ndim(record[name]) else name
                    self._board.add_scalar(tag, number, record["step"])

    def close(self) -> None:
        if self._board is not None:
            self._board.close()


def plot_history(records: list[Record], path: Path) -> None:
    """One panel for the loss, and one for each physical parameter."""
    from matplotlib.figure import Figure

    names = [name for name in records[-1] if name not in ("step", "seconds", *VALIDATION_KEYS)]
    figure = Figure(figsize=(3.6 * len(names), 3), layout="constrained")
    panels = dict(zip(names, figure.subplots(1, len(names), squeeze=False)[0], strict=True))
    for name, panel in panels.items():
        panel.plot([r["step"] for r in records], [r[name] for r in records], linewidth=1)
        panel.set(title=name, xlabel="step")
    if scores := [(r["step"], r["validation_loss"]) for r in records if "validation_loss" in r]:
        if start := [r["start_validation_loss"] for r in records if "start_validation_loss" in r]:
            scores.insert(0, (0, start[0]))
        panels["loss"].plot(*zip(*scores, strict=True), "o-")
        panels["loss"].legend(["training", "validation"])
    with atomic_path(path) as scratch:
        figure.savefig(scratch, dpi=110)


def _whole_records(path: Path) -> list[Record]:
    # A killed run may leave half a line after the last newline.
    lines = path.read_text().split("\n")[:-1] if path.exists() else []
    try:
        return [json.loads(line) for line in lines]
    except json.JSONDecodeError as error:
        raise InputError(f"the log {path} is damaged; delete it to resume without it ({error})") from error
