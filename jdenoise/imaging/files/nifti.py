"""NIfTI-1 and NIfTI-2, plain or gzipped. The pixels are the stored values, in the file's XYZT order."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import recfunctions

from jdenoise.core.atomic import open_checked
from jdenoise.errors import InputError, warn
from jdenoise.imaging.files.convert import transposed
from jdenoise.imaging.files.extras import import_extra
from jdenoise.imaging.files.formats import gzipped_if_named, open_unzipped
from jdenoise.imaging.files.image import MAX_TRAILER, ImageFile, Metadata, Native, check_size
from jdenoise.imaging.files.logs import captured_log
from jdenoise.imaging.files.units import MICROMETRES

nibabel = import_extra("nibabel", "nifti", "NIfTI")

PICTURE_INTENTS = (0, 1001, 1011, 2001)  # none, an estimate, dimensionless values, a time series
CIFTI_INTENTS = range(3000, 3100)
LABEL_INTENTS = (1002, 1003)  # indices into a list of labels, or of NeuroNames
AXES = "XYZTCQQ"
UNITS = {1: "m", 2: "mm", 3: "µm"}  # by their code, the lowest three bits of `xyzt_units`


@dataclass(frozen=True)
class NiftiHeader(Native):
    format_name = "NIfTI"

    header: Any

    def losses(self) -> list[str]:
        return ["the NIfTI header with its affine"]

    def for_dtype(self, dtype: np.dtype) -> "NiftiHeader":
        if self.header.get_data_dtype().names or dtype == np.float16:
            raise InputError(f"this NIfTI file cannot hold {dtype} values")
        header = self.header.copy()
        header.set_data_dtype(dtype)
        return NiftiHeader(header)

    def placement(self) -> Native:
        if self.header.get_data_dtype().names:  # RGB voxels, which have no counterpart in floats
            return Native()
        placed = self.for_dtype(np.dtype(np.float32))
        placed.header["cal_min"] = placed.header["cal_max"] = 0  # the range that a viewer shows
        return placed


def read(path: Path, max_pixels: int) -> ImageFile:
    with open_unzipped(path) as file, captured_log("nibabel.global"):
        kind = nibabel.Nifti2Image if file.read(7)[4:] == b"n+2" else nibabel.Nifti1Image
        stored: Any = kind.from_file_map(kind.make_file_map({"image": file}), mmap=False)
        if (intent := int(stored.header["intent_code"])) not in (*PICTURE_INTENTS, *LABEL_INTENTS):
            content = (
                "CIFTI data"
                if intent in CIFTI_INTENTS
                else nibabel.nifti1.intent_codes.label.get(intent, intent)
            )
            raise InputError(f"its intent is {content}, which is not a picture")
        axes = AXES[: len(stored.shape)]
        check_size([(stored.shape, axes)], max_pixels)
        pixels = stored.dataobj.get_unscaled()
        file.seek(stored.dataobj.offset + pixels.nbytes)
        trailer = file.read(MAX_TRAILER)  # gzip checks its checksum only at the end
    header, rescale = stored.header, (float(stored.dataobj.slope), float(stored.dataobj.inter))
    zooms = zip("XYZ", header.get_zooms(), strict=False)
    if pixels.dtype.names:
        pixels, axes = recfunctions.structured_to_unstructured(pixels), axes + "S"
    is_labels = header["intent_code"] in LABEL_INTENTS
    return ImageFile(
        pixels,
        axes,
        spacing={axis: float(size) for axis, size in zooms if 0 < size < np.inf},
        unit=UNITS.get(int(header["xyzt_units"]) & 7),
        metadata=Metadata(rescale=None if rescale == (1, 0) else rescale),
        native=NiftiHeader(header),
        caveats=("its values are labels, and so were copied unchanged",) if is_labels else (),
        is_auxiliary=bool(is_labels),
    ).without_trailer(trailer)


def write(path: Path, image: ImageFile) -> None:
    if isinstance(image.native, NiftiHeader):
        header = image.native.header
        kind = nibabel.Nifti2Image if isinstance(header, nibabel.Nifti2Header) else nibabel.Nifti1Image
        stored = kind(_voxels(image.pixels, image), None, header)  # without an affine, the header's stay
    else:
        stored = _from_other_format(image)
    stored.header.set_slope_inter(*image.metadata.rescale or (1, 0))  # once set, nibabel rescales nothing
    with open_checked(path) as plain, gzipped_if_named(path, plain) as file:
        stored.to_stream(file)


def _voxels(pixels: np.ndarray, image: ImageFile) -> np.ndarray:
    if "S" not in image.axes:
        return pixels
    return recfunctions.unstructured_to_structured(pixels, names=list(image.bands))


def _from_other_format(image: ImageFile) -> Any:
    others = "".join(dict.fromkeys(axis for axis in image.axes if axis not in "XYZTS"))
    image = transposed(image, f"XYZT{others}S")
    pixels = image.pixels
    # NIfTI knows an axis by its place, so the absent ones before the last get a length of 1.
    is_colour = image.bands in ("RGB", "RGBA") and pixels.dtype == np.uint8
    axes = image.axes.removesuffix("S") if is_colour else image.axes
    places = 4 if axes.strip("XYZ") else len(axes)
    pixels = np.expand_dims(pixels, [place for place, axis in enumerate("XYZT"[:places]) if axis not in axes])
    if pixels.dtype.name in ("bool", "float16"):  # NIfTI has neither; the wider type loses nothing
        pixels = pixels.astype(np.uint8 if pixels.dtype == bool else np.float32)
    if is_colour:
        pixels = _voxels(pixels, image)
    unit, factor = _nearest_unit(image.unit)
    affine = np.diag([*(factor * image.spacing.get(axis, 1.0) for axis in "XYZ"), 1.0])
    kind = nibabel.Nifti1Image if max(pixels.shape) < 2**15 else nibabel.Nifti2Image
    stored = kind(pixels, affine, dtype=pixels.dtype)
    stored.header["xyzt_units"] = unit
    return stored


def _nearest_unit(unit: str | None) -> tuple[int, float]:
    """The code of one of NIfTI's three units, and the factor that converts to it."""
    if unit in MICROMETRES:
        factors = {code: MICROMETRES[unit] / MICROMETRES[known] for code, known in UNITS.items()}
        return min(factors.items(), key=lambda item: abs(np.log(item[1])))
    if unit not in (None, "pixel", "pixels"):
        warn(f"NIfTI cannot hold the unit {unit!r}")
    return 0, 1.0
