"""JPEG, with the further pictures of an MPO file and whatever follows them, such as a phone's video."""

import io
import re
from dataclasses import dataclass, replace
from pathlib import Path

from PIL.JpegImagePlugin import JpegImageFile

from jdenoise.imaging.files import mpo, photoshop, pillow, scans, xmp
from jdenoise.imaging.files.image import (
    CREDENTIALS_CAVEAT,
    ImageFile,
    Native,
    aspect_of,
    check_size,
    is_padding,
    picture_axes,
)
from jdenoise.imaging.files.orientation import as_stored, orientation_of, upright

QUALITY = 95
QUALITY_TABLE_SUM = 369  # of the luminance quantisation table at that quality; less is finer
# Segments that the encoder writes afresh. The XMP pattern leaves out extended XMP, which is copied.
REWRITTEN = re.compile(rb"JFIF|Exif\0|http://ns.adobe.com/xap/|ICC_PROFILE|MPF\0|Adobe\0")
CONTENT_CREDENTIALS = "APP11"
# How Apple, Adobe, Google and ISO 21496 mark a gain map, depth map or matte.
AUXILIARY_MARK = re.compile(rb"AuxiliaryImageType|HDRGainMap|hdrgm:|GDepth:|urn:iso:std:iso:ts:21496")
JFIF_UNIT_OFFSET = 13
HEADER_ROOM = 2**26  # bytes of buffer for the segments; what stays unused costs no memory


@dataclass(frozen=True)
class JpegCoding(Native):
    format_name = "JPEG"

    progressive: bool = False
    fine_tables: dict[int, list[int]] | None = None  # the source's, where they are finer than ours
    segments: tuple[tuple[int, bytes], ...] = ()
    mp_type: int = 0
    mp_directories: bytes = b""
    trailer: bytes = b""  # phones find their parts in it from the file's end, so it can be moved
    verbatim: bytes | None = None  # an auxiliary picture, which is never coded again
    orientation: int = 1  # that of the source

    @property
    def is_lossy(self) -> bool:
        return True

    def losses(self) -> list[str]:
        lost = ["the JPEG application segments (such as IPTC)"] if self.segments else []
        return lost if is_padding(self.trailer) else [*lost, "the video or other data after the picture"]

    def without_previews(self) -> tuple["JpegCoding", list[str]]:
        """Makers keep previews and depth maps in segments of their own, so only Photoshop's is kept."""
        segments = tuple(
            (marker, photoshop.PREFIX + photoshop.without_thumbnails(body.removeprefix(photoshop.PREFIX)))
            for marker, body in self.segments
            if body.startswith(photoshop.PREFIX)
        )
        dropped = ["the thumbnails and makers' segments"] * (segments != self.segments)
        dropped += ["the video or other data after the picture"] * (not is_padding(self.trailer))
        return replace(self, segments=segments, trailer=b""), dropped


def read(path: Path, max_pixels: int) -> ImageFile:
    stored, absent = mpo.split(path.read_bytes())
    opened = [JpegImageFile(io.BytesIO(picture.data)) for picture in stored]
    check_size(((frame.size, "XY") for frame in opened), max_pixels)
    first, *others = map(_read_picture, opened, stored)
    if absent:
        first = first.with_caveat(f"the source lacks {absent} of the pictures that its index lists")
    others = [_as_companion(other, picture, first) for other, picture in zip(others, stored[1:], strict=True)]
    return replace(_upright(first, first), others=tuple(_upright(other, first) for other in others))


def write(path: Path, image: ImageFile) -> None:
    codings = [_coding(series) for series in image.series]
    # What is copied unchanged cannot be turned, so the pictures go back to lying as it does.
    is_pinned = any(coding.verbatim or not is_padding(coding.trailer) for coding in codings)
    pictures = [
        mpo.Picture(
            coding.verbatim or _encode(as_stored(series, coding.orientation) if is_pinned else series),
            coding.trailer,
            coding.mp_type,
            coding.mp_directories,
        )
        for series, coding in zip(image.series, codings, strict=True)
    ]
    with path.open("wb") as file:
        file.writelines(mpo.join(pictures))


def _read_picture(frame: JpegImageFile, stored: mpo.Picture) -> ImageFile:
    segments = [(name, body) for name, body in frame.applist if name != "COM" and not REWRITTEN.match(body)]
    tables = frame.quantization
    coding = JpegCoding(
        progressive=bool(frame.info.get("progressive")),
        fine_tables=tables if 0 in tables and sum(tables[0]) < QUALITY_TABLE_SUM else None,
        segments=tuple(
            (0xE0 + int(name[3:]), body) for name, body in segments if name != CONTENT_CREDENTIALS
        ),
        mp_type=stored.mp_type,
        mp_directories=stored.directories,
        trailer=stored.trailer,
    )
    comments = b"\n".join(body for name, body in frame.applist if name == "COM")
    # Pillow makes up 72 dpi for a file that has EXIF data and no resolution.
    has_dpi = frame.info.get("jfif_unit") in (1, 2) or frame.info.get("dpi") != (72, 72)
    dpi = frame.info.get("dpi") if has_dpi else None
    metadata = replace(
        pillow.metadata_of(frame),
        dpi=(float(dpi[0]), float(dpi[1])) if dpi and min(dpi) > 0 else None,
        aspect=aspect_of(*frame.info["jfif_density"]) if frame.info.get("jfif_unit") == 0 else None,
        text={"Comment": comments.decode(errors="surrogateescape")} if comments else {},
    )
    pixels = scans.whole_pixels(frame, stored.data)
    image = ImageFile(pixels, picture_axes(pixels), frame.mode, metadata=metadata, native=coding)
    if CONTENT_CREDENTIALS in dict(segments):
        return image.with_metadata(xmp=xmp.without(metadata.xmp, xmp.CREDENTIALS)).with_caveat(
            CREDENTIALS_CAVEAT
        )
    return image


def _as_companion(image: ImageFile, stored: mpo.Picture, first: ImageFile) -> ImageFile:
    """Tell a map of the first picture from a preview of it, and both from a picture in its own right."""
    coding = _coding(image)
    marks = b"".join([image.metadata.xmp or b"", *(body for _, body in coding.segments)])
    if (
        stored.mp_type & mpo.TYPE_BITS == mpo.GAIN_MAP
        or AUXILIARY_MARK.search(marks)
        or image.bands != first.bands
    ):
        return replace(image, is_auxiliary=True, native=replace(coding, verbatim=stored.data), caveats=())
    return replace(image, is_preview=image.pixels.shape != first.pixels.shape)


def _upright(image: ImageFile, first: ImageFile) -> ImageFile:
    orientation = orientation_of(image) or orientation_of(first) or 1
    return upright(replace(image, native=replace(_coding(image), orientation=orientation)), orientation)


def _coding(image: ImageFile) -> JpegCoding:
    return image.native if isinstance(image.native, JpegCoding) else JpegCoding()


def _encode(image: ImageFile) -> bytes:
    coding = _coding(image)
    text = "\n".join(
        value if key == "Comment" else f"{key}: {value}" for key, value in image.metadata.text.items()
    )
    options = pillow.save_options(image) | ({"dpi": image.metadata.aspect} if image.metadata.aspect else {})
    options |= {"qtables": coding.fine_tables} if coding.fine_tables else {"quality": QUALITY}
    encoded = io.BytesIO()
    # A progressive file must fit the buffer whole, and finely coded noise is larger than its pixels.
    with pillow.with_buffer(3 * image.pixels.size * coding.progressive + HEADER_ROOM):
        pillow.picture_from(image.pixels, image.bands).save(
            encoded,
            "JPEG",
            subsampling="4:4:4",  # subsampling the chroma a second time would blur it again
            progressive=coding.progressive,
            comment=text.encode(errors="surrogateescape"),
            extra=b"".join(mpo.segment(*segment) for segment in coding.segments),
            **options,
        )
    if image.metadata.aspect and encoded.getbuffer()[6:10] == b"JFIF":
        encoded.getbuffer()[JFIF_UNIT_OFFSET] = 0  # Pillow can only write inches
    return encoded.getvalue()
