"""Bringing a target to the place and the exposure of its noisy partner, or a model would learn the change."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from skimage.filters import window
from skimage.measure import block_reduce
from skimage.registration import phase_cross_correlation

from jdenoise.errors import warn
from jdenoise.training.sources import Source

# By the number of spatial axes: the side of the middle part in which a shift is sought.
_SIDE = {2: 384, 3: 64}
# Pictures are compared under a blur of this width, which removes most of the noise and little of the scene.
_BLUR = 1.5
# A smaller shift, in pixels, is left alone.
_LEAST_SHIFT = 0.2
# A correction must improve the fit by so many standard errors.
_SURE = 6
# Exposures are compared in blocks of this side.
_BLOCK = 8
# A camera's tone curve shifts the mean of its noise by up to this fraction of the deviation.
_BIAS_OF_NOISE = 0.15
_NAMED = 3


class Correction(NamedTuple):
    """What is done to one version of a picture: `gain * shifted + offset`, with a gain for each channel."""

    shift: np.ndarray
    gain: np.ndarray
    offset: np.ndarray

    @property
    def causes(self) -> list[str]:
        causes = [f"shifted by {tuple((-self.shift).round(1).tolist())} pixels"] if self.shift.any() else []
        if np.any(self.gain != 1) or self.offset.any():
            gain, offset = np.mean(1 / self.gain), np.mean(-self.offset / self.gain)
            causes.append(f"of another exposure ({gain:.3g} times as bright, plus {offset:.2g})")
        return causes


def matched(found: list[Source], *, are_repeats: bool) -> list[Source]:
    """The sources with each further version matched to the first. A warning names what was corrected."""
    sources, notes = [], []
    for source in found:
        first, *others = source.read()
        # Any repeat may be the noisy one, and interpolation would change its noise.
        corrections = [_correction(first, other, in_whole_pixels=are_repeats) for other in others]
        if causes := next((c.causes for c in corrections if c.causes), None):
            notes.append(f"that of {source.name} is {' and '.join(causes)}")
            source = source.changed(functools.partial(_corrected, corrections=corrections))
        sources.append(source)
    if notes:
        warn(f"corrected the partners of {len(notes)} of {len(found)} images: {'; '.join(notes[:_NAMED])}")
    return sources


def similarity(one: np.ndarray, other: np.ndarray) -> float:
    """The correlation of two pictures `(*spatial, channels)` without their finest detail."""
    return _correlation(_blurred(one), _blurred(other))


def _correlation(one: np.ndarray, other: np.ndarray) -> float:
    one, other = one - one.mean(dtype=float), other - other.mean(dtype=float)
    return float(np.vdot(one, other) / (np.linalg.norm(one) * np.linalg.norm(other) or 1))


def _correction(noisy: np.ndarray, target: np.ndarray, *, in_whole_pixels: bool) -> Correction:
    shift = _shift(noisy, target)
    shift = shift.round() if in_whole_pixels else shift
    noisy, target = _overlap([noisy, target], [0 * shift, shift])
    gain, offset = np.transpose([_exposure(noisy[..., k], target[..., k]) for k in range(noisy.shape[-1])])
    return Correction(shift, gain, offset)


def _corrected(versions: np.ndarray, corrections: list[Correction]) -> np.ndarray:
    first, *others = _overlap(list(versions), [0 * corrections[0].shift, *(c.shift for c in corrections)])
    exposed = (c.gain * other + c.offset for c, other in zip(corrections, others, strict=True))
    return np.stack([first, *exposed], dtype=np.float32)


def _overlap(pictures: list[np.ndarray], shifts: list[np.ndarray]) -> list[np.ndarray]:
    """Each picture under its shift, cut to what all of them show."""
    starts, ends = np.ceil(np.max(shifts, 0)), pictures[0].shape[:-1] + np.floor(np.min(shifts, 0))
    common = tuple(map(slice, starts.astype(int), ends.astype(int)))

    def moved(picture: np.ndarray, shift: np.ndarray) -> np.ndarray:
        order = 3 if np.any(shift % 1) else 0
        return ndimage.shift(picture, (*shift, 0), np.float32, order, "mirror") if shift.any() else picture

    return [
        moved(picture, shift)[common].astype(np.float32)
        for picture, shift in zip(pictures, shifts, strict=True)
    ]


def _shift(noisy: np.ndarray, target: np.ndarray) -> np.ndarray:
    """That which brings `target` onto `noisy`, or zeros unless it plainly improves their agreement."""
    one, other = (_blurred(x) - _blurred(x, 4 * _BLUR) for x in (noisy, target))
    none = np.zeros(one.ndim)
    if min(one.shape) < 4 or not (one.any() and other.any()):
        return none
    taper = window("hann", one.shape)
    shift = phase_cross_correlation(taper * one, taper * other, upsample_factor=10, normalization=None)[0]
    if abs(shift).max() < _LEAST_SHIFT or np.any(abs(shift) > np.divide(one.shape, 4)):
        return none
    one, still, moved = _overlap([x[..., None] for x in (one, other, other)], [none, none, shift])
    # The unexplained fraction, which a difference of exposure does not change.
    before, after = (1 - _correlation(one, x) for x in (still, moved))
    independent = one.size / (2 * np.sqrt(np.pi) * _BLUR) ** len(shift)
    return shift if before > after * (1 + _SURE / np.sqrt(independent)) else none


def _exposure(noisy: np.ndarray, target: np.ndarray) -> tuple[float, float]:
    """The gain and the offset that bring one channel of `target` to that of `noisy`, if they matter."""
    whole = tuple(slice(side - side % min(side, _BLOCK)) for side in noisy.shape)
    noisy, target, block = noisy[whole], target[whole], tuple(min(side, _BLOCK) for side in noisy.shape)
    wanted, given = (block_reduce(x.astype(float), block, np.mean) for x in (noisy, target))
    if given.size < 4:
        return 1.0, 0.0
    # Against the blocks before and after, whose noise is another, so that a noisy target gives no low gain.
    beside = np.roll(given, 1, -1) + np.roll(given, -1, -1)
    beside -= beside.mean()
    has_contrast = np.vdot(beside, given) > _SURE * np.linalg.norm(beside) * given.std()
    gain = np.vdot(beside, wanted) / np.vdot(beside, given) if has_contrast else 1.0
    offset = wanted.mean() - gain * given.mean()
    change, misfit = (gain - 1) * given + offset, wanted - gain * given - offset
    # Noise that is clipped, or that passed a tone curve, has a mean of its own. That is for a model to learn.
    is_clipped = (noisy == noisy.min()) | (noisy == noisy.max())
    bias = np.std(noisy - gain * target) * (_BIAS_OF_NOISE + block_reduce(is_clipped, block, np.mean))
    is_plain = np.linalg.norm(change) > max(np.linalg.norm(bias), _SURE * misfit.std())
    return (gain, offset) if is_plain and gain > 0 else (1.0, 0.0)


def _blurred(picture: np.ndarray, width: float = _BLUR) -> np.ndarray:
    """The middle of `(*spatial, channels)`, in grey."""
    most = _SIDE[picture.ndim - 1]
    middle = tuple(slice(max(side - most, 0) // 2, (side + most) // 2) for side in picture.shape[:-1])
    return ndimage.gaussian_filter(picture[middle].mean(-1, dtype=float), width)
