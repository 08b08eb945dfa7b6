"""The standard protocol for scoring a denoiser on clean images, and on noisy and clean pairs."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import numpy as np

from jdenoise.core.checks import require_finite
from jdenoise.errors import InputError
from jdenoise.imaging.arrays import to_grey
from jdenoise.imaging.files import read_picture
from jdenoise.imaging.metrics import psnr, rrmse, ssim
from jdenoise.imaging.noise import add_noise


class Score(NamedTuple):
    psnr: float
    ssim: float
    rrmse: float


def score(image: np.ndarray, clean: np.ndarray, data_range: float = 255.0) -> Score:
    return Score(
        float(psnr(image, clean, data_range=data_range)),
        float(ssim(image, clean, data_range=data_range, channel_axis=-1 if clean.ndim == 3 else None)),
        float(rrmse(image, clean)),
    )


def mean_score(scores: Iterable[Score]) -> Score:
    return Score(*map(fmean, zip(*scores, strict=True)))


def score_images(
    denoise: Callable[[np.ndarray], np.ndarray],
    paths: Iterable[Path],
    sigma: float,
    *,
    seed: int = 0,
    grey: bool = False,
) -> Iterator[Score]:
    """Add unclipped noise to each image as floats, denoise it, clip the result, and score it.

    The peak is the largest value of an unsigned file's type, such as 255, and otherwise the image's own span.
    """
    for index, path in enumerate(paths):
        clean = _read(path, grey)
        yield _file_score(denoise(add_noise(clean, sigma, seed=seed + index)), clean)


def score_pairs(
    denoise: Callable[[np.ndarray], np.ndarray], pairs: Iterable[Sequence[Path]], *, grey: bool = False
) -> Iterator[tuple[Score, Score]]:
    """For each noisy file and its clean partner, the scores before and after denoising."""
    for noisy_path, clean_path in pairs:
        noisy, clean = _read(noisy_path, grey), _read(clean_path, grey)
        if (noisy.shape, noisy.dtype) != (clean.shape, clean.dtype):
            raise InputError(
                f"a pair does not match: {noisy_path} is {noisy.dtype} {noisy.shape} "
                f"but {clean_path} is {clean.dtype} {clean.shape}"
            )
        yield _file_score(noisy, clean), _file_score(denoise(noisy), clean)


def _read(path: Path, grey: bool) -> np.ndarray:
    picture = read_picture(path)
    require_finite(picture, str(path))
    return to_grey(picture) if grey and picture.ndim == 3 else picture


def _file_score(image: np.ndarray, clean: np.ndarray) -> Score:
    if clean.dtype.kind == "u":
        peak = float(np.iinfo(clean.dtype).max)
        return score(np.clip(image, 0, peak), clean.astype(np.float32), peak)
    return score(image, clean.astype(np.float32), float(clean.max()) - float(clean.min()) or 1.0)
