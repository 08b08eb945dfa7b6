"""How a series was stored, so that it can be stored the same way again."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from tifffile import COMPRESSION, PHOTOMETRIC, TIFF, TiffPage

from jdenoise.imaging.files.image import Native

# As tifffile takes it: code, type, count, value, and whether it is for the first page only.
Tag = tuple[Any, Any, int | None, Any, bool]

DESCRIPTION, ORIENTATION, SOFTWARE, COLOUR_MAP, XMP, ICC_PROFILE = 270, 274, 305, 320, 700, 34675
RESOLUTION_TAGS = (282, 283, 296)
OLD_CODING_TAGS = (288, 289, 292, 293, 347, *range(512, 522), 529, 530, 531, 532)
# Microscope makers' blocks that point into the file or describe its page order.
VENDOR_TAGS = (33560, 33628, 33629, 33630, 33631, 34361, 34362, 34412, 43314, 65420)
NOT_COPIED = {
    *TIFF.TAG_FILTERED,
    *RESOLUTION_TAGS,
    *OLD_CODING_TAGS,
    *VENDOR_TAGS,
    *(DESCRIPTION, ORIENTATION, SOFTWARE, COLOUR_MAP, ICC_PROFILE),
}
DIRECTORY_TYPES = (13, 18)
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

    def losses(self) -> list[str]:
        return list(self.extras)


def raw_text(page: TiffPage, code: int) -> bytes | None:
    tag = page.tags.get(code)
    return None if tag is None else bytes(tag.astuple()[3]).rstrip(b"\0")


def page_tags(page: TiffPage, *, leave_out: tuple[int, ...] = ()) -> PageTags:
    copied = (tag for tag in page.tags if tag.code not in NOT_COPIED and tag.code not in leave_out)
    others = tuple(tag.astuple() for tag in copied if tag.dtype not in DIRECTORY_TYPES)
    return PageTags(raw_text(page, DESCRIPTION), raw_text(page, SOFTWARE), others)


def storage_options(
    page: TiffPage, dtype: np.dtype, *, expand_palette: bool, swap_xy: bool
) -> dict[str, Any]:
    """A lossy compression gives way to Deflate, so that the denoised values are stored exactly."""
    options: dict[str, Any] = {
        "photometric": page.photometric,
        "compression": page.compression if page.compression in LOSSLESS else COMPRESSION.ADOBE_DEFLATE,
        "predictor": page.predictor > 1 and dtype.kind != "b" and page.compression != COMPRESSION.NONE,
    }
    if expand_palette or page.photometric == PHOTOMETRIC.YCBCR:
        options["photometric"] = PHOTOMETRIC.RGB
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
