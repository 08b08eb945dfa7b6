"""What users measure and photographs seldom hold: points, blobs and lines near the limit of detection."""

import numpy as np
from numpy.random import Generator

from jdenoise.training.scenes import log_uniform

# Of a filter that is matched to an object, in deviations of its noise. About 5 is the limit of detection.
SIGNAL_TO_NOISE = (2.5, 15.0)
# An observer follows a line for about so many pixels at once.
_LINE_PIECE = 16


def faint_objects(rng: Generator, size: int) -> np.ndarray:
    """A layer `(size, size)` to add to a picture, in deviations of its white noise."""
    layer, polarity = np.zeros((size, size), np.float32), rng.choice([1, 1, -1])
    draw, most = ((_point, 60), (_blob, 10), (_line, 6))[rng.choice(3, p=[0.45, 0.3, 0.25])]
    for _ in range(round(log_uniform(rng, 2, most) * (size / 128) ** 2) or 1):
        rows, columns = (places - rng.uniform(0, size) for places in np.ogrid[:size, :size])
        angle = rng.uniform(0, np.pi)
        along = rows * np.cos(angle) + columns * np.sin(angle)
        across = columns * np.cos(angle) - rows * np.sin(angle)
        layer += polarity * log_uniform(rng, *SIGNAL_TO_NOISE) * draw(rng, along, across)
    return layer


def _point(rng: Generator, along: np.ndarray, across: np.ndarray) -> np.ndarray:
    return _of_unit_energy(np.exp(-0.5 * (along**2 + across**2) / log_uniform(rng, 0.5, 2) ** 2))


def _blob(rng: Generator, along: np.ndarray, across: np.ndarray) -> np.ndarray:
    """From a soft glow to a lesion with a sharp rim."""
    radius, aspect = log_uniform(rng, 2, 12), log_uniform(rng, 1, 2)
    return _of_unit_energy(np.exp(-((np.hypot(along / aspect, across) / radius) ** log_uniform(rng, 2, 8))))


def _line(rng: Generator, along: np.ndarray, across: np.ndarray) -> np.ndarray:
    """A filament, a crack or a trail."""
    bend, length = rng.choice([0, 0.006]) * rng.normal(), log_uniform(rng, _LINE_PIECE, 200)
    profile = np.exp(-0.5 * ((across - bend * along**2) / log_uniform(rng, 0.5, 2)) ** 2)
    piece = profile * (np.abs(along) < _LINE_PIECE / 2)
    return profile * np.exp(-((2 * along / length) ** 8)) / np.linalg.norm(piece)


def _of_unit_energy(shape: np.ndarray) -> np.ndarray:
    return shape / np.linalg.norm(shape)
