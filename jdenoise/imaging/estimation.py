"""Noise estimation from the cosine spectra of a picture's flattest blocks.

Blocks are chosen by some frequencies and measured at others. Noise is independent between the two, so choosing
quiet blocks avoids texture without favouring weak noise.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jdenoise.imaging.arrays import count_colours, require_finite, resolve_channel_axis, to_channels_last
from jdenoise.imaging.clipping import clipping_limits, surviving_variance
from jdenoise.imaging.cosines import cosine_basis

_BLOCK = 8
_RING = np.add.outer(np.arange(_BLOCK), np.arange(_BLOCK)).ravel()  # each coefficient's summed frequency
_COSINES = np.kron(cosine_basis(_BLOCK), cosine_basis(_BLOCK)).astype(np.float32)
_MOST_PIXELS, _PIECE = 2**19, 128
_MOST_BLOCKS, _FEWEST_BLOCKS = 12_000, 200
SCALES = 3
# White noise is as strong in the middle frequencies as in the highest. This leaves room for texture.
_WHITE_TILT = 1.5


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
    if min(pieces.shape[-2:]) < _BLOCK:
        return NoiseProfile(np.full((1, len(pieces)), unit * _sigma_of_thin(pieces)))
    spectra = _Spectra(pieces)
    white = spectra.sigmas(_RING >= 8, _RING < 8, share=0.15)
    if np.isfinite(limits).any() and white.any():
        for _ in range(3):
            spectra.unclip(limits, float(np.sqrt(np.mean(white**2))))
            white = spectra.sigmas(_RING >= 8, _RING < 8, share=0.15)
    if spectra.tilt() < _WHITE_TILT:
        return NoiseProfile(unit * white[None])
    sigmas = [spectra.octave()]
    while len(sigmas) < SCALES and min(pieces.shape[-2:]) >= 4 * _BLOCK:
        pieces = _halved(pieces)
        sigmas.append(np.minimum(_Spectra(pieces).octave(), _most_growth(sigmas)))
    return NoiseProfile(unit * np.array(sigmas))


def _most_growth(sigmas):
    return np.inf


class _Spectra:
    """The power of each cosine in overlapping blocks: `(channels, blocks, frequencies)`."""

    def __init__(self, pieces: np.ndarray) -> None:
        stride = min(math.ceil(math.sqrt(pieces[0].size / _MOST_BLOCKS)), _BLOCK - 1)
        windows = sliding_window_view(pieces, (_BLOCK, _BLOCK), (2, 3))[:, :, ::stride, ::stride]
        blocks = windows.reshape(len(pieces), -1, _BLOCK**2)
        self._means = blocks.mean(-1)
        self._usable = ~_touches_mask(blocks)
        self._measured = self._power = (np.tensordot(colour_basis(len(blocks)), blocks, 1) @ _COSINES.T) ** 2
        self._candidates = self._usable

    def unclip(self, limits: tuple[float, float], sigma: float) -> None:
        """Scale each block's power back to what it was before the clipping, and drop blocks that lost much."""
        survived = surviving_variance(self._means, limits, sigma).mean(0)
        self._power = self._measured / survived[:, None].astype(np.float32)
        if self._usable.any():
            self._candidates = self._usable & (survived >= min(0.8, np.median(survived[self._usable])))

    def sigmas(self, measure: np.ndarray, choose: np.ndarray, *, share: float) -> np.ndarray:
        """Each channel's sigma at the frequencies `measure`, in the blocks that are quietest at `choose`."""
        candidates = np.flatnonzero(self._candidates)
        if not len(candidates):
            return np.zeros(len(self._power))
        activity = (self._power @ (choose & (_RING > 0)).astype(np.float32)).sum(0)[candidates]
        quiet = candidates[np.argsort(activity)[: max(int(share * len(candidates)), _FEWEST_BLOCKS)]]
        power = self._power[:, quiet][..., measure].mean(-1)
        # The median resists stray texture. The divisor is the median of a mean of that many squared normals.
        return np.sqrt(np.median(power, axis=1) / (1 - 2 / (9 * measure.sum())) ** 3).astype(float)

    def tilt(self) -> float:
        """How much stronger the noise is in the middle frequencies than in the highest."""
        middle, top = (
            np.linalg.norm(self.sigmas(band, _RING < 5, share=0.1))
            for band in ((_RING >= 5) & (_RING < 8), _RING >= 11)
        )
        return float(middle / top) if top else np.inf

    def octave(self) -> np.ndarray:
        """Sigmas over the frequencies that halving the picture would remove."""
        coarse = (np.maximum.outer(np.arange(_BLOCK), np.arange(_BLOCK)) < _BLOCK // 2).ravel()
        return self.sigmas(~coarse, coarse, share=0.15)


def colour_basis(channels: int) -> np.ndarray:
    """Luma and opponent chroma for RGB; other channels stay as they are."""
    return (cosine_basis(3) if channels == 3 else np.eye(channels)).astype(np.float32)


def _touches_mask(blocks: np.ndarray) -> np.ndarray:
    """Blocks with a constant side or corner lie partly in a region with no noise: a mask, padding or a highlight."""
    square = blocks.reshape(len(blocks), -1, _BLOCK, _BLOCK)
    sides = [square[..., 0, :], square[..., -1, :], square[..., 0], square[..., -1]]
    corners = [
        square[..., i : i + 3, j : j + 3].reshape(*square.shape[:2], -1) for i in (0, 5) for j in (0, 5)
    ]
    return np.any([(part == part[..., :1]).all((0, 2)) for part in sides + corners], axis=0)


def _pieces(picture: np.ndarray) -> np.ndarray:
    """A bounded, evenly spread sample of planes: `(channels, pieces, height, width)` in float64."""
    if picture.ndim == 4 and min(picture.shape[1:3]) < min(picture.shape[0], _BLOCK):
        picture = np.moveaxis(picture, int(np.argmin(picture.shape[:3])), 0)
    planes = picture if picture.ndim == 4 else picture[None]
    count, height, width, _ = planes.shape
    if count * height * width > _MOST_PIXELS:
        rows, columns = min(height, _PIECE), min(width, _PIECE)
        room = (count, height - rows + 1, width - columns + 1)
        # Multiples of these irrational steps fill a box evenly.
        steps = np.array([0.8191725134, 0.6710436067, 0.5497004779])
        corners = ((0.5 + np.arange(_MOST_PIXELS // (rows * columns))[:, None] * steps) % 1 * room).astype(
            int
        )
        planes = np.stack([planes[z, y : y + rows, x : x + columns] for z, y, x in corners])
    return np.moveaxis(planes, -1, 0).astype(float, order="C")


def _halved(pieces: np.ndarray) -> np.ndarray:
    rows, columns = (side // 2 * 2 for side in pieces.shape[-2:])
    return sum(pieces[..., i:rows:2, j:columns:2] for i in (0, 1) for j in (0, 1)) / np.float32(2)


def _sigma_of_thin(pieces: np.ndarray) -> float:
    """From second differences along the longer side, where no block fits."""
    curvature = np.diff(pieces, 2, axis=-1 if pieces.shape[-1] >= pieces.shape[-2] else -2)
    return float(np.median(np.abs(curvature)) / 0.6745 / math.sqrt(6)) if curvature.size else 0.0
