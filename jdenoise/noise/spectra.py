"""The cosine spectra of a picture's flattest blocks.

Blocks are chosen by some frequencies and measured at others. Noise is independent between the two, so
choosing quiet blocks avoids texture without favouring weak noise.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jdenoise.imaging.cosines import colour_basis, cosine_basis
from jdenoise.noise.clipping import surviving_variance

BLOCK = 8
_RING = np.add.outer(np.arange(BLOCK), np.arange(BLOCK)).ravel()  # each coefficient's summed frequency
_COARSE = (np.maximum.outer(np.arange(BLOCK), np.arange(BLOCK)) < BLOCK // 2).ravel()
_COSINES = np.kron(cosine_basis(BLOCK), cosine_basis(BLOCK)).astype(np.float32)
_MOST_BLOCKS, _FEWEST_BLOCKS = 12_000, 200
_TONES, _FEWEST_IN_TONE = 5, 40
_EVENNESS_OF_NOISE = 0.75


class Spectra:
    """The power of each cosine in overlapping blocks: `(channels, blocks, frequencies)`."""

    def __init__(self, pieces: np.ndarray) -> None:
        stride = min(math.ceil(math.sqrt(pieces[0].size / _MOST_BLOCKS)), BLOCK - 1)
        windows = sliding_window_view(pieces, (BLOCK, BLOCK), (2, 3))[:, :, ::stride, ::stride]
        blocks = windows.reshape(len(pieces), -1, BLOCK**2)
        self._means = blocks.mean(-1)
        self._usable = ~_touches_mask(blocks)
        self._measured = self._power = (np.tensordot(colour_basis(len(blocks)), blocks, 1) @ _COSINES.T) ** 2
        self._candidates = self._usable

    def unclip(self, limits: tuple[float, float], sigma: float) -> None:
        """Scale each block's power back to before the clipping, and drop blocks that lost much."""
        survived = surviving_variance(self._means, limits, sigma).mean(0)
        self._power = self._measured / survived[:, None].astype(np.float32)
        if self._usable.any():
            self._candidates = self._usable & (survived >= min(0.8, np.median(survived[self._usable])))

    def sigmas(
        self, measure: np.ndarray, choose: np.ndarray, *, share: float, among: np.ndarray | None = None
    ) -> np.ndarray:
        """Each channel's sigma at the frequencies `measure`, in the blocks that are quietest at `choose`."""
        candidates = np.flatnonzero(self._candidates) if among is None else among
        if not len(candidates):
            return np.zeros(len(self._power))
        activity = (self._power[:, candidates] @ (choose & (_RING > 0)).astype(np.float32)).sum(0)
        count = max(int(share * len(candidates)), _FEWEST_BLOCKS if among is None else _FEWEST_IN_TONE)
        power = self._power[:, candidates[np.argsort(activity)[:count]]][..., measure].mean(-1)
        # The median resists stray texture. The divisor is the median of a mean of that many squared normals.
        return np.sqrt(np.median(power, axis=1) / (1 - 2 / (9 * measure.sum())) ** 3).astype(float)

    def white(self, lowest_ring: int = 8) -> np.ndarray:
        """Each channel's sigma over the high frequencies."""
        return self.sigmas(lowest_ring <= _RING, _RING < 8, share=0.15)

    def level(self, low: int, high: int) -> float:
        """The sigma over a ring of frequencies, and over all channels, in the very quietest blocks."""
        return float(
            np.sqrt(np.mean(self.sigmas((low <= _RING) & (high > _RING), _RING < 5, share=0.04) ** 2))
        )

    def octave(self) -> np.ndarray:
        """Sigmas over the frequencies that halving the picture would remove."""
        quietest, quiet = self._by_tone(0.04), self._by_tone(0.25)
        # Noise is a floor that both groups stand on. If they differ, texture lifts the quietest too.
        return np.percentile(quietest * np.minimum(quietest / quiet, 1), 75, axis=0)

    def credibility(self) -> float:
        """Below 1 where fine detail varies too much between blocks to be noise, as in pure texture."""
        evenness = np.median((self._by_tone(0.04) / self._by_tone(0.7))[:, 0])
        return float(np.clip((evenness / _EVENNESS_OF_NOISE) ** 2, 0.3, 1))

    def _by_tone(self, share: float) -> np.ndarray:
        """Tone curves crush the noise in shadows and highlights, so each tone is measured alone."""
        candidates = np.flatnonzero(self._candidates)
        tones = np.array_split(candidates[np.argsort(self._means.mean(0)[candidates])], _TONES)
        return 1e-30 + np.array([self.sigmas(~_COARSE, _COARSE, share=share, among=tone) for tone in tones])


def _touches_mask(blocks: np.ndarray) -> np.ndarray:
    """A block with a constant side or corner lies partly in a mask, padding or a blown highlight."""
    square = blocks.reshape(len(blocks), -1, BLOCK, BLOCK)
    sides = [square[..., 0, :], square[..., -1, :], square[..., 0], square[..., -1]]
    corners = [
        square[..., i : i + 3, j : j + 3].reshape(*square.shape[:2], -1) for i in (0, 5) for j in (0, 5)
    ]
    return np.any([(part == part[..., :1]).all((0, 2)) for part in sides + corners], axis=0)
