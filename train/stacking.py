"""An optimiser that works on a few stacks, since a small matrix costs an accelerator as much as a stack."""

from collections import defaultdict
from typing import Any

import jax.numpy as jnp
import optax

from jdenoise.training.parameters import Params


def on_stacks(optimizer: optax.GradientTransformation) -> optax.GradientTransformation:
    """The same steps, with the matrices of each shape in one array, and all else in one vector."""

    def update(updates: Params, state: Any, params: Any = None) -> tuple[Params, Any]:
        stacks, state = optimizer.update(_stacked(updates), state, _stacked(params))
        steps = {}
        for kind, names in _by_shape(updates).items():
            start = 0
            for name in names:
                end = start + (updates[name].size if kind == "vector" else 1)
                steps[name], start = stacks[kind][start:end].reshape(updates[name].shape), end
        return steps, state

    return optax.GradientTransformation(lambda params: optimizer.init(_stacked(params)), update)


def _by_shape(params: Params) -> dict[str, list[str]]:
    names = defaultdict(list)
    for name in sorted(params):
        names[str(params[name].shape) if params[name].ndim > 1 else "vector"].append(name)
    return names


def _stacked(params: Params) -> Params:
    return {
        kind: jnp.concatenate([params[n].ravel() if kind == "vector" else params[n][None] for n in names])
        for kind, names in _by_shape(params).items()
    }
