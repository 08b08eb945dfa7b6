"""Install the mean of the estimator over several warm starts: `python train/noise_average.py FILES`.

Each run leans towards its own examples, and the mean does better on the validation shard than any of them.
"""

import argparse
from pathlib import Path

import numpy as np

from jdenoise.core.atomic import atomic_path
from jdenoise.noise.estimation import WEIGHTS

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", type=Path, nargs="+", help="copies of estimator.npz, one after each run")
    runs = [dict(np.load(path)) for path in parser.parse_args().files]
    with atomic_path(WEIGHTS) as scratch:
        np.savez(scratch, **{name: np.mean([run[name] for run in runs], 0) for name in runs[0]})
