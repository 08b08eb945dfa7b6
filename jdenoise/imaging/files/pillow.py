"""What the formats that Pillow decodes have in common.

Each opens its Pillow class directly: `Image.open` would apply Pillow's global pixel limit instead of ours.
"""

from typing import Any

import numpy as np
from PIL import Image, ImageSequence

from jdenoise.imaging.files.image import ImageFile, Metadata
from jdenoise.imaging.files.orientation import EXIF_PREFIX

PALETTE_CAVEAT = "the palette was expanded, since denoising makes colours that it lacks"


def pixels_of(picture: Image.Image) -> np.ndarray:
    if picture.mode == "1":
        return np.array(picture.convert("L")) > 0
    if picture.mode == "P" or "transparency" in picture.info:
        picture = picture.convert("RGBA" if picture.has_transparency_data else "RGB")
    return np.array(picture)


def frames_of(animation: Image.Image) -> tuple[np.ndarray, tuple[float, ...]]:
    """The frames as they are shown, and the milliseconds that each lasts."""
    frames = [
        (pixels_of(frame), frame.info.get("duration", 0)) for frame in ImageSequence.Iterator(animation)
    ]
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
