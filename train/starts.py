"""Make a model for `train.pyramid` or `train.volume` to start from.

python -m train.starts SOURCE OUT [--as-wide-as CONFIG] [--as-deep-as CONFIG] [--non-local] [--colour]

SOURCE is a trained model to add to, or a config, of which the local stages are taken.
"""

import argparse
from pathlib import Path

import jax
import numpy as np

import jdenoise as jd
from jdenoise.imaging.cosines import cosine_basis
from jdenoise.neural.blocks import FILTER_SIZE, MOVES
from jdenoise.neural.matching import PATCH
from jdenoise.neural.starting import cosine_bank
from jdenoise.storage import catalogue
from jdenoise.training.config import read_config

CHROMA_FILTERS = 12  # for each of the two chroma directions
SHUT = -4  # a gate's bias
QUIET = 0.03  # a factor on the weights that feed a new memory
BY_FILTER = ("filters", "response_weights", "gate", "gate_bias")


def widened(narrow: jd.PyramidDiffusion, wide: jd.PyramidDiffusion) -> jd.PyramidDiffusion:
    """The untrained `wide`, with the stages of `narrow` inside it. Its new filters start nearly shut."""
    if narrow.levels != wide.levels or narrow.non_local:
        raise jd.InputError("only local stages can be widened, and their levels must stay")
    wide = jax.tree.map(np.array, wide).replace(mu=narrow.mu, noise_level=narrow.noise_level)
    places = [_memory_places(narrow, wide, index) for index in range(len(narrow.levels))]
    for index, units in enumerate(places):
        filters = np.arange(len(narrow.filters[index]))
        wide.filters[index][filters] = narrow.filters[index]
        wide.bias[index][units] = narrow.bias[index]
        wide.gate_bias[index][:] = SHUT
        wide.gate_bias[index][filters] = narrow.gate_bias[index]
        _embed(narrow.response_weights[index], wide.response_weights[index], units, filters)
        _embed(narrow.gate[index], wide.gate[index], filters, units)
        if index:
            recurrent = narrow.recurrent_weights[index - 1]
            _embed(
                recurrent, wide.recurrent_weights[index - 1], units, places[index - 1][: recurrent.shape[1]]
            )
    return wide


def _memory_places(narrow: jd.PyramidDiffusion, wide: jd.PyramidDiffusion, index: int) -> np.ndarray:
    """Where a stage's features go. Those that the next stage reads must keep their direction of exchange."""
    units = np.arange(len(narrow.bias[index]))
    if index == len(narrow.recurrent_weights):
        return units
    few, many = (model.recurrent_weights[index].shape[1] // len(MOVES) for model in (narrow, wide))
    return units + np.minimum(units // few, len(MOVES)) * (many - few)


def _embed(small: np.ndarray, large: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> None:
    large[rows] = 0
    large[np.ix_(rows, columns)] = small


def deepened(shallow: jd.PyramidDiffusion, deep: jd.PyramidDiffusion) -> jd.PyramidDiffusion:
    """`shallow`, with the untrained stages of `deep`'s coarsest level put in. They start nearly silent."""
    is_new = np.equal(deep.levels, max(deep.levels))
    old = np.flatnonzero(~is_new)
    if tuple(np.take(deep.levels, old)) != shallow.levels or shallow.non_local:
        raise jd.InputError("only local stages can be deepened, and only by one coarser level")
    mu = np.zeros(len(deep.levels), np.float32)
    mu[old] = shallow.mu
    fields = {name: list(getattr(deep, name)) for name in (*BY_FILTER, "bias", "recurrent_weights")}
    for index in np.flatnonzero(is_new):
        fields["gate_bias"][index] = np.full_like(deep.gate_bias[index], SHUT)
        fields["response_weights"][index] *= QUIET
        fields["recurrent_weights"][index - 1] *= QUIET
    for name, arrays in fields.items():
        places = old[1:] - 1 if name == "recurrent_weights" else old
        for place, trained in zip(places, getattr(shallow, name), strict=True):
            if trained.shape != arrays[place].shape:
                raise jd.InputError(f"the trained stages must keep their sizes, but {name} differs")
            arrays[place] = trained
    stages = {name: tuple(arrays) for name, arrays in fields.items()}
    return shallow.replace(**stages, mu=mu, levels=deep.levels)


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

    def grown(name: str, sets: int, axis: int, value: float) -> np.ndarray:
        places = len(weights["filters"]) * np.arange(1, sets + 1).repeat(2 * CHROMA_FILTERS)
        return np.insert(np.asarray(weights[name]), places, value, axis)

    return weights | {
        "filters": np.concatenate(banks, dtype=np.float32),
        "response_weights": grown("response_weights", sensed, 1, 0),
        "gate": grown("gate", gated, 0, 0),
        "gate_bias": grown("gate_bias", gated, 0, -2),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--as-wide-as", type=Path, metavar="CONFIG")
    parser.add_argument("--as-deep-as", type=Path, metavar="CONFIG")
    parser.add_argument("--non-local", action="store_true")
    parser.add_argument("--colour", action="store_true")
    options = parser.parse_args()
    if options.source.suffix == ".toml":
        model = catalogue.build(read_config(options.source).model)
        model = model.replace(non_local=None) if isinstance(model, jd.PyramidDiffusion) else model
    else:
        model = jd.load(options.source)
    if options.as_wide_as:
        model = widened(model, catalogue.build(read_config(options.as_wide_as).model))
    if options.as_deep_as:
        model = deepened(model, catalogue.build(read_config(options.as_deep_as).model))
    model = model.with_non_local() if options.non_local else model
    jd.save(in_colour(model) if options.colour else model, options.out)
