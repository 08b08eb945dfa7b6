"""Other denoisers, each as `denoise(noisy, sigma)` on grey 0..255 floats."""

from collections.abc import Callable

import numpy as np
from skimage import restoration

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


PEERS: dict[str, Denoiser] = {
    "bm3d": block_matching,
    "scikit-image TV": total_variation,
    "scikit-image NLM": non_local_means,
    "OpenCV NLM": opencv_non_local_means,
    "scikit-image wavelets": wavelets,
}
