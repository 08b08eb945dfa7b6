"""The fields of a `NoiseModel`: the shape of each, and the values that it may hold."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jdenoise.core.checks import is_traced
from jdenoise.errors import InputError
from jdenoise.noise.spectrum import BANDS

# How many axes each field has for one channel. With one more, it has a value for each channel.
RANKS = {"sigma": 0, "gain": 0, "offset": 0, "speckle": 0, "low": 0, "high": 0, "confidence": 0}
RANKS |= {"tone_curve": 2, "spectrum": 2, "variation": 2}
# What a denoiser of Gaussian noise cannot remove, and so is corrected first.
DEFECTS = ("tails", "salt_and_pepper", "outliers", "rows", "columns")
RANKS |= dict.fromkeys(DEFECTS, 0)
# What a field that is None stands for.
NEUTRAL = {"low": -np.inf, "high": np.inf, "spectrum": 1.0, "variation": 1.0} | dict.fromkeys(DEFECTS, 0.0)
LEVELS = ("offset", "low", "high")
_MOST = {"tails": 2, "salt_and_pepper": 1, "outliers": 1}


def checked_field(name: str, value: Any) -> Any:
    rank = RANKS[name]
    try:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    except ValueError as error:
        raise InputError(f"the noise's {name} has rows of different lengths") from error
    table = {"spectrum": (BANDS, BANDS), "tone_curve": (2, max((*array.shape[-1:], 2)))}.get(name)
    is_shaped = array.size and array.ndim in (rank, rank + 1) and table in (None, array.shape[-2:])
    if array.dtype.kind not in "iuf" or not is_shaped:
        form = "one number" if not rank else f"a table of shape {table}" if table else "a grid of numbers"
        raise InputError(f"the noise's {name} must be {form}, or one for each channel, got {value!r}")
    if isinstance(array, jax.Array):
        return 1.0 * array
    if name == "tone_curve" and not np.all(np.diff(array[..., 0, :]) > 0):
        raise InputError("the brightnesses of the noise's tone_curve must rise")
    checked = array[..., 1, :] if name == "tone_curve" else array
    if name in ("low", "high"):
        rule, holds = "a number", ~np.isnan(array)
    elif name == "offset":
        rule, holds = "finite", np.isfinite(array)
    else:
        rule = "positive and finite" if rank else "finite and at least 0"
        holds = np.isfinite(array).all() & (checked > 0 if rank else checked >= 0)
    if name in _MOST:
        rule, holds = f"from 0 to {_MOST[name]}", holds & (array <= _MOST[name])
    if not holds.all():
        raise InputError(f"the noise's {name} must be {rule}" + ("" if rank else f", got {value!r}"))
    return array.astype(float) if array.ndim else float(array)
