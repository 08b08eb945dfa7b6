"""Local means of pictures `(*spatial, channels)`, in NumPy or JAX, with mirrored borders."""

from typing import Any

import numpy as np

# Each pass doubles the reach of the one before.
_STEPS = (1, 2, 4, 8)
REACH = sum(_STEPS)
# How much less each wider mean counts in a hole. It takes over where the narrower ones hold no data.
_FADE = 0.02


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
    spread = _mirrored(xp.concatenate([known - far_value, valid.astype(picture.dtype)], -1))
    total, margin = 0, REACH
    for rank, step in enumerate(_STEPS):
        spread, margin = _spread(spread, step), margin - step
        total = total + _FADE**rank * spread[*(slice(margin, margin + side) for side in picture.shape[:-1])]
    values, weights = xp.split(total, 2, -1)
    return xp.where(valid, known, far_value + values / (weights + _FADE ** (len(_STEPS) + 1)))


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
