"""The frames of an animated PNG. They are composed here, as Pillow and imagecodecs blend alpha wrongly."""

import struct
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from jdenoise.errors import InputError
from jdenoise.imaging.files.image import Animation

Chunk = tuple[bytes, bytes | memoryview]

CLEAR, RESTORE = 1, 2  # what becomes of a frame's area before the next frame


def decode(
    chunks: list[Chunk], decode_still: Callable[[list[Chunk]], np.ndarray]
) -> tuple[np.ndarray, Animation]:
    """The frames as they are shown, after the poster if there is one."""
    found = dict(chunks)
    palette = [(kind, found[kind]) for kind in (b"PLTE", b"tRNS") if kind in found]
    controls: list[bytes | memoryview] = []
    data: list[list[Chunk]] = [[]]  # of the poster, then of each frame
    for kind, body in chunks:
        if kind == b"fcTL":
            controls.append(body)
            data.append([])
        elif kind in (b"IDAT", b"fdAT"):
            data[-1].append((b"IDAT", body if kind == b"IDAT" else body[4:]))
    count, plays = struct.unpack(">II", found[b"acTL"])
    if count != len(controls):
        raise InputError(f"it declares {count} frames and has {len(controls)}")

    header = bytes(found[b"IHDR"])
    full_width, full_height = struct.unpack_from(">II", header)
    frames = [decode_still([(b"IHDR", header), *palette, *data[0]])] if data[0] else []
    durations, canvas = [0.0] * len(frames), None
    for control, frame_data in zip(controls, data[1:], strict=True):
        width, height, x, y, delay, per_second, disposal, blends = struct.unpack(">4x4I2H2B", control)
        if x + width > full_width or y + height > full_height:
            raise InputError("a frame lies outside the picture")
        patch = decode_still([(b"IHDR", bytes(control[4:12]) + header[8:]), *palette, *frame_data])
        if canvas is None:
            canvas = np.zeros((full_height, full_width, *patch.shape[2:]), patch.dtype)
        area, shown = np.s_[y : y + height, x : x + width], canvas.copy()
        shown[area] = _over(patch, canvas[area]) if blends and patch.shape[2:] in ((2,), (4,)) else patch
        frames.append(shown)
        durations.append(1000 * delay / (per_second or 100))
        if disposal != RESTORE:
            canvas[area] = 0 if disposal == CLEAR else shown[area]
    return np.stack(frames), Animation(tuple(durations), plays, has_poster=bool(data[0]))


def encode(frames: list[list[Chunk]], shape: tuple[int, ...], animation: Animation) -> list[Chunk]:
    """Join the data chunks of whole frames, so that none is merged with its neighbour."""
    chunks: list[Chunk] = []
    for index, (frame, duration) in enumerate(zip(frames, animation.durations, strict=True)):
        if index or not animation.has_poster:
            delay = Fraction(duration / 1000).limit_denominator(max(1, 65535 // (1 + int(duration / 1000))))
            chunks.append((b"fcTL", struct.pack(">II8xHH2x", shape[1], shape[0], *delay.as_integer_ratio())))
        chunks += [(b"fdAT", body) for _, body in frame] if index else frame
    numbered = (index for index, (kind, _) in enumerate(chunks) if kind != b"IDAT")
    for sequence, index in enumerate(numbered):
        chunks[index] = chunks[index][0], sequence.to_bytes(4) + chunks[index][1]
    return [(b"acTL", struct.pack(">II", len(frames) - animation.has_poster, animation.plays)), *chunks]


def _over(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    opaque = np.iinfo(top.dtype).max
    top_share = top[..., -1:] / opaque
    bottom_share = bottom[..., -1:] / opaque * (1 - top_share)
    alpha = top_share + bottom_share
    colour = (top[..., :-1] * top_share + bottom[..., :-1] * bottom_share) / np.where(alpha, alpha, 1)
    return np.concatenate([colour, alpha * opaque], axis=-1).round().astype(top.dtype)
