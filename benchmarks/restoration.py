"""`jd.restore` beside scikit-image, its time against denoising, and its memory on 12 megapixels.

python -m benchmarks.restoration [--table SET12] [--instruments] [--ratio] [--memory] [--shapes]
"""

import argparse
import functools
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from scipy import ndimage
from scipy.signal import fftconvolve
from skimage import data, draw, restoration

import jdenoise as jd
from benchmarks.common import clipped_psnr, in_fresh_process, print_table, read_grey, timed

SIGMA, KEPT, PICTURES = 2.0, 0.3, 7
Method = Callable[[np.ndarray], np.ndarray]


def kernels() -> dict[str, np.ndarray]:
    along, shake = np.linspace(0, 1, 300), np.zeros((13, 13))
    np.add.at(
        shake, (np.rint(1 + 10 * along**2).astype(int), np.rint(6 + 5 * np.sin(4 * along)).astype(int)), 1
    )
    return {"Gaussian of 1.6": jd.Blur.gaussian(1.6).kernel, "camera shake": shake / shake.sum()}


def blurred(clean: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    return jd.add_noise(ndimage.convolve(clean, kernel, mode="reflect"), SIGMA)


def classic(deconvolve: Callable[..., np.ndarray], kernel: np.ndarray, setting: float) -> Method:
    """Both take no account of mirrored borders, and would ring from them without the margin."""

    def run(observed: np.ndarray) -> np.ndarray:
        padded = np.pad(observed.clip(0) / 255, 32, "symmetric")
        return 255 * deconvolve(padded, kernel, setting, clip=False)[(slice(32, -32),) * observed.ndim]

    return run


def scored(method: Method, pairs: list[tuple[np.ndarray, np.ndarray]]) -> tuple[float, float]:
    """The mean dB, and the warm seconds for one picture."""
    method(pairs[0][0])
    runs = [timed(functools.partial(method, observed), repeats=0) for observed, _ in pairs]
    scores = [clipped_psnr(run.result, clean) for run, (_, clean) in zip(runs, pairs, strict=True)]
    return float(np.mean(scores)), min(run.warm for run in runs)


def table(folder: Path) -> None:
    pictures, rows = [read_grey(path) for path in sorted(folder.iterdir())[:PICTURES]], []

    def compare(
        problem: str, observe: Method, ours: Callable[..., np.ndarray], **peers: list[Method]
    ) -> None:
        """A peer gets the best of its settings for these very pictures."""
        pairs = [(observe(clean), clean) for clean in pictures]
        for name, settings in (
            {m: [functools.partial(ours, method=m)] for m in ("best", "fast", "implicit")} | peers
        ).items():
            decibels, seconds = max(scored(method, pairs) for method in settings)
            rows.append([problem, name, f"{decibels:.2f}", f"{seconds:.3f}"])

    for problem, kernel in kernels().items():
        compare(
            problem,
            functools.partial(blurred, kernel=kernel),
            functools.partial(jd.restore, operator=jd.Blur(kernel), sigma=SIGMA),
            wiener=[classic(restoration.wiener, kernel, balance) for balance in (0.001, 0.003, 0.01, 0.03)],
            richardson_lucy=[classic(restoration.richardson_lucy, kernel, count) for count in (15, 30, 60)],
        )
    kept = np.random.default_rng(0).random(pictures[0].shape) < KEPT
    compare(
        f"{KEPT:.0%} of the pixels",
        lambda clean: clean * kept,
        functools.partial(jd.restore, operator=jd.Mask(kept), sigma=0),
        inpaint_biharmonic=[functools.partial(restoration.inpaint_biharmonic, mask=~kept)],
    )
    print_table(
        f"The first {len(pictures)} pictures of {folder.name}", ["problem", "method", "dB", "seconds"], rows
    )


def recordings() -> Iterator[tuple[str, np.ndarray, np.ndarray, jd.NoiseModel]]:
    """A name, a scene, a kernel and a noise. Light from the scene's margin reaches the frame."""
    rng, lamps, stars = np.random.default_rng(1), 0.4 * data.coins()[:268, :268], np.full((280, 280), 50.0)
    for centre in rng.integers(10, 258, (10, 2)):
        lamps[draw.disk(tuple(centre), 3)] = 3000
    yield "clipped lamps", lamps, kernels()["camera shake"], jd.NoiseModel(SIGMA, low=0, high=255)
    stars[*rng.integers(0, 280, (2, 200))] += 10 ** rng.uniform(2.5, 5.5, 200)
    moffat = (1 + (np.mgrid[-12:13, -12:13] ** 2).sum(0) / 8) ** -2.5
    yield "stars", ndimage.gaussian_filter(stars, 0.6), moffat / moffat.sum(), jd.NoiseModel(gain=1)
    fibres, (z, y, x) = np.full((40, 80, 80), 10.0), np.mgrid[-8:9, -8:9, -8:9]
    for ends in rng.integers(0, fibres.shape, (20, 2, 3)):
        fibres[draw.line_nd(*ends)] = 10000
    cones = np.exp(-(y**2 + x**2) / (2.5 + 0.4 * z**2)) / (2.5 + 0.4 * z**2)
    yield "widefield stack", ndimage.gaussian_filter(fibres, 0.9), cones / cones.sum(), jd.NoiseModel(gain=1)


def instruments() -> None:
    """The peer gets the best of its settings. The peak is the largest value that the frame could show."""
    rows = []
    for problem, scene, kernel, noise in recordings():
        observed = noise.sample(fftconvolve(scene, kernel, "valid"), 0, channel_axis=None).astype(np.float32)
        truth = scene[*(slice(size // 2, -(size // 2)) for size in kernel.shape)].clip(*noise.limits)

        def run(
            method: Method,
            observed: np.ndarray = observed,
            truth: np.ndarray = truth,
            noise: jd.NoiseModel = noise,
        ) -> tuple[float, float]:
            timing = timed(lambda: method(observed), repeats=1)
            return float(
                jd.psnr(timing.result.clip(*noise.limits), truth, data_range=truth.max())
            ), timing.warm

        ours = functools.partial(jd.restore, operator=jd.Blur(kernel), noise=noise, channel_axis=None)
        peer = max(run(classic(restoration.richardson_lucy, kernel, count)) for count in (15, 30, 60, 120))
        rows.append([problem, f"{run(np.asarray)[0]:.1f}", *(f"{x:.1f}" for x in (*run(ours), *peer))])
    header = ["problem", "observed dB", "restore dB", "seconds", "richardson_lucy dB", "seconds"]
    print_table("Scenes that go on beyond the frame", header, rows)


def restore_shapes(count: int) -> None:
    for step in range(count):
        observed = jd.add_noise(data.camera()[: 100 + step, : 140 - step], SIGMA)
        jd.restore(observed, jd.Blur.gaussian(1.0), jd.PlugAndPlay("fast", steps=2), sigma=SIGMA)


def shapes() -> None:
    rows = [[count, f"{in_fresh_process(restore_shapes, count)[1]:.0f}"] for count in (5, 25)]
    print_table("Pictures of different shapes, in one process", ["shapes", "peak MB"], rows)


def ratio() -> None:
    clean, rows = data.camera().astype(np.float32), []
    denoise = functools.partial(jd.denoise, jd.add_noise(clean, 25), sigma=25)
    for problem, kernel in kernels().items():
        restore = functools.partial(jd.restore, blurred(clean, kernel), jd.Blur(kernel), sigma=SIGMA)
        runs = restore, denoise, functools.partial(restore, "implicit")
        # In turns, so that all meet the same load on the machine.
        turns = [[timed(run, repeats=0).first for run in runs] for _ in range(4)]
        seconds, denoising, direct = np.median(turns[1:], 0)
        rows.append(
            [problem, *(f"{x:.2f}" for x in (seconds, denoising, seconds / denoising, direct / seconds))]
        )
    header = [
        "blur",
        "restore",
        "denoise",
        "times (the target is 20)",
        "implicit over best (the target is 1)",
    ]
    print_table("512x512, warm seconds", header, rows)


def restore_a_photograph(problem: str) -> None:
    """Three steps, since later ones hold the same arrays as the third."""
    observed, kept = (
        np.tile(data.astronaut(), (6, 8, 1))[:3000, :4000],
        np.random.default_rng(0).random((3000, 4000)) < KEPT,
    )
    operator = jd.Blur.gaussian(1.6) if problem == "deblurring" else jd.Mask(kept)
    jd.restore(observed, operator, jd.PlugAndPlay(steps=3), sigma=SIGMA)


def memory() -> None:
    rows = [
        [name, f"{in_fresh_process(restore_a_photograph, name)[1]:.0f}"]
        for name in ("deblurring", "inpainting")
    ]
    print_table("4000x3000 RGB (the target is 4,000 MB)", ["problem", "peak MB"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--table", type=Path, metavar="SET12", help="dB and seconds on a folder of pictures")
    parser.add_argument("--ratio", action="store_true", help="the time of deblurring over that of denoising")
    parser.add_argument("--memory", action="store_true", help="the peak memory for a photograph")
    parser.add_argument(
        "--instruments", action="store_true", help="clipped lamps, stars and a widefield stack"
    )
    parser.add_argument("--shapes", action="store_true", help="the peak memory after few and many shapes")
    options = parser.parse_args()
    if options.table:
        table(options.table)
    if options.instruments:
        instruments()
    if options.shapes:
        shapes()
    if options.ratio:
        ratio()
    if options.memory:
        memory()
