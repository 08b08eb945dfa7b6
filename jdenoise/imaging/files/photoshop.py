"""Photoshop's image resources, which a JPEG holds in APP13 and a TIFF in a tag."""

import struct

PREFIX = b"Photoshop 3.0\0"
THUMBNAILS = (1033, 1036)


def without_thumbnails(resources: bytes) -> bytes:
    """The other resources, such as IPTC and paths, as far as they can be told apart."""
    kept, start = [], 0
    while resources.startswith(b"8BIM", start) and start + 12 <= len(resources):
        kind, name_length = struct.unpack_from(">HB", resources, start + 4)
        content = start + 6 + (name_length + 2) // 2 * 2 + 4  # the name and the content have even lengths
        end = content + (int.from_bytes(resources[content - 4 : content]) + 1) // 2 * 2
        if kind not in THUMBNAILS and end <= len(resources) + 1:
            kept.append(resources[start:end])
        start = end
    return b"".join(kept)
