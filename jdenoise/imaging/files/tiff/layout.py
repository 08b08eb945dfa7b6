"""How a series was stored, so that it can be stored the same way again."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from tifffile import COMPRESSION, FILETYPE, PHOTOMETRIC, TIFF, TiffPage, TiffTag

from jdenoise.errors import InputError, warn
from jdenoise.imaging.files import ome_xml, photoshop
from jdenoise.imaging.files.image import CREDENTIALS_CAVEAT, Native

# As tifffile takes it: code, type, count, value, and whether it is for the first page only.
Tag = tuple[Any, Any, int | None, Any, bool]

DESCRIPTION, ORIENTATION, SOFTWARE, COLOUR_MAP, XMP, ICC_PROFILE = 270, 274, 305, 320, 700, 34675
SUBFILE_TYPE, PHOTOSHOP, GDAL_METADATA, NODATA, CREDENTIALS = 254, 34377, 42112, 42113, 52545
RESOLUTION_TAGS = (282, 283, 296)
RANGE_TAGS = (280, 281, 340, 341)
GEO_TAGS = (33550, 33920, 33922, 34264, 34735, 34736, 34737, 50844)
# Document name, make, model, date, artist, host, rating, copyright and the fields of Windows Explorer.
DESCRIPTIVE_TAGS = (269, 271, 272, 306, 315, 316, 18246, 33432, *range(40091, 40096))
OLD_CODING_TAGS = (288, 289, 292, 293, 347, *range(512, 522), 529, 530, 531, 532, 50674)
# Tags that are written afresh, from the pixels and the metadata.
REWRITTEN = {
    *TIFF.TAG_FILTERED - {400},
    *RESOLUTION_TAGS,
    *OLD_CODING_TAGS,
    *(DESCRIPTION, ORIENTATION, SOFTWARE, COLOUR_MAP, ICC_PROFILE),
}
BOOKKEEPING = (SUBFILE_TYPE, 255, 297, *RANGE_TAGS)  # a page's kind, number and range: no loss to a reader
IN_METADATA = (XMP, NODATA, *DESCRIPTIVE_TAGS)
# Makers' blocks that point into the file or describe its page order.
POINTER_TAGS = (400, 33560, 33628, 33629, 33630, 33631, 34361, 34362, 34412, 37706, 43314, 65420)
DIRECTORY_TYPES = (13, 18)
OF_THE_OLD_PIXELS = {
    37724: "the Photoshop layers (tag 37724) were dropped, since they hold the old pixels",
    CREDENTIALS: CREDENTIALS_CAVEAT,
}
GDAL_STATISTICS = re.compile(rb'\s*<Item name="STATISTICS_(?!VALID)[^>]*>[^<]*</Item>')
STACK_DTYPES = {
    "imagej": ("uint8", "uint16", "int16", "float32"),
    "ome": ome_xml.DTYPES,
}
LOSSLESS = {
    COMPRESSION[name] for name in ("NONE", "LZW", "ADOBE_DEFLATE", "DEFLATE", "PACKBITS", "ZSTD", "LZMA")
}


@dataclass(frozen=True)
class PageTags:
    description: bytes | None = None
    software: bytes | None = None
    others: tuple[Tag, ...] = ()


@dataclass(frozen=True)
class TiffLayout(Native):
    """`pages` has the tags of every page of a plain file, and of the first page of any other series."""

    format_name = "TIFF"

    kind: str  # "plain", "imagej", "ome" or "shaped"
    options: dict[str, Any]  # for `TiffWriter.write`
    pages: tuple[PageTags, ...]
    byte_order: str = "<"
    is_big: bool = False
    extras: tuple[str, ...] = ()
    is_calibrated: bool = False  # by a function of ImageJ's, from stored to real values

    @property
    def is_microscopy(self) -> bool:
        return self.kind in ("imagej", "ome")

    def losses(self) -> list[str]:
        codes = {tag[0] for page in self.pages for tag in page.others}
        lost = [*self.extras, *["the georeferencing"] * bool(codes & {*GEO_TAGS})]
        return lost + [tag_name(code) for code in sorted(codes - {*GEO_TAGS, *BOOKKEEPING, *IN_METADATA})]

    def for_dtype(self, dtype: np.dtype) -> "TiffLayout":
        if dtype.name not in STACK_DTYPES.get(self.kind, [dtype.name]):
            raise InputError(f"{self.extras[0]} cannot describe {dtype} values")
        if self.is_calibrated and dtype.name not in ("uint8", "uint16"):
            raise InputError(f"ImageJ would ignore its calibration in a file of {dtype} values")
        pages = [
            replace(page, others=tuple(tag for tag in page.others if tag[0] not in RANGE_TAGS))
            for page in self.pages
        ]
        if self.kind == "ome" and pages[0].description:
            pages[0] = replace(pages[0], description=ome_xml.with_dtype(pages[0].description, dtype))
        options = self.options | {"predictor": False}
        if options.pop("colormap", None) is not None:
            options["photometric"] = PHOTOMETRIC.MINISBLACK
            warn(f"the look-up table does not fit {dtype}, and was dropped")
        return replace(self, options=options, pages=tuple(pages))

    def placement(self) -> Native:
        pages = [
            PageTags(others=tuple(tag for tag in page.others if tag[0] in GEO_TAGS)) for page in self.pages
        ]
        options = {"photometric": PHOTOMETRIC.MINISBLACK, "planarconfig": self.options.get("planarconfig")}
        return TiffLayout("plain", options, tuple(pages)) if pages[0].others else Native()

    def without_previews(self) -> tuple["TiffLayout", list[str]]:
        def bare(tag: Tag) -> Tag:
            if tag[0] != PHOTOSHOP or (resources := photoshop.without_thumbnails(tag[3])) == tag[3]:
                return tag
            return (PHOTOSHOP, "B", len(resources), resources, True)

        pages = tuple(replace(page, others=tuple(map(bare, page.others))) for page in self.pages)
        return replace(self, pages=pages), ["Photoshop's thumbnail"] * (pages != self.pages)


def tag_name(code: int) -> str:
    name = TIFF.TAGS.get(code, "")
    return f"the TIFF tag {code}" + (f" ({name})" if name else "")


def raw_text(page: TiffPage, code: int) -> bytes | None:
    tag = page.tags.get(code)
    return None if tag is None else bytes(tag.astuple()[3]).rstrip(b"\0")


def page_tags(page: TiffPage, is_pointer: Callable[[TiffTag], bool], caveats: list[str]) -> PageTags:
    """The tags to copy. Each one that cannot be copied adds to `caveats`."""
    others: list[Tag] = []
    for tag in page.tags:
        if tag.code == DESCRIPTION and tag.value not in (page.description, page.shaped_description):
            caveats.append("the second description of a page was dropped")
        if tag.code in REWRITTEN or (tag.code == SUBFILE_TYPE and _is_bit_mask(page)):
            continue
        if tag.code in OF_THE_OLD_PIXELS:
            caveats.append(OF_THE_OLD_PIXELS[tag.code])
        elif tag.code in POINTER_TAGS or tag.dtype in DIRECTORY_TYPES or is_pointer(tag):
            caveats.append(f"{tag_name(tag.code)} was dropped, with the block that it points to")
        elif tag.code == GDAL_METADATA:  # GDAL computes the statistics again where they are absent
            others.append((tag.code, "s", 0, GDAL_STATISTICS.sub(b"", raw_text(page, tag.code) or b""), True))
        else:
            others.append(tag.astuple())
    return PageTags(raw_text(page, DESCRIPTION), raw_text(page, SOFTWARE), tuple(others))


def _is_bit_mask(page: TiffPage) -> bool:
    return page.photometric == PHOTOMETRIC.MASK and page.bitspersample == 1


def storage_options(
    page: TiffPage, dtype: np.dtype, *, expand_palette: bool, swap_xy: bool
) -> dict[str, Any]:
    """A lossy compression gives way to Deflate, so that the denoised values are stored exactly."""
    options: dict[str, Any] = {
        "photometric": page.photometric,
        "compression": page.compression if page.compression in LOSSLESS else COMPRESSION.ADOBE_DEFLATE,
        # tifffile has none for bits and for 64-bit integers.
        "predictor": page.predictor > 1
        and dtype.name not in ("bool", "int64", "uint64")
        and page.compression != COMPRESSION.NONE,
    }
    if expand_palette or page.photometric == PHOTOMETRIC.YCBCR:
        options["photometric"] = PHOTOMETRIC.RGB
    elif _is_bit_mask(page):
        options["subfiletype"] = page.subfiletype | FILETYPE.MASK
    elif page.photometric == PHOTOMETRIC.MASK:  # tifffile writes that for 1 bit only
        options["photometric"] = PHOTOMETRIC.MINISBLACK
    elif page.colormap is not None:
        options["colormap"] = page.colormap
    if page.samplesperpixel > 1:
        options |= {"planarconfig": page.planarconfig, "extrasamples": page.extrasamples or None}
    if page.is_tiled and page.tilelength % 16 == page.tilewidth % 16 == 0:
        options["tile"] = (page.tilelength, page.tilewidth)
    x, y, unit = (page.tags.valueof(code) for code in RESOLUTION_TAGS)
    if isinstance(x, tuple) and isinstance(y, tuple) and all(x + y):
        options |= {"resolution": (y, x) if swap_xy else (x, y), "resolutionunit": unit}
    return options
