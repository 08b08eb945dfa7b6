"""Run a model at the noise level that it was fitted at, whatever the image's units."""

from collections.abc import Callable
from typing import Any

# Where the image's mean is put, in noise levels: mid-grey for a model fitted at sigma 25 of 255.
# Most models ignore a shift, but the image basis needs positive pixels.
_MEAN_IN_NOISE_LEVELS = 5.0


def noise_level(model: Any) -> Any:
    """The sigma that a model was fitted at, or 0 if it has none."""
    return getattr(model, "noise_level", 0.0)


def at_noise_level(run: Callable[[Any], Any], image: Any, *, sigma: Any, level: Any, mean: Any) -> Any:
    """Apply `run` to `image` rescaled so that its noise `sigma` becomes `level`, and scale the result back.

    A `level` of 0 leaves the image in its own units. It works on NumPy arrays, and traced.
    """
    fitted = level > 0
    gain = level / sigma + (1 - fitted)
    scaled = (image - mean * fitted) * gain + _MEAN_IN_NOISE_LEVELS * level
    # Only the change is scaled back, so the image keeps its own precision.
    return image + (run(scaled) - scaled) / gain
