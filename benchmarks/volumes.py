"""The default for volumes beside the same method slice by slice, and beside the `bm4d` package.

python -m benchmarks.volumes SCAN.nii.gz [--bm4d]
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import nibabel
import numpy as np

import jdenoise as jd
from benchmarks.common import clipped_psnr, print_table, timed
from train.make_phantoms import COUNT, phantom

SIDE, SIGMA = 64, 20.0
Case = tuple[str, np.ndarray, tuple[float, ...] | None]


def centre(volume: np.ndarray, *shape: int) -> np.ndarray:
    starts = np.maximum(np.subtract(volume.shape, shape) // 2, 0)
    return volume[tuple(map(slice, starts, starts + shape))]


def cases(scan: np.ndarray) -> Iterator[Case]:
    cube = centre(scan, SIDE, SIDE, SIDE)
    yield "the central cube", cube, None
    for thickness in (3, 6):
        thick = centre(scan, SIDE, SIDE, 24 * thickness).reshape(SIDE, SIDE, -1, thickness).mean(-1)
        yield f"slices {thickness} times as thick", thick, (1, 1, thickness)
        yield "the same, with no spacing given", thick, None
    for count in (1, 2, 3, 8):
        yield f"{count} slice(s)", centre(cube, SIDE, SIDE, count), None
    yield "slices in random order", np.random.default_rng(0).permutation(cube[..., ::2], 2), None
    yield "a phantom of ellipsoids", phantom(np.random.default_rng(COUNT)), None


def quality_table(scan: np.ndarray, method: str, sigma: float) -> None:
    rows = []
    for name, clean, spacing in cases(scan):
        noisy = jd.add_noise(clean, sigma)
        results = (
            jd.denoise(noisy, method, sigma=sigma, channel_axis=None, spacing=spacing),
            jd.denoise(noisy, method, sigma=sigma, channel_axis=None, batch_axis=2),
        )
        rows.append((name, *(f"{clipped_psnr(result, clean):.2f}" for result in results)))
    print_table(f"PSNR of {method} at sigma {sigma:g}", ("volume", "in 3-D", "slice by slice"), rows)


def speed_table(clean: np.ndarray) -> None:
    from bm4d import bm4d

    noisy = jd.add_noise(clean, SIGMA)
    timings = {
        "bm4d": timed(lambda: bm4d(noisy, SIGMA), repeats=0),
        "best": timed(lambda: jd.denoise(noisy, "best", sigma=SIGMA, channel_axis=None)),
        "fast": timed(lambda: jd.denoise(noisy, "fast", sigma=SIGMA, channel_axis=None)),
    }
    rows = [
        (
            name,
            f"{clipped_psnr(result, clean):.2f}",
            f"{warm:.2f}",
            f"{timings['bm4d'].warm / warm:.0f}x",
            f"{first:.1f}",
        )
        for name, (first, warm, result) in timings.items()
    ]
    print_table("The central cube", ("method", "PSNR", "warm s", "speed over bm4d's", "first call s"), rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scan", type=Path, help="a clean one, from 0 to 255")
    parser.add_argument("--method", default="best")
    parser.add_argument("--sigma", type=float, default=SIGMA)
    parser.add_argument("--bm4d", action="store_true", help="time the central cube instead")
    options = parser.parse_args()
    scan = nibabel.load(options.scan).get_fdata(dtype=np.float32)
    if options.bm4d:
        speed_table(centre(scan, SIDE, SIDE, SIDE))
    else:
        quality_table(scan, options.method, options.sigma)
