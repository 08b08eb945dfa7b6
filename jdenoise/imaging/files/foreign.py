"""Formats that are not read, so that a refusal can name them."""

import re
from pathlib import Path

ADVICE = '"Other formats" in docs/file-formats.md shows how to denoise it as an array'
# A pattern for the first bytes, and the usual extensions. The first that matches counts.
FOREIGN = {
    "DICOM": (rb".{128}DICM", ".dcm"),
    "HDF5 or NetCDF-4": (rb"\x89HDF\r\n", ".h5 .hdf5 .ims"),
    "NetCDF": (rb"CDF[\x01\x02\x05]", ".nc"),
    "CZI": (rb"ZISRAWFILE", ".czi"),
    "ND2": (rb"\xda\xce\xbe\x0a", ".nd2"),
    "LIF": (rb"\x70\0\0\0....\x2a", ".lif"),
    "HEIC": (rb"....ftyp(hei[cxms]|hev[cx]|m[is]f1)", ".heic .heif"),
    "AVIF": (rb"....ftypavi[fs]", ".avif"),
    "a camera's raw format": (rb"....ftypcrx |FUJIFILMCCD-RAW|IIRO|IIU\0", ".cr3 .raf .orf .rw2"),
    "MP4 or QuickTime video": (rb"....(ftyp|moov)", ".mp4 .mov"),
    "AVI video": (rb"RIFF....AVI ", ".avi"),
    "EXR": (rb"v/1\x01", ".exr"),
    "GIF": (rb"GIF8[79]a", ".gif"),
    "JPEG 2000": (rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51", ".jp2"),
    "JPEG XL": (rb"\xff\x0a|\0\0\0\x0cJXL ", ".jxl"),
    "NRRD": (rb"NRRD0", ".nrrd"),
}


def by_content(start: bytes) -> str | None:
    return next((name for name, (pattern, _) in FOREIGN.items() if re.match(pattern, start, re.DOTALL)), None)


def by_name(path: Path) -> str | None:
    return next(
        (name for name, (_, endings) in FOREIGN.items() if path.suffix.lower() in endings.split()), None
    )
