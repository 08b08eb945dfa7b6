"""PSNR of model files on the validation split: `python -m train.validate PHOTOS MODEL...`."""

import argparse
from pathlib import Path

import numpy as np

import jdenoise as jd
from train.examples import Examples

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photos", type=Path)
    parser.add_argument("models", type=Path, nargs="+")
    parser.add_argument("--only", nargs="+", help="sets, such as 'photos 25'")
    options = parser.parse_args()
    models = {path: jd.load(path) for path in options.models}
    sets = Examples(options.photos, models[options.models[0]].channels).validation()
    for name in options.only or sets:
        for path, model in models.items():
            errors = [sigma * (model.at_noise(noisy, 1.0) - clean) for noisy, clean, sigma in sets[name]]
            decibels = -10 * np.log10(np.mean(np.square(errors), (1, 2, 3)))
            print(f"{name}: {decibels.mean():.3f} dB, {path}", flush=True)
