"""What a file holds, in terms that every format shares."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import ClassVar

import numpy as np

from jdenoise.errors import InputError

MAX_PIXELS = 1_200_000_000
MAX_TRAILER = 2**26  # the most bytes after an image that are read, as gzip can hide any number
USUAL_BANDS = {1: "L", 2: "LA", 3: "RGB", 4: "RGBA"}
PALETTE_CAVEAT = "the palette was expanded, since denoising makes colours that it lacks"
CREDENTIALS_CAVEAT = "the content credentials were dropped, since they sign the old pixels"


@dataclass(frozen=True)
class Animation:
    durations: tuple[float, ...]  # milliseconds a frame
    plays: int = 0  # 0 repeats for ever
    has_poster: bool = False  # the first frame is shown only by viewers that cannot animate


@dataclass(frozen=True)
class Metadata:
    """What more than one format can hold."""

    icc_profile: bytes | None = None
    exif: bytes | None = None  # starts at its TIFF header
    xmp: bytes | None = None
    dpi: tuple[float, float] | None = None  # along X, along Y
    text: Mapping[str, str] = field(default_factory=dict)
    animation: Animation | None = None
    rescale: tuple[float, float] | None = None  # real value = slope * stored value + intercept
    aspect: tuple[int, int] | None = None  # like `dpi` but without a unit, for pixels that are not square
    nodata: float | None = None  # the stored value that marks a sample as missing
    bits: int | None = None  # how many the samples use, if fewer than their dtype has
    further_nodata: tuple[float, ...] = ()  # other stored values that do the same as `nodata`
    valid_range: tuple[float, float] | None = None  # stored values beyond it are codes, and no data
    mosaic: int | None = None  # the period of the colour filters over the pixels, as 2 for Bayer's


@dataclass(frozen=True)
class Native:
    """What only the source's format can hold. Each format has its own subclass."""

    format_name: ClassVar[str] = ""
    # Whether its axis T is time, and not just a list of pictures.
    has_time: ClassVar[bool] = True

    @property
    def is_microscopy(self) -> bool:
        return False

    @property
    def is_lossy(self) -> bool:
        return False

    def losses(self) -> list[str]:
        """Name what is lost on the way to another format."""
        return []

    def for_dtype(self, dtype: np.dtype) -> "Native":
        """The same for pixels of another type. Raises `InputError` if it cannot describe them."""
        return self

    def placement(self) -> "Native":
        """What lays a map of other values, in float32, over the picture in a viewer."""
        return Native()

    def without_previews(self) -> tuple["Native", list[str]]:
        """The same without whatever could hold a copy of the picture, and the names of what went."""
        return self, []


@dataclass(frozen=True, eq=False)
class ImageFile:
    """Upright pixels in the file's dtype, and all that is needed to write them back.

    Attributes:
        axes: A letter an axis: X, Y, Z, T (time), C (channel), S (samples of a pixel) or Q (unknown).
        bands: A letter a sample: L (grey), W (grey with white at zero), RGB, CMYK, A (alpha) or
            a (alpha that the colours are multiplied by). It defaults to L, LA, RGB or RGBA.
        spacing: The size of a voxel along those of X, Y and Z for which the file gives it, in `unit`.
        others: The file's further series, such as pages of another size.
        is_preview: Whether this series only accompanies the main picture.
        caveats: What reading had to change. Writing reports these as warnings.
        is_auxiliary: Whether this series is no picture but data about one, such as a mask or a gain map.
        mask: False where the file's own mask says that a pixel has no data. It broadcasts against `pixels`.
        is_depth_guessed: Whether Z stands for planes that the file does not explain.
        sidecars: The files beside a TIFF that describe it, such as a world file, by their endings.
        name: Of this series, in a format that names its images.
        copied: The names of the file's other images, which were not read.
    """

    pixels: np.ndarray
    axes: str
    bands: str = ""
    spacing: Mapping[str, float] = field(default_factory=dict)
    unit: str | None = None
    metadata: Metadata = Metadata()
    native: Native = Native()
    others: tuple["ImageFile", ...] = ()
    is_preview: bool = False
    caveats: tuple[str, ...] = ()
    is_auxiliary: bool = False
    mask: np.ndarray | None = None
    is_depth_guessed: bool = False
    sidecars: Mapping[str, bytes] = field(default_factory=dict)
    name: str = ""
    copied: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if len(self.axes) != self.pixels.ndim or any(self.axes.count(axis) != 1 for axis in "XY"):
            raise InputError(f"axes {self.axes} do not describe an image of shape {self.pixels.shape}")
        if self.pixels.dtype.kind not in "buif":
            raise InputError(f"pixels of type {self.pixels.dtype} are not supported")
        if self.pixels.size == 0:
            raise InputError("the image has no pixels")
        if (rescale := self.metadata.rescale) and not (rescale[0] and np.isfinite(rescale).all()):
            raise InputError(f"a scale of {rescale[0]} and an offset of {rescale[1]} leave no picture")
        if not self.bands:
            samples = self.length("S")
            object.__setattr__(self, "bands", USUAL_BANDS.get(samples, "L" * samples))

    @property
    def series(self) -> tuple["ImageFile", ...]:
        return (self, *self.others)

    @property
    def planes(self) -> int:
        """The number of 2-D pictures in this series."""
        return math.prod(n for axis, n in zip(self.axes, self.pixels.shape, strict=True) if axis not in "YXS")

    def length(self, axis: str) -> int:
        return self.pixels.shape[self.axes.index(axis)] if axis in self.axes else 1

    @property
    def is_lazy(self) -> bool:
        return not isinstance(self.pixels, np.ndarray)

    def loaded(self, max_pixels: float) -> "ImageFile":
        """With every series in memory."""
        if not any(series.is_lazy for series in self.series):
            return self
        check_size(((series.pixels.shape, series.axes) for series in self.series), max_pixels)
        first, *others = (replace(series, pixels=np.asarray(series.pixels)) for series in self.series)
        return replace(first, others=tuple(others))

    def with_metadata(self, **changes: object) -> "ImageFile":
        return replace(self, metadata=replace(self.metadata, **changes))  # type: ignore[arg-type]

    def with_caveat(self, caveat: str) -> "ImageFile":
        return replace(self, caveats=(*self.caveats, caveat))

    def without_trailer(self, trailer: bytes) -> "ImageFile":
        """Note the bytes that follow the image in its file, unless they are only padding."""
        if is_padding(trailer):
            return self
        return self.with_caveat(f"{len(trailer):,} bytes after the end of the image were dropped")


def is_padding(data: bytes) -> bool:
    return not data.strip(b"\0\xff")


def aspect_of(x: float, y: float) -> tuple[int, int] | None:
    """`Metadata.aspect` for these densities, in numbers that every format can store."""
    if min(x, y) <= 0 or x == y:
        return None
    small, large = Fraction(min(x, y) / max(x, y)).limit_denominator(2**16 - 1).as_integer_ratio()
    return (small or 1, large) if x < y else (large, small or 1)


def picture_axes(pixels: np.ndarray, *, animated: bool = False) -> str:
    return ("TYXS" if animated else "YXS")[: pixels.ndim]


def check_size(layouts: Iterable[tuple[tuple[int, ...], str]], max_pixels: float) -> None:
    """Refuse a file by the shapes and axes that its header declares. A colour pixel counts once."""
    declared = sum(
        math.prod(int(n) for axis, n in zip(axes, shape, strict=True) if axis != "S" or n > 4)
        for shape, axes in layouts
    )
    if declared > max_pixels:
        raise InputError(
            f"it declares {declared:,} pixels, above the limit of {max_pixels:,}; --max-pixels raises it"
        )
