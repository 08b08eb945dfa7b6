"""Train the noise estimator: `python train/noise_estimator.py EXAMPLES`, on the output of noise_examples.py.

The weights that do best on shard 0 are installed as they come. `--warm` starts from the installed ones.
"""

import argparse
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jdenoise.core.atomic import atomic_path
from jdenoise.noise.estimation import WEIGHTS
from jdenoise.noise.network import SHADE_GROUPS, TRAITS, initial_weights, predict
from jdenoise.noise.spectrum import AREAS
from jdenoise.training.optimizers import make_optimizer

Arrays = dict[str, Array]
BATCH, BLOCKS, VALIDATE_EVERY = 16, 128, 1000
WEIGHT_DECAY = 0.02
# Between weighting by area and by octave: few frequencies are low, but their noise is the hardest to remove.
BAND_WEIGHTS = (AREAS**0.3 / np.sum(AREAS**0.3)).ravel()
TRAIT_WEIGHTS = np.array([2.0 if trait == "noisy" else 0.3 for trait in TRAITS])
# How much worse it is to take a clean picture for noisy than the reverse.
HARM = 2.0


def laplace_loss(error: Array, doubt: Array) -> Array:
    """The negative log-likelihood. Its best guess is the median, and its best doubt the mean error."""
    scale = 0.02 + jnp.exp(doubt)
    # Weighted as by Seitzer et al. (2022), or the network would give up on hard cases by doubting them.
    return (jnp.abs(error) / scale + jnp.log(scale / 0.02)) * jax.lax.stop_gradient(jnp.sqrt(scale / 0.1))


def scores(weights: Arrays, example: Arrays) -> Arrays:
    example = jax.tree.map(lambda array: array.astype(jnp.float32), example)
    guess = predict(weights, example["features"], example["bands"], example["members"])
    is_noisy = example["traits"][0]
    level_error, spectrum_error = guess.level - example["level"], guess.spectrum - example["spectrum"]
    # The few bright blocks of a dark picture count as much as its many dark ones.
    shades = example["members"][:, SHADE_GROUPS]
    rarity = shades @ (1 / (shades.sum(0) + 2))
    level = 2 * jnp.average(laplace_loss(level_error, guess.level_doubt), weights=rarity)
    spectrum = laplace_loss(spectrum_error, guess.spectrum_doubt).mean(0) @ BAND_WEIGHTS
    # Only noise has traits.
    traits = optax.sigmoid_binary_cross_entropy(guess.traits, example["traits"]) * TRAIT_WEIGHTS
    return {
        "loss": jnp.where(is_noisy, level + spectrum + traits.sum(), HARM * traits[0]),
        "level error": is_noisy * jnp.abs(level_error).mean(),
        "spectrum error": is_noisy * (jnp.abs(spectrum_error).mean(0) @ BAND_WEIGHTS),
        "misjudged": (guess.traits[0] > 0) != is_noisy,
    }


def read_shards(paths: list[Path]) -> dict[str, np.ndarray]:
    shards = [np.load(path) for path in paths]
    return {name: np.concatenate([shard[name] for shard in shards]) for name in shards[0]}


def draw_batch(examples: dict[str, np.ndarray], rng: np.random.Generator) -> dict[str, np.ndarray]:
    rows = rng.integers(len(examples["level"]), size=BATCH)
    blocks = rng.permutation(examples["level"].shape[1])[:BLOCKS]
    return {
        name: array[rows[:, None], blocks]
        if name in ("features", "bands", "members", "level")
        else array[rows]
        for name, array in examples.items()
    }


def main(folder: Path, steps: int, rate: float, *, warm: bool) -> None:
    held_out, *paths = sorted(folder.glob("*.npz"))
    validation, examples, rng = read_shards([held_out]), read_shards(paths), np.random.default_rng(steps)
    weights = dict(np.load(WEIGHTS)) if warm else initial_weights(examples["features"].shape[-1], rng)
    optimizer = make_optimizer("soap", rate, steps, warmup=100, clip=1.0)

    def mean_scores(weights: Arrays, batch: Arrays) -> Arrays:
        return jax.tree.map(jnp.mean, jax.lax.map(lambda example: scores(weights, example), batch))

    def mean_loss(weights: Arrays, batch: Arrays) -> Array:
        return jax.vmap(scores, (None, 0))(weights, batch)["loss"].mean()

    @jax.jit
    def update(weights: Arrays, state: optax.OptState, batch: Arrays, decay: float) -> tuple[Any, ...]:
        loss, gradient = jax.value_and_grad(mean_loss)(weights, batch)
        change, state = optimizer.update(gradient, state)
        return jax.tree.map(lambda w, c: (1 - decay) * w + c, weights, change), state, loss

    validate, state, losses = jax.jit(mean_scores), optimizer.init(weights), []
    best = float(validate(weights, validation)["loss"])
    for step in range(1, steps + 1):
        decay = WEIGHT_DECAY * rate * (1 - step / steps)  # it falls with the rate, or it would win at the end
        weights, state, loss = update(weights, state, draw_batch(examples, rng), decay)
        losses.append(loss)
        if step % VALIDATE_EVERY == 0 or step == steps:
            found = {name: round(float(value), 4) for name, value in validate(weights, validation).items()}
            print(
                f"step {step}: training loss {np.mean(losses[-VALIDATE_EVERY:]):.4f}, validation {found}",
                flush=True,
            )
            if found["loss"] < best:
                best = found["loss"]
                with atomic_path(WEIGHTS) as scratch:
                    np.savez(scratch, **jax.device_get(weights))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("examples", type=Path)
    parser.add_argument("--steps", type=int, default=20_000)
    parser.add_argument("--rate", type=float, default=0.003)
    parser.add_argument("--warm", action="store_true")
    arguments = parser.parse_args()
    main(arguments.examples, arguments.steps, arguments.rate, warm=arguments.warm)
