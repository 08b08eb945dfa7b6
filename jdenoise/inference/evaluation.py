"""The standard protocol for scoring a denoiser on clean images."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import numpy as np

from jdenoise.core.checks import require_finite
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
        clean = read_picture(path)
        require_finite(clean, str(path))
        clean = to_grey(clean) if grey and clean.ndim == 3 else clean
        denoised = denoise(add_noise(clean, sigma, seed=seed + index))
        if clean.dtype.kind == "u":
            peak = float(np.iinfo(clean.dtype).max)
            yield score(np.clip(denoised, 0, peak), clean.astype(np.float32), peak)
        else:
            yield score(denoised, clean.astype(np.float32), float(clean.max()) - float(clean.min()) or 1.0)
