"""Tell a JPEG picture that was cut short. libjpeg fills in what is missing, and Pillow hides its warning."""

import io
import re
import zlib

import numpy as np
from PIL.JpegImagePlugin import JpegImageFile

from jdenoise.errors import InputError
from jdenoise.imaging.files import foreign, mpo, pillow

START_OF_SCAN = 0xDA
ARITHMETIC_FRAMES, LOSSLESS_FRAMES = (0xC9, 0xCA), (0xC3, 0xC7, 0xCB, 0xCF)
MOST_PIXELS_PER_BYTE = 512  # a block of 8 by 8 takes a bit at least
END_OF_SCAN = re.compile(rb"(?<!\xff)\xff+[^\x00\xd0-\xd7\xff]")
# Coded data, and each restart marker. A decoder that has all that it needs passes over both.
FILLER = (
    b"".join(bytes(range(254, 0, -1)) + bytes([0xFF, marker]) for marker in range(0xD0, 0xD8)) + b"\x55" * 64
)
CUT_SHORT = "the file is truncated or damaged: it has too little data for its {} by {} pixels"


def whole_pixels(frame: JpegImageFile, data: bytes) -> np.ndarray:
    """The pixels of `frame`, which was opened from `data`, unless a scan is missing or ends early."""
    starts, refusal = mpo.segment_starts(data, 0), InputError(CUT_SHORT.format(*frame.size))
    if any(data[start + 1] in LOSSLESS_FRAMES for start in starts):
        raise InputError(f"it is a lossless JPEG, which is not supported; {foreign.ADVICE}")
    scans = [start for start in starts if data[start + 1] == START_OF_SCAN]
    if frame.width * frame.height > MOST_PIXELS_PER_BYTE * len(data) or not _are_complete(frame, data, scans):
        raise refusal
    if any(data[start + 1] in ARITHMETIC_FRAMES for start in starts):  # its scans may end early by design
        return pillow.pixels_of(frame)
    # A scan that ends early reads on into whatever is put after it, and so gives other pixels.
    end = END_OF_SCAN.search(data, scans[-1] + 2 + int.from_bytes(data[scans[-1] + 2 : scans[-1] + 4]))
    cut = end.start() if end else len(data)
    try:
        probe = zlib.crc32(JpegImageFile(io.BytesIO(data[:cut] + FILLER + data[cut:])).tobytes())
    except OSError as error:
        raise refusal from error
    pixels = pillow.pixels_of(frame)
    if zlib.crc32(pixels.data) != probe:
        raise refusal
    return pixels


def _are_complete(frame: JpegImageFile, data: bytes, scans: list[int]) -> bool:
    """Whether the scans give every coefficient of every component, down to its last bit."""
    last_bits: dict[tuple[int, int], int] = {}
    for start in scans:
        count = data[start + 4]
        *tables, first, last, bits = data[start + 5 : start + 8 + 2 * count]
        for component in tables[::2]:
            if not frame.info.get("progressive"):
                first, last, bits = 0, 63, 0
            last_bits |= dict.fromkeys(((component, index) for index in range(first, last + 1)), bits & 15)
    return len(last_bits) >= 64 * frame.layers and not any(last_bits.values())
