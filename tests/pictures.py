"""Small test pictures, from the photographs inside scikit-image."""

import numpy as np
from PIL import Image
from skimage import data


def grey(height=96, width=96):
    return data.camera()[80 : 80 + height, 180 : 180 + width].astype(np.float32)


def colour(height=96, width=96):
    return data.astronaut()[60 : 60 + height, 160 : 160 + width].astype(np.float32)


def crops(count=6, side=32):
    return [data.camera()[100 + 30 * k :, 200:][: side + k, : side + 2 * k] for k in range(count)]


def write_folder(folder, pictures):
    folder.mkdir(parents=True)
    for index, picture in enumerate(pictures):
        Image.fromarray(picture).save(folder / f"{index}.png")
    return folder


def rms(a, b):
    return float(np.sqrt(np.mean((np.asarray(a, float) - np.asarray(b, float)) ** 2)))


def gain_db(denoised, noisy, clean):
    return 20 * np.log10(rms(noisy, clean) / rms(denoised, clean))
