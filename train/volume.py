"""The recipe for the model for volumes: `python -m train.volume START EXAMPLES --out RUN ...`.

`train.volume_examples` writes EXAMPLES. docs/models.md has the commands.
"""

from collections import defaultdict
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.random import Generator

import jdenoise as jd
from train import descent

Example = dict[str, np.ndarray]
HOLD_OUT_EVERY = 20
# Thin stacks are mostly their own mirror images, which the model must learn not to take for evidence.
CROPS = {(20, 28, 28): 0.85, (2, 48, 48): 0.06, (3, 48, 48): 0.045, (5, 48, 48): 0.045}


def error(model: jd.VolumeDiffusion, volumes: Any, thickness: Any) -> Array:
    noisy, estimate, clean = volumes
    return jnp.mean((model.replace(noise_level=1.0).refined(noisy, estimate, thickness) - clean) ** 2)


def loss(model: jd.VolumeDiffusion, volumes: Array, thickness: Array) -> Array:
    return jnp.log(error(model, volumes, thickness) + 0.02)


def draw(examples: list[Example], rng: Generator) -> tuple[np.ndarray, np.ndarray]:
    example, shape = examples[rng.integers(len(examples))], rng.choice(list(CROPS), p=list(CROPS.values()))
    starts = rng.integers(example["volumes"].shape[1:] - shape + 1)
    crop = example["volumes"][:, *map(slice, starts, starts + shape)]
    crop = rng.choice(np.float32([-1, 1])) * np.flip(crop, 1 + np.flatnonzero(rng.integers(2, size=3)))
    thickness = example["thickness"]
    return (crop.swapaxes(2, 3), thickness[::-1]) if rng.integers(2) else (crop, thickness)


def print_gains(model: jd.VolumeDiffusion, examples: list[Example]) -> None:
    gains = defaultdict(list)
    for example in examples:
        _, estimate, clean = example["volumes"]
        ratio = np.mean((estimate - clean) ** 2) / error(model, example["volumes"], example["thickness"])
        gains[str(example["kind"])].append(10 * np.log10(ratio))
    for kind, decibels in sorted(gains.items()):
        print(f"{kind}: {np.mean(decibels):.2f} dB over slice by slice, and at least {min(decibels):.2f}")


if __name__ == "__main__":
    parser = descent.parser(__doc__)
    parser.add_argument("examples", type=Path)
    options = parser.parse_args()
    examples = [dict(np.load(path)) for path in sorted(options.examples.glob("*.npz"))]
    training = [example for index, example in enumerate(examples) if index % HOLD_OUT_EVERY]
    model = descent.run(jd.load(options.start), loss, lambda rng: draw(training, rng), options)
    print_gains(model, examples[::HOLD_OUT_EVERY])
