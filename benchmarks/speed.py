"""Every method beside the peers on one 512x512 grey image, each in its own process.

python -m benchmarks.speed [--only best fast bm3d] [--native-python PYTHON] [--scaling] [--command-line]
"""

import argparse
import os
from typing import Any

import jax
import numpy as np
from skimage import data

import jdenoise as jd
from benchmarks.common import Timing, in_fresh_process, print_table, timed
from benchmarks.peers import NETWORKS, PEERS, native_bm3d
from benchmarks.quality import denoiser
from benchmarks.start_up import eight_bit, time_command, time_python
from jdenoise import methods
from jdenoise.inference.threads import usable_cores
from jdenoise.neural import matching

SIGMA = 25.0
FFDNET = "FFDNet's shape"
NOISY = jd.add_noise(data.camera(), SIGMA)


def time_method(name: str) -> Timing:
    denoise = NETWORKS.get(name) or denoiser(name)
    repeats = {"bm3d": 0, "DnCNN's shape": 2}.get(name, 7)
    return timed(lambda: denoise(NOISY, SIGMA), repeats=repeats)._replace(result=None)


def time_jitted(name: str) -> Timing:
    denoise = jax.jit(lambda noisy: jd.denoise(noisy, name, sigma=SIGMA))
    return timed(lambda: denoise(NOISY), repeats=7)._replace(result=None)


def time_on_one_core(name: str) -> Timing:
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})  # the new process inherits it
    try:
        return in_fresh_process(time_method, name)[0]
    finally:
        os.sched_setaffinity(0, cores)


def matmul_rate() -> float:
    """This machine's GFLOP/s on a large float32 product."""
    matrix = jax.numpy.ones((2048, 2048))
    return 2 * len(matrix) ** 3 / timed(lambda: matrix @ matrix, repeats=5).warm / 1e9


def gigaflops(model: Any) -> float:
    """The matrix products that one image needs. Elementwise work and the windows' overlap are not counted."""
    products = 0.0  # for each pixel
    for stage in model.stages:
        weights, bank = sum(map(np.size, jax.tree.leaves(stage.replace(skew=None)))), stage.filters.size
        is_local = isinstance(stage, jd.FilterStage)
        products += (weights + (bank if is_local else 3 * bank + matching.PRODUCTS_A_PATCH)) / 4 ** (
            stage.level + 1
        )
    return 2 * products * NOISY.size / 1e9


def library_table(names: list[str], native_python: str | None) -> dict[str, Timing]:
    peak, measured, rows = matmul_rate(), {name: in_fresh_process(time_method, name) for name in names}, []
    timings = {name: timing for name, (timing, _) in measured.items()}

    def times(seconds: float) -> tuple[str, str]:
        return f"{seconds:.3f}", f"{timings[FFDNET].warm / seconds:.2f}x" if FFDNET in timings else ""

    for name, (timing, megabytes) in measured.items():
        rate = gigaflops(methods.get(name)) / timing.warm if name in methods.LEARNED else None
        share = "" if rate is None else f"{rate:.0f} ({rate / peak:.0%})"
        compiling = "" if name in PEERS | NETWORKS else f"{timing.compile:.1f}"
        rows.append((name, *times(timing.warm), compiling, f"{megabytes:.0f}", share))
    if native_python:
        _, seconds = native_bm3d(native_python, NOISY, SIGMA)
        rows.append(("native BM3D, one core", *times(seconds), "", "", ""))
    header = ("method", "warm s", "speed over FFDNet's", "compile s", "peak MB", f"GFLOP/s (of {peak:.0f})")
    print_table("One 512x512 grey image", header, rows)
    return timings


def scaling_table(timings: dict[str, Timing]) -> None:
    rows = []
    for name in (name for name in (*methods.LEARNED, FFDNET) if name in timings):
        warm, jitted = timings[name].warm, None if name == FFDNET else in_fresh_process(time_jitted, name)[0]
        under_jit = (f"{jitted.warm / warm:.2f}", f"{jitted.compile:.1f}") if jitted else ("", "")
        rows.append((name, f"{time_on_one_core(name).warm / warm:.2f}", *under_jit))
    header = ("method", "on one core", "under jit", "jit's compile s")
    print_table(f"Time over that of the plain call on {usable_cores()} cores", header, rows)


def command_line_table() -> None:
    ours = time_command(eight_bit(NOISY))
    imports = time_python("-c", "import jax", repeats=3).warm
    runs = {"jdenoise denoise, first run": ours.first, "later runs": ours.warm, "import jax alone": imports}
    print_table("From file to file", ("command", "s"), [(name, f"{s:.2f}") for name, s in runs.items()])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=[*methods.NAMES, *NETWORKS, *PEERS])
    parser.add_argument("--native-python", help="a Python that can run benchmarks/native_bm3d.py")
    parser.add_argument("--scaling", action="store_true", help="also time one core, and jit (Linux only)")
    parser.add_argument("--command-line", action="store_true", help="also time from file to file")
    options = parser.parse_args()
    timings = library_table(options.only, options.native_python)
    if options.scaling:
        scaling_table(timings)
    if options.command_line:
        command_line_table()
