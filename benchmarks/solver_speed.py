"""The fine-scale solvers beside the paper's way of computing the same steps, on Peppers with 40% noise.

    python -m benchmarks.solver_speed DATA_FOLDER

Each row runs in its own process, so that its compile time and peak memory are its own. Most of the run is
the two sparse direct solves.
"""

import argparse
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from benchmarks.common import Timing, in_fresh_process, print_table, read_grey, timed
from jdenoise.imaging.metrics import rrmse
from jdenoise.imaging.noise import add_percent_noise
from jdenoise.pde import AOS, ROF, Diffusion, Explicit, Implicit, PeronaMalik


def assemble_and_solve(model: Diffusion, noisy: np.ndarray) -> np.ndarray:
    """Im-ROF as in the paper: build the sparse matrix, and factorise it, at every step."""
    rows, columns = noisy.shape
    down, across = (sparse.eye_array(n - 1, n, k=1) - sparse.eye_array(n - 1, n) for n in noisy.shape)
    differences = sparse.vstack(
        [sparse.kron(down, sparse.eye_array(columns)), sparse.kron(sparse.eye_array(rows), across)], "csr"
    )
    u = noisy.ravel().astype(float)
    for _ in range(model.steps):
        conductance = 1 / np.hypot(differences @ u, model.diffusivity.beta)
        operator = differences.T @ sparse.diags_array(conductance) @ differences
        u = spsolve((sparse.eye_array(u.size) + model.tau * operator).tocsc(), u)
    return u.reshape(noisy.shape)


def numpy_in_place(model: Diffusion, noisy: np.ndarray) -> np.ndarray:
    """Ex-PM in float32, allocating nothing inside the loop."""
    u = noisy.copy()
    sides = [(u[:-1], u[1:]), (u[:, :-1], u[:, 1:])]
    fluxes, resistances = ([np.empty_like(before) for before, _ in sides] for _ in range(2))
    for _ in range(model.steps):
        for (before, after), flux, resistance in zip(sides, fluxes, resistances, strict=True):
            np.subtract(after, before, out=flux)
            np.square(flux, out=resistance)
            resistance *= 1 / (model.tau * model.diffusivity.lam**2)
            resistance += 1 / model.tau
            flux /= resistance
        for (before, after), flux in zip(sides, fluxes, strict=True):
            before += flux
            after -= flux
    return u


def time_baseline(baseline: Callable[..., np.ndarray], model: Diffusion, noisy: np.ndarray) -> Timing:
    timing = timed(lambda: baseline(model, noisy), repeats=0 if baseline is assemble_and_solve else 5)
    return timing._replace(first=timing.warm)


def time_forward(model: Diffusion, noisy: np.ndarray) -> Timing:
    return jax.device_get(timed(lambda: model(noisy), repeats=10))


def time_gradient(model: Diffusion, noisy: np.ndarray, clean: np.ndarray) -> Timing:
    gradient = jax.jit(jax.grad(lambda model, noisy, clean: jnp.mean((model(noisy) - clean) ** 2)))
    return timed(functools.partial(gradient, model, noisy, clean), repeats=5)._replace(result=None)


CASES: dict[str, tuple[Diffusion, Callable[..., np.ndarray] | None]] = {
    "Im-ROF, beta 1, 15 steps": (Diffusion(ROF(1.0), Implicit(), tau=3.0, steps=15), assemble_and_solve),
    "Im-ROF, beta 1e-5, 15 steps": (Diffusion(ROF(1e-5), Implicit(), tau=3.0, steps=15), assemble_and_solve),
    "AOS-ROF, beta 1, 15 steps": (Diffusion(ROF(1.0), AOS(), tau=3.0, steps=15), None),
    "Ex-PM, lam 20, 180 steps": (
        Diffusion(PeronaMalik(20.0), Explicit(), tau=0.1, steps=180),
        numpy_in_place,
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path, help="holds peppers.png or paper/peppers.png")
    parser.add_argument("--size", type=int, default=512, help="crop to this many pixels a side")
    options = parser.parse_args()
    folder = options.data / "paper" if (options.data / "paper").is_dir() else options.data
    clean = read_grey(folder / "peppers.png")[: options.size, : options.size]
    noisy = add_percent_noise(clean, 40)

    def cells(timing: Timing, megabytes: float) -> list[Any]:
        error = "" if timing.result is None else f"{100 * rrmse(timing.result, clean):.3f}"
        return [f"{timing.warm:.3f}", f"{timing.compile:.1f}", f"{megabytes:.0f}", error]

    table = []
    for name, (model, baseline) in CASES.items():
        forward, megabytes = in_fresh_process(time_forward, model, noisy)
        table.append([name, "jdenoise", *cells(forward, megabytes), ""])
        timing, megabytes = in_fresh_process(time_gradient, model, noisy, clean)
        table.append(["", "its gradient", *cells(timing, megabytes), f"{timing.warm / forward.warm:.1f}"])
        if baseline is not None:
            timing, megabytes = in_fresh_process(time_baseline, baseline, model, noisy)
            way = "scipy spsolve" if baseline is assemble_and_solve else "NumPy in place"
            table.append(["", way, *cells(timing, megabytes), f"{timing.warm / forward.warm:.1f}"])
    header = ["case", "way", "warm s", "compile s", "peak MB", "RRMSE %", "time over jdenoise's"]
    print_table(f"{clean.shape[0]}x{clean.shape[1]} pixels on {jax.devices()[0].device_kind}", header, table)


if __name__ == "__main__":
    main()
