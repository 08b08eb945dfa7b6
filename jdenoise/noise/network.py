"""The learned part of the estimator: from a survey of blocks to the noise in each, and in the picture.

It is a network on a set (Zaheer et al., 2017). In each round a block hears from the whole picture, and from
the blocks of its brightness, its channel and its region, and each block decides how much it has to say. That
is how quiet blocks come to speak for textured ones. It runs in NumPy, and is trained in JAX.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jdenoise.noise.spectrum import BANDS, hats

# What may be true of a picture's noise. The network gives each a probability.
TRAITS = ("noisy", "correlated", "chromatic", "uneven", "toned", "varying", "clipped_low", "clipped_high")
ROUNDS, WIDTH, MESSAGE = 3, 64, 24
_SHADES, _REGIONS = 7, 3
SHADE_GROUPS = slice(1, 1 + _SHADES)
_FAMILY = np.repeat(np.arange(4), [1, _SHADES, 3, _REGIONS**2])
# A group with no blocks of its own hears the whole picture.
_SPILL = 0.002


class Prediction(NamedTuple):
    """Deviations are logarithms, and each doubt is the logarithm of a mean error."""

    level: Any  # (blocks,): the deviation of the noise's fine detail, in the survey's unit
    level_doubt: Any
    spectrum: Any  # (3, 49), relative to the level
    spectrum_doubt: Any
    traits: Any  # the logit of each of TRAITS


def memberships(shade: np.ndarray, channel: np.ndarray, place: np.ndarray) -> np.ndarray:
    """How much each block belongs to the picture, each brightness, each channel and each region."""
    down, across = (hats(place[:, axis], (np.arange(_REGIONS) + 0.5) / _REGIONS) for axis in (0, 1))
    regions = (down[:, :, None] * across[:, None]).reshape(len(place), -1)
    groups = [np.ones(len(shade)), hats(shade, np.linspace(0, 1, _SHADES)), np.eye(3)[channel], regions]
    return np.column_stack(groups).astype(np.float32)


def initial_weights(features: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    spectra = 3 * BANDS**2
    shapes: dict[str, tuple[int, ...]] = {
        "embed": (features, WIDTH),
        "speak": (ROUNDS + 1, WIDTH, 2 * MESSAGE),
        "hear": (ROUNDS, 4, MESSAGE, WIDTH),
        "think": (ROUNDS, WIDTH, WIDTH),
        "update": (ROUNDS, WIDTH, WIDTH),
        "block": (WIDTH, 5),
        "gather": (WIDTH + MESSAGE + spectra, 2 * WIDTH),
        "decide": (2 * WIDTH, 2 * spectra + len(TRAITS)),
    }
    gains = {"hear": 0.5, "update": 0.5, "block": 0.1, "decide": 0.1}
    weights = {name: rng.normal(0, gains.get(name, 1) / np.sqrt(s[-2]), s) for name, s in shapes.items()}
    weights |= {f"{name}_bias": np.zeros((*s[:-2], s[-1])) for name, s in shapes.items() if name != "hear"}
    return {name: array.astype(np.float32) for name, array in weights.items()}


def predict(weights: Mapping[str, Any], features: Any, bands: Any, members: Any) -> Prediction:
    xp = weights["embed"].__array_namespace__()

    def layer(name: str, x: Any, *index: int) -> Any:
        return x @ weights[name][index] + weights[f"{name}_bias"][index]

    def say(logits: Any) -> Any:
        return xp.exp(8 * xp.tanh(logits / 8))

    def pooled(state: Any, round_: int) -> Any:
        spoken = layer("speak", state, round_)
        loudness = say(spoken[:, :MESSAGE])
        sums = members.T @ xp.concatenate([loudness, loudness * spoken[:, MESSAGE:]], 1)
        sums = sums + _SPILL * sums[0]
        return sums[:, MESSAGE:] / sums[:, :MESSAGE]

    state = layer("embed", features)
    for round_ in range(ROUNDS):
        heard = (pooled(state, round_)[:, :, None] * weights["hear"][round_][_FAMILY]).sum(1)
        state = state + layer(
            "update", xp.maximum(layer("think", state, round_) + members @ heard, 0), round_
        )
    outputs = layer("block", state)
    level, trust = outputs[:, 0], say(outputs[:, 2:])
    # The spectrum is that of the most trusted blocks, less whatever the network takes for the scene's part.
    seen = ((bands - level[:, None, None]) * (trust / trust.sum(0))[..., None]).sum(0)
    summary = xp.concatenate([state.mean(0), pooled(state, ROUNDS)[0], seen.ravel() / 2])
    decided = layer("decide", xp.maximum(layer("gather", summary), 0))
    correction, doubt = decided[: 2 * seen.size].reshape(2, *seen.shape)
    return Prediction(level, outputs[:, 1] - 1, seen + correction, doubt - 1, decided[2 * seen.size :])
