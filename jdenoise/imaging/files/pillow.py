"""What the formats that Pillow decodes have in common."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from PIL import Image

from jdenoise.imaging.files.image import ImageFile, Metadata
from jdenoise.imaging.files.orientation import EXIF_PREFIX

_limit_lock = threading.Lock()


@contextmanager
def without_pixel_limit() -> Iterator[None]:
    """Lift Pillow's global limit for a moment. The readers apply `max_pixels` instead."""
    with _limit_lock:
        limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
        try:
            yield
        finally:
            Image.MAX_IMAGE_PIXELS = limit


def each_frame(opened: Image.Image) -> Iterator[Image.Image]:
    """Unlike Pillow's iterator, this fails on a file that ends before its last frame."""
    for index in range(getattr(opened, "n_frames", 1)):
        opened.seek(index)
        yield opened


def pixels_of(picture: Image.Image) -> np.ndarray:
    if picture.mode == "1":
        return np.array(picture.convert("L")) > 0
    if picture.mode == "P" or "transparency" in picture.info:
        picture = picture.convert("RGBA" if picture.has_transparency_data else "RGB")
    return np.array(picture)


def frames_of(animation: Image.Image) -> tuple[np.ndarray, tuple[float, ...]]:
    """The frames as they are shown, and the milliseconds that each lasts."""
    frames = [(pixels_of(frame), frame.info.get("duration", 0)) for frame in each_frame(animation)]
    pixels, durations = zip(*frames, strict=True)
    return np.stack(pixels), durations


def metadata_of(picture: Image.Image) -> Metadata:
    exif = picture.info.get("exif", b"").removeprefix(EXIF_PREFIX)
    return Metadata(picture.info.get("icc_profile") or None, exif or None, picture.info.get("xmp") or None)


def picture_from(pixels: np.ndarray, bands: str) -> Image.Image:
    if bands == "CMYK":
        return Image.frombuffer(
            "CMYK", pixels.shape[1::-1], np.ascontiguousarray(pixels), "raw", "CMYK", 0, 1
        )
    return Image.fromarray(pixels)


def save_options(image: ImageFile) -> dict[str, Any]:
    metadata = image.metadata
    exif = metadata.exif and EXIF_PREFIX + metadata.exif
    options = {"icc_profile": metadata.icc_profile, "exif": exif, "xmp": metadata.xmp, "dpi": metadata.dpi}
    return {name: value for name, value in options.items() if value}
