"""MRC images, stacks and volumes, through mrcfile."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jdenoise.errors import InputError, warn
from jdenoise.imaging.files.convert import transposed
from jdenoise.imaging.files.extras import import_extra
from jdenoise.imaging.files.image import ImageFile, Native, check_size
from jdenoise.imaging.files.units import MICROMETRES

mrcfile = import_extra("mrcfile", "mrc", "MRC")

IMAGE_STACK = 0  # as a space group
STACK_EXTENSIONS = (".mrcs", ".st")  # their writers do not all set that space group
OF_THE_DATA = ("mode", "machst", "nsymbt", "dmin", "dmax", "dmean", "rms")
OTHER_MODES = {3: "complex values", 4: "complex values", 16: "RGB colour", 101: "4-bit values"}
IMOD_STAMP, IMOD_STAMP_OFFSET = 1146047817, 152  # its flags follow it


@dataclass(frozen=True)
class MrcHeader(Native):
    format_name = "MRC"
    has_time = False

    header: Any
    extended: np.ndarray
    has_unsigned_bytes: bool

    def losses(self) -> list[str]:
        return ["the MRC header with its origin and labels"]

    def for_dtype(self, dtype: np.dtype) -> "MrcHeader":
        if dtype.itemsize == 1 and (dtype == np.uint8) != self.has_unsigned_bytes:
            raise InputError(f"this MRC file cannot hold {dtype} values")
        return self

    def placement(self) -> "MrcHeader":
        return self


def read(path: Path, max_pixels: int) -> ImageFile:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with mrcfile.open(path, header_only=True, permissive=True) as file:
            check_size([(file.header[["nz", "ny", "nx"]].item(), "ZYX")], max_pixels)
            if kind := OTHER_MODES.get(int(file.header.mode)):
                raise InputError(f"it holds {kind} (mode {file.header.mode}), which is not supported")
        with mrcfile.open(path, permissive=True) as file:
            header, pixels, extended = file.header.copy(), file.data, file.extended_header
            sizes = dict(zip("XYZ", _voxel_size(file), strict=True))
    remarks = tuple(
        dict.fromkeys(str(warning.message) for warning in caught if warning.category is RuntimeWarning)
    )
    if pixels is None or extended is None:
        raise InputError(f"the file is truncated or damaged: {'; '.join(remarks)}")
    order = header[["maps", "mapr", "mapc"]].item()
    axes = "".join("XYZ"[axis - 1] for axis in order) if sorted(order) == [1, 2, 3] else "ZYX"
    # RELION gives its maps the space group of a stack. They are cubes, and sampled as such.
    is_cube = header.nx == header.ny == header.nz == header.mz
    is_unsigned = _has_unsigned_bytes(header, pixels)
    if (
        pixels.ndim == 2
        or (header.ispg == IMAGE_STACK and not is_cube)
        or path.suffix.lower() in STACK_EXTENSIONS
    ):
        axes, sizes = "YX", {"X": sizes["X"], "Y": sizes["Y"]}
    return ImageFile(
        pixels.view(np.uint8) if pixels.dtype == np.int8 and is_unsigned else pixels,
        axes.rjust(pixels.ndim, "T"),
        spacing={axis: size for axis, size in sizes.items() if 0 < size < np.inf},
        unit="Å",
        native=MrcHeader(header, extended, is_unsigned),
        caveats=tuple(f"the source is not quite MRC: {remark}" for remark in remarks),
    )


def write(path: Path, image: ImageFile) -> None:
    compression = "gzip" if path.suffix.lower() == ".gz" else None
    with (
        warnings.catch_warnings(action="ignore", category=DeprecationWarning),  # of mrcfile's use of NumPy
        mrcfile.new(path, compression=compression, overwrite=True) as file,
    ):
        if isinstance(image.native, MrcHeader):
            _fill_as_it_was(file, image.pixels, image.native)
        else:
            _fill_from_other_format(file, image, is_stack=path.suffix.lower() in STACK_EXTENSIONS)


def _fill_as_it_was(file: Any, pixels: np.ndarray, source: MrcHeader) -> None:
    is_unsigned = pixels.dtype == np.uint8 and source.has_unsigned_bytes
    order = source.header.mode.dtype.byteorder  # the extended header is in it too
    file.set_data(np.zeros((1, 1), f"{order}f4"))  # bytes have no order to give the header
    file.set_data(
        pixels.view(np.int8) if is_unsigned else pixels.astype(pixels.dtype.newbyteorder(order), copy=False)
    )
    file.set_extended_header(source.extended.copy())
    for field in source.header.dtype.names:
        if field not in OF_THE_DATA:
            file.header[field] = source.header[field]
    if is_unsigned:
        file.header.dmin, file.header.dmax = pixels.min(), pixels.max()
        file.header.dmean, file.header.rms = pixels.mean(), pixels.std()


def _fill_from_other_format(file: Any, image: ImageFile, *, is_stack: bool) -> None:
    image = transposed(image, "TCSZYX")
    is_volume = image.length("Z") > 1 and not is_stack
    depth = (image.length("Z"),) if is_volume else ()
    pixels = image.pixels.reshape(-1, *depth, image.length("Y"), image.length("X"))
    file.set_data(pixels[0] if len(pixels) == 1 else pixels)
    if len(pixels) > 1 and not is_volume:
        file.set_image_stack()
    if image.unit in MICROMETRES:
        factor = MICROMETRES[image.unit] / MICROMETRES["Å"]
        file.voxel_size = tuple(factor * image.spacing.get(axis, 0) for axis in "XYZ")
    elif image.spacing:
        warn("MRC cannot hold a voxel spacing without a unit of length")


def _voxel_size(file: Any) -> tuple[float, ...]:
    with np.errstate(all="ignore"):  # a header may give no sampling
        return file.voxel_size.item()


def _has_unsigned_bytes(header: Any, pixels: np.ndarray) -> bool:
    """The standard's bytes are signed. Older programs wrote unsigned ones, and few said so."""
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, IMOD_STAMP_OFFSET)
    if stamp == IMOD_STAMP:
        return not flags & 1
    if pixels.dtype != np.int8 or header.dmin < header.dmax:
        return bool(pixels.dtype == np.int8 and header.dmin >= 0 and header.dmax > 127)
    # Without statistics, the wrong sign shows as jumps of 256 between neighbours.
    plane = pixels.reshape(-1, *pixels.shape[-2:])[header.nz // 2]
    signed, unsigned = (np.abs(np.diff(plane.view(kind).astype(int))).sum() for kind in ("i1", "u1"))
    return bool(header.nversion == 0 and unsigned < signed)
