"""Draw eigenvectors.png: one patch's local eigenvectors, without and with local denoising.

python docs/figures/eigenvectors.py
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from skimage import color, data

import jdenoise as jd
from jdenoise.imaging.noise import add_noise

CELL, SIZE, SIGMA = 16, 6, 40
NODE = (7, 17)


def main() -> None:
    # NASA's portrait of Eileen Collins, in the public domain. The crop is the patch of its middle node.
    top, left = ((index - 1) * CELL for index in NODE)
    clean = 255 * color.rgb2gray(data.astronaut())[top : top + 2 * CELL, left : left + 2 * CELL]
    noisy = add_noise(clean, SIGMA)

    figure, axes = plt.subplots(2, SIZE + 1, figsize=(8.4, 2.7), layout="constrained")
    for row, smoothing_time, label in zip(axes, (0.0, 3.0), ("as it is", "denoised"), strict=True):
        eigenvectors = jd.Multiscale(jd.SpectralBasis(SIZE, smoothing_time), CELL).local_functions(noisy)[
            1, 1
        ]
        seen = jd.Multiscale(jd.ImageBasis(smoothing_time), CELL).local_functions(noisy)[1, 1, 0]
        row[0].imshow(seen, cmap="gray")
        row[0].set_ylabel(label)
        for panel, vector in zip(row[1:], np.asarray(eigenvectors), strict=True):
            limit = np.percentile(np.abs(vector), 99)
            panel.imshow(vector, cmap="RdBu_r", vmin=-limit, vmax=limit)
    for panel, title in zip(axes[0], ["patch", *(rf"$\psi_{k + 1}$" for k in range(SIZE))], strict=True):
        panel.set_title(title)
    plt.setp(axes, xticks=[], yticks=[])
    figure.savefig(Path(__file__).with_suffix(".png"), dpi=90)


if __name__ == "__main__":
    main()
