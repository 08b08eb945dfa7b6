"""Every migration of a stored format: the only code that knows what earlier releases wrote.

They had two classes that are now `StagedDiffusion`. Both kept their weights by kind, and not by stage:

    StagedDiffusion      PyramidDiffusion   FilterDiffusion
    stages.2.gate        gate.2             gate[2]
    stages.2.mu          mu[2]              mu[2], or one number for all; learned as a logarithm
    a NonLocalStage      non_local.gate
"""

import itertools
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jdenoise.core.leaves import is_named_by, named_leaves
from jdenoise.core.module import Tree, dotted
from jdenoise.neural.blocks import FILTER_SIZE
from jdenoise.neural.non_local import NonLocalStage
from jdenoise.neural.staged import StagedDiffusion, after_level_1
from jdenoise.neural.stages import FilterStage
from jdenoise.neural.starting import check_sizes, cosine_bank, random_weights

FORMER_CLASSES = FILTER, PYRAMID = "FilterDiffusion", "PyramidDiffusion"
# Version 1 of model files had other names for two kinds of weights.
_VERSION_1_NAMES = {"sense": "response_weights", "recall": "recurrent_weights"}


class Former(NamedTuple):
    """Where an array was: under `name`, and at `index` of its first axis if it shared that name."""

    name: str
    index: int | None = None  # type: ignore[assignment]
    is_logarithm: bool = False

    def part_of(self, stored: np.ndarray) -> np.ndarray:
        return stored if self.index is None or not stored.ndim else stored[self.index]


def staged_from_kinds(
    *,
    levels: Sequence[int],
    mu: Any,
    noise_level: float = 25.0,
    non_local: dict[str, Any] | None = None,
    matches: int = 11,
    **weights: Any,
) -> StagedDiffusion:
    """The model that either former class was, from the fields of that class."""
    weights = {_VERSION_1_NAMES.get(kind, kind): list(arrays) for kind, arrays in weights.items()}
    weights["recurrent_weights"].insert(0, None)
    weights |= {"mu": list(jnp.broadcast_to(jnp.asarray(mu), len(levels))), "level": levels}
    stages: list[Any] = [
        FilterStage(**dict(zip(weights, fields, strict=True)))
        for fields in zip(*weights.values(), strict=True)
    ]
    if non_local is not None:
        fields = {name.replace("report", "output_weights"): array for name, array in non_local.items()}
        stages.insert(after_level_1(levels), NonLocalStage(**fields, matches=matches))
    return StagedDiffusion(tuple(stages), noise_level)


def _new_filter_diffusion(
    *,
    levels: Sequence[int] = (0, 0, 0, 0),
    filters: int = 24,
    width: int = 24,
    channels: int = 1,
    seed: int = 0,
) -> StagedDiffusion:
    """A resumed run builds its frozen weights again, so these draws must stay in this order."""
    check_sizes(levels, [filters], [width], channels)
    rng, count = np.random.default_rng(seed), len(levels)
    return staged_from_kinds(
        filters=[cosine_bank(filters, channels, FILTER_SIZE, rng)] * count,
        response_weights=random_weights(rng, 0.7, count, width, filters),
        recurrent_weights=random_weights(rng, 0.7, count - 1, width, width),
        bias=jnp.zeros((count, width, 1), jnp.float32),
        gate=random_weights(rng, 0.3, count, filters, width),
        gate_bias=jnp.full((count, filters, 1), -1, jnp.float32),
        mu=jnp.float32(0.02),
        levels=levels,
    )


# What a config's `type` builds, if it is a former class.
CONFIG_TYPES: dict[str, Callable[..., StagedDiffusion]] = {
    FILTER: _new_filter_diffusion,
    PYRAMID: StagedDiffusion.create,
}


def former_classes(node: Any, place: str = "") -> dict[str, str]:
    """The former classes in a config's `[model]` or a model file's header, by their dotted places."""
    if isinstance(node, dict) and node.get("type") in FORMER_CLASSES:
        return {place: node["type"]}
    parts = node.get("parts", node) if isinstance(node, dict) else {}
    parts = dict(enumerate(node)) if isinstance(node, list) else parts
    found = (former_classes(part, f"{place}{key}.") for key, part in parts.items())
    return {inner: name for classes in found for inner, name in classes.items()}


def former_places(model: Any, classes: Mapping[str, str]) -> dict[str, Former]:
    """Where the arrays of each `StagedDiffusion` in `model` were, if `classes` has what it was.

    A place in `classes` need only be the end of that in `model`, which restoration wraps in a `PlugAndPlay`.
    """
    places = {}
    for path, node in jax.tree.leaves_with_path(model, lambda node: isinstance(node, StagedDiffusion)):
        prefix = f"{dotted(path)}." if path else ""
        was = next((name for place, name in classes.items() if prefix.endswith(place)), None)
        if was and isinstance(node, StagedDiffusion):
            for name, former in _by_kind(node, is_stacked=was == FILTER).items():
                places[prefix + name] = former._replace(name=prefix + former.name)
    return places


def _by_kind(model: StagedDiffusion, *, is_stacked: bool) -> dict[str, Former]:
    places, filter_stages = {}, 0
    for number, stage in enumerate(model.stages):
        for kind in named_leaves(stage):
            index = filter_stages - (kind == "recurrent_weights")  # the first stage has none
            if isinstance(stage, NonLocalStage):
                former = Former(f"non_local.{kind.replace('output_weights', 'report')}")
            elif is_stacked or kind == "mu":
                former = Former(kind, index, is_logarithm=is_stacked and kind == "mu")
            else:
                former = Former(f"{kind}.{index}")
            places[f"stages.{number}.{kind}"] = former
        filter_stages += not isinstance(stage, NonLocalStage)
    return places


def _without_version_1_names(name: str) -> str:
    return re.sub(r"\b(sense|recall)\b", lambda word: _VERSION_1_NAMES[word[0]], name)


def present_arrays(arrays: Mapping[str, np.ndarray], model: Any) -> dict[str, np.ndarray]:
    """A model file's arrays under the names of `model`, which a template may have given."""
    leaves = named_leaves(model)
    present = {name: array for name, array in arrays.items() if name in leaves}
    others = {_without_version_1_names(name): array for name, array in arrays.items() if name not in leaves}
    moved = set()
    for was in FORMER_CLASSES if others else ():
        for name, former in former_places(model, {"": was}).items():
            if name not in present and former.name in others:
                array = former.part_of(others[former.name])
                # A FilterDiffusion's biases were columns.
                present[name] = array.reshape(np.shape(leaves[name])) if name.endswith("bias") else array
                moved.add(former.name)
    # One of a single stage stored an empty array of recurrent weights.
    return present | {name: array for name, array in others.items() if name not in moved and array.size}


def present_patterns(frozen: Iterable[str], model: Any) -> list[str]:
    """A config's `training.frozen`, in which `filters.0` or `recall` become the names of those weights."""
    places, patterns = former_places(model, {"": PYRAMID}), []
    for pattern in frozen:
        by_kind = _without_version_1_names(pattern)
        hits = [name for name, former in places.items() if is_named_by(former.name, by_kind)]
        is_present = any(is_named_by(name, pattern) for name in named_leaves(model))
        patterns += [pattern] if is_present or not hits else hits
    return patterns


def from_numbered(initial: Tree, arrays: Sequence[np.ndarray], places: Mapping[str, Former]) -> Tree:
    """`(params, best_params, optimiser's state)` like `initial`, from a checkpoint of version 1 or 2.

    Those held the leaves in order, without the empty ones, and a dict's order is that of its former names.
    """
    stored, names = iter(arrays), initial[0].keys()  # type: ignore[index]

    def former(name: str) -> Former:
        return places.get(name, Former(name))

    def filled(path: Any, node: Any) -> Any:
        if not isinstance(node, dict):
            return np.reshape(next(stored), np.shape(node)) if np.size(node) else node
        entries = dict(node)
        for _, group in itertools.groupby(sorted(node, key=former), lambda name: former(name).name):
            first, *_ = sharing = list(group)
            leaves, structure = jax.tree.flatten(node[first])
            if former(first).is_logarithm and len(path) > 1:
                # The moments of a logarithm are of no use to `mu` itself, so those start again.
                # The default optimiser kept them with the physical parameters, and not with the weights.
                is_physical = jax.tree_util.DictKey("physical") in path
                is_weight = jax.tree_util.DictKey("weight") in path
                for _ in range(1 if is_physical else 0 if is_weight else len(leaves)):
                    next(stored)
                continue
            whole = [next(stored) if np.size(leaf) else leaf for leaf in leaves]
            for name in sharing:
                parts = map(np.reshape, map(former(name).part_of, whole), map(np.shape, leaves))
                entries[name] = jax.tree.unflatten(structure, parts)
                if former(name).is_logarithm:  # of the ratio to the start
                    entries[name] = node[name] * np.exp(entries[name])
        return entries

    state = jax.tree.map_with_path(
        filled, initial, is_leaf=lambda x: isinstance(x, dict) and x.keys() == names
    )
    if next(stored, None) is not None:
        raise ValueError("it holds more arrays than this run has")
    return state
