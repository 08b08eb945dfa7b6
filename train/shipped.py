"""Train one of the shipped weight files: `python -m train.shipped NAME DATA`. Run it again to resume.

docs/models.md says which data each takes. The result is `model.npz` in the run folder.

A config in train/unfinished is that of weights still to come, and takes the place of the one in configs. Its
run goes on from the file beside it, which `--carry` writes. After `--install`, move the config to configs and
delete that file.
"""

import argparse
import dataclasses
import functools
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from msgspec.structs import replace

import jdenoise as jd
from jdenoise import methods
from jdenoise.core.atomic import atomic_path
from jdenoise.inference.threads import usable_cores
from jdenoise.noise import estimation
from jdenoise.training import run
from jdenoise.training.checkpoints import Checkpoints
from jdenoise.training.config import Config, read_config
from jdenoise.training.experiment import build_trainer
from jdenoise.training.trainer import Trainer
from train import carried, implicit, noise_estimator, starts, volume
from train.feeding import Echoed

ROOT = Path(__file__).resolve().parents[1]
SHIPPED = {path.stem: path for path in [*sorted(methods.WEIGHTS.glob("*.npz")), estimation.WEIGHTS]}
OWN_TASKS = {
    "volume": volume.build_trainer,
    "estimator": noise_estimator.build_trainer,
    "implicit-grey": implicit.build_trainer,
    "implicit-colour": implicit.build_trainer,
}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    coming = {path.stem: methods.WEIGHTS / f"{path.stem}.npz" for path in carried.FOLDER.glob("*.toml")}
    places = coming | SHIPPED
    parser.add_argument("name", choices=places)
    parser.add_argument("data", type=Path)
    parser.add_argument("--out", type=Path, help="the run folder: runs/NAME by default")
    parser.add_argument("--set", action="append", default=[], help="as in --set training.steps=100")
    parser.add_argument("--warm", action="store_true", help="go on from the shipped weights")
    parser.add_argument("--install", action="store_true", help="replace the shipped weights by the result")
    parser.add_argument("--carry", action="store_true", help="only save the run so far in train/unfinished")
    options = parser.parse_args(argv)
    name, folder = options.name, options.out or Path("runs", options.name)
    path = ROOT / ("train" if name == "estimator" else "configs") / f"{name}.toml"
    if name in coming and not options.warm:
        path = carried.FOLDER / f"{name}.toml"
    is_shipped_recipe = not (options.set or options.warm)
    if is_shipped_recipe and (grey := name.replace("-colour", "-grey")) != name and grey in coming:
        raise SystemExit(f"{name} starts from {grey}, which is unfinished: train and install that first")
    config = read_config(path, options.set, data=options.data)
    if start := places[name] if options.warm else _from_grey(name, folder):
        config = replace(config, model=None, training=replace(config.training, start=str(start.resolve())))
    build, unfinished = functools.partial(_trainer, name), carried.FOLDER / f"{name}.npz"
    has_checkpoint = any((folder / run.CHECKPOINTS).glob("*[0-9]"))
    if options.carry:
        if not (is_shipped_recipe and has_checkpoint):
            raise SystemExit(f"--carry needs a checkpoint in {folder}, and takes no --set or --warm")
        carried.pack(build(config, None), Checkpoints(folder / run.CHECKPOINTS), unfinished)
        return
    if is_shipped_recipe and unfinished.exists() and not has_checkpoint:
        carried.unpack(build(config, None), Checkpoints(folder / run.CHECKPOINTS), unfinished)
    if not (options.install and (folder / run.FINISHED).exists()):
        outcome = run.train(config, folder, build=build)
        print(outcome)
        if outcome.step < config.training.steps:
            raise SystemExit("interrupted: run the same command to resume")
    if options.install:
        with atomic_path(places[name]) as scratch:
            shutil.copyfile(folder / run.MODEL, scratch)


def _trainer(name: str, config: Config, *start: Any) -> Trainer:
    trainer = OWN_TASKS.get(name, build_trainer)(config, *start)
    if config.data.kind != "photographs":
        return trainer
    return dataclasses.replace(trainer, batches=Echoed(config, workers=max(usable_cores() - 2, 1)))


def _from_grey(name: str, folder: Path) -> Path | None:
    """A colour model starts from the shipped grey one, whose treatment of brightness it keeps."""
    if not name.endswith("-colour"):
        return None
    if not (path := folder / "from-grey.npz").exists():
        jd.save(starts.in_colour(methods.get(name.removesuffix("-colour"))), path)
    return path


if __name__ == "__main__":
    main()
