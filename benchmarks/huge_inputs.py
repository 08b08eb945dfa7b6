"""The default method on a 50-megapixel photo and a 512^3 volume, and on a tenth of each.

python -m benchmarks.huge_inputs
"""

import contextlib
import math
import time

import numpy as np
from skimage import data

import jdenoise as jd
from benchmarks.common import in_fresh_process, print_table

CASES = [((1826, 2739, 3), (5774, 8660, 3)), ((238, 238, 238), (512, 512, 512))]


def time_denoising(shape: tuple[int, ...]) -> float:
    """Seconds for a blind call, less its compilation, on a repeated photograph with noise."""
    is_photo = shape[-1] == 3
    source = data.astronaut() if is_photo else data.camera()[None]
    image = np.empty(shape, np.uint8 if is_photo else np.float32)
    for index, slab in enumerate(image):
        clean = source[index % len(source)]
        clean = np.pad(
            clean, [(0, max(n - m, 0)) for n, m in zip(slab.shape, clean.shape, strict=True)], "wrap"
        )
        slab[...] = jd.add_noise(clean[: len(slab), : slab.shape[1]], 15, seed=index).clip(0, 255)

    def stop_after_one_tile(done: float, total: float) -> None:
        raise InterruptedError

    axis = -1 if is_photo else None
    with contextlib.suppress(InterruptedError):
        jd.denoise(image, channel_axis=axis, progress=stop_after_one_tile)
    start = time.perf_counter()
    jd.denoise(image, channel_axis=axis)
    return time.perf_counter() - start


if __name__ == "__main__":
    rows = []
    for small, large in CASES:
        results = {shape: in_fresh_process(time_denoising, shape) for shape in (small, large)}
        for shape, (seconds, megabytes) in results.items():
            ratios = (math.prod(shape) / math.prod(small), seconds / results[small][0])
            rows.append(
                (
                    "x".join(map(str, shape)),
                    f"{seconds:.1f}",
                    f"{megabytes:.0f}",
                    *(f"{r:.1f}" for r in ratios),
                )
            )
    print_table("The default method, blind", ("shape", "s", "peak MB", "pixels ratio", "time ratio"), rows)
