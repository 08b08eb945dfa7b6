"""BMP. Alpha and ICC profiles need the version 5 header, which Pillow does not write."""

import io
import struct
from pathlib import Path

from PIL.BmpImagePlugin import BmpImageFile

from jdenoise.imaging.files import pillow
from jdenoise.imaging.files.image import PALETTE_CAVEAT, ImageFile, Metadata, check_size, picture_axes

FILE_HEADER_SIZE, BASIC_HEADER_SIZE, V5_HEADER_SIZE = 14, 40, 124
EMBEDDED_PROFILE, SRGB = b"DEBM", b"BGRs"  # "MBED" and "sRGB", little-endian
BIT_FIELDS, BGRA_MASKS = 3, (0x00FF0000, 0x0000FF00, 0x000000FF, 0xFF000000)


def read(path: Path, max_pixels: int) -> ImageFile:
    with BmpImageFile(path) as opened:
        check_size([(opened.size, "XY")], max_pixels)
        pixels = pillow.pixels_of(opened)
        dpi = opened.info.get("dpi")
    metadata = Metadata(icc_profile=_embedded_profile(path), dpi=dpi if dpi and min(dpi) > 0 else None)
    image = ImageFile(pixels, picture_axes(pixels), metadata=metadata)
    return image.with_caveat(PALETTE_CAVEAT) if opened.mode == "P" else image


def write(path: Path, image: ImageFile) -> None:
    encoded = io.BytesIO()
    pillow.picture_from(image.pixels, image.bands).save(encoded, "BMP", dpi=image.metadata.dpi or (0, 0))
    data, profile, has_alpha = encoded.getbuffer(), image.metadata.icc_profile or b"", image.bands == "RGBA"
    if not profile and not has_alpha:
        path.write_bytes(data)
        return
    growth, end = V5_HEADER_SIZE - BASIC_HEADER_SIZE, FILE_HEADER_SIZE + BASIC_HEADER_SIZE
    header = bytearray(data[:end])
    size, pixel_offset = struct.unpack_from("<I4xI", header, 2)
    struct.pack_into("<I4xII", header, 2, size + growth + len(profile), pixel_offset + growth, V5_HEADER_SIZE)
    struct.pack_into("<I", header, 30, BIT_FIELDS if has_alpha else 0)
    header += struct.pack("<4I4s48x", *BGRA_MASKS, EMBEDDED_PROFILE if profile else SRGB)
    perceptual, profile_offset = 4, size + growth - FILE_HEADER_SIZE if profile else 0
    header += struct.pack("<III4x", perceptual, profile_offset, len(profile))
    with path.open("wb") as file:
        file.writelines([header, data[end:], profile])


def _embedded_profile(path: Path) -> bytes | None:
    with path.open("rb") as file:
        file.seek(FILE_HEADER_SIZE)
        header = file.read(V5_HEADER_SIZE).ljust(V5_HEADER_SIZE)
        header_size, colour_space, offset, size = struct.unpack("<I52x4s52xII4x", header)
        if header_size != V5_HEADER_SIZE or colour_space != EMBEDDED_PROFILE:
            return None
        file.seek(FILE_HEADER_SIZE + offset)
        return file.read(min(size, path.stat().st_size)) or None
