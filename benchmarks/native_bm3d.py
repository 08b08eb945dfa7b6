"""Denoise a 0..255 array with the AVX2 BM3D of VapourSynth, and print the seconds that it takes.

python benchmarks/native_bm3d.py NOISY.npy SIGMA RESULT.npy

It is a program of its own because the plugin is under the GPL and needs Python 3.12:
`pip install numpy "vapoursynth<78" vapoursynth-bm3dcpu`. One picture uses one core.
"""

import sys
import time

import numpy as np
import vapoursynth as vs


def denoise(noisy: np.ndarray, sigma: float) -> np.ndarray:
    def filled(n: int, f: vs.VideoFrame) -> vs.VideoFrame:
        frame = f.copy()
        np.asarray(frame[0])[...] = noisy / 255
        return frame

    blank = vs.core.std.BlankClip(width=noisy.shape[1], height=noisy.shape[0], format=vs.GRAYS, length=1)
    clip = vs.core.std.ModifyFrame(blank, blank, filled)
    # The plugin is at its best when given 4/3 of the true sigma.
    settings = {"sigma": 4 / 3 * sigma, "block_step": 4}
    first = vs.core.bm3dcpu.BM3D(clip, **settings)
    return 255 * np.array(vs.core.bm3dcpu.BM3D(clip, ref=first, **settings).get_frame(0)[0])


if __name__ == "__main__":
    noisy, seconds = np.load(sys.argv[1]), []
    for _ in range(5):
        start = time.perf_counter()
        result = denoise(noisy, float(sys.argv[2]))
        seconds.append(time.perf_counter() - start)
    np.save(sys.argv[3], result)
    print(min(seconds))
