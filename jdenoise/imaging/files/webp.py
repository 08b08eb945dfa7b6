"""WebP, still and animated. The output is lossy only if the source is a lossy WebP."""

import io
import struct
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL.WebPImagePlugin import WebPImageFile

from jdenoise.core.atomic import open_checked
from jdenoise.imaging.files import pillow
from jdenoise.imaging.files.image import Animation, ImageFile, Native, check_size, picture_axes
from jdenoise.imaging.files.orientation import upright

QUALITY = 95
KNOWN_CHUNKS = (b"VP8 ", b"VP8L", b"VP8X", b"ALPH", b"ANIM", b"ANMF", b"ICCP", b"EXIF", b"XMP ")


@dataclass(frozen=True)
class WebpCoding(Native):
    format_name = "WebP"

    lossless: bool = True
    background: tuple[int, ...] = (0, 0, 0, 0)

    @property
    def is_lossy(self) -> bool:
        return not self.lossless


def read(path: Path, max_pixels: int) -> ImageFile:
    data = path.read_bytes()
    if data[12:16] == b"VP8X":  # only this header can declare a huge canvas, which opening allocates
        canvas = tuple(1 + int.from_bytes(data[start : start + 3], "little") for start in (24, 27))
        check_size([(canvas, "XY")], max_pixels)
    end = 8 + int.from_bytes(data[4:8], "little")
    kinds = _chunk_kinds(data[:end])
    with pillow.without_pixel_limit(), WebPImageFile(io.BytesIO(data)) as opened:
        check_size([((opened.n_frames, *opened.size), "TXY")], max_pixels)
        metadata = pillow.metadata_of(opened)
        coding = WebpCoding(b"VP8 " not in kinds, opened.info["background"])
        if opened.is_animated:
            pixels, durations = _frames(opened)
            metadata = replace(metadata, animation=Animation(durations, opened.info["loop"]))
        else:
            pixels = pillow.pixels_of(opened)
    axes = picture_axes(pixels, animated=opened.is_animated)
    caveats = tuple(
        f"the WebP chunk {kind.decode('latin-1')} was dropped" for kind in kinds if kind not in KNOWN_CHUNKS
    )
    return upright(
        ImageFile(pixels, axes, metadata=metadata, native=coding, caveats=caveats).without_trailer(data[end:])
    )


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
    with open_checked(path) as file:
        first.save(file, "WEBP", **options)


def _frames(animation: WebPImageFile) -> tuple[np.ndarray, tuple[float, ...]]:
    """The frames as they are shown, and the milliseconds that each lasts."""
    frames, durations = [], []
    for index in range(animation.n_frames):  # Pillow's iterator would stop quietly where a file is cut short
        animation.seek(index)
        frames.append(pillow.pixels_of(animation))
        durations.append(animation.info.get("duration", 0))
    return np.stack(frames), tuple(durations)


def _chunk_kinds(data: bytes) -> list[bytes]:
    kinds, start = [], 12
    while start + 8 <= len(data):
        kind, length = struct.unpack_from("<4sI", data, start)
        kinds.append(kind)
        start += 8 + (16 if kind == b"ANMF" else length + length % 2)  # a frame's chunks are inside it
    return kinds
