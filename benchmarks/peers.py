"""Other denoisers, each as `denoise(noisy, sigma)` on grey 0..255 floats."""

import functools
import itertools
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from skimage import restoration

from jdenoise.inference.threads import usable_cores

Denoiser = Callable[[np.ndarray, float], np.ndarray]


def total_variation(noisy: np.ndarray, sigma: float) -> np.ndarray:
    return restoration.denoise_tv_chambolle(noisy, weight=0.72 * sigma)


def wavelets(noisy: np.ndarray, sigma: float) -> np.ndarray:
    return restoration.denoise_wavelet(noisy, sigma=sigma)


def non_local_means(noisy: np.ndarray, sigma: float) -> np.ndarray:
    return restoration.denoise_nl_means(noisy, patch_size=5, patch_distance=6, h=0.6 * sigma, sigma=sigma)


def opencv_non_local_means(noisy: np.ndarray, sigma: float) -> np.ndarray:
    import cv2

    return cv2.fastNlMeansDenoising(noisy.clip(0, 255).round().astype(np.uint8), h=0.9 * sigma)


def block_matching(noisy: np.ndarray, sigma: float) -> np.ndarray:
    from bm3d import bm3d

    return bm3d(noisy, sigma)


def native_bm3d(python: str, noisy: np.ndarray, sigma: float) -> tuple[np.ndarray, float]:
    """The result and its seconds, from a Python that can run native_bm3d.py."""
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "noisy.npy"), Path(folder, "result.npy")
        np.save(source, noisy)
        script = Path(__file__).with_name("native_bm3d.py")
        seconds = float(subprocess.check_output([python, script, source, str(sigma), target]))
        return np.load(target), seconds


def network_shape(depth: int, channels: tuple[int, int], halved: bool) -> Denoiser:
    """`depth` 3x3 layers, 64 wide, in onnxruntime. The weights are random, which does not change the time."""

    @functools.cache
    def session() -> Any:
        import onnxruntime
        from onnx import TensorProto, helper, numpy_helper

        rng, widths = np.random.default_rng(0), [channels[0], *[64] * (depth - 1), channels[1]]
        nodes, weights = [], []
        for k, (before, after) in enumerate(itertools.pairwise(widths)):
            kernel = rng.standard_normal((after, before, 3, 3), np.float32) * (2 / 9 / before) ** 0.5
            weights += map(numpy_helper.from_array, (kernel, np.zeros(after, np.float32)), (f"w{k}", f"b{k}"))
            nodes.append(helper.make_node("Conv", [f"x{k}", f"w{k}", f"b{k}"], [f"y{k}"], pads=[1] * 4))
            nodes.append(helper.make_node("Relu", [f"y{k}"], [f"x{k + 1}"]))
        ends = ([helper.make_tensor_value_info(n, TensorProto.FLOAT, None)] for n in ("x0", f"y{depth - 1}"))
        graph = helper.make_graph(nodes[:-1], "network", *ends, weights)
        model = helper.make_model(graph, ir_version=8, opset_imports=[helper.make_opsetid("", 17)])
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = usable_cores()
        return onnxruntime.InferenceSession(model.SerializeToString(), options)

    def run(noisy: np.ndarray, sigma: float) -> np.ndarray:
        planes = [noisy]
        if halved:
            planes = [noisy[i::2, j::2] for i, j in np.ndindex(2, 2)]
            planes.append(np.full_like(planes[0], sigma))
        return session().run(None, {"x0": np.stack(planes, dtype=np.float32)[None] / 255})[0]

    return run


# For timing only: they have no trained weights.
NETWORKS: dict[str, Denoiser] = {
    "FFDNet's shape": network_shape(15, (5, 4), halved=True),
    "DnCNN's shape": network_shape(17, (1, 1), halved=False),
}
PEERS: dict[str, Denoiser] = {
    "bm3d": block_matching,
    "scikit-image TV": total_variation,
    "scikit-image NLM": non_local_means,
    "OpenCV NLM": opencv_non_local_means,
    "scikit-image wavelets": wavelets,
}
