"""What `best` and `fast` learn from: photographs and drawn scenes, under noise of any strength and kind.

Pictures are `(size, size, channels)`, from 0 to 1.
"""

import dataclasses
import io
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from numpy.random import Generator
from PIL import Image
from scipy import ndimage

from jdenoise.core.colour import LUMA
from jdenoise.errors import InputError
from jdenoise.imaging.files import read_picture
from jdenoise.imaging.folders import one_side
from jdenoise.noise.model import NoiseModel
from jdenoise.training.batches import row_generators
from jdenoise.training.camera import bayer_sites
from jdenoise.training.corruption import Levels
from jdenoise.training.examples import Example, Form, stacked
from jdenoise.training.faint import faint_objects
from jdenoise.training.scenes import draw_scene, log_uniform, smooth_field
from jdenoise.training.simulator import whitened_pair

_WHITE = 255
_SCENE_SHARE, _REPEATING_SHARE, _FAINT_SHARE = 0.18, 0.05, 0.06
# By channels. A colour camera's noise is furthest from Gaussian after whitening.
_REAL_NOISE_SHARE = {1: 0.1, 3: 0.25}
_VALIDATION_SIDE, _VALIDATION_SIGMAS = 256, (15, 25, 50)


@dataclasses.dataclass(kw_only=True)
class Photographs:
    """A `Feed` from a folder of 8-bit photographs, of which a share is held out, evenly spread by name."""

    folder: Path
    channels: int
    crop: int = 96
    size: int = 1
    steps: int = 1
    seed: int = 0
    validation: float = 0.0

    def __post_init__(self) -> None:
        self.levels, self.limits, self.form = Levels(10, 60), (0.0, float(_WHITE)), Form()
        self.shape: tuple[int, ...] = (self.crop, self.crop, self.channels)
        photos = [_read(path) for path in one_side(self.folder, "clean")]
        held_out = range(0, len(photos), max(round(1 / self.validation), 2)) if self.validation else range(0)
        self._held_out = [photos[index] for index in held_out]
        self._photos = [photo for index, photo in enumerate(photos) if index not in held_out] or photos

    def batch(self, step: int, rows: Iterable[int]) -> Example:
        return stacked(map(self._example, row_generators(self.seed, step, rows)))

    def validation_examples(self) -> Example | None:
        if not self._held_out:
            return None
        rng, side = np.random.default_rng(0), min(_VALIDATION_SIDE, *(min(p.size) for p in self._held_out))
        corners = [((photo.width - side) // 2, (photo.height - side) // 2) for photo in self._held_out]
        crops = [
            photo.crop((x, y, x + side, y + side))
            for photo, (x, y) in zip(self._held_out, corners, strict=True)
        ]
        return stacked(
            self._with_noise(self._as_array(crop), sigma / _WHITE, rng)
            for crop in crops
            for sigma in _VALIDATION_SIGMAS
        )

    def photo(self, rng: Generator, size: int) -> np.ndarray:
        # Flat crops teach little, so half of the time the busier of two is taken.
        crops = [self._crop(rng, size) for _ in range(rng.integers(1, 3))]
        return max(crops, key=lambda crop: np.abs(np.diff(crop, axis=0)).mean())

    def _example(self, rng: Generator) -> Example:
        is_scene, is_repeating = rng.random() < _SCENE_SHARE, rng.random() < _REPEATING_SHARE
        if is_scene:
            clean = draw_scene(rng, self.crop, self.channels)
        else:
            clean = self._repeating(rng) if is_repeating else self.photo(rng, self.crop)
        clean = np.rot90(clean[:: rng.choice([1, -1])], int(rng.integers(4)))
        if rng.random() >= _REAL_NOISE_SHARE[self.channels]:
            sigma = _sigma(rng, is_scene)
            if rng.random() < _FAINT_SHARE:
                clean = _with_faint_objects(rng, clean, sigma)
            return self._with_noise(clean, sigma, rng)
        noisy, target = (
            self.levels.typical * white for white in whitened_pair(np.ascontiguousarray(clean), rng)
        )
        return self.form.example(noisy, target, NoiseModel(self.levels.typical), noisy.mean(), rng)

    def _repeating(self, rng: Generator) -> np.ndarray:
        """Windows, tiles or a weave: a piece of a photograph over and over, in perspective, partly hidden."""
        size, (height, width) = self.crop, (round(log_uniform(rng, 6, 64)) for _ in range(2))
        tile = self.photo(rng, max(height, width))[:height, :width]
        tile = 0.5 + (tile - tile.mean()) * rng.uniform(1, 2)
        places = np.mgrid[: 2 * size, : 2 * size].reshape(2, -1) / 2  # twice as fine, against aliasing
        tilt = rng.choice([0.1, 1])
        view = np.eye(2) * rng.uniform(1, 2) + tilt * rng.normal(0, 0.3, (2, 2))
        places = view @ places / (1 + tilt * rng.uniform(-0.15, 0.4, 2) @ places / size)
        wall = [ndimage.map_coordinates(plane, places, order=1, mode="grid-wrap") for plane in tile.T]
        wall = np.reshape(wall, (-1, size, 2, size, 2)).mean((2, 4)).T
        other = self.photo(rng, size)
        is_hidden = (size / 8 * (smooth_field(rng, size, 3) - rng.uniform(0, 2))).clip(0, 1)[..., None]
        wall *= np.exp(rng.uniform(0, 0.4) * smooth_field(rng, size, 4))[..., None]
        return (
            (wall + np.maximum(is_hidden, rng.uniform(0, 0.3)) * (other - wall)).clip(0, 1).astype(np.float32)
        )

    def _with_noise(self, clean: np.ndarray, sigma: float, rng: Generator) -> Example:
        clean, noise = _WHITE * clean, NoiseModel(_WHITE * sigma)
        return self.form.example(noise.sample(clean, rng, channel_axis=-1), clean, noise, clean.mean(), rng)

    def _crop(self, rng: Generator, size: int) -> np.ndarray:
        photo = self._photos[rng.integers(len(self._photos))]
        # Shrunk crops are sharper than the photograph, and enlarged ones are soft, as through a microscope.
        zoom = rng.choice([1, log_uniform(rng, 0.5, 1.25), log_uniform(rng, 1.25, 4)], p=[0.55, 0.38, 0.07])
        side = min(round(size / zoom), *photo.size)
        x, y = (int(rng.integers(length - side + 1)) for length in photo.size)
        crop = photo.crop((x, y, x + side, y + side)).resize((size, size), Image.Resampling.LANCZOS)
        if rng.random() < (0.4 if self.channels == 3 else 0.1):  # JPEG's smooth chroma
            crop.save(file := io.BytesIO(), "JPEG", quality=int(rng.integers(85, 100)), subsampling="4:2:0")
            crop = Image.open(file)
        if self.channels == 1 and rng.random() < 0.03:  # a raw frame, straight from a colour sensor
            sites = rng.uniform(0.35, 1, 3) * bayer_sites(size, size)
            return (np.asarray(crop) / _WHITE * sites).sum(-1, np.float32, keepdims=True)
        return self._as_array(crop)

    def _as_array(self, photo: Image.Image) -> np.ndarray:
        rgb = np.asarray(photo, np.float32) / _WHITE
        return rgb if self.channels == 3 else rgb @ np.array(LUMA, np.float32)[:, None]


def _read(path: Path) -> Image.Image:
    if (pixels := read_picture(path)).dtype != np.uint8:
        raise InputError(f'data.kind = "photographs" takes 8-bit files, and {path} is {pixels.dtype}')
    return Image.fromarray(pixels).convert("RGB")


def _with_faint_objects(rng: Generator, ground: np.ndarray, sigma: float) -> np.ndarray:
    """The ground keeps its texture, or is dimmed until it is all but flat."""
    tint = rng.uniform(0.2, 1, ground.shape[-1])
    objects = sigma * faint_objects(rng, len(ground))[..., None] * tint / np.linalg.norm(tint)
    return (rng.choice([1, log_uniform(rng, 0.01, 0.5)]) * ground + objects).astype(np.float32)


def _sigma(rng: Generator, is_scene: bool) -> float:
    """Mostly 10 to 60 of 255, or else up to the whole range."""
    if rng.random() < (0.45 if is_scene else 0.85):
        return log_uniform(rng, 10, 60) / _WHITE
    return log_uniform(rng, 1e-4 if is_scene else 1e-3, 1)
