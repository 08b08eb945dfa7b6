"""Find the bytes of a TIFF file that belong to no directory, tag or page: makers keep blocks there."""

import struct
from collections.abc import Iterator
from contextlib import suppress

from tifffile import TiffFile, TiffFileError, TiffPage, TiffPageSeries, TiffTag

from jdenoise.imaging.files.tiff.exif import EXIF, GPS, INTEROPERABILITY

OFFSET_FORMATS = {4: "I", 16: "Q"}  # by tag type
TILE_TRAILER = 4  # GDAL repeats this many bytes after each tile of a cloud-optimised file


class Coverage:
    """What lies between and after the parts that the TIFF standard describes."""

    def __init__(self, tiff: TiffFile, pages: list[TiffPage], all_series: list[TiffPageSeries]) -> None:
        self._tiff = tiff
        self._values_seen: set[int] = set()
        spans = [(0, 16 if tiff.is_bigtiff else 8)]
        # A stack may be stored in one piece under a single page.
        spans += [(series.dataoffset, series.nbytes) for series in all_series if series.dataoffset]
        for page in pages:
            spans += zip(page.dataoffsets, page.databytecounts, strict=False)
            spans += self._directory_spans(page.offset, list(page.tags), (EXIF, GPS))
        self._gaps, self._end = [], 0
        for start, size in [*sorted(spans), (tiff.filehandle.size, 0)]:
            if start > self._end:
                self._gaps.append(range(self._end, start))
            self._end = max(self._end, start + size) if size else self._end

    def trailer(self) -> bytes:
        """The bytes after the last part."""
        size = self._tiff.filehandle.size - self._end
        return self._read(self._end, size) if size > TILE_TRAILER else b""

    def is_pointer(self, tag: TiffTag) -> bool:
        """Whether a private tag holds the offset of something that no other tag accounts for."""
        if tag.code < 2**15 or tag.dtype not in OFFSET_FORMATS or not tag.count:
            return False
        first = self._number(tag.valueoffset, OFFSET_FORMATS[tag.dtype])
        gap = next((gap for gap in self._gaps if first in gap), None)
        return gap is not None and any(self._read(first, gap.stop - first))

    def _directory_spans(
        self, offset: int, tags: list[TiffTag], links: tuple[int, ...]
    ) -> Iterator[tuple[int, int]]:
        layout = self._tiff.tiff
        # Where pages share a value, tifffile still leaves a copy of it after each directory.
        spare = sum(
            tag.valuebytecount + tag.valuebytecount % 2
            for tag in tags
            if tag.valueoffset in self._values_seen
        )
        self._values_seen.update(tag.valueoffset for tag in tags)
        yield offset, layout.tagnosize + len(tags) * layout.tagsize + layout.offsetsize + spare
        for tag in tags:
            yield tag.valueoffset, tag.valuebytecount
            if tag.code in links:
                with suppress(struct.error, TiffFileError):  # reading the EXIF data reports that
                    inner_links = (INTEROPERABILITY,) if tag.code == EXIF else ()
                    yield from self._directory_spans(*self._linked_directory(tag), inner_links)

    def _linked_directory(self, link: TiffTag) -> tuple[int, list[TiffTag]]:
        layout = self._tiff.tiff
        kind = "Q" if link.valuebytecount == 8 else "I"
        start = self._number(link.offset + layout.tagsize - layout.offsetsize, kind)
        count = self._number(start, layout.tagnoformat[1:])
        entries = (start + layout.tagnosize + index * layout.tagsize for index in range(count))
        return start, [TiffTag.fromfile(self._tiff, offset=entry, validate=False) for entry in entries]

    def _number(self, offset: int, kind: str) -> int:
        return struct.unpack(self._tiff.byteorder + kind, self._read(offset, struct.calcsize("<" + kind)))[0]

    def _read(self, offset: int, size: int) -> bytes:
        self._tiff.filehandle.seek(offset)
        return self._tiff.filehandle.read(size)
