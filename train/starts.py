"""Make a model for `train.pyramid` or `train.volume` to start from.

python -m train.starts SOURCE OUT [--non-local] [--colour]

SOURCE is a trained model to add to, or a config, of which the local stages are taken.
"""

import argparse
from pathlib import Path

import numpy as np

import jdenoise as jd
from jdenoise.imaging.cosines import cosine_basis
from jdenoise.neural.blocks import FILTER_SIZE
from jdenoise.neural.matching import PATCH
from jdenoise.neural.starting import cosine_bank
from jdenoise.storage import catalogue
from jdenoise.training.config import read_config

CHROMA_FILTERS = 12  # for each of the two chroma directions
BY_FILTER = ("filters", "response_weights", "gate", "gate_bias")


def in_colour(grey: jd.PyramidDiffusion) -> jd.PyramidDiffusion:
    """An RGB model that treats brightness as `grey` does, and has untrained filters for chroma."""
    stages = [
        _with_chroma({name: getattr(grey, name)[index] for name in BY_FILTER}, FILTER_SIZE, sensed=1, gated=1)
        for index in range(len(grey.levels))
    ]
    local = {name: tuple(stage[name] for stage in stages) for name in BY_FILTER}
    non_local = grey.non_local and _with_chroma(grey.non_local, PATCH, sensed=3, gated=2)
    return grey.replace(**local, non_local=non_local)


def _with_chroma(weights: dict, size: int, *, sensed: int, gated: int) -> dict:
    """The stage reads `sensed` sets of responses to its filters, and gives `gated` sets of conductances."""
    brightness, *chromas = cosine_basis(3)
    waves = cosine_bank(CHROMA_FILTERS, 1, size, np.random.default_rng(0)).reshape(CHROMA_FILTERS, -1)
    banks = [np.kron(brightness, weights["filters"]), *(np.kron(chroma, waves) for chroma in chromas)]

    def widened(name: str, sets: int, axis: int, value: float) -> np.ndarray:
        places = len(weights["filters"]) * np.arange(1, sets + 1).repeat(2 * CHROMA_FILTERS)
        return np.insert(np.asarray(weights[name]), places, value, axis)

    return weights | {
        "filters": np.concatenate(banks, dtype=np.float32),
        "response_weights": widened("response_weights", sensed, 1, 0),
        "gate": widened("gate", gated, 0, 0),
        "gate_bias": widened("gate_bias", gated, 0, -2),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--non-local", action="store_true")
    parser.add_argument("--colour", action="store_true")
    options = parser.parse_args()
    if options.source.suffix == ".toml":
        model = catalogue.build(read_config(options.source).model)
        model = model.replace(non_local=None) if isinstance(model, jd.PyramidDiffusion) else model
    else:
        model = jd.load(options.source)
    model = model.with_non_local() if options.non_local else model
    jd.save(in_colour(model) if options.colour else model, options.out)
