"""From the network's reading of each block to the fields of a `NoiseModel`.

Every field is always there. One that the network does not believe in has the value that changes nothing.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdenoise.noise.law import TONES, fitted_law, ridge_regression
from jdenoise.noise.model import root_mean_square
from jdenoise.noise.network import Prediction
from jdenoise.noise.spectrum import AREAS, BANDS, hats
from jdenoise.noise.survey import FINE, Survey

_GRID = 4
# These hold back what few blocks show, such as the noise in a corner that has no data.
_RIDGE = {"signal_dependent": 1e-5, "channel_dependent": 1e-5, "interaction": 2e-3, "varying": 1e-2}
# How many mean errors a level is raised by in a block of pure noise, and lowered by in one of pure texture.
_RAISE_IN_NOISE, _LOWER_IN_TEXTURE = 1.0, 0.25


class _Levels(NamedTuple):
    """The logarithm of each block's level, as a weighted mean plus the effects of some factors."""

    mean: Array
    shares: Array  # each block's weight
    factors: dict[str, Array]  # for each, a row of columns a block
    effects: dict[str, Array]  # zero for a factor that does not count

    def relative(self, **factors: Any) -> Array:
        """The deviation at these rows of some factors, over that at the mean."""
        centred = {name: rows - self.shares @ self.factors[name] for name, rows in factors.items()}
        return jnp.exp(sum(centred[name] @ self.effects[name] for name in factors))


def ramp(value: Array, start: float, end: float) -> Array:
    """0 up to `start`, and 1 from `end` on."""
    return ((value - start) / (end - start)).clip(0, 1)


def fitted_fields(
    blocks: Survey, prediction: Prediction, belief: Mapping[str, Array], channels: int
) -> tuple[dict[str, Array], Array]:
    """Fields with an entry for each channel, and the root mean square of the deviation over the blocks."""
    levels = _fitted_levels(blocks, prediction, belief, channels)
    fine = _spectrum(prediction, belief, channels, blocks.is_colour)
    size = jnp.sqrt((root_mean_square(fine) ** 2).mean())
    unit = blocks.unit * jnp.exp(levels.mean) * size
    law = _by_brightness(levels, blocks.tone / unit, blocks.darkest / unit)
    noisy, cells = belief["noisy"], (np.indices((_GRID, _GRID), "f4").reshape(2, -1).T + 0.5) / _GRID
    fields = {
        "sigma": law["sigma"] * unit * noisy,
        "gain": law["gain"] * unit * noisy**2,
        "offset": law["offset"] * unit,
        "speckle": law["speckle"] * noisy,
        "tone_curve": law["tone_curve"].at[:, 0].multiply(unit),
        "spectrum": fine / size,
        "variation": levels.relative(varying=_waves(cells)).reshape(_GRID, _GRID),
    }
    return fields, unit * noisy * jnp.sqrt(_mean(levels.relative(**levels.factors) ** 2, blocks.is_used))


def _fitted_levels(
    blocks: Survey, prediction: Prediction, belief: Mapping[str, Array], channels: int
) -> _Levels:
    """With the effect of each factor that the network believes in."""
    weights = jnp.exp(-prediction.level_log_error) * blocks.is_used + 1e-12
    weights /= jnp.linalg.norm(weights)
    levels, shares = _biased_levels(blocks, prediction), weights**2
    shades, colours = hats(blocks.shade, np.linspace(0, 1, TONES)), jax.nn.one_hot(blocks.channel, channels)
    factors = _brightness_factors(shades, colours) | {"varying": _waves(blocks.place)}
    # Which factor each column of the design belongs to.
    owners = np.repeat(np.eye(len(factors), dtype="f4"), [part.shape[1] for part in factors.values()], 0)
    design, ridge = jnp.hstack(list(factors.values())), owners @ np.array([_RIDGE[k] for k in factors], "f4")
    design -= shares @ design
    support = {name: belief[name] for name in factors if name in belief}
    support["channel_dependent"] *= blocks.is_colour
    support["interaction"] = support["signal_dependent"] * support["channel_dependent"]
    by_column = owners @ jnp.stack([support[name] for name in factors])
    columns = design * weights[:, None] * (by_column > 0)
    effects = by_column * ridge_regression(columns, weights * (levels - shares @ levels), ridge)
    by_factor = jnp.split(effects, owners.sum(0).cumsum()[:-1].astype(int))
    return _Levels(shares @ levels, shares, factors, dict(zip(factors, by_factor, strict=True)))


def _by_brightness(levels: _Levels, tones: Array, darkest: Array) -> dict[str, Array]:
    """The law of each channel, where the deviation at the mean level is 1."""
    shades, channels = levels.factors["signal_dependent"], levels.factors["channel_dependent"].shape[1]
    groups = shades.T * levels.shares
    sizes = groups.sum(1) * (groups.sum(1) > 1e-9)
    # A shade that no block has repeats the one before, with no weight.
    groups = groups[jax.lax.cummax(jnp.where(sizes > 0, jnp.arange(TONES), (sizes > 0).argmax()))]
    groups /= groups.sum(1, keepdims=True)
    tones, knots = groups @ tones, groups @ shades

    def law(colour: Array) -> dict[str, Array]:
        deviations = levels.relative(**_brightness_factors(knots, jnp.tile(colour, (TONES, 1))))
        return fitted_law(jax.lax.cummax(tones), deviations, sizes, darkest)

    return jax.vmap(law)(jnp.eye(channels))


def _brightness_factors(shades: Array, colours: Array) -> dict[str, Array]:
    both = (shades[:, :, None] * colours[:, None]).reshape(len(shades), -1)
    return {"signal_dependent": shades, "channel_dependent": colours, "interaction": both}


def _biased_levels(blocks: Survey, prediction: Prediction) -> Array:
    """Each level, moved towards the cheaper mistake.

    Where noise is all that there is, too low a level leaves grain and too high a one costs nothing. Under
    texture it is the reverse.
    """
    share = jnp.exp(2 * jnp.minimum(prediction.level - blocks.detail, 0))
    return prediction.level + jnp.exp(prediction.level_log_error) * (
        _RAISE_IN_NOISE * share - _LOWER_IN_TEXTURE * (1 - share)
    )


def _waves(places: Any) -> Array:
    """The slowest cosines across the picture, which a grid of variation holds exactly."""
    orders = np.array([pair for pair in np.ndindex(_GRID, _GRID) if 0 < sum(pair) < _GRID], np.float32)
    return jnp.cos(np.pi * places[:, None] * orders).prod(-1)


def _spectrum(prediction: Prediction, belief: Mapping[str, Array], channels: int, is_colour: Array) -> Array:
    """The spectrum of noise whose fine detail has deviation 1."""
    logs = prediction.spectrum.reshape(3, BANDS, BANDS)
    by_colour = (logs * AREAS.astype(np.float32)).sum((1, 2), keepdims=True)
    chromatic = is_colour * belief["chromatic"]
    logs = (
        belief["correlated"] * (logs - by_colour) + jnp.maximum(chromatic, belief["correlated"]) * by_colour
    )
    spectrum = jnp.exp(jnp.where(is_colour, logs, logs[0])[:channels])
    return spectrum / jnp.sqrt((spectrum**2 * FINE).sum((1, 2)).mean())


def _mean(rows: Array, is_counted: Array) -> Array:
    return (is_counted / jnp.maximum(is_counted.sum(), 1)) @ rows
