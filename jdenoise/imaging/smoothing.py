"""Local means of pictures `(*spatial, channels)`, in NumPy or JAX, with mirrored borders."""

from typing import Any

import numpy as np

# Each pass doubles the reach of the one before.
_STEPS = (1, 2, 4, 8)
REACH = sum(_STEPS)
# How much less each wider mean counts in a hole. It takes over where the narrower ones hold no data.
# With slopes known, wider means cost less bias.
_LEVEL_FADE, _SLOPED_FADE = 0.02, 0.15
_NO_DATA = _LEVEL_FADE ** (len(_STEPS) + 1)
# A slope counts half where this share of the neighbourhood shows it.
_FEW_PAIRS = 0.1


def local_mean(picture: Any) -> Any:
    """The mean under a tent that reaches `REACH` pixels."""
    picture = _mirrored(picture)
    for step in _STEPS:
        picture = _spread(picture, step)
    return picture


def filled(picture: Any, valid: Any, far_value: Any) -> Any:
    """Replace each pixel that is not `valid` by the mean of the nearest valid ones, or by `far_value`.

    What such a pixel held, even NaN, has no effect on the result or its gradient.
    """
    xp = picture.__array_namespace__()
    known = xp.where(valid, picture, far_value)
    values, weights = _near_sums([known - far_value, valid.astype(picture.dtype)], _LEVEL_FADE)
    return xp.where(valid, known, far_value + values / (weights + _NO_DATA))


def extended(picture: Any, valid: Any, far_value: Any) -> Any:
    """Like `filled`, but slopes go on into a hole, since a denoiser would round off a kink at its rim.

    It reaches one pixel further.
    """
    xp = picture.__array_namespace__()
    known, has_data = xp.where(valid, picture, far_value), valid.astype(picture.dtype)
    places = xp.indices(picture.shape, picture.dtype, sparse=True)[:-1]
    layers = [known - far_value, has_data, *(has_data * place for place in places)]
    values, weights, *moments = _near_sums(layers, _SLOPED_FADE)
    for axis, (place, moment) in enumerate(zip(places, moments, strict=True)):
        after = np.arange(1, picture.shape[axis] + 1)
        pairs = has_data * has_data.take(after, axis, mode="clip")
        steps = pairs * (known.take(after, axis, mode="clip") - known)
        rise, run = xp.split(local_mean(xp.concatenate([steps, pairs], -1)), 2, -1)
        # From the centre of the pixels that were averaged, to this one.
        values = values + rise / (run + _FEW_PAIRS) * (place * weights - moment)
    return xp.where(valid, known, far_value + values / (weights + _NO_DATA))


def _near_sums(layers: list[Any], fade: float) -> list[Any]:
    """For each layer, weighted sums in which the nearest pixels count most."""
    xp, shape = layers[0].__array_namespace__(), layers[0].shape[:-1]
    spread, total, margin = _mirrored(xp.concatenate(layers, -1)), 0, REACH
    for rank, step in enumerate(_STEPS):
        spread, margin = _spread(spread, step), margin - step
        total = total + fade**rank * spread[*(slice(margin, margin + side) for side in shape)]
    return xp.split(total, len(layers), -1)


def _mirrored(picture: Any) -> Any:
    # By index, which compiles much faster than padding does.
    for axis, side in enumerate(picture.shape[:-1]):
        picture = picture.take(np.pad(np.arange(side), REACH, "symmetric"), axis, mode="clip")
    return picture


def _spread(picture: Any, step: int) -> Any:
    """Weights of 1, 2 and 1 that lie `step` apart. The result is shorter by that much at each end."""
    for axis in range(picture.ndim - 1):
        for _ in range(2):
            picture = (
                picture[(slice(None),) * axis + np.s_[step:,]]
                + picture[(slice(None),) * axis + np.s_[:-step,]]
            )
    return picture / 4 ** (picture.ndim - 1)
