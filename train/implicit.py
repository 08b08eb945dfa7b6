"""The task of `implicit`: to improve on whatever image its earlier steps have reached.

Each example takes a random number of steps without a gradient, and then two with one. So the model learns
to settle at a good image however long it runs, and a step of training costs far less than through all steps.
"""

import dataclasses
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap
from jax.typing import ArrayLike

import jdenoise as jd
from jdenoise.core.report import Solution
from jdenoise.training import experiment
from jdenoise.training.config import Config
from jdenoise.training.examples import Example
from jdenoise.training.trainer import Trainer

# The steps without a gradient, all equally likely. With none, it learns how to begin from the noisy image.
EARLIER_STEPS = np.array([0, 0, 0, 1, 1, 2, 2, 3, 3, 4, 4, 5, 6, 8, 12, 20], np.int32)
LEARNED_STEPS = 2


class LastSteps(jd.Denoiser):
    """`model` with `earlier` steps that no gradient passes through."""

    model: jd.Diffusion
    earlier: ArrayLike

    @property
    def noise_level(self) -> Any:  # type: ignore[override]
        return self.model.noise_level

    def solve(self, image: ArrayLike, **options: Any) -> Solution:  # type: ignore[override]
        fixed, noisy = jax.lax.stop_gradient((self.model.replace(steps=1), image))
        start = jax.lax.fori_loop(
            0, self.earlier, lambda _, u: fixed.solve(noisy, start=u, **options).image, noisy
        )
        return self.model.replace(steps=LEARNED_STEPS).solve(image, start=start, **options)


@custom_vmap
def _first_in_batch(steps: Array) -> Array:
    """Under `vmap` every example waits for the one with the most steps, so there all take as many."""
    return steps


@_first_in_batch.def_vmap
def _(axis_size: int, in_batched: Any, steps: Array) -> tuple[Array, bool]:
    return steps[0], False


def build_trainer(config: Config, start: Path | None, *version: Any) -> Trainer:
    trainer = experiment.build_trainer(config, start, *version)

    def loss(model: jd.Diffusion, example: Example) -> tuple[Array, Any]:
        earlier = _first_in_batch(jax.random.choice(jax.random.key(example.seed), EARLIER_STEPS))
        return trainer.loss(LastSteps(model, earlier), example)

    return dataclasses.replace(trainer, loss=loss)
