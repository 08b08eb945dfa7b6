"""How well `jd.estimate_error` describes the true error, with no noise stated.

python -m benchmarks.error_bars --clean SET12 --real PAIRS_FOLDER...
"""

import argparse
import warnings
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from scipy import ndimage

import jdenoise as jd
from benchmarks.common import print_table, read_grey
from jdenoise.imaging.files import read_picture
from jdenoise.imaging.folders import image_paths, paired_paths

NOISES = {"white": jd.NoiseModel(25), "shot": jd.NoiseModel(2, gain=3)}


def scores(name: str, pairs: Iterable[tuple[np.ndarray, np.ndarray]]) -> list[str]:
    """Each is the median over the pictures."""
    rows = []
    for noisy, clean in pairs:
        error, bars = jd.denoise(noisy, dtype="float32") - clean, jd.estimate_error(noisy)
        local = [ndimage.gaussian_filter(x**2, 3, axes=(0, 1)).ravel() for x in (error, bars)]
        correlation = np.corrcoef(*local)[0, 1] if bars.any() else 0
        ratio = np.sqrt(np.mean(bars**2) / np.mean(error**2))
        rows.append((ratio, np.mean(abs(error) <= 2 * bars), correlation))
    ratio, covered, correlation = np.median(rows, 0)
    return [
        name,
        f"{ratio:.2f}",
        f"{covered:.0%}",
        f"{min(row[1] for row in rows):.0%}",
        f"{correlation:.2f}",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clean", type=Path, help="a folder of grey pictures, to add noise to")
    parser.add_argument("--real", type=Path, nargs="+", default=[], help="folders with noisy/ and clean/")
    options, table = parser.parse_args(), []
    warnings.simplefilter("ignore", jd.JdenoiseWarning)
    for name, noise in NOISES.items() if options.clean else ():
        cleans = map(read_grey, image_paths(options.clean))
        table.append(scores(name, ((noise.sample(clean, 0), clean) for clean in cleans)))
    for folder in options.real:
        pairs = ((read_picture(noisy), read_picture(clean)) for noisy, clean in paired_paths(folder))
        table.append(scores(folder.name, pairs))
    header = ("noise", "bars over error", "within two bars", "in the worst picture", "local correlation")
    print_table("Error bars", header, table)
