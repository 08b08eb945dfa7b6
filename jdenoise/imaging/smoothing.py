"""Local means of pictures `(*spatial, channels)`, in NumPy or JAX, with mirrored borders."""

from typing import Any

# Each pass doubles the reach of the one before.
_STEPS = (1, 2, 4, 8)
REACH = sum(_STEPS)
# How much less each wider mean counts in a hole. It takes over where the narrower ones hold no data.
_FADE = 0.02


def local_mean(picture: Any) -> Any:
    """The mean under a tent that reaches `REACH` pixels."""
    for step in _STEPS:
        picture = _spread(picture, step)
    return picture


def filled(picture: Any, valid: Any, far_value: Any) -> Any:
    """Replace each pixel that is not `valid` by the mean of the nearest valid ones, or by `far_value`.

    What such a pixel held, even NaN, has no effect on the result or its gradient.
    """
    xp = picture.__array_namespace__()
    known = xp.where(valid, picture, far_value)
    spread = xp.concatenate([known - far_value, valid.astype(picture.dtype)], -1)
    total = 0
    for rank, step in enumerate(_STEPS):
        spread = _spread(spread, step)
        total = total + _FADE**rank * spread
    values, weights = xp.split(total, 2, -1)
    return xp.where(valid, known, far_value + values / (weights + _FADE ** (len(_STEPS) + 1)))


def _spread(picture: Any, step: int) -> Any:
    xp = picture.__array_namespace__()
    for axis, size in enumerate(picture.shape[:-1]):
        padded = xp.pad(picture, [(step * (k == axis),) * 2 for k in range(picture.ndim)], "symmetric")
        before, after = (padded[(slice(None),) * axis + (slice(k, k + size),)] for k in (0, 2 * step))
        picture = picture / 2 + (before + after) / 4
    return picture
