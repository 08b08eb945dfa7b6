"""Every method beside the peers on one 512x512 grey image, each in its own process.

python -m benchmarks.speed [--only best fast bm3d]
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
from PIL import Image
from skimage import data

import jdenoise as jd
from benchmarks.common import Timing, in_fresh_process, print_table, timed
from benchmarks.peers import PEERS
from benchmarks.quality import denoiser
from jdenoise import methods

SIGMA = 25.0
NOISY = jd.add_noise(data.camera(), SIGMA)
BM3D_SCRIPT = """
import sys, bm3d, numpy
from PIL import Image
result = bm3d.bm3d(numpy.asarray(Image.open(sys.argv[1]), float), 25)
Image.fromarray(result.clip(0, 255).round().astype("uint8")).save(sys.argv[2])
"""


def time_method(name: str) -> Timing:
    denoise = denoiser(name)
    return timed(lambda: denoise(NOISY, SIGMA), repeats=1 if name == "bm3d" else 9)._replace(result=None)


def matmul_rate() -> float:
    """This machine's GFLOP/s on a large float32 product."""
    matrix = jax.numpy.ones((2048, 2048))
    return 2 * len(matrix) ** 3 / timed(lambda: matrix @ matrix, repeats=5).warm / 1e9


def gigaflops(model: jd.FilterDiffusion) -> float:
    """The matrix products that one image needs. Elementwise work and the tiles' overlap are not counted."""
    total = 0
    for index, level in enumerate(model.levels):
        stage = model.stage(index)
        weights = (
            2 * stage.filters.size + stage.sense.size + stage.gate.size + (stage.recall.size if index else 0)
        )
        total += 2 * weights * NOISY.size / 4 ** (level + 1)
    return total / 1e9


def library_table(names: list[str]) -> None:
    peak, measured, rows = matmul_rate(), {name: in_fresh_process(time_method, name) for name in names}, []
    for name, (timing, megabytes) in measured.items():
        rate = gigaflops(methods.resolve(name)) / timing.warm if name in methods.LEARNED else None
        rows.append(
            (
                name,
                f"{timing.warm:.3f}",
                f"{measured['bm3d'][0].warm / timing.warm:.0f}x" if "bm3d" in measured else "",
                "" if name in PEERS else f"{timing.compile:.1f}",
                f"{megabytes:.0f}",
                "" if rate is None else f"{rate:.0f} ({rate / peak:.0%})",
            )
        )
    header = ("method", "warm s", "faster than bm3d", "compile s", "peak MB", f"GFLOP/s (of {peak:.0f})")
    print_table("One 512x512 grey image", header, rows)


def command_line_table() -> None:
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "in.png"), Path(folder, "out.png")
        Image.fromarray(NOISY.clip(0, 255).round().astype(np.uint8)).save(source)
        environment = os.environ | {"JDENOISE_CACHE_DIR": str(Path(folder, "cache"))}

        def time_command(*arguments: str | Path, repeats: int) -> Timing:
            command = [sys.executable, *arguments]
            return timed(lambda: subprocess.check_output(command, env=environment), repeats=repeats)

        ours = time_command("-m", "jdenoise", "denoise", source, "-o", target, "--overwrite", repeats=3)
        theirs = time_command("-c", BM3D_SCRIPT, source, target, repeats=0).first
    runs = {"jdenoise denoise, first run": ours.first, "later runs": ours.warm, "a bm3d script": theirs}
    rows = [(name, f"{seconds:.2f}", f"{seconds / theirs:.2f}") for name, seconds in runs.items()]
    print_table("From file to file", ("command", "s", "share of bm3d's time"), rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=[*methods.NAMES, *PEERS])
    names = parser.parse_args().only
    library_table(names)
    if "bm3d" in names:
        command_line_table()
