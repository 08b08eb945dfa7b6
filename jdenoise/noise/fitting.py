"""From the network's reading of each block to one `NoiseModel`, with no more parts than it believes in."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from jdenoise.noise.model import NoiseModel
from jdenoise.noise.network import Prediction
from jdenoise.noise.sample import Sample
from jdenoise.noise.spectrum import AREAS, BANDS, BLOCK, hats, root_mean_square
from jdenoise.noise.survey import FINE, Survey

_TONES, _GRID = 9, 4
# These hold back what few blocks show, such as the noise in a corner that has no data.
_RIDGE = {"toned": 1e-5, "uneven": 1e-5, "toned unevenly": 2e-3, "varying": 1e-2}
# An effect whose spread over the blocks is the first share of the level is chance, and the second is real.
_PLAIN_EFFECT = (0.05, 0.1)
# The offsets to try, as shares of the way from the darkest tone down to the darkest pixel.
_DROPS = np.array([1, 0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1, 0.03, 0])
# As a share of the deviation: the misfit that one more term of the law must remove, and that a curve must.
_PRICE_OF_TERM, _PRICE_OF_CURVE = 0.01, 0.03
# How many mean errors a level is raised by in a block of pure noise, and lowered by in one of pure texture.
_BOLDNESS, _CAUTION = 2.0, 1.0


def fitted_model(
    blocks: Survey, prediction: Prediction, belief: Mapping[str, float], sample: Sample
) -> tuple[NoiseModel, float]:
    """The model, and the root mean square of its deviation over the blocks."""
    channels = sample.pieces.shape[-1]
    weights = np.exp(-prediction.level_doubt.astype(float))
    weights /= np.sqrt(np.sum(weights**2))
    levels = _hedged_levels(blocks, prediction)
    level = weights**2 @ levels
    shades, colours = hats(blocks.shade, np.linspace(0, 1, _TONES)), np.eye(channels)[blocks.channel]
    factors = _brightness_factors(shades, colours) | {"varying": _waves(blocks.place)}
    means = {name: weights**2 @ columns for name, columns in factors.items()}
    centred = {name: columns - means[name] for name, columns in factors.items()}
    effects = _supported_effects(levels - level, weights, centred, belief)
    fine = _spectrum(prediction, belief, channels)
    if not (effects or belief["clipped_low"] or belief["clipped_high"]):
        fine = fine * _share_that_fits(blocks, sample, level, fine) ** (1 - belief["correlated"])
    size = float(np.sqrt(np.mean(root_mean_square(fine) ** 2)))
    spectrum = None if np.ptp(fine) == 0 else fine / size if channels == 3 else fine[0] / size
    unit = float(blocks.unit * np.exp(level) * size * belief["noisy"])

    def factor_at(**columns: np.ndarray) -> Any:
        return np.exp(
            sum((columns[name] - means[name]) @ effects[name] for name in columns if name in effects)
        )

    shares = (shades.T * weights**2)[shades.any(0)]
    tones, knots = shares @ blocks.tone / shares.sum(1), shares @ shades / shares.sum(1)[:, None]
    darkest, laws = np.fmin.reduce(sample.pieces, None), []
    for colour in np.eye(channels)[: channels if "uneven" in effects else 1]:
        deviations = factor_at(**_brightness_factors(knots, np.tile(colour, (len(knots), 1))))
        is_flat = "toned" not in effects
        law = (
            {"sigma": unit * np.mean(deviations)}
            if is_flat
            else _law(tones, deviations, shares.sum(1), darkest, unit)
        )
        laws.append(NoiseModel(**law))
    cells = (np.indices((_GRID, _GRID)).reshape(2, -1).T + 0.5) / _GRID
    variation = factor_at(varying=_waves(cells)).reshape(_GRID, -1) if "varying" in effects else None
    opponent = spectrum is not None and channels == 3
    noise = NoiseModel.stack(laws).replace(variation=variation, spectrum=spectrum, opponent=opponent)
    return noise, unit * float(np.sqrt(np.mean(factor_at(**factors) ** 2)))


def _brightness_factors(shades: np.ndarray, colours: np.ndarray) -> dict[str, np.ndarray]:
    both = (shades[:, :, None] * colours[:, None]).reshape(len(shades), -1)
    return {"toned": shades, "uneven": colours, "toned unevenly": both}


def _supported_effects(
    values: np.ndarray, weights: np.ndarray, factors: dict[str, np.ndarray], belief: Mapping[str, float]
) -> dict[str, np.ndarray]:
    """The effect of each factor that the network believes in, or that its own levels plainly show."""
    effects = _regression(values, weights, {name: factors[name] for name in factors if name in belief})
    support = {
        name: max(belief[name], np.interp(np.std(factors[name] @ effect), _PLAIN_EFFECT, (0, 1)))
        for name, effect in effects.items()
    }
    support["toned unevenly"] = support["toned"] * support["uneven"]
    effects = _regression(values, weights, {name: factors[name] for name in factors if support[name]})
    return {name: support[name] * effect for name, effect in effects.items()}


def _hedged_levels(blocks: Survey, prediction: Prediction) -> np.ndarray:
    """Each level, moved towards the cheaper mistake.

    Where noise is all that there is, too low a level leaves grain and too high a one costs nothing. Under
    texture it is the reverse.
    """
    seen = np.exp(2 * blocks.bands.astype(float)).mean(1) @ FINE.ravel()
    share = np.minimum(np.exp(2 * prediction.level) / seen, 1)
    return prediction.level + np.exp(prediction.level_doubt) * (_BOLDNESS * share - _CAUTION * (1 - share))


def _share_that_fits(blocks: Survey, sample: Sample, level: float, spectrum: np.ndarray) -> np.ndarray:
    """Uniform noise cannot exceed all the power in the finest band, where scenes have least.

    That is taken from the calmer blocks, chosen by other bands so as not to favour weak noise.
    """
    powers = np.exp(2 * blocks.bands[blocks.ties <= np.median(blocks.ties) + 0.05].astype(float))
    calm = np.argsort(np.log(powers[..., :-1].mean(1)) @ FINE.ravel()[:-1])[: len(powers) // 4 + 1]
    finest = powers[calm, :, -1].mean(0) if len(spectrum) == 3 else powers[calm, :, -1].mean()
    coefficients = AREAS[-1, -1] / 4 * min(sample.pieces[..., 0].size, len(powers) * BLOCK**2)
    ceiling = np.sqrt(finest) * (1 + (2 * coefficients) ** -0.5)  # with one standard error
    return np.minimum(ceiling / np.exp(level) / spectrum[:, -1, -1], 1)[:, None, None]


def _regression(
    values: np.ndarray, weights: np.ndarray, factors: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Weighted least squares, for the effect of each factor's columns."""
    if not factors:
        return {}
    design = np.hstack(list(factors.values())) * weights[:, None]
    ridge = np.concatenate([np.full(columns.shape[1], _RIDGE[name]) for name, columns in factors.items()])
    solution = np.linalg.solve(design.T @ design + np.diag(ridge), design.T @ (weights * values))
    ends = np.cumsum([columns.shape[1] for columns in factors.values()])
    return dict(zip(factors, np.split(solution, ends[:-1]), strict=True))


def _waves(places: np.ndarray) -> np.ndarray:
    """The slowest cosines across the picture, which a grid of variation holds exactly."""
    orders = np.array([pair for pair in np.ndindex(_GRID, _GRID) if 0 < sum(pair) < _GRID])
    return np.cos(np.pi * places[:, None] * orders).prod(-1)


def _spectrum(prediction: Prediction, belief: Mapping[str, float], channels: int) -> np.ndarray:
    """The spectrum of noise whose fine detail has deviation 1. White noise has one for all channels."""
    logs = prediction.spectrum.reshape(3, BANDS, BANDS).astype(float)
    by_colour = (logs * AREAS).sum((1, 2), keepdims=True)
    chromatic = (channels == 3) * max(belief["chromatic"], np.interp(by_colour.std(), _PLAIN_EFFECT, (0, 1)))
    if not belief["correlated"] and not chromatic:
        return np.ones((1, BANDS, BANDS))
    logs = belief["correlated"] * (logs - by_colour) + max(chromatic, belief["correlated"]) * by_colour
    spectrum = np.exp(logs[:channels])
    return spectrum / np.sqrt((spectrum**2 * FINE).sum((1, 2)).mean())


def _law(
    tones: np.ndarray, deviations: np.ndarray, shares: np.ndarray, darkest: float, unit: float
) -> dict[str, Any]:
    """The simplest sum of read noise, shot noise and speckle that fits, and a curve for what it misses.

    `deviations` are in `unit`s. Read noise and offset trade against each other, so the lowest offset that
    fits is taken, though none below the `darkest` pixel.
    """
    weights = shares**0.25 / np.linalg.norm(shares**0.25)
    heights, room = (tones - tones[0]) / unit, (tones[0] - darkest) / unit
    candidates = []
    for rank, drop in enumerate(room * _DROPS):
        terms = (heights[:, None] + drop) ** np.arange(3) / deviations[:, None] ** 2
        for used in itertools.chain(*(itertools.combinations(range(3), count) for count in (1, 2, 3))):
            sizes = np.zeros(3)
            sizes[list(used)] = np.linalg.lstsq(terms[:, used] * weights[:, None], weights)[0]
            if sizes.min() >= 0 and np.all(terms @ sizes > 0):
                misfit = -np.log(terms @ sizes) / 2
                cost = np.linalg.norm(weights * misfit) + _PRICE_OF_TERM * (
                    np.count_nonzero(sizes[1:]) + rank / 20
                )
                candidates.append((cost, drop, sizes, misfit))
    _, drop, (read, shot, speckle), misfit = min(candidates, key=lambda candidate: candidate[0])
    fields: dict[str, Any] = {"sigma": unit * read**0.5, "gain": unit * shot, "speckle": speckle**0.5}
    if shot or speckle:
        fields["offset"] = round(tones[0] / unit - drop, 9) * unit + 0.0  # a zero prints as one
    if np.linalg.norm(weights * misfit) > _PRICE_OF_CURVE:
        # Every curve gets as many knots, so that those of several channels can be stacked.
        knots = np.interp(np.linspace(0, 1, _TONES), np.linspace(0, 1, len(tones)), tones)
        knots = np.maximum.accumulate(knots) + 1e-3 * unit * np.arange(_TONES)
        fields["tone_curve"] = np.stack([knots, np.exp(np.interp(knots, tones, misfit))])
    return fields
