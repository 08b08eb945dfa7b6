"""The paper's Test 3: RRMSE of Ms0, Ms, AMs and GMs, beside its printed figures.

    python -m benchmarks.paper_multiscale DATA_FOLDER
    python -m benchmarks.paper_multiscale DATA_FOLDER --method gms --noise 40

The first form stops each run at its best step, as the paper's tables do. That needs the clean image, so it
reproduces the paper and says nothing about use. The second form runs named or saved methods through
`jd.denoise`, which sees only the noisy image, beside the paper's best-step GMs4.
"""

import argparse
import csv
import itertools
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

import jdenoise as jd
from benchmarks.common import paper_image, print_table, with_progress
from jdenoise.imaging.noise import add_percent_noise
from jdenoise.multiscale import CosineBasis, FixedBasis, ImageBasis, Multiscale, SpectralBasis
from jdenoise.pde import ROF, Diffusion

SIZES = (1, 2, 4, 8, 12, 16)
STEPS, TAU, BETA = 10, 3.0, 1e-5
IMAGES = ("house", "peppers", "barbara", "baboon", "boat")
ROWS = ("Ms0", "Ms", *(f"{basis}{size}" for basis in ("AMs", "GMs") for size in SIZES))


def printed_figures() -> dict[tuple[int, int, str], dict[str, str]]:
    """By noise, cell and method. The rows of the noisy images have cell 0."""
    lines = Path(__file__).with_suffix(".csv").read_text().splitlines()
    rows = csv.DictReader(line for line in lines if not line.startswith("#"))
    return {(int(row["noise"]), int(row["cell"]), row["method"]): row for row in rows}


def errors_by_method(
    clean: np.ndarray, noisy: np.ndarray, cell: int, rows: list[str]
) -> Iterator[tuple[str, float]]:
    def errors(basis: ImageBasis | CosineBasis | FixedBasis) -> list[float]:
        model = Diffusion(ROF(BETA), Multiscale(basis, cell), tau=TAU, steps=STEPS)
        return (100 * jax.vmap(jd.rrmse, (0, None))(model.trajectory(noisy), clean)).tolist()

    # The paper counts the noisy image as a step: where a method does worse, it prints the noise level.
    untouched = 100 * float(jd.rrmse(noisy, clean))
    spectral = [int(row[3:]) for row in rows if row.startswith("GMs")]
    # Each smaller spectral basis is the start of the largest.
    eigenvectors = Multiscale(SpectralBasis(max(spectral)), cell).local_functions(noisy) if spectral else None
    for row in rows:
        if row.startswith("Ms"):
            steps = errors(ImageBasis())
        else:
            size = int(row[3:])
            steps = errors(CosineBasis(size) if row[0] == "A" else FixedBasis(eigenvectors[:, :, :size]))
        yield row, steps[0] if row == "Ms0" else min(untouched, *steps)


def beside(ours: float, printed: str) -> str:
    return f"{ours:5.2f} / {float(printed):5.2f} ({ours / float(printed) - 1:+.1%})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder that holds peppers.png and the others")
    parser.add_argument("--images", nargs="+", choices=IMAGES, default=["peppers", "baboon", "boat"])
    parser.add_argument("--noise", nargs="+", type=int, choices=(20, 40), default=[20, 40])
    parser.add_argument("--cells", nargs="+", type=int, choices=(16, 32), default=[16, 32])
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=ROWS)
    parser.add_argument("--method", nargs="+", help="names, or paths of saved models")
    options = parser.parse_args()

    printed = printed_figures()
    header = ["method", *options.images]
    cleans = {name: paper_image(options.data, name) for name in options.images}
    for noise in options.noise:
        noisy = {
            name: add_percent_noise(clean, float(printed[noise, 0, "noisy"][name]))
            for name, clean in cleans.items()
        }
        if options.method:
            rows = {method: [method] for method in options.method}
            runs = list(itertools.product(options.method, cleans.items()))
            for method, (name, clean) in with_progress(runs, f"{noise}% noise"):
                error = 100 * float(jd.rrmse(jd.denoise(noisy[name], method), clean))
                rows[method].append(beside(error, printed[noise, 16, "GMs4"][name]))
            print_table(f"{noise}% noise: RRMSE in %, blind / the paper's GMs4", header, rows.values())
            continue
        for cell in options.cells:
            rows = {}
            for name, clean in with_progress(list(cleans.items()), f"{noise}% noise, cells of {cell}"):
                for method, error in errors_by_method(clean, noisy[name], cell, options.rows):
                    rows.setdefault(method, [method]).append(
                        beside(error, printed[noise, cell, method][name])
                    )
            title = f"{noise}% noise, {cell}-pixel cells: best-step RRMSE in %, ours / the paper's"
            print_table(title, header, rows.values())


if __name__ == "__main__":
    main()
