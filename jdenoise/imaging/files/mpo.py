"""Where the pictures of a JPEG file lie: the multi-picture index, and the bytes between and after them."""

import io
import re
import struct
from contextlib import suppress
from typing import NamedTuple

from PIL.TiffImagePlugin import ImageFileDirectory_v2

from jdenoise.errors import InputError

MARKER = re.compile(rb"\xff[\xc0-\xcf\xd9-\xfe]")  # those that cannot occur inside coded pixels
END, APP0, APP1, APP2 = 0xD9, 0xE0, 0xE1, 0xE2
INDEX_PREFIX = b"MPF\0"
VERSION, COUNT, ENTRIES = 0xB000, 0xB001, 0xB002
TYPE_BITS, GAIN_MAP = 0xFFFFFF, 0x050000


class Picture(NamedTuple):
    """A whole JPEG stream, the bytes from its end to the next one, and its type in the index."""

    data: bytes
    trailer: bytes
    mp_type: int


def split(data: bytes) -> tuple[list[Picture], int]:
    """The pictures, which with their trailers hold every byte, and how many more the index promises."""
    index = next((start for start in _segments(data, 0) if data.startswith(INDEX_PREFIX, start + 4)), None)
    promised = {0: 0}
    if index is not None:
        with suppress(SyntaxError, struct.error, TypeError):  # without the index, the rest is a trailer
            promised |= _indexed_types(data, index + 8)
    # Editors often keep the index of pictures that they have removed.
    starts, pictures = sorted(start for start in promised if data.startswith(b"\xff\xd8", start)), []
    for start, following in zip(starts, [*starts[1:], len(data)], strict=True):
        end = _segments(data, start)[-1] + 2
        pictures.append(Picture(data[start:end], data[end:following], promised[start]))
    return pictures, len(promised) - len(starts)


def join(pictures: list[Picture]) -> list[bytes]:
    """The pieces of a file. If there are several pictures, the first gets the index of them."""
    first, *pieces = (piece for picture in pictures for piece in (picture.data, picture.trailer))
    count = len(pictures)
    if count == 1:
        return [first, *pieces]
    place = next(start for start in _segments(first, 0) if first[start + 1] not in (APP0, APP1))
    index = INDEX_PREFIX + struct.pack("<2sHIH", b"II", 42, 8, 3)
    index += struct.pack("<HHI4s", VERSION, 7, 4, b"0100") + struct.pack("<HHII", COUNT, 4, 1, count)
    index += struct.pack("<HHII4x", ENTRIES, 7, 16 * count, 50)
    growth, start = 4 + len(index) + 16 * count, 0
    for picture in pictures:
        size = len(picture.data) + (0 if start else growth)
        index += struct.pack("<III4x", picture.mp_type, size, start and start - (place + 8))
        start += size + len(picture.trailer)
    return [first[:place], segment(APP2, index), first[place:], *pieces]


def segment(marker: int, body: bytes) -> bytes:
    return struct.pack(">BBH", 0xFF, marker, len(body) + 2) + body


def _segments(data: bytes, start: int) -> list[int]:
    """Where each segment of the picture at `start` begins. The last is its end marker."""
    starts = []
    while marker := MARKER.search(data, start):
        starts.append(marker.start())
        if marker[0][1] == END:
            return starts
        start = marker.end() + int.from_bytes(data[marker.end() : marker.end() + 2])
    raise InputError("the file is truncated")


def _indexed_types(data: bytes, header: int) -> dict[int, int]:
    """The type of each picture, by its start. Offsets in the index count from its own header."""
    index = io.BytesIO(data[header : header + 2**16])
    directory = ImageFileDirectory_v2(index.read(8))
    index.seek(directory.next)
    directory.load(index)
    layout = "<I4xI4x" if directory.prefix == b"II" else ">I4xI4x"
    entries = struct.iter_unpack(layout, directory.get(ENTRIES, b""))
    return {offset and header + offset: mp_type for mp_type, offset in entries}
