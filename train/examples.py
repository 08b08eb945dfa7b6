"""What the shipped `best` and `fast` learn from: openly licensed photographs, and generated scenes."""

import io
from pathlib import Path

import numpy as np
from numpy.random import Generator
from PIL import Image

from jdenoise.core.colour import LUMA
from jdenoise.noise.camera import bayer_sites
from jdenoise.noise.scenes import KINDS, draw_scene, log_uniform
from jdenoise.noise.simulator import whitened_pair

Pair = tuple[np.ndarray, np.ndarray]  # noisy and clean, `(size, size, channels)`, with noise of deviation 1
HOLD_OUT_EVERY = 14
# By channels. A colour camera's noise is furthest from Gaussian after whitening.
REAL_NOISE_SHARE = {1: 0.1, 3: 0.25}


class Examples:
    """Random training pairs, and fixed validation pairs from photographs that training never sees."""

    def __init__(self, folder: Path, channels: int) -> None:
        paths = sorted(path for path in folder.iterdir() if path.suffix in Image.registered_extensions())
        photos = [Image.open(path).convert("RGB") for path in paths]
        self.channels, self.held_out = channels, photos[::HOLD_OUT_EVERY]
        self.photos = [photo for index, photo in enumerate(photos) if index % HOLD_OUT_EVERY]

    def draw(self, rng: Generator, size: int) -> Pair:
        is_scene = rng.random() < 0.2
        clean = draw_scene(rng, size, self.channels) if is_scene else self.photo(rng, size)
        clean = np.rot90(clean[:: rng.choice([1, -1])], rng.integers(4))
        if rng.random() < REAL_NOISE_SHARE[self.channels]:
            noisy, target = whitened_pair(np.ascontiguousarray(clean), rng)
            return noisy.astype(np.float32), target.astype(np.float32)
        return _with_noise(clean / _sigma(rng, is_scene), rng)

    def validation(self) -> dict[str, list[tuple[np.ndarray, np.ndarray, float]]]:
        """By name, lists of `(noisy, clean, sigma)`, for pictures from 0 to 1."""
        rng, size = np.random.default_rng(0), 256
        corners = [((photo.width - size) // 2, (photo.height - size) // 2) for photo in self.held_out]
        photos = [
            self._as_array(photo.crop((x, y, x + size, y + size)))
            for photo, (x, y) in zip(self.held_out, corners, strict=True)
        ]
        scenes = [draw_scene(rng, size, self.channels, kind) for kind in 2 * list(KINDS)]
        sets = {f"photos {sigma}": (photos, sigma / 255) for sigma in (1, 15, 25, 50)}
        sets |= {f"scenes {sigma}": (scenes, sigma / 255) for sigma in (0.1, 25)}
        return {
            name: [(*_with_noise(picture / sigma, rng), sigma) for picture in pictures]
            for name, (pictures, sigma) in sets.items()
        }

    def photo(self, rng: Generator, size: int) -> np.ndarray:
        # Flat crops teach little, so half of the time the busier of two is taken.
        crops = [self._crop(rng, size) for _ in range(rng.integers(1, 3))]
        return max(crops, key=lambda crop: np.abs(np.diff(crop, axis=0)).mean())

    def _crop(self, rng: Generator, size: int) -> np.ndarray:
        photo = self.photos[rng.integers(len(self.photos))]
        # Shrunk crops are sharper than the photograph, and enlarged ones are soft, as through a microscope.
        zoom = rng.choice([1, log_uniform(rng, 0.5, 1.25), log_uniform(rng, 1.25, 4)], p=[0.55, 0.38, 0.07])
        side = min(round(size / zoom), *photo.size)
        x, y = (rng.integers(length - side + 1) for length in photo.size)
        crop = photo.crop((x, y, x + side, y + side)).resize((size, size), Image.Resampling.LANCZOS)
        if rng.random() < (0.4 if self.channels == 3 else 0.1):  # JPEG's smooth chroma
            crop.save(file := io.BytesIO(), "JPEG", quality=int(rng.integers(85, 100)), subsampling="4:2:0")
            crop = Image.open(file)
        if self.channels == 1 and rng.random() < 0.03:  # a raw frame, straight from a colour sensor
            sites = rng.uniform(0.35, 1, 3) * bayer_sites(size, size)
            return (np.asarray(crop) / 255 * sites).sum(-1, np.float32, keepdims=True)
        return self._as_array(crop)

    def _as_array(self, photo: Image.Image) -> np.ndarray:
        rgb = np.asarray(photo, np.float32) / 255
        return rgb if self.channels == 3 else rgb @ np.array(LUMA, np.float32)[:, None]


def _sigma(rng: Generator, is_scene: bool) -> float:
    """The noise for a picture from 0 to 1: mostly 10 to 60 of 255, or else up to the whole range."""
    if rng.random() < (0.45 if is_scene else 0.85):
        return log_uniform(rng, 10, 60) / 255
    return log_uniform(rng, 1e-4 if is_scene else 1e-3, 1)


def _with_noise(clean: np.ndarray, rng: Generator) -> Pair:
    return clean + rng.standard_normal(clean.shape, np.float32), clean
