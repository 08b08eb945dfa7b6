"""Measuring a picture's noise: white, or stronger at coarse scales and uneven between luma and chroma."""

import math
from typing import Any, NamedTuple

import numpy as np

from jdenoise.core.checks import require_finite
from jdenoise.imaging.arrays import count_colours, resolve_channel_axis, to_channels_last
from jdenoise.noise.clipping import clipping_limits
from jdenoise.noise.spectra import BLOCK, Spectra

_MOST_PIXELS, _PIECE = 2**19, 128
# Camera noise levels off towards coarse scales, and scenes do not. These bound sigma's growth per halving.
_MOST_LUMA_GROWTH, _MOST_CHROMA_GROWTH = (4.0, 2.0), 4.0
# White noise is as strong in the middle frequencies as in the highest. This leaves room for texture.
_WHITE_TILT, _PLATEAU = 1.5, 1.15


class NoiseProfile(NamedTuple):
    """For each scale from fine to coarse, and each of luma and chroma: the sigma of white noise as strong."""

    sigmas: np.ndarray  # (scales, channels), with a single scale if the noise is white

    @property
    def sigma(self) -> float:
        """The noise's standard deviation in a pixel."""
        shares = 0.75 * 0.25 ** np.arange(len(self.sigmas))
        shares[-1] /= 0.75
        peak = self.sigmas.max() or 1.0  # squares of extreme units would overflow
        return float(peak * np.sqrt(shares @ np.mean((self.sigmas / peak) ** 2, axis=1)))


def estimate_sigma(image: Any, *, channel_axis: int | str | None = "auto") -> float:
    """The standard deviation of an image's noise, in the image's units.

    Masked and saturated regions are left out. For clipped noise it is the deviation before the clipping.
    """
    array = np.asarray(image)
    axis = resolve_channel_axis(array.shape, channel_axis)
    picture = to_channels_last(array, axis)[..., : count_colours(array.shape, axis)]
    require_finite(array)
    return estimate_noise(picture, clipping_limits(picture)).sigma


def estimate_noise(picture: np.ndarray, limits: tuple[float, float]) -> NoiseProfile:
    """The noise of a picture `(*spatial, channels)` that may be clipped at `limits`."""
    pieces = _pieces(picture)
    centre = pieces.mean()
    unit = np.abs(pieces - centre).max()
    if unit == 0:
        return NoiseProfile(np.zeros((1, picture.shape[-1])))
    pieces = ((pieces - centre) / unit).astype(np.float32)
    limits = ((limits[0] - centre) / unit, (limits[1] - centre) / unit)
    if min(pieces.shape[-2:]) < BLOCK:
        return NoiseProfile(np.full((1, len(pieces)), unit * _sigma_of_thin(pieces)))
    spectra = Spectra(pieces)
    white = spectra.white()
    if np.isfinite(limits).any() and white.any():
        for _ in range(3):
            spectra.unclip(limits, float(np.sqrt(np.mean(white**2))))
            white = spectra.white()
    middle, upper, top = (spectra.level(low, high) for low, high in ((5, 8), (10, 12), (11, 15)))
    # Rounding leaves a white floor in any picture, and that says nothing about the noise at coarser scales.
    grey_level = _grey_level(pieces)
    if middle <= _WHITE_TILT * top and (top > grey_level / 2 or not white.any()):
        return NoiseProfile(unit * white[None])
    if top > grey_level and upper < _PLATEAU * spectra.level(12, 15):  # white noise below strong texture
        return NoiseProfile(unit * spectra.white(lowest_ring=12)[None])
    return NoiseProfile(unit * _sigmas_by_scale(pieces, spectra, steepness=middle / max(top, 1e-30)))


def _sigmas_by_scale(pieces: np.ndarray, finest: Spectra, steepness: float) -> np.ndarray:
    sigmas = [finest.octave()]
    # A spectrum that is steeper than any scene's may go on rising as steeply.
    for luma_growth in (max(_MOST_LUMA_GROWTH[0], steepness), _MOST_LUMA_GROWTH[1]):
        if min(pieces.shape[-2:]) < 4 * BLOCK:
            break
        pieces = _halved(pieces)
        most = sigmas[-1] * luma_growth
        if len(pieces) == 3:
            most[1:] = np.maximum(sigmas[-1][1:] * _MOST_CHROMA_GROWTH, most[0])
        sigmas.append(np.clip(Spectra(pieces).octave(), sigmas[-1], most))
    return finest.credibility() * np.array(sigmas)


def _grey_level(pieces: np.ndarray) -> float:
    """The step between the values that pixels take: next to nothing unless they were rounded."""
    values = np.unique(pieces[0].ravel()[:: 1 + pieces[0].size // 2**15])
    return float(np.diff(values).min()) if len(values) > 1 else 0.0


def _pieces(picture: np.ndarray) -> np.ndarray:
    """A bounded, evenly spread sample of planes: `(channels, pieces, height, width)` in float64."""
    if picture.ndim == 4 and min(picture.shape[1:3]) < min(picture.shape[0], BLOCK):
        picture = np.moveaxis(picture, int(np.argmin(picture.shape[:3])), 0)
    planes = picture if picture.ndim == 4 else picture[None]
    count, height, width, _ = planes.shape
    if count * height * width > _MOST_PIXELS:
        rows, columns = min(height, _PIECE), min(width, _PIECE)
        room = (count, height - rows + 1, width - columns + 1)
        # Multiples of these irrational steps fill a box evenly.
        steps = np.array([0.8191725134, 0.6710436067, 0.5497004779])
        fractions = (0.5 + np.arange(_MOST_PIXELS // (rows * columns))[:, None] * steps) % 1
        corners = (fractions * room).astype(int)
        planes = np.stack([planes[z, y : y + rows, x : x + columns] for z, y, x in corners])
    return np.moveaxis(planes, -1, 0).astype(float, order="C")


def _halved(pieces: np.ndarray) -> np.ndarray:
    rows, columns = (side // 2 * 2 for side in pieces.shape[-2:])
    pairs = pieces[..., 0:rows:2, :] + pieces[..., 1:rows:2, :]
    return (pairs[..., 0:columns:2] + pairs[..., 1:columns:2]) / 2


def _sigma_of_thin(pieces: np.ndarray) -> float:
    """From second differences along the longer side, where no block fits."""
    curvature = np.diff(pieces, 2, axis=-1 if pieces.shape[-1] >= pieces.shape[-2] else -2)
    return float(np.median(np.abs(curvature)) / 0.6745 / math.sqrt(6)) if curvature.size else 0.0
