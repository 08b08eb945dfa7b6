"""Read every series of a TIFF file, with the axes that the file gives it."""

import itertools
import logging
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, RESUNIT, TiffFile, TiffPage, TiffPageSeries

from jdenoise.errors import InputError
from jdenoise.imaging.files.image import PALETTE_CAVEAT, ImageFile, Metadata, check_size
from jdenoise.imaging.files.logs import captured_log
from jdenoise.imaging.files.orientation import upright
from jdenoise.imaging.files.tiff import exif, layout, stacks
from jdenoise.imaging.files.tiff.layout import ORIENTATION, XMP, TiffLayout

COLOUR_BANDS = {
    PHOTOMETRIC.MINISWHITE: "W",
    PHOTOMETRIC.MINISBLACK: "L",
    PHOTOMETRIC.PALETTE: "L",
    PHOTOMETRIC.RGB: "RGB",
    PHOTOMETRIC.SEPARATED: "CMYK",
}
ALPHA_BANDS = {EXTRASAMPLE.UNASSALPHA: "A", EXTRASAMPLE.ASSOCALPHA: "a"}
INCHES = {RESUNIT.INCH: 1.0, RESUNIT.CENTIMETER: 1 / 2.54}
# "pages" are those of an OME set that spans files: only the whole set says what they are.
PLAIN_KINDS = ("generic", "uniform", "pages")
MISSING_DATA = re.compile("missing|failed to read|invalid (page )?offset")
DAMAGED = "the file is truncated or damaged"


def read(path: Path, max_pixels: int) -> ImageFile:
    with captured_log("tifffile") as log, TiffFile(path) as tiff:
        all_series = _all_series(tiff)
        check_size(((series.shape, series.axes) for series in all_series), max_pixels)
        _check_log(tiff, log)
        _check_extents(tiff, all_series)
        images = [_read_series(tiff, series) for series in all_series]
        _check_log(tiff, log)
        if all_series[0].kind == "ome":
            images = _with_ome_metadata(images, all_series, tiff.ome_metadata or "")
    first, *others = images
    skipped = (f"part of the metadata was skipped: {record.getMessage()}" for record in log)
    return replace(first, others=tuple(others), caveats=(*first.caveats, *skipped))


def _all_series(tiff: TiffFile) -> list[TiffPageSeries]:
    if tiff.is_ome and stacks.ome_spans_files(tiff.ome_metadata or ""):
        return _runs_of_pages(tiff, range(len(tiff.pages)), "pages")
    if not tiff.series or tiff.series[0].kind in PLAIN_KINDS or _is_written_page_by_page(tiff):
        # tifffile would reorder these pages, and take the smaller ones for levels of a pyramid.
        return _runs_of_pages(tiff, range(len(tiff.pages)), "generic")
    if tiff.series[0].kind not in ("imagej", "ome"):
        return list(tiff.series)
    described = sum(series.size // series.keyframe.size for series in tiff.series)
    return [*tiff.series, *_runs_of_pages(tiff, range(described, len(tiff.pages)), "generic")]


def _is_written_page_by_page(tiff: TiffFile) -> bool:
    """A loop over `TiffWriter.write` makes a series of every page, though it is a stack that is meant."""
    if not tiff.is_shaped or not len(tiff.series) == len(tiff.pages) > 1:
        return False
    pages = [series.keyframe for series in tiff.series]
    changes_shape = any(page.colormap is not None or ORIENTATION in page.tags for page in pages)
    return not changes_shape and list(tiff.shaped_metadata or ()) == [{"shape": [*p.shape]} for p in pages]


def _runs_of_pages(tiff: TiffFile, indices: range, kind: str) -> list[TiffPageSeries]:
    """Consecutive pages that are alike make one series."""

    def likeness(page: TiffPage) -> tuple[Any, ...]:
        colours = None if page.colormap is None else page.colormap.tobytes()
        return page.hash, page.resolution, page.tags.valueof(ORIENTATION), page.iccprofile, colours

    pages = [tiff.pages[index].aspage() for index in indices]
    runs = [list(run) for _, run in itertools.groupby(pages, likeness)]
    return [_series_of(run, kind) for run in runs]


def _series_of(pages: list[TiffPage], kind: str) -> TiffPageSeries:
    """A lone page gets no axis of length 1, since only some versions of tifffile would remove it."""
    shape, axes = pages[0].shape, pages[0].axes
    if len(pages) > 1:
        shape, axes = (len(pages), *shape), ("Z" if kind == "generic" else "Q") + axes
    return TiffPageSeries(pages, shape, pages[0].dtype, axes, kind=kind)


def _check_log(tiff: TiffFile, log: list[logging.LogRecord]) -> None:
    """tifffile fills in or leaves out what a damaged file lacks, and only logs that."""
    messages = " ".join(record.getMessage() for record in log)
    if not tiff.pages or MISSING_DATA.search(messages):
        raise InputError(DAMAGED)
    # A description that promises too many pages is harmless in a page saved out of a stack.
    # With room for another page in the file, it is a stack that was cut short.
    if "corrupt" in messages and tiff.filehandle.size > (len(tiff.pages) + 1) * tiff.pages.first.nbytes:
        raise InputError(DAMAGED)


def _check_extents(tiff: TiffFile, all_series: list[TiffPageSeries]) -> None:
    for page in itertools.chain.from_iterable(all_series):
        if page is None or max(np.add(page.dataoffsets, page.databytecounts)) > tiff.filehandle.size:
            raise InputError(DAMAGED)


def _read_series(tiff: TiffFile, series: TiffPageSeries) -> ImageFile:
    page = series.keyframe
    kind = "plain" if series.kind in PLAIN_KINDS else series.kind
    bands = _bands(page)
    pixels, axes = series.asarray(), _axes(series)
    caveats = _caveats(series)
    # In microscopy a palette is only a way to show intensities.
    expand_palette = page.photometric == PHOTOMETRIC.PALETTE and kind not in ("imagej", "ome")
    if expand_palette:
        pixels, axes, bands = _palette(page)[pixels.astype(np.uint16, copy=False)], axes + "S", "RGB"
        caveats.append(PALETTE_CAVEAT)
    elif page.bitspersample in range(2, 8):
        pixels = np.rint(pixels * np.float32(255 / (2**page.bitspersample - 1))).astype(np.uint8)

    # OME-XML fixes the width and height, so there the pixels and their orientation tag both stay.
    orientation = int(page.tags.valueof(ORIENTATION, 1))
    turn = 1 if tiff.is_ome else orientation
    options = layout.storage_options(page, pixels.dtype, expand_palette=expand_palette, swap_xy=turn >= 5)
    pages = [layout.page_tags(page, leave_out=(XMP,))]
    if turn != orientation:
        pages[0] = replace(pages[0], others=(*pages[0].others, (ORIENTATION, "H", 1, orientation, False)))

    fields: dict[str, Any] = {}
    if kind == "plain":
        pages += [layout.page_tags(other.aspage()) for other in series[1:] if other]
    elif kind == "imagej":
        fields = tiff.imagej_metadata or {}
    elif kind == "shaped":
        fields = dict((tiff.shaped_metadata or ())[tiff.series.index(series)])
        fields = {key: value for key, value in fields.items() if key not in ("shape", "truncated")}
        options["metadata"] = fields | {"axes": axes} if expand_palette and "axes" in fields else fields
        if page.description == page.shaped_description:
            pages[0] = replace(pages[0], description=None)
    elif kind != "ome":
        kind, options["metadata"] = "shaped", {"axes": axes}
        caveats.append(f"the {series.kind} metadata was dropped, except for the axes and the description")

    extras = {"imagej": ("the ImageJ metadata",), "ome": ("the OME metadata",)}.get(kind, ())
    if kind == "shaped" and fields.keys() - {"axes", "spacing", "unit"}:
        extras = ("the fields of the TIFF description",)
    spacing, unit = stacks.imagej_calibration(fields, page)
    image = ImageFile(
        pixels,
        axes,
        bands if "S" in axes or len(bands) == 1 else "",
        spacing={axis: size for axis, size in spacing.items() if axis in axes},
        unit=unit,
        metadata=_metadata(page, pages[0].description if kind in ("plain", "shaped") else None, caveats),
        native=TiffLayout(kind, options, tuple(pages), tiff.byteorder, tiff.is_bigtiff, extras),
        is_preview=bool(page.is_reduced),
        caveats=tuple(caveats),
    )
    return upright(image, turn)


def _axes(series: TiffPageSeries) -> str:
    """Pages that nothing explains are depth, unless they could as well be something else."""
    axes = re.sub("[^TZCYXS]", "Q", series.axes)
    is_unexplained = series.kind != "pages" and re.fullmatch("[QI]S?YXS?", series.axes)
    return axes.replace("Q", "Z") if is_unexplained else axes


def _bands(page: TiffPage) -> str:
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
    if page.subifds or len(series.levels) > 1:
        caveats.append("the reduced copies of the image (its pyramid) were dropped")
    if series.kind == "pages":
        caveats.append("it is one file of an OME set, which refers to its files by name")
    if series.kind in PLAIN_KINDS and any(other and exif.EXIF in other.aspage().tags for other in series[1:]):
        caveats.append("the EXIF data of the pages after the first was dropped")
    return caveats


def _metadata(page: TiffPage, description: bytes | None, caveats: list[str]) -> Metadata:
    try:
        exif_data = exif.read_exif(page)
    except Exception:  # Pillow fails in many ways on tags of the wrong type
        exif_data = None
        caveats.append("the EXIF data could not be read")
    (x, y), inches = page.resolution, INCHES.get(RESUNIT(page.resolutionunit))
    has_dpi = inches and x and y and layout.RESOLUTION_TAGS[0] in page.tags
    return Metadata(
        icc_profile=page.iccprofile,
        exif=exif_data,
        xmp=layout.raw_text(page, XMP),
        dpi=(x / inches, y / inches) if inches and has_dpi else None,
        text={"Description": description.decode(errors="surrogateescape")} if description else {},
    )


def _with_ome_metadata(
    images: list[ImageFile], all_series: list[TiffPageSeries], xml: str
) -> list[ImageFile]:
    described = [series for series in all_series if series.kind == "ome"]
    for index, (spacing, unit) in zip(range(len(described)), stacks.ome_calibrations(xml), strict=True):
        spacing = {axis: size for axis, size in spacing.items() if axis in images[index].axes}
        images[index] = replace(images[index], spacing=spacing, unit=unit)
    offsets = [page.offset for series in described for page in series if page]
    if offsets != sorted(offsets) or "FileName=" in xml:
        native = images[0].native
        assert isinstance(native, TiffLayout)
        description = stacks.ome_in_page_order(xml, [len(series) for series in described])
        pages = (replace(native.pages[0], description=description),)
        images[0] = replace(images[0], native=replace(native, pages=pages))
    return images
