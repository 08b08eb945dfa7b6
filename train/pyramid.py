"""The recipe for `best` and `fast`: `python -m train.pyramid START PHOTOS --out RUN ...`.

docs/models.md has the commands.
"""

import argparse
from pathlib import Path
from typing import Any

import jax.numpy as jnp
from jax import Array

import jdenoise as jd
from train import descent
from train.examples import Examples


def loss(model: jd.PyramidDiffusion, noisy: Array, clean: Array) -> Array:
    """Nearly the negative PSNR, so that each noise level counts alike. The floor holds back flat crops."""
    return jnp.log(jnp.mean((model.solve_at_noise(noisy, 1.0).image - clean) ** 2) + 0.1)


def train(model: Any, examples: Examples, options: argparse.Namespace) -> Any:
    return descent.run(model, loss, lambda rng: examples.draw(rng, options.crop), options)


if __name__ == "__main__":
    parser = descent.parser(__doc__)
    parser.add_argument("photos", type=Path)
    parser.add_argument("--crop", type=int, default=96)
    options = parser.parse_args()
    model = jd.load(options.start)
    train(model, Examples(options.photos, model.channels), options)
