"""Stacks: quality and time beside other ways to denoise them, and how both scale with the frames.

python -m benchmarks.stacks --cube SAMSON.npz --length --busy
"""

import argparse
import functools
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy import ndimage
from skimage import data

import jdenoise as jd
from benchmarks.common import in_fresh_process, peak_megabytes, print_table, timed

Pair = tuple[np.ndarray, np.ndarray]  # noisy, and clean
Method = Callable[[np.ndarray], np.ndarray]
PHOTONS = jd.NoiseModel(0.5, gain=1)


def movie(rng: np.random.Generator, frames: int = 64, side: int = 256) -> Pair:
    """Cells that fire at random over a still scene, in a few photons a pixel."""
    rest = 2 + 6 * data.cell()[:side, :side].astype(np.float32) / 255
    clean, rows = np.repeat(rest[None], frames, 0), np.arange(-8, 8)
    for y, x in rng.integers(0, side - 16, (side**2 // 600, 2)):
        spikes = (rng.random(frames) < 0.01) * rng.uniform(3, 8, frames)
        trace = np.convolve(spikes, np.exp(-np.arange(40) / 6))[:frames]
        body = np.exp(-((np.hypot.outer(rows, rows) / rng.uniform(3, 5)) ** 4))
        clean[:, y : y + 16, x : x + 16] += (2 + trace)[:, None, None] * body
    return np.stack([PHOTONS.sample(frame, rng) for frame in clean]), clean


def cube(rng: np.random.Generator, path: Path) -> Pair:
    clean = np.load(path)["cube"].astype(np.float32)
    return clean + 0.1 * np.ptp(clean) * rng.standard_normal(clean.shape, np.float32), clean


def diffusion_scan(rng: np.random.Generator) -> Pair:
    """Magnitudes in 30 directions, of a random field of diffusion tensors."""
    fields = ndimage.gaussian_filter(rng.normal(size=(5, 16, 64, 64)), (0, 1.5, 1.5, 1.5))
    *axes, tissue, density = fields / fields.std()
    directions, fibres = rng.normal(size=(3, 30)), 1 / (1 + np.exp(-2 * tissue))
    along = np.tensordot(*(v / np.linalg.norm(v, axis=0) for v in (directions, np.array(axes))), (0, 0))
    clean = (800 + 100 * density) * np.exp(-(0.8 + fibres * (1.5 * along**2 - 0.5)))
    real, imaginary = rng.normal(0, 30, (2, *clean.shape))
    return np.hypot(clean + real, imaginary).astype(np.float32), clean


def principal_components(stack: np.ndarray, rank: int) -> np.ndarray:
    rows = stack.reshape(len(stack), -1)
    axes = np.linalg.eigh(rows @ rows.T)[1][:, -rank:]
    return (axes @ (axes.T @ rows)).reshape(stack.shape)


def mp_pca(stack: np.ndarray) -> np.ndarray:
    """With the smallest patch that has more pixels than the stack has frames, as its authors advise."""
    from dipy.denoise.localpca import mppca

    axes = stack.ndim - 1
    radius = max(int(np.ceil((len(stack) ** (1 / axes) - 1) / 2 + 1e-9)), 2)
    voxels = np.moveaxis(stack, 0, -1).reshape(*stack.shape[1:], *[1] * (3 - axes), -1)
    result = mppca(voxels, patch_radius=np.array([radius] * axes + [0] * (3 - axes)), suppress_warning=True)
    return np.moveaxis(result.reshape(*stack.shape[1:], -1), -1, 0)


def compare(name: str, noisy: np.ndarray, clean: np.ndarray) -> None:
    def score(method: Method) -> float:
        return float(10 * np.log10(np.ptp(clean) ** 2 / np.mean((method(noisy) - clean) ** 2)))

    averages = [functools.partial(ndimage.uniform_filter1d, size=size, axis=0) for size in range(1, 32, 2)]
    ranks = [functools.partial(principal_components, rank=rank) for rank in range(1, 25)]
    methods: dict[str, Method] = {
        "noisy": lambda stack: stack,
        "jdenoise, as a stack": functools.partial(jd.denoise, stack_axis=0, channel_axis=None),
        "jdenoise, each frame alone": functools.partial(jd.denoise, batch_axis=0, channel_axis=None),
        "moving average, of the best length": max(averages, key=score),
        "principal components, of the best rank": max(ranks, key=score),
        "dipy's MP-PCA": mp_pca,
    }
    rows = []
    for label, method in methods.items():
        timing = timed(functools.partial(method, noisy), repeats=int(method is not mp_pca))
        figures = (score(lambda _, t=timing: t.result), timing.warm, timing.first)
        rows.append((label, *(f"{figure:.2f}" for figure in figures)))
    print_table(f"{name}, {noisy.shape}", ("method", "dB", "warm s", "first call s"), rows)


def busy(method: str, side: int) -> None:
    """What a still background does not describe, at sigma 15 on 16 frames."""
    scene, frames = data.camera().astype(np.float32), range(16)
    part = (slice(None), *[slice(256 - side // 2, 256 + side // 2)] * 2)
    bricks = data.brick().astype(np.float32)
    covered = np.stack([scene for _ in frames])[part]
    covered[6:10, 24:104, 24:104] = 120
    movies = {
        "bricks, turning by a degree a frame": [ndimage.rotate(bricks, k, reshape=False) for k in frames],
        "panning by 6 pixels a frame": [np.roll(scene, -6 * k, 1) for k in frames],
    }
    cases = {name: (np.stack(movie)[part], np.s_[:]) for name, movie in movies.items()}
    cases["a flat cover in four frames, within it"] = covered, np.s_[6:10, 28:100, 28:100]
    rows = []
    for name, (clean, scored) in cases.items():
        noisy = jd.add_noise(clean, 15)
        stacked, alone = (
            timed(functools.partial(jd.denoise, noisy, method, sigma=15, **{axis: 0}))
            for axis in ("stack_axis", "batch_axis")
        )
        errors = (np.sqrt(np.mean((run.result - clean)[scored] ** 2)) for run in (stacked, alone))
        rows.append((name, *(f"{error:.2f}" for error in errors), f"{stacked.warm / alone.warm:.2f}"))
    print_table(
        f"Busy movies of {side}x{side}",
        ("movie", "error as a stack", "and alone", "time, over that alone"),
        rows,
    )


def recording(frames: int, method: str) -> tuple[float, float]:
    """Seconds a frame, and the megabytes beyond the input and the output."""
    rng = np.random.default_rng(0)
    scene, stack = movie(rng, 100, 512)[1], np.empty((frames, 512, 512), np.uint16)
    for k, frame in enumerate(stack):  # noise that repeated with the scene would count as scene
        frame[:] = 500 + 100 * PHOTONS.sample(scene[k % len(scene)], rng)
    del scene
    timing = timed(lambda: jd.denoise(stack, method, stack_axis=0).nbytes, repeats=1)
    return timing.warm / frames, peak_megabytes() - 2 * stack.nbytes / 1e6


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cube", type=Path, help="compare methods, also on this file's array `cube`")
    parser.add_argument("--length", action="store_true", help="100 and 1,000 frames of 512x512")
    parser.add_argument("--busy", action="store_true", help="movies in which much moves")
    parser.add_argument("--method", default="best", help="for --length and --busy")
    arguments = parser.parse_args()
    if arguments.cube:
        generator = np.random.default_rng(0)
        compare("Movie", *movie(generator))
        compare("Cube", *cube(generator, arguments.cube))
        compare("Diffusion MRI", *diffusion_scan(generator))
    if arguments.busy:
        busy(arguments.method, 256)
        busy(arguments.method, 512)
    if arguments.length:
        found = {count: in_fresh_process(recording, count, arguments.method)[0] for count in (100, 1000)}
        table = [(count, f"{seconds:.3f}", f"{memory:.0f}") for count, (seconds, memory) in found.items()]
        print_table("Long recordings", ("frames", "seconds a frame", "MB beyond the input and output"), table)
