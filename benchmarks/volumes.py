"""The default 3-D method beside slice-by-slice denoising and 3-D TV, on phantoms that it never saw.

python -m benchmarks.volumes
"""

from statistics import fmean

import numpy as np
from skimage.restoration import denoise_tv_chambolle

import jdenoise as jd
from benchmarks.common import print_table
from train.make_phantoms import COUNT, phantom

SIGMA = 25
DENOISERS = {
    "noisy": lambda noisy: noisy,
    "the default, in 3-D": lambda noisy: jd.denoise(noisy, sigma=SIGMA, channel_axis=None),
    "best, slice by slice": lambda noisy: jd.denoise(noisy, sigma=SIGMA, channel_axis=0),
    "scikit-image TV, in 3-D": lambda noisy: denoise_tv_chambolle(noisy, weight=0.6 * SIGMA),
}

if __name__ == "__main__":
    volumes = [phantom(np.random.default_rng(COUNT + seed)) for seed in range(4)]
    pairs = [(jd.add_noise(clean, SIGMA, seed=seed), clean) for seed, clean in enumerate(volumes)]
    rows = [
        (name, f"{fmean(jd.psnr(denoise(noisy), clean, data_range=255) for noisy, clean in pairs):.2f}")
        for name, denoise in DENOISERS.items()
    ]
    print_table(f"{len(pairs)} phantoms of 64x64x64 at sigma {SIGMA}", ("method", "PSNR"), rows)
