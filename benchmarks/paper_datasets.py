"""The paper's Test 4: mean RRMSE, SSIM and PSNR of Ex-ROF and AMs4 over datasets, beside its printed figures.

    python -m benchmarks.paper_datasets DATA_FOLDER
    python -m benchmarks.paper_datasets DATA_FOLDER --sets urban100 /any/other/folder --bm3d

A set is a folder of clean 8-bit images, inside DATA_FOLDER or anywhere. As in the paper's tables, Ex-ROF and
AMs4 stop at their best step, which needs the clean image.
"""

import argparse
import csv
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np

import jdenoise as jd
from benchmarks.common import print_table, with_progress
from jdenoise.errors import InputError
from jdenoise.imaging.files import read_picture
from jdenoise.imaging.folders import image_paths
from jdenoise.imaging.noise import add_percent_noise
from jdenoise.multiscale import CosineBasis, Multiscale
from jdenoise.pde import ROF, Diffusion, Explicit

Method = Callable[[np.ndarray, np.ndarray], np.ndarray]
BETA = 1e-5


def channel_axis(image: np.ndarray) -> int | None:
    return -1 if image.ndim == 3 else None


def explicit_rof(noisy: np.ndarray, clean: np.ndarray) -> np.ndarray:
    """Up to 360 steps of 0.25, four at a time, until the error rises."""
    model = Diffusion(ROF(BETA), Explicit(), tau=0.25, steps=4)
    best, least_error = noisy, np.linalg.norm(noisy - clean)
    for _ in range(90):
        # The paper's step is beyond the stability bound, of which `solve` does not warn.
        image = np.asarray(model.solve(best, channel_axis=channel_axis(clean)).image)
        if (error := np.linalg.norm(image - clean)) >= least_error:
            break
        best, least_error = image, error
    return best


def cosine_multiscale(cell: int) -> Method:
    model = Diffusion(ROF(BETA), Multiscale(CosineBasis(4), cell), tau=3.0, steps=5)

    def best_step(noisy: np.ndarray, clean: np.ndarray) -> np.ndarray:
        states = np.asarray(model.trajectory(noisy, channel_axis=channel_axis(clean)))
        return min(states, key=lambda state: np.linalg.norm(state - clean))

    return best_step


def block_matching(noisy: np.ndarray, clean: np.ndarray) -> np.ndarray:
    import bm3d

    denoise = bm3d.bm3d_rgb if noisy.ndim == 3 else bm3d.bm3d
    return 255 * denoise(noisy / 255, float(np.std(noisy - clean)) / 255)


def scores(image: np.ndarray, clean: np.ndarray) -> tuple[float, float, float]:
    image = np.clip(image, 0, 255)
    ssim = jd.ssim(image, clean, data_range=255, channel_axis=channel_axis(clean))
    return 100 * float(jd.rrmse(image, clean)), float(ssim), float(jd.psnr(image, clean, data_range=255))


def mean_scores(paths: list[Path], noise: int, methods: dict[str, Method]) -> list[str]:
    results = []
    for seed, path in enumerate(with_progress(paths, f"{paths[0].parent.name}, {noise}% noise")):
        pixels = read_picture(path)
        if pixels.dtype != np.uint8:
            raise InputError(f"{path} holds {pixels.dtype}, but the paper's noise is defined on 8-bit images")
        clean = pixels.astype(np.float32)
        noisy = add_percent_noise(clean, noise, seed=seed)
        results.append([scores(method(noisy, clean), clean) for method in methods.values()])
    return ["/".join(f"{score:.2f}" for score in triple) for triple in np.mean(results, axis=0)]


def printed_figures() -> dict[tuple[int, str], dict[str, str]]:
    lines = Path(__file__).with_suffix(".csv").read_text().splitlines()
    rows = csv.DictReader(line for line in lines if not line.startswith("#"))
    return {(int(row["noise"]), row["dataset"]): row for row in rows}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder that holds the sets")
    parser.add_argument("--sets", nargs="+", type=Path, default=["set12", "bsd68", "set14", "bsds100"])
    parser.add_argument("--noise", nargs="+", type=int, default=[20, 40], help="RRMSE in percent")
    parser.add_argument("--cell", type=int, default=16)
    parser.add_argument("--limit", type=int, help="use only the first images of each set")
    parser.add_argument("--bm3d", action="store_true", help="add BM3D, from the bench extra (slow)")
    options = parser.parse_args()

    methods = {
        "noisy": lambda noisy, _: noisy,
        "Ex-ROF": explicit_rof,
        "AMs4": cosine_multiscale(options.cell),
    }
    if options.bm3d:
        methods["BM3D"] = block_matching
    sets = {Path(name).name: image_paths(options.data / name)[: options.limit] for name in options.sets}
    printed = printed_figures()
    for noise in options.noise:
        rows = []
        for name, paths in sets.items():
            rows.append([f"{name} ({len(paths)} images)", *mean_scores(paths, noise, methods)])
            if figures := printed.get((noise, name.lower())):
                rows.append(["  the paper", *(figures[method] for method in methods)])
        print_table(f"{noise}% noise: RRMSE in % / SSIM / PSNR", ["set", *methods], rows)


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        sys.exit(f"error: {error}")
