"""The start of a colour model: a grey one, whose treatment of brightness it keeps."""

import math
from typing import Any

import jax
import numpy as np

import jdenoise as jd
from jdenoise.imaging.cosines import cosine_basis
from jdenoise.neural.starting import cosine_bank

CHROMA_FILTERS = 12  # for each of the two chroma directions
_BRIGHTNESS, *_CHROMAS = cosine_basis(3)


def in_colour(grey: jd.StagedDiffusion | jd.Diffusion) -> jd.StagedDiffusion | jd.Diffusion:
    """An RGB model that treats brightness as `grey` does, and has untrained filters for chroma."""
    if isinstance(grey, jd.Diffusion):
        return grey.replace(diffusivity=_bank_with_chroma(grey.diffusivity))
    return grey.replace(stages=tuple(map(_with_chroma, grey.stages)))


def _bank_with_chroma(bank: jd.FilterBank) -> jd.FilterBank:
    network = bank.diffusivity
    levels = tuple(level | _network_with_chroma(level, len(level["gate"])) for level in network.levels)
    return jd.FilterBank(network.replace(levels=levels), tuple(map(_colour_filters, bank.filters)))


def _with_chroma(stage: jd.FilterStage | jd.NonLocalStage) -> jd.FilterStage | jd.NonLocalStage:
    # How many sets of responses to its filters the stage reads, and how many sets of conductances it gives.
    sensed, gated = (1, 1) if isinstance(stage, jd.FilterStage) else (3, 2)
    count, filters = len(stage.filters), _colour_filters(stage.filters)
    if stage.skew is not None:
        stage = stage.replace(skew=_grown(np.kron(_BRIGHTNESS, stage.skew), count, 1, 0, 0))
    return stage.replace(filters=filters, **_network_with_chroma(vars(stage), count, sensed, gated))


def _network_with_chroma(
    weights: dict[str, Any], count: int, sensed: int = 1, gated: int = 1
) -> dict[str, Any]:
    return {
        "response_weights": _grown(weights["response_weights"], count, sensed, 1, 0),
        "gate": _grown(weights["gate"], count, gated, 0, 0),
        "gate_bias": _grown(weights["gate_bias"], count, gated, 0, -2),
    }


def _colour_filters(grey: jax.Array) -> np.ndarray:
    waves = cosine_bank(CHROMA_FILTERS, 1, math.isqrt(grey.shape[1]), np.random.default_rng(0))
    banks = [np.kron(_BRIGHTNESS, grey), *(np.kron(chroma, waves) for chroma in _CHROMAS)]
    return np.concatenate(banks, dtype=np.float32)


def _grown(weights: jax.typing.ArrayLike, count: int, sets: int, axis: int, value: float) -> np.ndarray:
    """With `value` for the chroma filters, after each of the first `sets` of `count` entries along `axis`."""
    places = count * np.arange(1, sets + 1).repeat(2 * CHROMA_FILTERS)
    return np.insert(np.asarray(weights, np.float32), places, value, axis)
