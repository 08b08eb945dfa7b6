"""JPEG, with the further pictures of an MPO file."""

import io
import re
import struct
from dataclasses import dataclass, replace
from pathlib import Path

from PIL.JpegImagePlugin import JpegImageFile, jpeg_factory

from jdenoise.imaging.files import pillow
from jdenoise.imaging.files.image import ImageFile, Native, check_size, picture_axes
from jdenoise.imaging.files.orientation import orientation_of, upright

QUALITY = 95
QUALITY_TABLE_SUM = 369  # of the luminance quantisation table at that quality; less is finer
# Segments that the encoder writes afresh. The XMP pattern leaves out extended XMP, which is copied.
REWRITTEN = re.compile(rb"JFIF|JFXX|Exif\0|http://ns.adobe.com/xap/|ICC_PROFILE|MPF\0|Adobe")
CONTENT_CREDENTIALS = "APP11"
TRAILER_IN_XMP = re.compile(rb"MotionPhoto|MicroVideo|hdrgm:Version")
MP_ENTRIES = 0xB002
MP_TYPES = {
    "Baseline MP Primary Image": 0x030000,
    "Large Thumbnail (VGA Equivalent)": 0x010001,
    "Large Thumbnail (Full HD Equivalent)": 0x010002,
    "Multi-Frame Image (Panorama)": 0x020001,
    "Multi-Frame Image: (Disparity)": 0x020002,
    "Multi-Frame Image: (Multi-Angle)": 0x020003,
}


@dataclass(frozen=True)
class JpegCoding(Native):
    format_name = "JPEG"

    progressive: bool = False
    fine_tables: dict[int, list[int]] | None = None  # the source's, where they are finer than ours
    segments: tuple[tuple[int, bytes], ...] = ()
    mp_type: int = 0

    def losses(self) -> list[str]:
        return ["the JPEG application segments (such as IPTC)"] if self.segments else []


def read(path: Path, max_pixels: int) -> ImageFile:
    with path.open("rb") as file, pillow.without_pixel_limit():
        opened = jpeg_factory(file)
        check_size(((frame.size, "XY") for frame in pillow.each_frame(opened)), max_pixels)
        first, *others = (_read_frame(opened) for _ in pillow.each_frame(opened))
    if not others and TRAILER_IN_XMP.search(first.metadata.xmp or b""):
        first = first.with_caveat("the HDR gain map or video after the picture was dropped")
    others = [
        upright(
            replace(other, is_preview=other.pixels.shape != first.pixels.shape),
            orientation_of(other) or orientation_of(first),
        )
        for other in others
    ]
    return replace(upright(first), others=tuple(others))


def write(path: Path, image: ImageFile) -> None:
    pictures = [_encode(series) for series in image.series]
    if image.others:
        pictures[0] = _with_index(pictures, [_coding(series).mp_type for series in image.series])
    with path.open("wb") as file:
        file.writelines(pictures)


def _read_frame(frame: JpegImageFile) -> ImageFile:
    segments = [(name, body) for name, body in frame.applist if name != "COM" and not REWRITTEN.match(body)]
    tables = frame.quantization
    entries = getattr(frame, "mpinfo", {}).get(MP_ENTRIES)
    coding = JpegCoding(
        progressive=bool(frame.info.get("progressive")),
        fine_tables=tables if 0 in tables and sum(tables[0]) < QUALITY_TABLE_SUM else None,
        segments=tuple(
            (0xE0 + int(name[3:]), body) for name, body in segments if name != CONTENT_CREDENTIALS
        ),
        mp_type=MP_TYPES.get(entries[frame.tell()]["Attribute"]["MPType"], 0) if entries else 0,
    )
    comments = b"\n".join(body for name, body in frame.applist if name == "COM")
    # Pillow makes up 72 dpi for a file that has EXIF data and no resolution.
    has_dpi = frame.info.get("jfif_unit") in (1, 2) or frame.info.get("dpi") != (72, 72)
    dpi = frame.info.get("dpi") if has_dpi else None
    metadata = replace(
        pillow.metadata_of(frame),
        dpi=(float(dpi[0]), float(dpi[1])) if dpi and min(dpi) > 0 else None,
        text={"Comment": comments.decode(errors="surrogateescape")} if comments else {},
    )
    pixels = pillow.pixels_of(frame)
    image = ImageFile(pixels, picture_axes(pixels), frame.mode, metadata=metadata, native=coding)
    if CONTENT_CREDENTIALS in dict(segments):
        return image.with_caveat("the content credentials were dropped, since they sign the old pixels")
    return image


def _coding(image: ImageFile) -> JpegCoding:
    return image.native if isinstance(image.native, JpegCoding) else JpegCoding()


def _segment(marker: int, body: bytes) -> bytes:
    return struct.pack(">BBH", 0xFF, marker, len(body) + 2) + body


def _encode(image: ImageFile) -> bytes:
    coding = _coding(image)
    text = "\n".join(
        value if key == "Comment" else f"{key}: {value}" for key, value in image.metadata.text.items()
    )
    encoded = io.BytesIO()
    pillow.picture_from(image.pixels, image.bands).save(
        encoded,
        "JPEG",
        subsampling="4:4:4",  # subsampling the chroma a second time would blur it again
        progressive=coding.progressive,
        comment=text.encode(errors="surrogateescape"),
        extra=b"".join(_segment(*segment) for segment in coding.segments),
        **({"qtables": coding.fine_tables} if coding.fine_tables else {"quality": QUALITY}),
        **pillow.save_options(image),
    )
    return encoded.getvalue()


def _with_index(pictures: list[bytes], mp_types: list[int]) -> bytes:
    """Give the first picture the multi-picture segment that says where the others start."""
    first, start = pictures[0], 2
    while first[start + 1] in (0xE0, 0xE1):  # the index follows the JFIF and EXIF segments
        start += 2 + int.from_bytes(first[start + 2 : start + 4])
    count = len(pictures)
    index = b"MPF\0" + struct.pack("<2sHIH", b"II", 42, 8, 3)
    index += struct.pack("<HHI4s", 0xB000, 7, 4, b"0100") + struct.pack("<HHII", 0xB001, 4, 1, count)
    index += struct.pack("<HHII4x", MP_ENTRIES, 7, 16 * count, 50)
    sizes = [len(first) + 4 + len(index) + 16 * count, *map(len, pictures[1:])]
    for number, mp_type in enumerate(mp_types):
        offset = sum(sizes[:number]) - (start + 8) if number else 0  # from the index's own header
        index += struct.pack("<III4x", mp_type, sizes[number], offset)
    return first[:start] + _segment(0xE2, index) + first[start:]
