"""Turn pixels upright, and make their EXIF and XMP data say so.

EXIF is patched in place, because rewriting it breaks the offsets inside camera makers' notes.
"""

import re
import struct
from contextlib import suppress
from dataclasses import replace

import numpy as np

from jdenoise.imaging.files.image import ImageFile

EXIF_PREFIX = b"Exif\0\0"
ORIENTATION, EXIF_DIRECTORY = 274, 34665
# Width and height, resolution, pixel dimensions and focal-plane resolution.
XY_TAG_PAIRS = ((256, 257), (282, 283), (40962, 40963), (41486, 41487))
# The places and the sizes of a JPEG thumbnail, and of the strips of an uncompressed one.
THUMBNAIL_TAG_PAIRS = ((513, 514), (273, 279))
XMP_ORIENTATION = re.compile(rb"""(tiff:Orientation(?:=["']|>))([1-8])""")
# The axes to flip. From 5 on, X and Y are swapped afterwards.
FLIPS = {2: "X", 3: "XY", 4: "Y", 5: "", 6: "Y", 7: "XY", 8: "X"}
ENTRY_SIZE = 12


def orientation_of(image: ImageFile) -> int | None:
    """The orientation in the EXIF data or, failing that, in the XMP data."""
    with suppress(struct.error, KeyError):
        exif = Directories(image.metadata.exif or b"")
        return exif.number(exif.entries(exif.first)[ORIENTATION])
    match = XMP_ORIENTATION.search(image.metadata.xmp or b"")
    return int(match[2]) if match else None


def upright(image: ImageFile, orientation: int | None = None) -> ImageFile:
    return _turned(image, orientation or orientation_of(image) or 1, label=1)


def as_stored(image: ImageFile, orientation: int) -> ImageFile:
    """Undo `upright`."""
    return _turned(image, {6: 8, 8: 6}.get(orientation, orientation), label=orientation)


def _turned(image: ImageFile, orientation: int, label: int) -> ImageFile:
    if orientation not in FLIPS:
        return image
    pixels = np.flip(image.pixels, tuple(map(image.axes.index, FLIPS[orientation])))
    metadata, spacing = image.metadata, image.spacing
    if swapped := orientation >= 5:
        pixels = pixels.swapaxes(image.axes.index("Y"), image.axes.index("X"))
        dpi, aspect = metadata.dpi, metadata.aspect
        metadata = replace(metadata, dpi=dpi and dpi[::-1], aspect=aspect and aspect[::-1])
        spacing = {{"X": "Y", "Y": "X"}.get(axis, axis): size for axis, size in spacing.items()}
    return replace(
        image, pixels=np.ascontiguousarray(pixels), spacing=spacing, metadata=metadata
    ).with_metadata(
        exif=metadata.exif and _turned_exif(metadata.exif, swapped, label),
        xmp=metadata.xmp and XMP_ORIENTATION.sub(rb"\g<1>%d" % label, metadata.xmp),
    )


def without_thumbnail(data: bytes) -> bytes:
    """EXIF data with its thumbnail unlinked, and with zeros in place of its pixels."""
    exif = Directories(data)
    with suppress(struct.error):
        link = exif.first + 2 + ENTRY_SIZE * exif.unpack("H", exif.first)
        directory = exif.unpack("I", link)
        exif.pack("I", link, 0)
        entries = exif.entries(directory) if directory else {}
        for tags in THUMBNAIL_TAG_PAIRS:
            if entries.keys() >= set(tags):
                for start, size in zip(*(exif.numbers(entries[tag]) for tag in tags), strict=False):
                    exif.data[start : start + size] = bytes(len(data[start : start + size]))
    return bytes(exif.data)


def _turned_exif(data: bytes, swapped: bool, label: int) -> bytes:
    exif = Directories(without_thumbnail(data))  # which would now show on its side
    with suppress(struct.error):  # a damaged block is patched as far as it goes
        entries = exif.entries(exif.first)
        if ORIENTATION in entries:
            exif.pack("HIHH", entries[ORIENTATION] + 2, 3, 1, label, 0)  # one SHORT
        if EXIF_DIRECTORY in entries:
            entries |= exif.entries(exif.number(entries[EXIF_DIRECTORY]))
        for x, y in XY_TAG_PAIRS if swapped else ():
            if x in entries and y in entries:
                x_value, y_value = (exif.unpack("10s", entries[tag] + 2) for tag in (x, y))
                exif.pack("10s", entries[x] + 2, y_value)
                exif.pack("10s", entries[y] + 2, x_value)
    return bytes(exif.data)


class Directories:
    """A block of TIFF directories, such as EXIF data, to be patched in place."""

    def __init__(self, data: bytes) -> None:
        self.data = bytearray(data)
        self.byte_order = "<" if data.startswith(b"II") else ">"

    @property
    def first(self) -> int:
        return self.unpack("I", 4)

    def unpack(self, layout: str, offset: int) -> int:
        return struct.unpack_from(self.byte_order + layout, self.data, offset)[0]

    def pack(self, layout: str, offset: int, *values: object) -> None:
        struct.pack_into(self.byte_order + layout, self.data, offset, *values)

    def entries(self, directory: int) -> dict[int, int]:
        """The offset of each entry of a directory, by tag."""
        offsets = (directory + 2 + ENTRY_SIZE * index for index in range(self.unpack("H", directory)))
        return {self.unpack("H", offset): offset for offset in offsets}

    def number(self, entry: int) -> int:
        is_short = self.unpack("H", entry + 2) == 3
        return self.unpack("H" if is_short else "I", entry + 8)

    def numbers(self, entry: int) -> tuple[int, ...]:
        kind = "H" if self.unpack("H", entry + 2) == 3 else "I"
        layout = f"{self.byte_order}{self.unpack('I', entry + 4)}{kind}"
        start = entry + 8 if struct.calcsize(layout) <= 4 else self.unpack("I", entry + 8)
        return struct.unpack_from(layout, self.data, start)
