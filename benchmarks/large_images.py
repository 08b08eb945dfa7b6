"""Time per pixel and peak memory of AMs4, GMs4 and Im-ROF on a 4048x3044 colour image, beside 512x512.

    python -m benchmarks.large_images [DATA_FOLDER]

The large image is the small one, scikit-image's astronaut, mirrored to size before noise is added, so both
are equally hard. No data folder is needed. Each case runs whole, without tiles, in its own process.
Times leave out compilation; peak memory includes it.
"""

import argparse

import jax
import numpy as np
from skimage import data

from benchmarks.common import in_fresh_process, print_table, timed
from jdenoise.imaging.noise import add_noise
from jdenoise.multiscale import CosineBasis, Multiscale, SpectralBasis
from jdenoise.pde import ROF, Diffusion, Implicit

SMALL, LARGE = (512, 512), (3044, 4048)
SIGMA = 58
SCHEMES = {"AMs4": Multiscale(CosineBasis(4)), "GMs4": Multiscale(SpectralBasis(4)), "Im-ROF": Implicit()}
# The paper's numbers of steps at this noise.
STEPS = {"AMs4": 5, "GMs4": 5, "Im-ROF": 15}


def run(method: str, shape: tuple[int, int], beta: float) -> tuple[float, bool, float]:
    """Seconds, whether every solve converged, and the RRMSE in percent."""
    clean = data.astronaut()
    clean = np.pad(clean, [(0, shape[0] - 512), (0, shape[1] - 512), (0, 0)], mode="symmetric")
    noisy = jax.device_put(add_noise(clean, SIGMA).clip(0, 255))
    model = Diffusion(ROF(beta), SCHEMES[method], tau=3.0, steps=STEPS[method])
    solve = jax.jit(lambda model, image: model.solve(image, channel_axis=-1)).lower(model, noisy).compile()
    timing = timed(lambda: solve(model, noisy), repeats=2 if shape == SMALL else 0)
    error = np.sum((np.asarray(timing.result.image) - clean) ** 2) / np.sum(clean.astype(np.float32) ** 2)
    return timing.warm, bool(timing.result.converged), 100 * float(np.sqrt(error))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", nargs="?", help="accepted like the other benchmarks', and not read")
    parser.add_argument("--methods", nargs="+", choices=list(SCHEMES), default=list(SCHEMES))
    parser.add_argument("--beta", type=float, default=1.0, help="the paper's 1e-5 takes many more iterations")
    options = parser.parse_args()

    rows = []
    for method in options.methods:
        per_pixel = {}
        for shape in (SMALL, LARGE):
            (seconds, converged, error), megabytes = in_fresh_process(run, method, shape, options.beta)
            per_pixel[shape] = 1e6 * seconds / (shape[0] * shape[1])
            times = f"{seconds:.2f}", f"{per_pixel[shape]:.2f}", f"{per_pixel[shape] / per_pixel[SMALL]:.2f}x"
            rows.append(
                [method, f"{shape[1]}x{shape[0]}", *times, f"{megabytes:.0f}", f"{error:.2f}", converged]
            )
    header = ["method", "size", "seconds", "us/pixel", "against 512x512", "peak MB", "RRMSE %", "converged"]
    print_table(f"Colour, clipped noise of sigma {SIGMA}, ROF with beta {options.beta:g}", header, rows)


if __name__ == "__main__":
    main()
