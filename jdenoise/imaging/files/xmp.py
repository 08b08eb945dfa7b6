"""XMP properties that announce another part of the file, and must go when that part does."""

import re

CREDENTIALS = rb"dcterms:provenance"
# Videos, gain maps and depth maps after a JPEG's picture, and XMP that goes on in further segments.
ATTACHMENTS = (
    rb"G?Camera:(?:MotionPhoto|MicroVideo)\w*|G?Container:Directory|(?:hdrgm|HDRGainMap|GDepth|GImage):\w+"
    rb"|xmpNote:HasExtendedXMP"
)
THUMBNAILS = rb"x[ma]p:Thumbnails|x[ma]pGImg:image"


def without(xmp: bytes | None, names: bytes) -> bytes | None:
    """Remove the properties that match the pattern `names`, be they attributes or elements."""
    attribute = rb"""\s(?:%b)\s*=\s*(?:"[^"]*"|'[^']*')""" % names
    element = rb"<(%b)(?:\s[^>]*?)?(?:/>|>.*?</\1\s*>)" % names
    return xmp and re.sub(attribute + b"|" + element, b"", xmp, flags=re.DOTALL)
