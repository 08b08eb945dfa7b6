"""AMs4 and GMs4 beside the paper's way: an `eigsh` loop, a global sparse `R`, and `spsolve`.

    python -m benchmarks.multiscale_speed DATA_FOLDER

Both sides build the same basis and take the same five ROF steps on Peppers with 40% noise, so the table also
gives the difference between their images. Times are warm, and include building the basis.
"""

import argparse
import functools
import itertools
from collections.abc import Callable
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from scipy import fft, sparse
from scipy.sparse.linalg import eigsh, spsolve

from benchmarks.common import print_table, read_grey, timed
from jdenoise.imaging.noise import add_percent_noise
from jdenoise.multiscale import CosineBasis, Multiscale, SpectralBasis
from jdenoise.pde import ROF, Diffusion

CELL, STEPS, TAU, BETA = 16, 5, 3.0, 1e-5
SMOOTHING_TIME, LAM = 3.0, 2.0


@functools.cache
def gradient_matrix(height: int, width: int) -> sparse.csr_array:
    down, across = (sparse.eye_array(n - 1, n, k=1) - sparse.eye_array(n - 1, n) for n in (height, width))
    parts = sparse.kron(down, sparse.eye_array(width)), sparse.kron(sparse.eye_array(height), across)
    return sparse.vstack(parts, format="csr")


def diffusion_matrix(image: np.ndarray, conductance: Callable[[np.ndarray], np.ndarray]) -> sparse.csr_array:
    gradient = gradient_matrix(*image.shape)
    return (gradient.T @ sparse.diags_array(conductance(gradient @ image.ravel())) @ gradient).tocsr()


def cosines(patch: np.ndarray) -> np.ndarray:
    down, across = (np.cos(np.pi * np.outer([0, 1], np.arange(n) + 0.5) / n) for n in patch.shape)
    return np.kron(down, across)


def eigenvectors(patch: np.ndarray) -> np.ndarray:
    down, across = (4 * np.sin(np.pi * np.arange(n) / (2 * n)) ** 2 for n in patch.shape)
    smoothed = fft.idctn(fft.dctn(patch) / (1 + SMOOTHING_TIME / 3 * (down[:, None] + across)) ** 3)
    operator = diffusion_matrix(smoothed, lambda slope: 1 / (1 + (slope / LAM) ** 2)).tocsc()
    # Shift and invert is eigsh's fast way to the smallest eigenvalues.
    return eigsh(operator, k=4, M=sparse.diags_array(operator.diagonal()).tocsc(), sigma=-1e-4)[1].T


def projection_matrix(image: np.ndarray, basis: Callable[[np.ndarray], np.ndarray]) -> sparse.csr_array:
    pixel_numbers = np.arange(image.size, dtype=np.int32).reshape(image.shape)
    values, columns = [], []
    for node in itertools.product(*(range(0, side + CELL, CELL) for side in image.shape)):
        spans = [
            np.arange(max(k - CELL, 0), min(k + CELL, n)) for k, n in zip(node, image.shape, strict=True)
        ]
        hat = np.outer(*(1 - np.abs(span - k) / CELL for span, k in zip(spans, node, strict=True)))
        window = np.ix_(*spans)
        for function in basis(image[window]):
            values.append(hat.ravel() * function)
            columns.append(pixel_numbers[window].ravel())
    starts = np.cumsum([0, *map(len, values)], dtype=np.int32)
    return sparse.csr_array((np.concatenate(values), np.concatenate(columns), starts))


def denoise_with_scipy(noisy: np.ndarray, basis: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    restrict = projection_matrix(noisy, basis)
    prolong = restrict.T.tocsr()
    mass = restrict @ prolong
    coefficients = spsolve(mass, restrict @ noisy.ravel())
    for _ in range(STEPS):
        image = (prolong @ coefficients).reshape(noisy.shape)
        stiffness = restrict @ (diffusion_matrix(image, lambda slope: 1 / np.hypot(slope, BETA)) @ prolong)
        coefficients = spsolve(mass + TAU * stiffness, mass @ coefficients)
    return (prolong @ coefficients).reshape(noisy.shape)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path, help="the folder that holds paper/peppers.png")
    noisy = add_percent_noise(read_grey(parser.parse_args().data / "paper" / "peppers.png"), 40)

    cases = [("AMs4", CosineBasis(4), cosines), ("GMs4", SpectralBasis(4, SMOOTHING_TIME, LAM), eigenvectors)]
    rows = []
    for name, basis, scipy_basis in cases:
        model = Diffusion(ROF(BETA), Multiscale(basis, CELL), tau=TAU, steps=STEPS)
        ours = timed(functools.partial(model, jnp.asarray(noisy)), repeats=5)
        theirs = timed(functools.partial(denoise_with_scipy, noisy.astype(float), scipy_basis), repeats=1)
        difference = np.sqrt(np.mean((np.asarray(ours.result) - theirs.result) ** 2))
        times = f"{theirs.warm:.2f}", f"{ours.warm:.3f}", f"{theirs.warm / ours.warm:.1f}x"
        rows.append([name, *times, f"{ours.compile:.1f}", f"{difference:.3f}"])
    header = ["method", "scipy (s)", "jdenoise (s)", "speed-up", "compile (s)", "RMS difference (0..255)"]
    print_table(f"{noisy.shape[0]}x{noisy.shape[1]} grey, {STEPS} steps, basis included", header, rows)


if __name__ == "__main__":
    main()
