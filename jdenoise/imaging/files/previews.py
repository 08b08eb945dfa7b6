"""Drop every other copy of a picture from its file, since it would still show what was removed."""

import re
from dataclasses import replace

from jdenoise.errors import InputError
from jdenoise.imaging.files import xmp
from jdenoise.imaging.files.image import ImageFile
from jdenoise.imaging.files.orientation import without_thumbnail

# From a JPEG's start, through its first scan, to its end. Makers' notes hold them, and editors leave them.
JPEG_STREAM = re.compile(rb"\xff\xd8\xff[\xc4\xdb\xe0-\xef].*?\xff\xda.*?(?:\xff\xd9|\Z)", re.DOTALL)
# ImageMagick's dumps of another format's metadata, with its thumbnails.
RAW_PROFILE = re.compile("Raw profile type (?!iptc|icc|icm)")


def without_previews(image: ImageFile) -> ImageFile:
    """Without overviews, thumbnails, gain and depth maps and videos. A caveat names what went."""
    has_picture = any(not series.is_preview for series in image.series)
    kept, dropped = [], []
    for series in image.series:
        if series.is_preview and has_picture:
            if series.native.is_microscopy:
                raise InputError("its metadata lists a preview, which can be neither restored nor dropped")
            dropped.append("the previews or overviews")
        elif series.is_auxiliary and series.native.format_name == "JPEG":
            dropped.append("the gain or depth map")
        else:
            bare, names = _without_embedded(series)
            kept.append(bare)
            dropped += names
    first = replace(kept[0], others=tuple(kept[1:]), sidecars=image.sidecars, caveats=())
    caveats = [*image.caveats, *kept[0].caveats]
    if dropped:
        caveats.append(f"dropped, as they could show the old pixels: {', '.join(dict.fromkeys(dropped))}")
    return replace(first, caveats=tuple(caveats))


def _without_embedded(series: ImageFile) -> tuple[ImageFile, list[str]]:
    old = series.metadata
    new = replace(
        old,
        exif=old.exif and JPEG_STREAM.sub(lambda found: bytes(len(found[0])), without_thumbnail(old.exif)),
        xmp=xmp.without(old.xmp, xmp.ATTACHMENTS + b"|" + xmp.THUMBNAILS),
        text={key: value for key, value in old.text.items() if not RAW_PROFILE.match(key)},
    )
    names = {
        "exif": "the EXIF thumbnails",
        "xmp": "the XMP attachments",
        "text": "ImageMagick's raw profiles",
    }
    native, dropped = series.native.without_previews()
    dropped += [name for key, name in names.items() if getattr(new, key) != getattr(old, key)]
    return replace(series, metadata=new, native=native, others=()), dropped
