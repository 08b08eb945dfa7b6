"""The learned part of the estimator: from a survey of blocks to the noise in each, and in the picture.

It is a network on a set (Zaheer et al., 2017, "Deep sets"). In each round the blocks' messages are pooled by
attention over the whole picture, and over each brightness, channel and region. That is how flat blocks set
the level of textured ones.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jdenoise.core.backends import map_batched
from jdenoise.noise import EXPECTABLE
from jdenoise.noise.spectrum import BANDS, hats
from jdenoise.noise.survey import Survey, transposed

# What may be true of a picture's noise. The network gives each a probability.
TRAITS = (
    "noisy",
    "correlated",
    "chromatic",
    "channel_dependent",
    "signal_dependent",
    "varying",
    "heavy_tailed",
    *EXPECTABLE,
)
ROUNDS, WIDTH, MESSAGE = 3, 64, 24
_SHADES, _REGIONS = 7, 3
SHADE_GROUPS = slice(1, 1 + _SHADES)
_GROUP_KIND = np.repeat(np.arange(4), [1, _SHADES, 3, _REGIONS**2])
# The whole picture's share in each pool, which is all that an empty group gets.
_GLOBAL_SHARE = 0.002


class Prediction(NamedTuple):
    """Deviations are logarithms, and each `log_error` is that of a mean absolute error."""

    level: Any  # (blocks,): the deviation of the noise's fine detail, in the survey's unit
    level_log_error: Any
    spectrum: Any  # (3, 49), relative to the level
    spectrum_log_error: Any
    traits: Any  # the logit of each of TRAITS
    tails: Any  # as in `NoiseModel`, if they are heavy

    def transposed(self) -> "Prediction":
        """That of the picture with its rows as columns."""
        spectrum, log_error = (
            table.reshape(3, BANDS, BANDS).swapaxes(1, 2).reshape(3, -1)
            for table in (self.spectrum, self.spectrum_log_error)
        )
        traits = self.traits[np.r_[: len(TRAITS) - 2, -1, -2]]  # rows and columns are the last two
        return self._replace(spectrum=spectrum, spectrum_log_error=log_error, traits=traits)


def read(weights: Mapping[str, Any], blocks: Survey) -> Prediction:
    """The mean of the readings of a picture and of its transpose, so that turning it changes nothing."""
    views, members = (blocks.features, blocks.bands), memberships(blocks)
    both = jax.tree.map(lambda *view: jnp.stack(view), views, transposed(*views))
    readings = map_batched(lambda view: predict(weights, view[0], view[1], members), both)
    upright, turned = (Prediction(*(part[k] for part in readings)) for k in range(2))
    return jax.tree.map(lambda one, other: (one + other) / 2, upright, turned.transposed())


def memberships(blocks: Survey) -> Any:
    """How much each block belongs to the picture, each brightness, each channel and each region."""
    down, across = (hats(blocks.place[:, axis], (np.arange(_REGIONS) + 0.5) / _REGIONS) for axis in (0, 1))
    regions = (down[:, :, None] * across[:, None]).reshape(len(down), -1)
    shades, channels = hats(blocks.shade, np.linspace(0, 1, _SHADES)), blocks.channel[:, None] == np.arange(3)
    return jnp.column_stack([blocks.is_used, shades, channels, regions]) * blocks.is_used[:, None]


def initial_weights(features: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    spectra = 3 * BANDS**2
    shapes: dict[str, tuple[int, ...]] = {
        "embed": (features, WIDTH),
        "message": (ROUNDS + 1, WIDTH, 2 * MESSAGE),
        "aggregate": (ROUNDS, 4, MESSAGE, WIDTH),
        "hidden": (ROUNDS, WIDTH, WIDTH),
        "update": (ROUNDS, WIDTH, WIDTH),
        "block": (WIDTH, 5),
        "readout": (WIDTH + MESSAGE + spectra, 2 * WIDTH),
        "output": (2 * WIDTH, 2 * spectra + len(TRAITS) + 1),
    }
    gains = {"aggregate": 0.5, "update": 0.5, "block": 0.1, "output": 0.1}
    weights = {name: rng.normal(0, gains.get(name, 1) / np.sqrt(s[-2]), s) for name, s in shapes.items()}
    weights |= {
        f"{name}_bias": np.zeros((*s[:-2], s[-1])) for name, s in shapes.items() if name != "aggregate"
    }
    return {name: array.astype(np.float32) for name, array in weights.items()}


def predict(weights: Mapping[str, Any], features: Any, bands: Any, members: Any) -> Prediction:
    def layer(name: str, x: Any, *index: Any) -> Any:
        return x @ weights[name][index] + weights[f"{name}_bias"][index]

    def attention(logits: Any) -> Any:
        return jnp.exp(8 * jnp.tanh(logits / 8))

    def pooled(state: Any, round_: Any) -> Any:
        messages = layer("message", state, round_)
        scores = attention(messages[:, :MESSAGE])
        sums = members.T @ jnp.concatenate([scores, scores * messages[:, MESSAGE:]], 1)
        sums = sums + _GLOBAL_SHARE * sums[0]
        return sums[:, MESSAGE:] / (sums[:, :MESSAGE] + 1e-12)

    def updated(round_: Any, state: Any) -> Any:
        context = (pooled(state, round_)[:, :, None] * weights["aggregate"][round_][_GROUP_KIND]).sum(1)
        hidden = jnp.maximum(layer("hidden", state, round_) + members @ context, 0)
        return state + layer("update", hidden, round_)

    weights = jax.tree.map(jnp.asarray, dict(weights))
    state = jax.lax.fori_loop(0, ROUNDS, updated, layer("embed", features))
    outputs = layer("block", state)
    shares = members[:, 0] / jnp.maximum(members[:, 0].sum(), 1)
    level, scores = outputs[:, 0], attention(outputs[:, 2:]) * members[:, :1] + 1e-12
    # The spectrum is that of the blocks with most attention, less the scene's estimated part.
    observed = ((bands - level[:, None, None]) * (scores / scores.sum(0))[..., None]).sum(0)
    summary = jnp.concatenate([shares @ state, pooled(state, ROUNDS)[0], observed.ravel() / 2])
    estimates = layer("output", jnp.maximum(layer("readout", summary), 0))
    correction, log_error = estimates[: 2 * observed.size].reshape(2, *observed.shape)
    traits, tails = estimates[2 * observed.size : -1], estimates[-1]
    return Prediction(level, outputs[:, 1] - 1, observed + correction, log_error - 1, traits, tails)
