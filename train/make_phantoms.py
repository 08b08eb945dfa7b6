"""Write clean volumes, to try or train a 3-D model on: `python train/make_phantoms.py FOLDER`."""

import sys
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.spatial.transform import Rotation

SIDE, COUNT = 64, 48


def phantom(rng: np.random.Generator, side: int = SIDE) -> np.ndarray:
    """Overlapping ellipsoids, from sheets to tubes, with texture, slightly blurred. About 0..255."""
    voxels = np.moveaxis(np.indices((side,) * 3, np.float32), 0, -1)
    contrast = rng.uniform(20, 70)
    volume = np.full((side,) * 3, 128, np.float32)
    for size in np.sort(np.exp(rng.uniform(np.log(2), np.log(side / 2), rng.integers(20, 120))))[::-1]:
        radii = size * np.exp(rng.uniform(-1.2, 0.8, 3))
        to_unit_ball = Rotation.from_quat(rng.normal(size=4)).as_matrix() / radii
        inside = np.square((voxels - rng.uniform(0, side, 3)) @ to_unit_ball).sum(-1) < 1
        volume[inside] = 128 + contrast * rng.normal()
    for width in (1, 2, 4, 8):
        texture = gaussian_filter(rng.standard_normal(volume.shape, np.float32), width)
        volume += rng.uniform(0, 2.5) * width * texture / texture.std()
    return gaussian_filter(volume, rng.uniform(0.3, 1.0))


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True, exist_ok=True)
    for seed in range(COUNT):
        np.save(folder / f"phantom-{seed:02}.npy", phantom(np.random.default_rng(seed)))
