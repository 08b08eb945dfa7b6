"""WebP, still and animated. The output is lossy only if the source is a lossy WebP."""

import io
import struct
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from PIL.WebPImagePlugin import WebPImageFile

from jdenoise.imaging.files import pillow
from jdenoise.imaging.files.image import Animation, ImageFile, Native, check_size, picture_axes
from jdenoise.imaging.files.orientation import upright

QUALITY = 95


@dataclass(frozen=True)
class WebpCoding(Native):
    format_name = "WebP"

    lossless: bool = True
    background: tuple[int, ...] = (0, 0, 0, 0)


def read(path: Path, max_pixels: int) -> ImageFile:
    data = path.read_bytes()
    if data[12:16] == b"VP8X":  # only this header can declare a huge canvas, which opening allocates
        canvas = tuple(1 + int.from_bytes(data[start : start + 3], "little") for start in (24, 27))
        check_size([(canvas, "XY")], max_pixels)
    with pillow.without_pixel_limit(), WebPImageFile(io.BytesIO(data)) as opened:
        check_size([((opened.n_frames, *opened.size), "TXY")], max_pixels)
        metadata = pillow.metadata_of(opened)
        coding = WebpCoding(_is_lossless(data), opened.info["background"])
        if opened.is_animated:
            pixels, durations = pillow.frames_of(opened)
            metadata = replace(metadata, animation=Animation(durations, opened.info["loop"]))
        else:
            pixels = pillow.pixels_of(opened)
    axes = picture_axes(pixels, animated=opened.is_animated)
    return upright(ImageFile(pixels, axes, metadata=metadata, native=coding))


def write(path: Path, image: ImageFile) -> None:
    coding = image.native if isinstance(image.native, WebpCoding) else WebpCoding()
    animation = image.metadata.animation if "T" in image.axes else None
    frames = image.pixels if animation else image.pixels[None]
    first, *others = (pillow.picture_from(frame, image.bands) for frame in frames)
    # `exact` keeps the colours under transparent pixels.
    options: dict[str, Any] = {"lossless": True} if coding.lossless else {"quality": QUALITY}
    options |= {"exact": True, **pillow.save_options(image)}
    if animation:
        options |= {"save_all": True, "append_images": others, "background": coding.background}
        options |= {"duration": animation.durations, "loop": animation.plays}
        # Key frames only: the others mark unchanged pixels as transparent, which gives RGB an alpha channel.
        options |= {"kmin": 0, "kmax": 1}
    first.save(path, "WEBP", **options)


def _is_lossless(data: bytes) -> bool:
    """Whether no frame uses the lossy codec."""
    start = 12
    while start + 8 <= len(data):
        kind, length = struct.unpack_from("<4sI", data, start)
        if kind == b"VP8 ":
            return False
        start += 8 + (16 if kind == b"ANMF" else length + length % 2)  # a frame's chunks are inside it
    return True
