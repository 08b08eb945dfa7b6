"""PNG and animated PNG. libpng codes the pixels, as Pillow cuts 16-bit colour to 8; the chunks are ours."""

import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import imagecodecs
import numpy as np

from jdenoise.errors import InputError, warn
from jdenoise.imaging.files import apng, xmp
from jdenoise.imaging.files.apng import Chunk
from jdenoise.imaging.files.image import (
    CREDENTIALS_CAVEAT,
    PALETTE_CAVEAT,
    ImageFile,
    Metadata,
    Native,
    aspect_of,
    check_size,
    picture_axes,
)
from jdenoise.imaging.files.logs import captured_log
from jdenoise.imaging.files.orientation import EXIF_PREFIX, FLIPS, orientation_of, upright

SIGNATURE = b"\x89PNG\r\n\x1a\n"
GREY, PALETTE = 0, 3
INCH = 0.0254
XMP_KEYWORD = "XML:com.adobe.xmp"
MAX_INFLATED_BYTES = 2**26
TEXT_CHUNKS = (b"tEXt", b"zTXt", b"iTXt")
COLOUR_SPACE_CHUNKS = (b"gAMA", b"cHRM", b"sRGB", b"cICP", b"mDCV", b"cLLI")
# Chunks that are written afresh, from the pixels and the metadata. iDOT is an index of the pixel data.
REWRITTEN = (
    *(b"IHDR", b"PLTE", b"tRNS", b"IDAT", b"iDOT", b"acTL", b"fcTL", b"fdAT"),
    *(b"iCCP", b"pHYs", b"eXIf", *TEXT_CHUNKS),
)
# These stay true while the colour type and depth do, and these while the picture is not turned.
VALUE_CHUNKS = (b"bKGD", b"sBIT", b"pCAL")
GEOMETRY_CHUNKS = (b"sCAL", b"sTER", b"oFFs")
CREDENTIALS = b"caBX"


@dataclass(frozen=True)
class PngChunks(Native):
    format_name = "PNG"

    chunks: tuple[Chunk, ...]

    def losses(self) -> list[str]:
        return [f"the PNG chunk {kind.decode('latin-1')}" for kind in dict(self.chunks) if kind != b"sRGB"]

    def for_dtype(self, dtype: np.dtype) -> "PngChunks":
        if stale := [kind.decode() for kind, _ in self.chunks if kind in VALUE_CHUNKS]:
            warn(f"the PNG chunk {stale[0]} does not fit {dtype}, and was dropped")
        return PngChunks(tuple(chunk for chunk in self.chunks if chunk[0] not in VALUE_CHUNKS))


def read(path: Path, max_pixels: int) -> ImageFile:
    with path.open("rb") as file:
        width, height, depth, colour_type = struct.unpack(">16xIIBB", file.read(26).ljust(26, b"\0"))
    check_size([((height, width), "YX")], max_pixels)
    data = path.read_bytes()
    every = list(_split(data))
    chunks = [(kind, bytes(body)) for kind, body in every if kind not in (b"IDAT", b"fdAT")]
    found = dict(chunks)
    frames = int.from_bytes(found.get(b"acTL", b"")[:4])
    if frames and data.find(b"IDAT") < data.find(b"fcTL"):
        frames += 1  # the poster
    check_size([((frames, height, width), "TYX")], max_pixels)

    with captured_log("imagecodecs"):
        if frames > 1:
            pixels, animation = apng.decode(every, lambda still: _decode(b"".join(_joined(still))))
        else:
            pixels, animation = _decode(data), None
    caveats = []
    if colour_type == PALETTE:
        caveats.append(PALETTE_CAVEAT)
    elif b"tRNS" in found:
        caveats.append("the transparent colour became an alpha channel")
    elif depth == 1 and not animation:
        pixels = pixels > 0
    elif depth < 8:
        caveats.append(f"{depth}-bit grey is stored in 8 bits")

    metadata = replace(_metadata(chunks), animation=animation)
    image = ImageFile(
        pixels, picture_axes(pixels, animated=bool(animation)), metadata=metadata, caveats=tuple(caveats)
    )
    end = len(SIGNATURE) + sum(12 + len(body) for _, body in every) + 12
    return upright(_with_other_chunks(image, chunks).without_trailer(data[end:]))


def write(path: Path, image: ImageFile) -> None:
    animation = image.metadata.animation if "T" in image.axes else None
    frames = [_encode(frame) for frame in (image.pixels if animation else [image.pixels])]
    chunks = [frames[0][0], *_metadata_chunks(image.metadata)]
    if isinstance(image.native, PngChunks):
        chunks += image.native.chunks
    data = [frame[1:] for frame in frames]
    chunks += apng.encode(data, image.pixels.shape[1:], animation) if animation else data[0]
    with path.open("wb") as file:
        file.writelines(_joined(chunks))


def _joined(chunks: list[Chunk]) -> Iterator[bytes | memoryview]:
    yield SIGNATURE
    for kind, body in [*chunks, (b"IEND", b"")]:
        yield from (len(body).to_bytes(4), kind, body, zlib.crc32(body, zlib.crc32(kind)).to_bytes(4))


def _split(data: bytes | bytearray) -> Iterator[Chunk]:
    view, start = memoryview(data), len(SIGNATURE)
    while start + 12 <= len(view):
        length, kind = struct.unpack_from(">I4s", view, start)
        if kind == b"IEND":
            return
        yield kind, view[start + 8 : start + 8 + length]
        start += 12 + length
    raise InputError("the file is truncated")


def _with_other_chunks(image: ImageFile, chunks: list[tuple[bytes, bytes]]) -> ImageFile:
    """Keep each chunk that stays true of the new pixels, and name the rest."""
    stays_true = {
        **dict.fromkeys((*COLOUR_SPACE_CHUNKS, b"tIME", b"sPLT"), True),
        **dict.fromkeys(VALUE_CHUNKS, not image.caveats),
        **dict.fromkeys(GEOMETRY_CHUNKS, orientation_of(image) not in FLIPS),
    }
    kept = []
    for kind, body in chunks:
        if kind in REWRITTEN:
            continue
        if stays_true.get(kind, kind[3:].islower()):  # the standard's mark for "safe to copy"
            kept.append((kind, body))
        elif kind == CREDENTIALS:
            image = image.with_metadata(xmp=xmp.without(image.metadata.xmp, xmp.CREDENTIALS))
            image = image.with_caveat(f"{CREDENTIALS_CAVEAT} (the PNG chunk caBX)")
        else:
            name = kind.decode("latin-1")
            image = image.with_caveat(
                f"the PNG chunk {name} was dropped, since it may not fit the new pixels"
            )
    return replace(image, native=PngChunks(tuple(kept)))


def _decode(data: bytes) -> np.ndarray:
    try:
        return imagecodecs.png_decode(data)
    except (imagecodecs.PngError, UnicodeDecodeError) as error:  # libpng's message can arrive garbled
        raise InputError("its pixel data is damaged") from error


def _encode(pixels: np.ndarray) -> list[Chunk]:
    """The header chunk, then the data chunks."""
    if pixels.dtype == bool:
        header = struct.pack(">IIBB3x", *pixels.shape[::-1], 1, GREY)
        unfiltered_rows = np.pad(np.packbits(pixels, axis=1), ((0, 0), (1, 0)))
        return [(b"IHDR", header), (b"IDAT", zlib.compress(unfiltered_rows.tobytes()))]
    encoded = imagecodecs.png_encode(np.ascontiguousarray(pixels), level=4)
    return [(kind, body) for kind, body in _split(encoded) if kind in (b"IHDR", b"IDAT")]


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
        aspect=None if is_metric else aspect_of(x, y),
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
    elif metadata.aspect:
        yield b"pHYs", struct.pack(">IIB", *metadata.aspect, 0)
    if metadata.exif:
        yield b"eXIf", metadata.exif
    if metadata.xmp:
        yield b"iTXt", XMP_KEYWORD.encode() + bytes(5) + metadata.xmp
    for keyword, value in metadata.text.items():
        if value.isascii():
            yield b"tEXt", keyword.encode("latin-1") + b"\0" + value.encode()
        else:
            yield b"iTXt", keyword.encode("latin-1") + bytes(5) + value.encode(errors="surrogateescape")
