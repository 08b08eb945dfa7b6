"""The other tests turn XLA's optimisations off, since compiling is most of their time."""

import os
import subprocess
import sys

import numpy as np
import pytest
from skimage import data, metrics

import jdenoise as jd

# Within 0.03 dB of what the shipped weights score.
FLOORS = {"grey": 31.32, "colour": 33.48}


@pytest.mark.slow
def test_the_shipped_weights_hold_their_scores_with_every_optimisation_on(tmp_path):
    clean = {"grey": data.camera()[64:320, 128:384], "colour": data.astronaut()[:256, 128:384]}
    (tmp_path / "in").mkdir()
    for name, picture in clean.items():
        np.save(tmp_path / "in" / f"{name}.npy", jd.add_noise(picture, 25))
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "XLA_"))}
    command = [sys.executable, "-m", "jdenoise", "denoise", tmp_path / "in", "-o", tmp_path / "out"]
    subprocess.run([*command, "--sigma", "25"], env=environment, check=True)
    for name, picture in clean.items():
        result = np.load(tmp_path / "out" / f"{name}.npy").clip(0, 255)
        assert metrics.peak_signal_noise_ratio(picture.astype("f4"), result, data_range=255) > FLOORS[name]
