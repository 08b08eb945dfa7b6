"""PNG and animated PNG. libpng codes the pixels, as Pillow cuts 16-bit colour to 8; the chunks are ours."""

import io
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path

import imagecodecs
import numpy as np

from jdenoise.errors import InputError
from jdenoise.imaging.files.image import (
    PALETTE_CAVEAT,
    Animation,
    ImageFile,
    Metadata,
    Native,
    check_size,
    picture_axes,
)
from jdenoise.imaging.files.logs import captured_log
from jdenoise.imaging.files.orientation import EXIF_PREFIX, upright

Chunk = tuple[bytes, bytes | memoryview]

SIGNATURE = b"\x89PNG\r\n\x1a\n"
GREY, PALETTE = 0, 3
INCH = 0.0254
XMP_KEYWORD = "XML:com.adobe.xmp"
MAX_INFLATED_BYTES = 2**26
TEXT_CHUNKS = (b"tEXt", b"zTXt", b"iTXt")
COLOUR_SPACE_CHUNKS = (b"gAMA", b"cHRM", b"sRGB", b"cICP", b"mDCV", b"cLLI")
# The standard marks these as unsafe to copy, but they stay true while the colour type and depth do.
LAYOUT_CHUNKS = (b"bKGD", b"sBIT")


@dataclass(frozen=True)
class PngChunks(Native):
    format_name = "PNG"

    chunks: tuple[Chunk, ...]

    def losses(self) -> list[str]:
        return [f"the PNG chunk {kind.decode('latin-1')}" for kind in dict(self.chunks) if kind != b"sRGB"]


def read(path: Path, max_pixels: int) -> ImageFile:
    with path.open("rb") as file:
        width, height, depth, colour_type = struct.unpack(">16xIIBB", file.read(26).ljust(26, b"\0"))
    check_size([((height, width), "YX")], max_pixels)
    data = path.read_bytes()
    chunks = [(kind, bytes(body)) for kind, body in _split(data) if kind not in (b"IDAT", b"fdAT")]
    found = dict(chunks)
    frames, plays = struct.unpack(">II", found[b"acTL"]) if b"acTL" in found else (0, 0)
    if frames and data.find(b"IDAT") < data.find(b"fcTL"):
        frames += 1  # the poster
    check_size([((frames, height, width), "TYX")], max_pixels)

    with captured_log("imagecodecs"):
        pixels, animation = _decode_animation(data, depth, plays) if frames else (_decode(data), None)
    caveats = []
    if colour_type == PALETTE:
        caveats.append(PALETTE_CAVEAT)
    elif b"tRNS" in found:
        caveats.append("the transparent colour became an alpha channel")
    elif depth == 1 and not animation:
        pixels = pixels > 0
    elif depth < 8:
        caveats.append(f"{depth}-bit grey is stored in 8 bits")

    native = PngChunks(tuple(chunk for chunk in chunks if _is_copied(*chunk, same_layout=not caveats)))
    metadata = replace(_metadata(chunks), animation=animation)
    axes = picture_axes(pixels, animated=bool(animation))
    return upright(ImageFile(pixels, axes, metadata=metadata, native=native, caveats=tuple(caveats)))


def write(path: Path, image: ImageFile) -> None:
    animation = image.metadata.animation if "T" in image.axes else None
    frames = image.pixels if animation else image.pixels[None]
    header, *first_data = _encode(frames[0])
    chunks = [header, *_metadata_chunks(image.metadata)]
    if isinstance(image.native, PngChunks):
        chunks += image.native.chunks
    chunks += _animation_chunks(frames, first_data, animation) if animation else first_data
    with path.open("wb") as file:
        file.write(SIGNATURE)
        for kind, body in [*chunks, (b"IEND", b"")]:
            checksum = zlib.crc32(body, zlib.crc32(kind))
            file.writelines([len(body).to_bytes(4), kind, body, checksum.to_bytes(4)])


def _split(data: bytes | bytearray) -> Iterator[Chunk]:
    view, start = memoryview(data), len(SIGNATURE)
    while start + 12 <= len(view):
        length, kind = struct.unpack_from(">I4s", view, start)
        if kind == b"IEND":
            return
        yield kind, view[start + 8 : start + 8 + length]
        start += 12 + length
    raise InputError("the file is truncated")


def _is_copied(kind: bytes, body: bytes, *, same_layout: bool) -> bool:
    if kind == b"pHYs":
        return body[8:] == b"\0"  # a bare aspect ratio; a resolution goes into the metadata
    if kind in LAYOUT_CHUNKS:
        return same_layout
    is_safe_to_copy = kind[3:].islower() and kind not in (*TEXT_CHUNKS, b"eXIf")
    return is_safe_to_copy or kind in (*COLOUR_SPACE_CHUNKS, b"tIME")


def _decode(data: bytes) -> np.ndarray:
    try:
        return imagecodecs.png_decode(data)
    except (imagecodecs.PngError, UnicodeDecodeError) as error:  # libpng's message can arrive garbled
        raise InputError("its pixel data is damaged") from error


def _decode_animation(data: bytes, depth: int, plays: int) -> tuple[np.ndarray, Animation | None]:
    from PIL.PngImagePlugin import PngImageFile

    from jdenoise.imaging.files.pillow import frames_of, without_pixel_limit

    with without_pixel_limit(), PngImageFile(io.BytesIO(data)) as animation:
        has_poster = bool(animation.info.get("default_image"))
        pixels, durations = frames_of(animation)
    if depth == 16:
        pixels = imagecodecs.apng_decode(data)
        pixels = pixels[None] if len(durations) == 1 else pixels
    return (pixels, Animation(durations, plays, has_poster)) if len(durations) > 1 else (pixels[0], None)


def _encode(pixels: np.ndarray) -> list[Chunk]:
    """The header chunk, then the data chunks."""
    if pixels.dtype == bool:
        header = struct.pack(">IIBB3x", *pixels.shape[::-1], 1, GREY)
        unfiltered_rows = np.pad(np.packbits(pixels, axis=1), ((0, 0), (1, 0)))
        return [(b"IHDR", header), (b"IDAT", zlib.compress(unfiltered_rows.tobytes()))]
    encoded = imagecodecs.png_encode(np.ascontiguousarray(pixels), level=4)
    return [(kind, body) for kind, body in _split(encoded) if kind in (b"IHDR", b"IDAT")]


def _animation_chunks(frames: np.ndarray, first_data: list[Chunk], animation: Animation) -> list[Chunk]:
    """Every frame is whole, so that none is merged with its neighbour."""
    height, width = frames.shape[1:3]
    chunks: list[Chunk] = []
    for index, (frame, duration) in enumerate(zip(frames, animation.durations, strict=True)):
        if index or not animation.has_poster:
            delay = Fraction(duration / 1000).limit_denominator(max(1, 65535 // (1 + int(duration / 1000))))
            chunks.append((b"fcTL", struct.pack(">II8xHH2x", width, height, *delay.as_integer_ratio())))
        chunks += [(b"fdAT", body) for _, body in _encode(frame)[1:]] if index else first_data
    numbered = (index for index, (kind, _) in enumerate(chunks) if kind != b"IDAT")
    for sequence, index in enumerate(numbered):
        chunks[index] = chunks[index][0], sequence.to_bytes(4) + chunks[index][1]
    return [(b"acTL", struct.pack(">II", len(frames) - animation.has_poster, animation.plays)), *chunks]


def _metadata(chunks: list[tuple[bytes, bytes]]) -> Metadata:
    found = dict(chunks)
    text: dict[str, str] = {}
    for keyword, value in (_text(kind, body) for kind, body in chunks if kind in TEXT_CHUNKS):
        text[keyword] = f"{text[keyword]}\n{value}" if keyword in text else value
    exif = found.get(b"eXIf", b"")
    if hex_dump := text.pop("Raw profile type exif", None):  # as ImageMagick stores it
        exif = exif or bytes.fromhex(hex_dump.split("\n", 3)[-1])
    x, y, is_metric = struct.unpack(">IIB", found.get(b"pHYs", bytes(9)))
    return Metadata(
        icc_profile=_inflate(found[b"iCCP"].partition(b"\0")[2][1:]) if b"iCCP" in found else None,
        exif=exif.removeprefix(EXIF_PREFIX) or None,
        xmp=text.pop(XMP_KEYWORD, "").encode(errors="surrogateescape") or None,
        dpi=(x * INCH, y * INCH) if is_metric and x and y else None,
        text=text,
    )


def _text(kind: bytes, body: bytes) -> tuple[str, str]:
    keyword, _, value = body.partition(b"\0")
    if kind == b"iTXt":
        is_compressed, value = value[0], value[2:].split(b"\0", 2)[-1]
        value = _inflate(value) if is_compressed else value
        return keyword.decode("latin-1"), value.decode(errors="surrogateescape")
    return keyword.decode("latin-1"), (_inflate(value[1:]) if kind == b"zTXt" else value).decode("latin-1")


def _inflate(data: bytes) -> bytes:
    stream = zlib.decompressobj()
    inflated = stream.decompress(data, MAX_INFLATED_BYTES)
    if stream.unconsumed_tail:
        raise InputError(f"a metadata chunk inflates to more than {MAX_INFLATED_BYTES:,} bytes")
    return inflated


def _metadata_chunks(metadata: Metadata) -> Iterator[Chunk]:
    if metadata.icc_profile:
        yield b"iCCP", b"ICC profile\0\0" + zlib.compress(metadata.icc_profile)
    if metadata.dpi:
        yield b"pHYs", struct.pack(">IIB", *(round(dpi / INCH) for dpi in metadata.dpi), 1)
    if metadata.exif:
        yield b"eXIf", metadata.exif
    if metadata.xmp:
        yield b"iTXt", XMP_KEYWORD.encode() + bytes(5) + metadata.xmp
    for keyword, value in metadata.text.items():
        if value.isascii():
            yield b"tEXt", keyword.encode("latin-1") + b"\0" + value.encode()
        else:
            yield b"iTXt", keyword.encode("latin-1") + bytes(5) + value.encode(errors="surrogateescape")
