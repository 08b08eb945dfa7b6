"""The training loop that the recipes of `best`, `fast` and the model for volumes share.

The rate is constant, and then cools down in a line to zero. `RUN/model.npz` is the result. `RUN/warm.npz`
holds the latest weights from before the cool-down: start the next run from those, and the runs add up.
"""

import argparse
import functools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from numpy.random import Generator

import jdenoise as jd
from jdenoise.training.optimizers import scale_by_soap

Loss = Callable[..., Array]

WARM_UP, SAVE_EVERY = 200, 250
DECAY = 0.02


@functools.partial(jax.jit, static_argnums=0, donate_argnums=2)
def add_gradient(loss: Loss, model: Any, total: Any, typical_norm: Array, example: Any) -> tuple[Any, ...]:
    """One crop at a time stays in cache, and lets a crop of extreme contrast be clipped on its own."""
    value, gradient = jax.value_and_grad(loss)(model, *example)
    gradient = gradient.replace(noise_level=jnp.float32(0))
    norm = optax.tree.norm(gradient)
    kept = jnp.minimum(norm, 2 * typical_norm)
    total = optax.tree.add_scale(total, kept / (norm + 1e-20), gradient)
    return total, 0.99 * typical_norm + 0.01 * kept, value


@functools.partial(jax.jit, donate_argnums=(1, 2))
def descend(model: Any, total: Any, state: Any, rate: float) -> tuple[Any, ...]:
    direction, state = scale_by_soap().update(total, state)

    def moved(weights: Array, direction: Array) -> Array:
        if weights.ndim < 2:
            return weights - rate * direction
        # Wide matrices take smaller steps, so that each changes its output by a like share.
        return weights - rate * (direction * min(1, (48 / weights.shape[1]) ** 0.5) + DECAY * weights)

    return jax.tree.map(moved, model, direction), optax.tree.zeros_like(total), state


def run(model: Any, loss: Loss, draw: Callable[[Generator], Any], options: argparse.Namespace) -> Any:
    """Train on `loss(model, *draw(rng))`, with the options of `parser`."""
    options.out.mkdir(parents=True, exist_ok=True)
    model = jax.tree.map(lambda leaf: jnp.array(leaf, jnp.float32), model)
    total, state, typical_norm = optax.tree.zeros_like(model), scale_by_soap().init(model), jnp.float32(1)
    rng, losses, steady = np.random.default_rng(options.seed), [], options.steps - options.cool_down
    for step in range(1, options.steps + 1):
        for _ in range(options.batch):
            total, typical_norm, value = add_gradient(loss, model, total, typical_norm, draw(rng))
            losses.append(float(value))
        share = min(step / WARM_UP, 1, (options.steps + 1 - step) / (options.cool_down + 1))
        model, total, state = descend(model, total, state, share * options.rate)
        if step % SAVE_EVERY == 0 or step in (1, steady):
            print(f"step {step}: loss {np.mean(losses):.4f}, {time.process_time():.0f} CPU-s", flush=True)
            jd.save(model, options.out / ("warm.npz" if step <= steady else "cooling.npz"))
            losses.clear()
    jd.save(model, options.out / "model.npz")
    return model


def parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("start", type=Path, help="the model file to go on from")
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--steps", type=int, required=True)
    parser.add_argument("--cool-down", type=int, default=0, help="how many of the steps")
    parser.add_argument("--rate", type=float, default=0.003)
    parser.add_argument("--batch", type=int, default=3)
    parser.add_argument("--seed", type=int, required=True, help="a new one for each run, for new examples")
    return parser
