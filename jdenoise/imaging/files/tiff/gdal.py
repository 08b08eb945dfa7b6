"""What GDAL finds in a GeoTIFF and tifffile does not: the holes in LERC tiles, and what sidecars say."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from tifffile import COMPRESSION, PHOTOMETRIC, TiffFile, TiffPage

from jdenoise.errors import InputError
from jdenoise.imaging.files import sidecars
from jdenoise.imaging.files.extras import import_extra
from jdenoise.imaging.files.image import ImageFile
from jdenoise.imaging.files.tiff import masks
from jdenoise.imaging.files.tiff.layout import GDAL_METADATA, NODATA, raw_text

CLASSES = re.compile(rb'<CategoryNames|tableType="thematic"')
CLOUD_OPTIMISED = b"LAYOUT=IFDS_BEFORE_DATA"


def require_picture(page: TiffPage) -> None:
    """Refuse what would lose its meaning or its holes, if its values were changed."""
    has_nodata = NODATA in page.tags
    if (has_nodata or masks.is_map(page)) and not masks.is_mask(page):
        if page.photometric == PHOTOMETRIC.PALETTE:
            raise InputError(
                "it is a map of classes, with a palette; gdal_translate -expand makes a picture of it"
            )
        if page.bitspersample in range(2, 8):
            raise InputError(
                f"a map of {page.bitspersample}-bit values is not supported; convert it to bytes"
            )
    if b'"NODATA_VALUES"' in (raw_text(page, GDAL_METADATA) or b""):
        raise InputError(
            "holes that NODATA_VALUES marks are not supported; give it a mask or a nodata value instead"
        )


def has_lerc_holes(page: TiffPage) -> bool:
    if page.compression != COMPRESSION.LERC:
        return False
    from imagecodecs import lerc_decode

    tiles: Any = page.parent.filehandle.read_segments(page.dataoffsets, page.databytecounts)
    holes = (lerc_decode(tile, masks=True)[1] for tile, _ in tiles if tile)
    return any(mask is not None and not mask.all() for mask in holes)


def pixels_of(page: TiffPage) -> np.ndarray:
    with _opened(
        f"GTIFF_DIR:off:{page.offset}:{page.parent.filehandle.path}", "a LERC TIFF with holes"
    ) as file:
        return _laid_out(file.read(), page.axes)


def with_sidecars(image: ImageFile, path: Path) -> ImageFile:
    image = replace(image, sidecars=sidecars.read(path))
    found = {ending.lower(): image.sidecars.get(ending, b"") for ending in sidecars.beside(path)}
    if CLASSES.search(found.get(sidecars.PROPERTIES, b"")):
        raise InputError(f"its values are classes, as {path.name}.aux.xml says")
    if sidecars.OVERVIEWS in found:
        image = image.with_caveat(
            f"the overviews in {path.name}.ovr are not denoised; gdaladdo makes new ones"
        )
    if sidecars.MASK in found or b"<NoDataValue" in found.get(sidecars.PROPERTIES, b""):
        with _opened(str(path.absolute()), "a TIFF whose mask is in a sidecar") as file:
            mask = _laid_out(file.read_masks() > 0, image.axes)
            image = replace(image, mask=mask).with_metadata(nodata=file.nodata)
    return image


def is_cloud_optimised(tiff: TiffFile) -> bool:
    tiff.filehandle.seek(0)
    return CLOUD_OPTIMISED in tiff.filehandle.read(128)


@contextmanager
def _opened(name: str, needed_by: str) -> Iterator[Any]:
    rasterio = import_extra("rasterio", "geo", needed_by)
    quiet = warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning)
    with quiet, rasterio.open(name, driver="GTiff") as file:
        yield file


def _laid_out(bands: np.ndarray, axes: str) -> np.ndarray:
    """GDAL's `(band, Y, X)` as `axes`, of which the others get a length of 1."""
    plane = np.moveaxis(bands, 0, -1) if axes.endswith("S") else bands if "S" in axes else bands[0]
    return plane.reshape((1,) * (len(axes) - plane.ndim) + plane.shape)
