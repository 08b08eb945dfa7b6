"""The paper's Tests 1 and 2, beside its printed figures.

    python -m benchmarks.paper_fine_scale DATA_FOLDER

The folder, or its `paper` subfolder, holds house, peppers, barbara, baboon and boat as 512x512 PNG files.
As in the paper's tables, a diffusion run is scored at its best step, which takes the clean image to find.
"""

import argparse
import csv
import functools
import importlib.util
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from skimage import restoration

from benchmarks.common import paper_image, print_table, with_progress
from jdenoise.imaging.metrics import psnr, rrmse, ssim
from jdenoise.imaging.noise import add_percent_noise
from jdenoise.pde import ROF, Diffusion, Explicit, Implicit, PeronaMalik

IMAGES = ("house", "peppers", "barbara", "baboon", "boat")
SAME_AS_THE_PAPER = ("peppers", "baboon", "boat")
FINAL_TIME = {("PM", "20"): 9, ("PM", "40"): 18, ("ROF", "20"): 45, ("ROF", "40"): 90}

Row = dict[str, str]


def non_local_means(noisy: np.ndarray) -> np.ndarray:
    sigma = restoration.estimate_sigma(noisy)
    # The paper gives no `h`; this is scikit-image's advice.
    return restoration.denoise_nl_means(noisy, patch_size=5, patch_distance=6, h=0.8 * sigma, sigma=sigma)


def block_matching(noisy: np.ndarray) -> np.ndarray:
    import bm3d

    return bm3d.bm3d(noisy, restoration.estimate_sigma(noisy))


PEERS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "noisy": lambda noisy: noisy,
    "wavelet": lambda noisy: restoration.denoise_wavelet(noisy, method="BayesShrink"),
    "TV": lambda noisy: restoration.denoise_tv_chambolle(noisy, weight=50),
    "NLM": non_local_means,
    "BM3D": block_matching,
}
NEEDS = {"wavelet": "pywt", "NLM": "pywt", "BM3D": "bm3d"}


@jax.jit
def best_step(one_step: Diffusion, steps: int, noisy: Array, clean: Array) -> tuple[Array, Array]:
    """The state nearest to `clean`, and whether every step was stable and converged."""

    def advance(_: int, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        u, best, least_error, sound = carry
        solution = one_step.solve(u)
        u, converged = solution.image, solution.converged
        error = rrmse(u, clean)
        better = error < least_error
        return u, jnp.where(better, u, best), jnp.where(better, error, least_error), sound & converged

    _, best, _, sound = jax.lax.fori_loop(0, steps, advance, (noisy, noisy, rrmse(noisy, clean), True))
    return best, sound


@jax.jit
def scores(image: Array, clean: Array) -> tuple[Array, Array, Array]:
    return 100 * rrmse(image, clean), ssim(image, clean, data_range=255), psnr(image, clean, data_range=255)


def run(row: Row, noisy: np.ndarray, clean: np.ndarray, options: argparse.Namespace) -> tuple[Array, bool]:
    if row["method"] in PEERS:
        return jnp.asarray(PEERS[row["method"]](noisy)), True
    scheme, kind = row["method"].split("-")
    tau = float(row["tau"])
    one_step = Diffusion(
        {"PM": PeronaMalik, "ROF": ROF}[kind](float(row["parameter"])),
        {"Ex": Explicit, "Im": Implicit}[scheme](),
        tau=tau,
        steps=1,
        gradient=options.gradient,
    )
    steps = round(options.time_factor * FINAL_TIME[kind, row["noise"]] / tau)
    image, sound = best_step(one_step, steps, noisy, clean)
    return image, bool(sound)


def compare(row: Row, folder: Path, options: argparse.Namespace) -> list[list[str]]:
    """Two table rows: the paper's figures, and ours with the largest relative gap in RRMSE."""
    ours, gaps, all_sound = [], [], True
    for name in options.images:
        clean, noisy = image_pair(folder, name, row["noise"])
        image, sound = run(row, noisy, clean, options)
        error, similarity, decibels = map(float, scores(image, clean))
        ours.append(f"{error:.2f}/{similarity:.2f}/{decibels:.2f}")
        all_sound &= sound
        if name in SAME_AS_THE_PAPER:
            gaps.append(error / first_figure(row[name]) - 1)
    label = [f"{row['noise']}%", row["method"], row["tau"], row["parameter"]]
    gap = f"{max(gaps, key=abs):+.1%}" if gaps else ""
    return [
        [*label, "paper", *(row[name] for name in options.images), ""],
        [*[""] * len(label), "here" if all_sound else "here*", *ours, gap],
    ]


@functools.cache
def image_pair(folder: Path, name: str, noise: str) -> tuple[np.ndarray, np.ndarray]:
    """The clean image, and a copy with the RRMSE that the paper prints for this nominal noise level."""
    clean = paper_image(folder, name)
    start = next(row for row in printed_figures() if (row["method"], row["noise"]) == ("noisy", noise))
    return clean, add_percent_noise(clean, first_figure(start[name]))


def printed_figures() -> list[Row]:
    lines = Path(__file__).with_suffix(".csv").read_text().splitlines()
    return list(csv.DictReader(line for line in lines if not line.startswith("#")))


def first_figure(cell: str) -> float:
    return float(cell.partition("/")[0])


def is_chosen(row: Row, options: argparse.Namespace) -> bool:
    numbers = {"tau": options.tau, "parameter": options.parameter}
    return (
        row["test"] in options.tests
        and row["method"] in options.methods
        and row["noise"] in (options.noise or [row["noise"]])
        and all(not wanted or float(row[name] or "nan") in wanted for name, wanted in numbers.items())
    )


def main() -> None:
    rows = printed_figures()
    methods = list(dict.fromkeys(row["method"] for row in rows))
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--tests", nargs="+", choices=("1", "2"), default=("1", "2"))
    parser.add_argument("--images", nargs="+", choices=IMAGES, default=IMAGES)
    parser.add_argument("--methods", nargs="+", choices=methods, default=methods)
    parser.add_argument("--noise", nargs="+", choices=("20", "40"), help="in percent")
    parser.add_argument("--tau", nargs="+", type=float)
    parser.add_argument("--parameter", nargs="+", type=float, help="lam or beta")
    parser.add_argument("--gradient", choices=("face", "cell"), default="face")
    parser.add_argument("--time-factor", type=float, default=1.0, help="multiplies the paper's final time")
    options = parser.parse_args()

    for method, package in NEEDS.items():
        if method in options.methods and importlib.util.find_spec(package) is None:
            print(f"Skipping {method}: it needs {package}, from `pip install -e '.[bench]'`.")
            options.methods.remove(method)

    header = ["noise", "method", "tau", "lam or beta", "source", *options.images, "gap"]
    chosen = [row for row in rows if is_chosen(row, options)]
    if not chosen:
        parser.error("the paper has no such row")
    for test in dict.fromkeys(row["test"] for row in chosen):
        own = with_progress([row for row in chosen if row["test"] == test], f"Test {test}")
        table = [line for row in own for line in compare(row, options.data, options)]
        print_table(f"Test {test}: RRMSE in % / SSIM / PSNR in dB", header, table)
    print(f"\ngap: the largest relative difference in RRMSE on {', '.join(SAME_AS_THE_PAPER)}.")
    print("*: a step was past the stability limit, or did not converge.")


if __name__ == "__main__":
    main()
