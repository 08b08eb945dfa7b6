"""Write a TIFF source as it was stored, and any other in the plainest way that holds it."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from tifffile import OmeXml, TiffWriter, imagej_description

from jdenoise.core.atomic import open_checked
from jdenoise.errors import InputError, warn
from jdenoise.imaging.files import ome_xml
from jdenoise.imaging.files.convert import transposed
from jdenoise.imaging.files.image import ImageFile, Native
from jdenoise.imaging.files.tiff import exif
from jdenoise.imaging.files.tiff.layout import NODATA, STACK_DTYPES, XMP, TiffLayout
from jdenoise.imaging.files.units import MICROMETRES

CLASSIC_LIMIT = 2**32 - 2**26
PHOTOMETRICS = {"RGB": "rgb", "CMYK": "separated", "W": "miniswhite", "L": "minisblack"}
OME_ENDINGS = (".ome.tif", ".ome.tiff", ".ome.btf")
EXTRA_SAMPLES = {"A": "unassalpha", "a": "assocalpha"}


def write(path: Path, image: ImageFile) -> None:
    if path.name.lower().endswith(OME_ENDINGS) and not _is_ome(image):
        all_series = [_as_ome(image)]
    else:
        all_series = [_with_layout(series) for series in image.series]
    first = all_series[0][1]
    # LZW can grow noisy data by half.
    size = sum(
        s.pixels.nbytes * (1.5 if layout.options.get("compression", 1) != 1 else 1)
        for s, layout in all_series
    )
    is_big = first.is_big or size > CLASSIC_LIMIT
    with (
        open_checked(path) as file,
        TiffWriter(file, bigtiff=is_big, byteorder=first.byte_order, ome=False) as tiff,  # type: ignore[arg-type]
    ):
        for series, layout in all_series:
            _write_series(tiff, series, layout, is_big)
    if blocks := [series.metadata.exif for series, _ in all_series if series.metadata.exif]:
        exif.append_directories(path, blocks)


def _write_series(tiff: TiffWriter, image: ImageFile, layout: TiffLayout, is_big: bool) -> None:
    if image.pixels.dtype == bool and image.axes.endswith("S") and len(image.bands) > 1:
        raise InputError("1-bit colour cannot be written to a TIFF")  # tifffile would scramble it
    metadata = image.metadata
    first_page_tags = exif.stand_in_tags(metadata.exif, is_big=is_big)
    if metadata.xmp:
        first_page_tags.append((XMP, "B", len(metadata.xmp), metadata.xmp, True))
    options: dict[str, Any] = {"metadata": None, **layout.options}
    # One call stores a stack's pixels in one piece, which ImageJ relies on.
    blocks = image.pixels if len(layout.pages) > 1 else [image.pixels]
    for block, page in zip(blocks, layout.pages, strict=True):
        tiff.write(
            block,
            description=page.description,
            software=page.software or False,
            iccprofile=metadata.icc_profile,
            extratags=[*page.others, *first_page_tags],
            **options,
        )
        first_page_tags = []


def _is_ome(image: ImageFile) -> bool:
    return isinstance(image.native, TiffLayout) and b"OME" in (image.native.pages[0].description or b"")


def _as_ome(image: ImageFile) -> tuple[ImageFile, TiffLayout]:
    if (
        image.others
        or "Q" in image.axes
        or image.pixels.dtype.name not in ome_xml.DTYPES
        or image.metadata.rescale
    ):
        raise InputError(
            "a new OME-TIFF holds one image of plain values, with the axes T, Z, C, Y, X and S; "
            "see --axes and --dtype, or end the name in .tif alone"
        )
    if lost := image.native.losses() * isinstance(image.native, TiffLayout):
        warn(f"a new OME-TIFF cannot hold {', '.join(lost)}")
    calibration = {axis: size * MICROMETRES.get(image.unit or "", 1) for axis, size in image.spacing.items()}
    if calibration and image.unit not in MICROMETRES:
        warn("OME needs a unit of length, so the voxel spacing is given in µm")
    image, layout = _with_layout(replace(image, native=Native(), spacing={}))
    (page,), xml, samples = layout.pages, OmeXml(), len(image.bands)
    fields: dict[str, float | str] = {f"PhysicalSize{axis}": size for axis, size in calibration.items()}
    fields |= {"Description": page.description.decode(errors="replace")} if page.description else {}
    stored = (image.planes, 1, 1, image.length("Y"), image.length("X"), samples)
    xml.addimage(image.pixels.dtype, image.pixels.shape, stored, axes=image.axes, **fields)
    page = replace(page, description=xml.tostring(declaration=True).encode())
    return image, TiffLayout("ome", layout.options | {"metadata": None}, (page,))


def _with_layout(image: ImageFile) -> tuple[ImageFile, TiffLayout]:
    if isinstance(image.native, TiffLayout):
        return image, image.native
    image = transposed(image, "TZCYXS")
    if image.metadata.exif and not exif.is_readable(image.metadata.exif):
        warn("damaged EXIF data was left out of a TIFF file")
        image = image.with_metadata(exif=None)
    if exif.has_maker_note(image.metadata.exif):
        warn(exif.MOVED_NOTE)
    colour = next(bands for bands in PHOTOMETRICS if image.bands.startswith(bands))
    options: dict[str, Any] = {"photometric": PHOTOMETRICS[colour]}
    if len(image.bands) > 1:
        extra = [EXTRA_SAMPLES.get(band, "unspecified") for band in image.bands[len(colour) :]]
        options |= {"planarconfig": "contig", "extrasamples": extra or None}
    if image.metadata.dpi:
        options |= {"resolution": image.metadata.dpi, "resolutionunit": "inch"}
    elif image.metadata.aspect:
        options |= {"resolution": image.metadata.aspect, "resolutionunit": "none"}

    page = exif.descriptive_tags(image.metadata.exif)
    lines = [
        value if key == "Description" else f"{key}: {value}" for key, value in image.metadata.text.items()
    ]
    encoded = [page.description, *(line.encode(errors="surrogateescape") for line in lines)]
    page = replace(page, description=b"\n".join(filter(None, encoded)) or None)
    if image.metadata.nodata is not None:
        page = replace(page, others=(*page.others, (NODATA, "s", 0, str(image.metadata.nodata), False)))

    fields: dict[str, Any] = {"axes": image.axes}
    if spacing := image.spacing:
        fields |= {"spacing": spacing.get("Z", 1.0), "unit": (image.unit or "pixel").replace("µ", "u")}
        options |= {"resolution": [1 / spacing.get(axis, 1.0) for axis in "XY"], "resolutionunit": "none"}
    suits_imagej = image.pixels.dtype.name in STACK_DTYPES["imagej"] and set(image.axes) <= set("TZCYX")
    if spacing and suits_imagej and not page.description:
        page = replace(page, description=imagej_description(image.pixels.shape, **fields).encode())
        return image, TiffLayout("imagej", options, (page,))
    if spacing or image.axes not in ("YX", "YXS") or image.pixels.shape[2:] == (1,):
        return image, TiffLayout("shaped", options | {"metadata": fields}, (page,))
    return image, TiffLayout("plain", options, (page,))
