"""Draw real_noise.jpg from NASA's public-domain Hubble eXtreme Deep Field in scikit-image.

python docs/figures/real_noise.py
"""

from pathlib import Path

import numpy as np
from PIL import Image
from skimage import data

import jdenoise as jd

DETAIL, ZOOM = np.s_[230:370, 370:570], 2

if __name__ == "__main__":
    noisy = data.hubble_deep_field()
    print(jd.estimate_noise(noisy))
    # Brightened alike, as the noise lies in the shadows.
    before, after = (
        (x[DETAIL].clip(0, 255) / 255) ** 0.55 for x in (noisy, jd.denoise(noisy, dtype="float32"))
    )
    sheet = np.hstack([before, np.ones((len(before), 3, 3)), after]).repeat(ZOOM, 0).repeat(ZOOM, 1)
    picture = Image.fromarray((255 * sheet).round().astype(np.uint8))
    picture.save(Path(__file__).with_name("real_noise.jpg"), quality=92, subsampling=0)
