"""What a second command-line run on a 512x512 file costs, beyond importing JAX and the denoising.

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


def measure(name: str, clean: np.ndarray, folder: Path) -> list[str]:
    noisy = jd.add_noise(clean, 25).clip(0, 255).round().astype(np.uint8)
    Image.fromarray(noisy).save(folder / name)
    command = ("-m", "jdenoise", "denoise", folder / name, "-o", folder / "out" / name, "--overwrite")
    whole = timed(lambda: run_python(*command, cache=folder / "cache"))
    jax = timed(lambda: run_python("-c", "import jax", cache=folder / "cache"), repeats=2).warm
    denoising = timed(lambda: jd.denoise(noisy)).warm
    seconds = (whole.first, whole.warm, jax, denoising, whole.warm - jax - denoising)
    return [name, *(f"{value:.2f}" for value in seconds), f"{whole.warm / jax:.1f}"]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        pictures = {"grey.png": data.camera(), "colour.png": data.astronaut()}
        rows = [measure(name, clean, Path(scratch)) for name, clean in pictures.items()]
    header = ("file", "first run", "second run", "import jax", "denoising", "the rest", "second run / import")
    print_table("Seconds for `jdenoise denoise`, with no options", header, rows)
