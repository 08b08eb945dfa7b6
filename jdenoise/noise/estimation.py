"""Measuring a picture's noise: a survey of blocks, the network's reading of it, and a fitted model.

These are pure functions of arrays of one shape, and their results have one structure for all noise.
"""

import functools
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdenoise.noise import EXPECTABLE
from jdenoise.noise.evidence import is_drawing
from jdenoise.noise.fitting import fitted_fields, ramp
from jdenoise.noise.law import TONES
from jdenoise.noise.network import TRAITS, read
from jdenoise.noise.ranks import MEDIAN_IN_DEVIATIONS, quantile
from jdenoise.noise.sample import Patches, Pixels, Scene, in_scene_units
from jdenoise.noise.survey import survey

WEIGHTS = Path(__file__).with_name("estimator.npz")
BLOCKS = 1200
# A trait is ignored below the first probability, and counts in full above the second.
_UNLIKELY, _LIKELY = 0.5, 0.8
# Outliers that are expected are sought everywhere, even if the sample held none.
_FEWEST_OUTLIERS = 1e-6


@jax.default_matmul_precision("highest")  # accelerators would round weak noise away
def read_noise(weights: Mapping[str, Any], patches: Patches) -> dict[str, Array]:
    """The fields of the `NoiseModel`, in the units of the patches, and two more.

    `rms` is the deviation over the whole picture. `suspected` says which of `EXPECTABLE` seem to be there.
    """
    blocks, channels = survey(patches), patches.blocks.shape[2]
    prediction = read(weights, blocks)
    beliefs = ramp(jax.nn.sigmoid(prediction.traits), _UNLIKELY, _LIKELY) * blocks.is_used.any()
    belief = dict(zip(TRAITS, beliefs, strict=True))
    is_drawn = is_drawing(jnp.moveaxis(patches.blocks[::4, ::4], 2, 0).reshape(channels, -1))
    belief["noisy"] *= ~is_drawn
    is_noisy = belief["noisy"] > 0
    belief = {name: value if name in EXPECTABLE else is_noisy * value for name, value in belief.items()}
    fields, rms = fitted_fields(blocks, prediction, belief, channels)
    # With no noise, what was fitted may be anything.
    neutral = {
        "tone_curve": jnp.ones_like(fields["tone_curve"]).at[:, 0].set(jnp.arange(TONES, dtype=jnp.float32))
    }
    neutral |= {"spectrum": jnp.float32(1), "variation": jnp.float32(1)}
    found = {"outliers": jnp.maximum(blocks.outliers, _FEWEST_OUTLIERS)}
    found |= {"rows": blocks.offsets[0], "columns": blocks.offsets[1]}
    return {
        **{name: jnp.where(is_noisy, value, neutral.get(name, 0)) for name, value in fields.items()},
        **{name: found[name] for name in patches.expected.kinds},
        "tails": belief["heavy_tailed"] * prediction.tails.clip(0, 1.5),
        "salt_and_pepper": blocks.salt_and_pepper * ~is_drawn,
        "confidence": jnp.where(is_noisy, belief["noisy"], 1),
        "rms": jnp.where(is_noisy, rms, 0),
        "suspected": jnp.stack([belief[name] for name in EXPECTABLE]) * ~is_drawn == 1,
    }


def read_white_noise(pixels: Pixels, scene: Scene, places: np.ndarray) -> Array:
    """Where no block fits: the deviation, over the span, from second differences at `(3, n)` places."""
    triples = in_scene_units(pixels.values.take(places, mode="clip"), scene.origin, scene.span)
    sigma = quantile(abs(triples[0] - 2 * triples[1] + triples[2])) / MEDIAN_IN_DEVIATIONS / math.sqrt(6)
    return sigma * ~is_drawing(triples.reshape(1, -1))


@functools.cache
def shipped_weights() -> dict[str, np.ndarray]:
    with np.load(WEIGHTS) as archive:
        return {name: archive[name] for name in archive if archive[name].dtype.kind == "f"}
