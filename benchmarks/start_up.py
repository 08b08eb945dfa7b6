"""What a first and a later command-line run on a 512x512 file cost, and where the time goes.

python -m benchmarks.start_up
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image
from skimage import data

import jdenoise as jd
from benchmarks.common import Timing, print_table, timed


def run_python(*arguments: str | Path, cache: str | Path) -> None:
    """A new Python, with this folder as its compilation cache."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    subprocess.check_output(
        [sys.executable, *arguments], env=environment | {"JDENOISE_CACHE_DIR": str(cache)}
    )


def time_python(*arguments: str | Path, repeats: int) -> Timing:
    """Runs of a new Python, which share a compilation cache that starts empty."""
    with tempfile.TemporaryDirectory() as cache:
        return timed(lambda: run_python(*arguments, cache=cache), repeats=repeats)


def eight_bit(picture: np.ndarray) -> np.ndarray:
    return picture.clip(0, 255).round().astype(np.uint8)


def time_command(picture: np.ndarray, *options: str, repeats: int = 3) -> Timing:
    """`jdenoise denoise` on an 8-bit picture, from file to file."""
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "noisy.png"), Path(folder, "out.png")
        Image.fromarray(picture).save(source)
        command = ("-m", "jdenoise", "denoise", source, "-o", target, "--overwrite", *options)
        return time_python(*command, repeats=repeats)


def measure(name: str, noisy: np.ndarray) -> list[str]:
    whole = time_command(noisy)
    stated = time_command(noisy, "--sigma", "25", repeats=0)
    jax = time_python("-c", "import jax", repeats=2).warm
    denoising = timed(lambda: jd.denoise(noisy)).warm
    seconds = (whole.first, stated.first, whole.warm, jax, denoising, whole.warm - jax - denoising)
    return [name, *(f"{value:.2f}" for value in seconds), f"{whole.warm / jax:.1f}"]


if __name__ == "__main__":
    correlated = jd.NoiseModel(sigma=25).blurred(0.8)
    pictures = {
        "grey": jd.add_noise(data.camera(), 25),
        "colour": jd.add_noise(data.astronaut(), 25),
        "grey, correlated noise": np.asarray(correlated.sample(data.camera().astype(np.float32), 0)),
    }
    rows = [measure(name, eight_bit(noisy)) for name, noisy in pictures.items()]
    header = ("picture", "first run", "with --sigma", "later", "import jax", "denoising", "the rest")
    print_table("Seconds for `jdenoise denoise`", (*header, "later / import"), rows)
