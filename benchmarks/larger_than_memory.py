"""A Zarr volume of 2 GB through the command line, which is ended if it holds more than 1.5 GB.

python -m benchmarks.larger_than_memory --gigabytes 2 [--light] [options of `jdenoise denoise`]
"""

import argparse
import itertools
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import zarr

import jdenoise as jd
from benchmarks.common import print_table

CAP_BYTES, CHUNK, SIGMA = 1.5e9, 64, 20.0


def clean_chunk(dtype: str) -> np.ndarray:
    """A ball."""
    z, y, x = np.mgrid[:CHUNK, :CHUNK, :CHUNK] - CHUNK / 2
    return np.where(z**2 + y**2 + x**2 < 24**2, 1150, 1000).astype(dtype)


def make_volume(path: Path, gigabytes: float, dtype: str) -> zarr.Array:
    clean = clean_chunk(dtype)
    noise = np.random.default_rng(0).normal(0, SIGMA, clean.shape).round()
    chunks = gigabytes * 1e9 / clean.nbytes
    side = max(round(chunks ** (1 / 3)), 1)
    counts = (int(np.ceil(chunks / side**2)), side, side)
    volume = zarr.create_array(
        path,
        shape=tuple(CHUNK * count for count in counts),
        chunks=clean.shape,
        dtype=dtype,
        compressors=None,  # noise hardly compresses
        dimension_names=["z", "y", "x"],
    )
    for index in itertools.product(*map(range, counts)):
        volume.blocks[index] = clean + np.roll(noise, index, (0, 1, 2))
    return volume


def run_capped(arguments: list[str]) -> tuple[float, float]:
    """The seconds that a command takes, and its peak resident bytes as the kernel counted them."""
    start = time.perf_counter()
    command = subprocess.Popen(arguments)
    watched = psutil.Process(command.pid)
    while not (ended := os.wait4(command.pid, os.WNOHANG))[0]:
        if watched.memory_info().rss > CAP_BYTES:
            command.kill()
        time.sleep(0.05)
    _, status, usage = ended
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    if status or peak > CAP_BYTES:
        sys.exit(f"error: the command failed or passed the cap, at a peak of {peak / 1e6:.0f} MB")
    return time.perf_counter() - start, peak


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--gigabytes", type=float, default=2)
    parser.add_argument("--stored-as", default="uint16", help="the volume's dtype")
    parser.add_argument("--light", action="store_true", help="two explicit steps, in place of a method")
    own, options = parser.parse_known_args()
    with tempfile.TemporaryDirectory() as scratch:
        source, target = Path(scratch, "noisy.zarr"), Path(scratch, "clean.zarr")
        if own.light:
            jd.save(
                jd.Diffusion(jd.PeronaMalik(3 * SIGMA), jd.Explicit(), tau=0.14, steps=2),
                Path(scratch, "light.npz"),
            )
            options += ["--method", str(Path(scratch, "light.npz"))]
        volume = make_volume(source, own.gigabytes, own.stored_as)
        seconds, peak = run_capped(
            [sys.executable, "-m", "jdenoise", "denoise", str(source), "-o", str(target), *options]
        )
        result, clean = zarr.open_array(target), clean_chunk("float32")
        errors = [
            np.sqrt(np.mean((result.blocks[index] - clean) ** 2)) for index in np.ndindex(result.cdata_shape)
        ]
    row = (
        "x".join(map(str, volume.shape)) + f" {own.stored_as}",
        f"{volume.nbytes / 1e6:.0f}",
        f"{peak / 1e6:.0f}",
        f"{seconds:.0f}",
        f"{20 * np.log10(SIGMA / max(errors)):.1f}",
    )
    header = ("volume", "MB", "peak MB", "s", "gain in the worst chunk, dB")
    print_table(" ".join(sys.argv[1:]) or "No options", header, [row])
