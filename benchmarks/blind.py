"""Denoising with no sigma given: camera photographs, white noise, and clipped noise beside BM3D.

python -m benchmarks.blind --real PAIRS_FOLDER --grey BSD68_FOLDER
"""

import argparse
from pathlib import Path
from statistics import fmean

import numpy as np

import jdenoise as jd
from benchmarks.common import print_table, read_grey
from jdenoise.imaging.files import read_picture
from jdenoise.imaging.folders import image_paths, paired_paths


def psnr(image: np.ndarray, clean: np.ndarray) -> float:
    return float(jd.psnr(np.clip(image, 0, 255), clean, data_range=255))


def camera_noise(folder: Path, method: str) -> None:
    rows = {}
    for paths in paired_paths(folder):
        noisy, clean = map(read_picture, paths)
        before, after = psnr(noisy, clean), psnr(jd.denoise(noisy, method), clean)
        rows[paths[0].stem] = (
            before,
            after,
            after - before,
            np.std(noisy - 1.0 * clean),
            jd.estimate_sigma(noisy),
        )
    rows["mean"] = tuple(np.mean(list(rows.values()), axis=0))
    header = ("image", "noisy dB", "denoised dB", "gain", "true RMS", "estimate_sigma")
    print_table("Camera noise", header, [(name, *(f"{x:.2f}" for x in row)) for name, row in rows.items()])


def white_noise(images: list[np.ndarray], method: str) -> None:
    rows = []
    for sigma in (5, 15, 25, 50):
        pairs = [(jd.add_noise(clean, sigma, seed=seed), clean) for seed, clean in enumerate(images)]
        told, blind = (
            fmean(psnr(jd.denoise(x, method, sigma=s), y) for x, y in pairs) for s in (sigma, None)
        )
        error = fmean(abs(jd.estimate_sigma(noisy) / sigma - 1) for noisy, _ in pairs)
        rows.append((sigma, f"{told:.2f}", f"{blind:.2f}", f"{told - blind:.3f}", f"{error:.1%}"))
    print_table("White noise", ("sigma", "sigma given", "blind", "loss dB", "error of estimate"), rows)


def clipped_noise(images: list[np.ndarray], method: str, with_bm3d: bool) -> None:
    denoisers = {f"{method}, blind": lambda noisy: jd.denoise(noisy, method)}
    if with_bm3d:
        from bm3d import bm3d

        denoisers["bm3d, given sigma"] = lambda noisy: bm3d(noisy.astype(float), 50)
    noisy = [
        jd.add_noise(x, 50, seed=seed).clip(0, 255).round().astype(np.uint8) for seed, x in enumerate(images)
    ]
    rows = [(name, f"{fmean(map(psnr, map(run, noisy), images)):.2f}") for name, run in denoisers.items()]
    print_table(f"8-bit images with clipped noise of sigma 50 ({len(images)} images)", ("method", "dB"), rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--real", type=Path, help="a folder with noisy/ and clean/")
    parser.add_argument("--grey", type=Path, help="a folder of clean grey images")
    parser.add_argument("--method", default="best")
    parser.add_argument("--bm3d", action="store_true", help="add BM3D on clipped noise: seconds an image")
    arguments = parser.parse_args()
    if arguments.real:
        camera_noise(arguments.real, arguments.method)
    if arguments.grey:
        images = [read_grey(path) for path in image_paths(arguments.grey)]
        white_noise(images, arguments.method)
        clipped_noise(images, arguments.method, arguments.bm3d)
