"""PSNR and SSIM of every method and peer on a folder of clean grey images.

python -m benchmarks.quality FOLDER [--sigma 25] [--only best bm3d] [--native-python PYTHON]
"""

import argparse
import functools
from pathlib import Path

import jdenoise as jd
from benchmarks.common import print_table
from benchmarks.peers import PEERS, Denoiser, native_bm3d
from jdenoise.imaging.folders import image_paths
from jdenoise.inference.evaluation import score_images
from jdenoise.inference.scores import mean_score
from jdenoise.methods import NAMES


def denoiser(name: str) -> Denoiser:
    return PEERS.get(name) or (lambda noisy, sigma: jd.denoise(noisy, name, sigma=sigma))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--sigma", type=float, default=25)
    parser.add_argument("--only", nargs="+", default=[*NAMES, *PEERS], help="methods, model files or peers")
    parser.add_argument("--native-python", help="a Python that can run benchmarks/native_bm3d.py")
    arguments = parser.parse_args()
    denoisers = {name: denoiser(name) for name in arguments.only}
    if python := arguments.native_python:
        denoisers["native BM3D"] = lambda noisy, sigma: native_bm3d(python, noisy, sigma)[0]
    paths, rows = image_paths(arguments.folder), []
    for name, method in denoisers.items():
        denoise = functools.partial(method, sigma=arguments.sigma)
        mean = mean_score(score_images(denoise, paths, arguments.sigma, grey=True))
        rows.append((name, f"{mean.psnr:.2f}", f"{mean.ssim:.4f}"))
    print_table(f"{len(paths)} images at sigma {arguments.sigma:g}", ("method", "PSNR", "SSIM"), rows)
