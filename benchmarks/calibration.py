"""Lambda and tau from one noisy image, beside the best values for that image and scikit-image's calibration.

python -m benchmarks.calibration FOLDER [--sigmas 15 25 50]
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.optimize import minimize
from skimage.restoration import calibrate_denoiser, denoise_tv_chambolle

import jdenoise as jd
from benchmarks.common import clipped_psnr, print_table, read_grey
from jdenoise.imaging.folders import image_paths

START = jd.Diffusion(jd.PeronaMalik(20.0), jd.Implicit(), tau=3.0, steps=3)
_COMPILED: set[tuple[tuple[int, ...], str]] = set()


def oracle(noisy: np.ndarray, clean: np.ndarray, guess: jd.Diffusion) -> float:
    """The best PSNR for any lambda and tau, by a simplex search that sees the clean image."""

    def negative_psnr(logs: np.ndarray) -> float:
        lam, tau = np.exp(logs)
        return -clipped_psnr(START.replace(diffusivity=jd.PeronaMalik(lam), tau=tau)(noisy), clean)

    simplex = np.log([guess.diffusivity.lam, guess.tau]) + np.array([[0, 0], [0.4, -0.4], [0, 0.3]])
    options = {"initial_simplex": simplex, "xatol": 0.05, "fatol": 0.002}
    return -minimize(negative_psnr, simplex[0], method="Nelder-Mead", options=options).fun


def scikit_image_tv(noisy: np.ndarray) -> np.ndarray:
    """The chosen weight, on the ordinary denoiser and not the J-invariant one that is returned."""
    grid = {"weight": np.geomspace(3, 100, 12)}
    _, (tried, losses) = calibrate_denoiser(noisy, denoise_tv_chambolle, grid, extra_output=True)
    return denoise_tv_chambolle(noisy, **tried[np.argmin(losses)])


def measure(noisy: np.ndarray, clean: np.ndarray, losses: list[str]) -> list[float]:
    def clocked(function: Callable[..., object], *arguments: object, **options: object) -> tuple:
        start = time.process_time()
        return function(*arguments, **options), time.process_time() - start

    for loss in losses:
        if (noisy.shape, loss) not in _COMPILED:
            jd.calibrate(noisy, START, loss=loss)
            _COMPILED.add((noisy.shape, loss))
    fits = [clocked(jd.calibrate, noisy, START, loss=loss) for loss in losses]
    results = [(fit.model(noisy), seconds) for fit, seconds in fits] + [clocked(scikit_image_tv, noisy)]
    scores = [number for image, seconds in results for number in (clipped_psnr(image, clean), seconds)]
    return [oracle(noisy, clean, fits[0][0].model), *scores]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--losses", nargs="+", default=["sure"], choices=["sure", "mask"])
    parser.add_argument("--sigmas", nargs="+", type=float, default=[15, 25, 50])
    arguments = parser.parse_args()
    images, rows = [read_grey(path) for path in image_paths(arguments.folder)], []
    for sigma in arguments.sigmas:
        table = [
            measure(jd.add_noise(x, sigma, seed=seed), x, arguments.losses) for seed, x in enumerate(images)
        ]
        worst = max(best - first for best, first, *_ in table)
        rows.append((f"{sigma:g}", *(f"{mean:.2f}" for mean in np.mean(table, axis=0)), f"{worst:.2f}"))
    columns = [
        f"{name} {unit}" for name in (*arguments.losses, "scikit-image TV") for unit in ("dB", "CPU s")
    ]
    header = ("sigma", "best dB", *columns, f"largest gap of {arguments.losses[0]}")
    print_table(f"Means over {len(images)} images, warm, sigma not given", header, rows)
