"""EXIF data in a TIFF file: tags of the first page, and two directories that tifffile cannot write."""

import os
import struct
from pathlib import Path
from typing import TYPE_CHECKING

from tifffile import TiffFile, TiffPage

from jdenoise.imaging.files.orientation import EXIF_PREFIX
from jdenoise.imaging.files.tiff.layout import DESCRIPTION, DESCRIPTIVE_TAGS, SOFTWARE, PageTags, Tag

if TYPE_CHECKING:
    from PIL.Image import Exif

EXIF, GPS, INTEROPERABILITY = 34665, 34853, 40965
MAKER_NOTE = 37500
MOVED_NOTE = "the camera maker's note in the EXIF data was moved, so offsets inside it may be wrong"
# tifffile writes the unused code just below each real one, so the tags stay sorted once it is corrected.
STAND_INS = {EXIF: EXIF - 1, GPS: GPS - 1}


def read_exif(page: TiffPage) -> bytes | None:
    if not any(code in page.tags for code in (EXIF, GPS, *DESCRIPTIVE_TAGS)):
        return None
    from PIL.Image import Exif

    source, exif = Exif(), Exif()
    source.endian, source.bigtiff = page.parent.byteorder, page.parent.is_bigtiff
    with Path(page.parent.filehandle.path).open("rb") as file:
        source.load_from_fp(file, page.offset)
        exif.update({code: source[code] for code in (SOFTWARE, *DESCRIPTIVE_TAGS) if code in source})
        exif.update(_directories(source))
    return exif.tobytes().removeprefix(EXIF_PREFIX)


def is_readable(data: bytes) -> bool:
    try:
        _load(data).tobytes()
    except Exception:  # Pillow fails in many ways on tags of the wrong type
        return False
    return True


def has_maker_note(data: bytes | None) -> bool:
    return data is not None and MAKER_NOTE in _load(data).get_ifd(EXIF)


def descriptive_tags(data: bytes | None) -> PageTags:
    if not data:
        return PageTags()
    exif = _load(data)
    text = {code: value.encode("latin-1") for code, value in exif.items() if isinstance(value, str)}
    tags: list[Tag] = []
    for code in DESCRIPTIVE_TAGS:
        if code in text:
            tags.append((code, "s", 0, text[code], True))
        elif isinstance(value := exif.get(code), bytes):
            tags.append((code, "B", len(value), value, True))
        elif isinstance(value, int):
            tags.append((code, "H", 1, value, True))
    return PageTags(text.get(DESCRIPTION), text.get(SOFTWARE), tuple(tags))


def stand_in_tags(data: bytes | None, *, is_big: bool) -> list[Tag]:
    codes = _directories(_load(data)) if data else ()
    return [(STAND_INS[code], "Q" if is_big else "I", 1, 0, True) for code in codes]


def append_directories(path: Path, blocks: list[bytes]) -> None:
    """Append the directories to a finished file, and point the stand-in tags at them."""
    from PIL.TiffImagePlugin import ImageFileDirectory_v2

    with TiffFile(path) as tiff, path.open("rb+") as file:
        header = file.read(16 if tiff.is_bigtiff else 8)
        wanted = [directories for data in blocks if (directories := _directories(_load(data)))]
        all_tags = (page.aspage().tags for page in tiff.pages)
        waiting = (tags for tags in all_tags if any(code in tags for code in STAND_INS.values()))
        for directories, tags in zip(wanted, waiting, strict=False):
            for code, entries in directories.items():
                directory = ImageFileDirectory_v2(header, group=code)
                directory.update(entries)
                file.write(bytes(file.seek(0, os.SEEK_END) % 2))  # a directory starts on a word boundary
                offset = file.tell()
                file.write(directory.tobytes(offset))
                stand_in = tags[STAND_INS[code]]
                file.seek(stand_in.offset)
                layout = tiff.byteorder + ("HHQQ" if tiff.is_bigtiff else "HHII")
                file.write(struct.pack(layout, code, stand_in.dtype, 1, offset))


def _load(data: bytes) -> "Exif":
    from PIL.Image import Exif

    exif = Exif()
    exif.load(data)
    return exif


def _directories(exif: "Exif") -> dict[int, dict[int, object]]:
    directories = {code: dict(exif.get_ifd(code)) for code in (EXIF, GPS)}
    if INTEROPERABILITY in directories[EXIF]:
        directories[EXIF][INTEROPERABILITY] = dict(exif.get_ifd(INTEROPERABILITY))
    return {code: entries for code, entries in directories.items() if entries}
