"""Read every series of a TIFF file, with the axes that the file gives it."""

import errno
import itertools
import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, TIFF, TiffFile, TiffPage, TiffPageSeries

from jdenoise.errors import InputError
from jdenoise.imaging.files import ome_xml, sidecars
from jdenoise.imaging.files.image import PALETTE_CAVEAT, ImageFile, check_size
from jdenoise.imaging.files.logs import captured_log
from jdenoise.imaging.files.orientation import upright
from jdenoise.imaging.files.tiff import gdal, layout, masks, pages
from jdenoise.imaging.files.tiff.coverage import Coverage
from jdenoise.imaging.files.tiff.layout import ORIENTATION, TiffLayout
from jdenoise.imaging.files.tiff.metadata import copied_tags, cover_of, imagej_calibration, shared_metadata
from jdenoise.imaging.files.tiff.pages import DAMAGED, PLAIN_KINDS

COLOUR_BANDS = {
    PHOTOMETRIC.MINISWHITE: "W",
    PHOTOMETRIC.MINISBLACK: "L",
    PHOTOMETRIC.PALETTE: "L",
    PHOTOMETRIC.MASK: "L",
    PHOTOMETRIC.RGB: "RGB",
    PHOTOMETRIC.SEPARATED: "CMYK",
}
ALPHA_BANDS = {EXTRASAMPLE.UNASSALPHA: "A", EXTRASAMPLE.ASSOCALPHA: "a"}
RAW_SENSOR = (PHOTOMETRIC.CFA, PHOTOMETRIC.LINEAR_RAW)
STRAIGHT_LINE = 0  # among ImageJ's functions of calibration
LEAST_OME_XML = 200  # bytes
MISSING_DATA = re.compile("missing|failed to read|invalid (page )?offset")


def read(path: Path, max_pixels: int) -> ImageFile:
    with (
        _damage_as("its list of pages and tags makes no sense"),
        captured_log("tifffile") as log,
        TiffFile(path) as tiff,
    ):
        every_page = {page.offset: page for page in pages.every_page(tiff)}
        all_series = pages.all_series(tiff, list(every_page.values()))
        _check_log(tiff, log)
        check_size(((series.shape, series.axes) for series in all_series), max_pixels)
        _check_extents(tiff, all_series)
        coverage = Coverage(tiff, list(every_page.values()), all_series)
        # OME-XML, georeferencing and masks all describe the pixels as they are stored.
        is_map = any(map(masks.is_map, every_page.values()))
        is_pinned = tiff.is_ome or is_map or bool(sidecars.beside(path))
        may_turn = not (is_pinned or any(map(masks.is_mask, every_page.values())))
        images = []
        for series in all_series:
            own_pages = [every_page[page.offset] for page in series if page and page.offset in every_page]
            images.append(_read_series(tiff, series, own_pages, coverage, may_turn))
        _check_log(tiff, log)
        if all_series[0].kind == "ome":
            images = _with_ome_metadata(images, all_series, tiff.ome_metadata or "")
        first, *others = masks.with_masks([*map(masks.with_alpha_as_mask, images)] if is_map else images)
        first = first.without_trailer(coverage.trailer())
        if pages.outside(every_page.values(), all_series):
            first = first.with_caveat("the image's reduced copies (its thumbnail or pyramid) were dropped")
        if gdal.is_cloud_optimised(tiff):
            first = first.with_caveat(
                "the cloud-optimised layout was lost; gdal_translate -of COG restores it"
            )
    first = gdal.with_sidecars(first, path)
    # The nodata value is parsed here, as tifffile refuses some that GDAL writes.
    messages = (record.getMessage() for record in log if "GDAL_NODATA" not in record.getMessage())
    skipped = (f"part of the metadata was skipped: {message}" for message in messages)
    return replace(first, others=tuple(others), caveats=(*first.caveats, *skipped))


@contextmanager
def _damage_as(what: str) -> Iterator[None]:
    """tifffile and its codecs meet a damaged file with every kind of exception, in their own terms."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):  # that of a wild seek
            raise
        raise InputError(f"{DAMAGED}: {what}") from error


def _check_log(tiff: TiffFile, log: list[logging.LogRecord]) -> None:
    """tifffile fills in or leaves out what a damaged file lacks, and only logs that."""
    messages = " ".join(record.getMessage() for record in log)
    if not tiff.pages or MISSING_DATA.search(messages):
        raise InputError(f"{DAMAGED}: pages are missing")
    if re.search(rf"TiffTag {layout.DESCRIPTION} @\d+> invalid value offset", messages) or _has_cut_xml(tiff):
        raise InputError(f"{DAMAGED}: its description is missing")
    # A description that promises too many pages is harmless in a page saved out of a stack.
    # With room for another page in the file, it is a stack that was cut short.
    if "corrupt" in messages and tiff.filehandle.size > (len(tiff.pages) + 1) * tiff.pages.first.nbytes:
        raise InputError(f"{DAMAGED}: it has fewer pages than its description says")


def _has_cut_xml(tiff: TiffFile) -> bool:
    """OME writers put it last in the file, and without it the pages would pass for one volume."""
    tag = tiff.pages.first.tags.get(layout.DESCRIPTION)
    if tag is None or tiff.is_ome:
        return False
    raw = layout.raw_text(tiff.pages.first, layout.DESCRIPTION) or b""
    text = raw.rstrip(b"\xff")
    is_last = tag.valueoffset + tag.count >= tiff.filehandle.size
    is_blanked = is_last and tag.count > len(text) + LEAST_OME_XML and b"<?xml".startswith(text[:5])
    return (b"<OME " in text or is_blanked) and (b"OME>" not in text or text != raw)


def _check_extents(tiff: TiffFile, all_series: list[TiffPageSeries]) -> None:
    for page in itertools.chain.from_iterable(all_series):
        if page is None or max(np.add(page.dataoffsets, page.databytecounts)) > tiff.filehandle.size:
            raise InputError(f"{DAMAGED}: pixels are missing")


def _pixels(series: TiffPageSeries, own_pages: list[TiffPage]) -> np.ndarray:
    if (compression := series.keyframe.compression) not in TIFF.DECOMPRESSORS:
        raise InputError(f"its compression, {getattr(compression, 'name', compression)}, is not supported")
    for page in (series.keyframe, *own_pages):
        masks.fill_sparse_tiles(page)
    with _damage_as("its pixels cannot be decoded"):
        if any(map(gdal.has_lerc_holes, own_pages)):
            return np.stack([gdal.pixels_of(page) for page in own_pages]).reshape(series.shape)
        return series.asarray()


def _read_series(
    tiff: TiffFile, series: TiffPageSeries, own_pages: list[TiffPage], coverage: Coverage, may_turn: bool
) -> ImageFile:
    page = series.keyframe
    kind = "plain" if series.kind in PLAIN_KINDS else series.kind
    bands = _bands(page)
    gdal.require_picture(page)
    pixels, axes = _pixels(series, own_pages), _axes(series)
    caveats = _caveats(series)
    # In microscopy a palette is only a way to show intensities.
    expand_palette = page.photometric == PHOTOMETRIC.PALETTE and kind not in ("imagej", "ome")
    if expand_palette:
        pixels, axes, bands = _palette(page)[pixels.astype(np.uint16, copy=False)], axes + "S", "RGB"
        caveats.append(PALETTE_CAVEAT)
    elif page.bitspersample in range(2, 8):
        pixels = np.rint(pixels * np.float32(255 / (2**page.bitspersample - 1))).astype(np.uint8)

    orientation = int(page.tags.valueof(ORIENTATION, cover_of(page).tags.valueof(ORIENTATION, 1)))
    turn = orientation if may_turn else 1
    options = layout.storage_options(page, pixels.dtype, expand_palette=expand_palette, swap_xy=turn >= 5)
    tags = copied_tags(own_pages or [page], coverage, caveats, is_stack=kind != "plain")
    if turn != orientation:
        tags = [replace(own, others=(*own.others, (ORIENTATION, "H", 1, orientation, False))) for own in tags]

    fields: dict[str, Any] = {}
    if kind == "imagej":
        fields = tiff.imagej_metadata or {}
    elif kind == "shaped":
        fields = dict((tiff.shaped_metadata or ())[tiff.series.index(series)])
        fields = {key: value for key, value in fields.items() if key not in ("shape", "truncated")}
        options["metadata"] = fields | {"axes": axes} if expand_palette and "axes" in fields else fields
        if page.description == page.shaped_description:
            tags[0] = replace(tags[0], description=None)
    elif kind not in ("plain", "ome"):
        kind, options["metadata"] = "shaped", {"axes": axes}
        caveats.append(f"the {series.kind} metadata was dropped, except for the axes and the description")

    extras = {"imagej": ("the ImageJ metadata",), "ome": ("the OME metadata",)}.get(kind, ())
    if kind == "shaped" and fields.keys() - {"axes", "spacing", "unit"}:
        extras = ("the fields of the TIFF description",)
    spacing, unit = imagej_calibration(fields, page)
    metadata = shared_metadata(page, tags[0].description if kind in ("plain", "shaped") else None, caveats)
    if kind == "imagej" and fields.get("cf") == STRAIGHT_LINE and pixels.dtype.kind == "u":
        metadata = replace(metadata, rescale=(float(fields.get("c1", 1)), float(fields.get("c0", 0))))
    image = ImageFile(
        pixels,
        axes,
        bands if "S" in axes or len(bands) == 1 else "",
        spacing={axis: size for axis, size in spacing.items() if axis in axes},
        unit=unit,
        metadata=replace(metadata, aspect=None) if spacing else metadata,
        native=TiffLayout(
            kind, options, tuple(tags), tiff.byteorder, tiff.is_bigtiff, extras, "cf" in fields
        ),
        is_preview=bool(page.is_reduced),
        caveats=tuple(caveats),
        is_auxiliary=masks.is_mask(page),
        is_depth_guessed="Z" not in series.axes,
    )
    return upright(image, turn)


def _axes(series: TiffPageSeries) -> str:
    """Pages that nothing explains are depth, unless they could as well be something else."""
    axes = re.sub("[^TZCYXS]", "Q", series.axes)
    is_unexplained = series.kind != "pages" and re.fullmatch("[QI]S?YXS?", series.axes)
    return axes.replace("Q", "Z") if is_unexplained else axes


def _bands(page: TiffPage) -> str:
    if page.photometric in RAW_SENSOR:
        raise InputError("it holds raw sensor data, which is not supported; develop it into a picture first")
    is_decoded_to_rgb = page.photometric == PHOTOMETRIC.YCBCR and page.compression in (
        COMPRESSION.JPEG,
        COMPRESSION.OJPEG,
    )
    colour = "RGB" if is_decoded_to_rgb else COLOUR_BANDS.get(PHOTOMETRIC(page.photometric))
    if colour is None or (page.photometric == PHOTOMETRIC.PALETTE and page.samplesperpixel > 1):
        raise InputError(f"this kind of {PHOTOMETRIC(page.photometric).name} TIFF is not supported")
    extra = "".join(ALPHA_BANDS.get(EXTRASAMPLE(sample), "L") for sample in page.extrasamples)
    if colour == "RGB" and page.samplesperpixel == 4 and not extra:  # OpenCV does not declare its alpha
        return "RGBA"
    if len(colour + extra) > page.samplesperpixel:
        return "L" * page.samplesperpixel
    return (colour + extra).ljust(page.samplesperpixel, "L")


def _palette(page: TiffPage) -> np.ndarray:
    colours = np.asarray(page.colormap).T
    return (colours >> 8 if colours.max() > 255 else colours).astype(np.uint8)  # some writers store 8 bits


def _caveats(series: TiffPageSeries) -> list[str]:
    page, caveats = series.keyframe, []
    stored_bits = 8 * series.dtype.itemsize
    if page.bitspersample not in (1, stored_bits) and page.photometric != PHOTOMETRIC.PALETTE:
        caveats.append(f"{page.bitspersample}-bit samples are stored in {stored_bits} bits")
    if series.kind == "pages":
        caveats.append("it is one file of an OME set, which refers to its files by name")
    return caveats


def _with_ome_metadata(
    images: list[ImageFile], all_series: list[TiffPageSeries], xml: str
) -> list[ImageFile]:
    described = [series for series in all_series if series.kind == "ome"]
    for index, (spacing, unit) in zip(range(len(described)), ome_xml.calibrations(xml), strict=True):
        spacing = {axis: size for axis, size in spacing.items() if axis in images[index].axes}
        images[index] = replace(images[index], spacing=spacing, unit=unit)
    offsets = [page.offset for series in described for page in series if page]
    if offsets != sorted(offsets) or "FileName=" in xml:
        native = images[0].native
        assert isinstance(native, TiffLayout)
        description = ome_xml.in_page_order(xml, [len(series) for series in described])
        tags = replace(native.pages[0], description=description)
        images[0] = replace(images[0], native=replace(native, pages=(tags,)))
    return images
