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
from benchmarks.common import print_table, timed


def run_python(*arguments: str | Path, cache: Path) -> None:
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    environment["JDENOISE_CACHE_DIR"] = str(cache)
    subprocess.run([sys.executable, *arguments], env=environment, check=True, stdout=subprocess.DEVNULL)


def measure(name: str, noisy: np.ndarray, folder: Path) -> list[str]:
    """`folder` must be new, so that the compilation caches in it start empty."""
    folder.mkdir()
    noisy = noisy.clip(0, 255).round().astype(np.uint8)
    Image.fromarray(noisy).save(folder / "noisy.png")
    command = ("-m", "jdenoise", "denoise", folder / "noisy.png", "-o", folder / "out.png", "--overwrite")
    whole = timed(lambda: run_python(*command, cache=folder / "cache"))
    stated = timed(lambda: run_python(*command, "--sigma", "25", cache=folder / "stated"), repeats=1)
    jax = timed(lambda: run_python("-c", "import jax", cache=folder / "cache"), repeats=2).warm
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
    with tempfile.TemporaryDirectory() as scratch:
        rows = [measure(name, noisy, Path(scratch, name)) for name, noisy in pictures.items()]
    header = ("picture", "first run", "with --sigma", "later", "import jax", "denoising", "the rest")
    print_table("Seconds for `jdenoise denoise`", (*header, "later / import"), rows)
