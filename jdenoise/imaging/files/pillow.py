"""What the formats that Pillow decodes have in common."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np
import PIL.ImageFile
from PIL import Image

from jdenoise.imaging.files.image import ImageFile, Metadata
from jdenoise.imaging.files.orientation import EXIF_PREFIX

_settings_lock = threading.Lock()


def without_pixel_limit() -> AbstractContextManager[None]:
    """Lift Pillow's global limit for a moment. The readers apply `max_pixels` instead."""
    return _setting(Image, "MAX_IMAGE_PIXELS", None)


def with_buffer(size: int) -> AbstractContextManager[None]:
    """Let the encoders use a buffer of `size` bytes, where Pillow would guess at one."""
    return _setting(PIL.ImageFile, "MAXBLOCK", size)


@contextmanager
def _setting(module: object, name: str, value: object) -> Iterator[None]:
    with _settings_lock:
        before = getattr(module, name)
        setattr(module, name, value)
        try:
            yield
        finally:
            setattr(module, name, before)


def pixels_of(picture: Image.Image) -> np.ndarray:
    if picture.mode == "1":
        return np.array(picture.convert("L")) > 0
    if picture.mode == "P" or "transparency" in picture.info:
        picture = picture.convert("RGBA" if picture.has_transparency_data else "RGB")
    return np.array(picture)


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
