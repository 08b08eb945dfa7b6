"""The seconds that the estimator and a jitted blind call take to compile, each in a new process.

python -m benchmarks.compiling [--beside CHECKOUT]
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path

from benchmarks.common import print_table

SET_UP = """
import time, jax, jdenoise as jd
from skimage import data
grey, colour = jd.add_noise(data.camera()[:128, :128], 15), jd.add_noise(data.astronaut()[:64, :64], 15)
jd.denoise, jd.estimate_noise, jax.jit(abs)(1.0)
began = time.perf_counter()
"""
CALLS = (
    "jd.estimate_noise(grey)",
    "jd.estimate_noise(colour)",
    "jax.jit(jd.denoise, static_argnums=1)(colour, 'fast').block_until_ready()",
)


def seconds(call: str, checkout: Path) -> float:
    program = f"{SET_UP}{call}\nprint(time.perf_counter() - began)"
    settings = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    return float(subprocess.check_output([sys.executable, "-c", program], cwd=checkout, env=settings))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beside", type=Path, help="a checkout of another version, as the peer")
    peer, rows = parser.parse_args().beside, []
    for call in CALLS:
        own = seconds(call, Path(__file__).parents[1])
        other = peer and seconds(call, peer)
        rows.append((call, f"{own:.1f}", *((f"{other:.1f}", f"{own / other:.2f}") if other else ("", ""))))
    print_table("First calls", ("call", "seconds", "the peer's", "ratio"), rows)
