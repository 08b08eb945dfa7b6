"""Denoising with no options: real and white noise, clean pictures, light, and the cost of measuring.

python -m benchmarks.blind --real PAIRS_FOLDER... --grey FOLDER --clean FOLDER... --counts --stars --cost
"""

import argparse
import warnings
from pathlib import Path
from statistics import fmean

import numpy as np
from skimage import data

import jdenoise as jd
from benchmarks.common import clipped_psnr as psnr
from benchmarks.common import print_table, read_grey, timed
from jdenoise.imaging.files import read_picture
from jdenoise.imaging.folders import image_paths, paired_paths


def real_noise(folder: Path, method: str) -> None:
    scores, found = {}, {"mean": ""}
    for paths in paired_paths(folder):
        noisy, clean = map(read_picture, paths)
        noise = jd.estimate_noise(noisy)
        before, after = psnr(noisy, clean), psnr(jd.denoise(noisy, method, noise=noise), clean)
        scores[paths[0].stem], found[paths[0].stem] = (before, after, after - before), noise
    scores["mean"] = tuple(np.mean(list(scores.values()), axis=0))
    rows = [(name, *(f"{x:.2f}" for x in row), found[name]) for name, row in scores.items()]
    print_table(folder.name, ("image", "noisy dB", "denoised dB", "gain", "noise found"), rows)


def clean_pictures(folders: list[Path], method: str) -> None:
    rows = []
    for folder in folders:
        pictures = {path.name: read_picture(path) for path in image_paths(folder)}
        scores = {name: psnr(jd.denoise(picture, method), picture) for name, picture in pictures.items()}
        lowest = ", ".join(
            f"{name} {scores[name]:.1f}" for name in sorted(scores, key=scores.__getitem__)[:4]
        )
        values = np.array(list(scores.values()))
        harmed = [pictures[name] for name, score in scores.items() if score < 38]
        silent = sum(np.min(jd.estimate_noise(picture).confidence) == 1 for picture in harmed)
        rows.append((folder.name, len(values), np.isinf(values).sum(), len(harmed), silent, lowest))
    header = (
        "folder",
        "images",
        "unchanged",
        "below 38 dB",
        "of those, not unsure",
        "lowest dB from the input",
    )
    print_table("Clean pictures", header, rows)


def photon_counts(method: str) -> None:
    rows, distance = [], np.hypot(*(np.indices((384, 384)) % 96 - 48))
    for dark, bright in ((0.1, 0.5), (0.1, 5), (0.3, 3), (1, 100), (10, 1000)):
        counts = np.random.default_rng(0).poisson(np.where(distance < 26, bright, dark))
        result = jd.denoise(counts, method, dtype="float32")
        shifts = (result[part].mean() / counts[part].mean() - 1 for part in (distance > 34, distance < 20))
        rows.append((dark, bright, *(f"{shift:+.1%}" for shift in shifts)))
    print_table("Photon counts", ("ground", "discs", "mean of the ground", "mean of the discs"), rows)


def faint_stars(method: str) -> None:
    """256 stars of one brightness, 2 pixels wide at half their peak, in apertures of radius 3."""
    rows, distance = [], np.hypot(*(np.indices((512, 512)) % 32 - 16))
    for peak in (3, 4, 5, 10):
        sky = jd.add_noise(peak * 0.5 ** (distance**2), 1.0)
        kept = jd.denoise(sky, method)[distance <= 3].sum() / sky[distance <= 3].sum()
        rows.append((peak, f"{kept:.0%}"))
    print_table("Faint stars", ("peak, in sigma", "flux kept"), rows)


def cost(method: str) -> None:
    rows = []
    for picture, copies in ((data.camera(), 1), (data.astronaut(), 1), (data.camera(), 8)):
        noisy = jd.add_noise(np.tile(picture, (copies, copies, 1)[: picture.ndim]), 25)
        measuring = timed(lambda x=noisy: jd.estimate_noise(x), repeats=5).warm
        denoising = timed(lambda x=noisy[:512, :512]: jd.denoise(x, method, sigma=25)).warm
        rows.append((noisy.shape, f"{measuring:.3f}", f"{measuring / denoising:.2f}"))
    print_table("Measuring the noise", ("shape", "seconds", "share of denoising 512x512"), rows)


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
    parser.add_argument("--real", type=Path, nargs="+", default=[], help="folders with noisy/ and clean/")
    parser.add_argument("--grey", type=Path, help="a folder of clean grey images, to add white noise to")
    parser.add_argument("--clipped", type=Path, help="the same, for clipped noise")
    parser.add_argument(
        "--clean", type=Path, nargs="+", help="folders of images that should stay as they are"
    )
    parser.add_argument("--counts", action="store_true")
    parser.add_argument("--stars", action="store_true")
    parser.add_argument("--cost", action="store_true")
    parser.add_argument("--method", default="best")
    parser.add_argument("--bm3d", action="store_true", help="add BM3D on clipped noise: seconds an image")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", jd.JdenoiseWarning)  # the tables say it
    for folder in arguments.real:
        real_noise(folder, arguments.method)
    if arguments.clean:
        clean_pictures(arguments.clean, arguments.method)
    if arguments.counts:
        photon_counts(arguments.method)
    if arguments.stars:
        faint_stars(arguments.method)
    if arguments.cost:
        cost(arguments.method)
    if arguments.grey:
        white_noise([read_grey(path) for path in image_paths(arguments.grey)], arguments.method)
    if arguments.clipped:
        clipped_noise(
            [read_grey(path) for path in image_paths(arguments.clipped)], arguments.method, arguments.bm3d
        )
