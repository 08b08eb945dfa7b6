"""Voxel sizes and page order in the descriptions of ImageJ, OME and tifffile stacks."""

from collections.abc import Mapping
from typing import Any
from xml.dom import minidom

import numpy as np
from tifffile import TiffPage

from jdenoise.imaging.files.units import Calibration, in_one_unit


def imagej_calibration(fields: Mapping[str, Any], page: TiffPage) -> Calibration:
    """ImageJ keeps Z in its description, where 1 goes unsaid, and X and Y in the resolution tags."""
    depth = fields.get("spacing", 1.0 if "unit" in fields else None)
    if not isinstance(depth, int | float):
        return {}, None
    x, y = (1 / pixels if pixels else 0 for pixels in page.resolution)
    unit = fields.get("unit")
    return in_one_unit(
        {"X": (x, unit), "Y": (y, fields.get("yunit", unit)), "Z": (depth, fields.get("zunit", unit))}
    )


def ome_calibrations(xml: str) -> list[Calibration]:
    """One for each image that has pixels in a TIFF file."""
    return [
        in_one_unit(
            {
                axis: (float(size), pixels.getAttribute(f"PhysicalSize{axis}Unit") or "µm")
                for axis in "XYZ"
                if (size := pixels.getAttribute(f"PhysicalSize{axis}"))
            }
        )
        for pixels in _stored_pixels(minidom.parseString(xml))
    ]


def ome_spans_files(xml: str) -> bool:
    document = minidom.parseString(xml)
    own = document.documentElement and document.documentElement.getAttribute("UUID")
    named = {
        uuid.firstChild and uuid.firstChild.nodeValue for uuid in document.getElementsByTagNameNS("*", "UUID")
    }
    return len(named | {own} if own else named) > 1 or bool(
        document.getElementsByTagNameNS("*", "BinaryOnly")
    )


def ome_in_page_order(xml: str, page_counts: list[int]) -> bytes:
    """Point each image at consecutive pages of the file that holds the XML, whatever its name."""
    document, first_page = minidom.parseString(xml), 0
    for pixels, count in zip(_stored_pixels(document), page_counts, strict=True):
        old = pixels.getElementsByTagNameNS("*", "TiffData")
        new = document.createElementNS(old[0].namespaceURI, old[0].tagName)
        new.setAttribute("IFD", str(first_page))
        new.setAttribute("PlaneCount", str(count))
        pixels.insertBefore(new, old[0])
        for element in old:
            pixels.removeChild(element)
        first_page += count
    return document.toxml(encoding="UTF-8")


def ome_with_dtype(xml: bytes, dtype: np.dtype) -> bytes:
    document = minidom.parseString(xml)
    for pixels in _stored_pixels(document):
        if pixels.getAttribute("Type") != "bit":
            pixels.setAttribute("Type", {"float32": "float", "float64": "double"}.get(dtype.name, dtype.name))
            if pixels.hasAttribute("SignificantBits"):
                pixels.removeAttribute("SignificantBits")
    return document.toxml(encoding="UTF-8")


def _stored_pixels(document: minidom.Document) -> list[minidom.Element]:
    every = document.getElementsByTagNameNS("*", "Pixels")
    return [pixels for pixels in every if pixels.getElementsByTagNameNS("*", "TiffData")]
