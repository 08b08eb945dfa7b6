"""FED beside forward Euler up to the time 45, on Peppers at 40% noise.

python -m benchmarks.time_integration DATA_FOLDER
"""

import argparse
import functools
from pathlib import Path

import jax.numpy as jnp

import jdenoise as jd
from benchmarks.common import print_table, read_grey, timed

FINAL_TIME = 45


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder that holds paper/peppers.png")
    clean = read_grey(parser.parse_args().data / "paper" / "peppers.png")
    noisy = jnp.asarray(jd.add_percent_noise(clean, 40))

    rows = []
    for diffusivity in (jd.ROF(1.0), jd.PeronaMalik(10.0)):
        seconds = []
        for scheme, steps in (
            (jd.Explicit(), 4 * FINAL_TIME),
            *((jd.FED(), cycles) for cycles in (1, 2, 3, 5)),
        ):
            model = jd.Diffusion(diffusivity, scheme, tau=FINAL_TIME / steps, steps=steps)
            timing = timed(functools.partial(model, noisy), repeats=40)
            seconds.append(timing.warm)
            figures = (
                f"{100 * jd.rrmse(timing.result, clean):.2f}",
                f"{timing.warm:.3f}",
                f"{seconds[0] / timing.warm:.1f}x",
            )
            rows.append([diffusivity, type(scheme).__name__, steps, *figures])
    print_table(
        f"Up to the time {FINAL_TIME}",
        ["diffusivity", "scheme", "steps", "RRMSE %", "seconds", "speed-up"],
        rows,
    )


if __name__ == "__main__":
    main()
