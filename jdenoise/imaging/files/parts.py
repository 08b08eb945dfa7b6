"""Cut an image, by its own axes, into the pictures and volumes that are denoised one at a time."""

import re
from dataclasses import dataclass

import numpy as np

from jdenoise.imaging.files.image import ImageFile

# The bands that belong together. CMY is an RGB picture in negative. Alpha on its own is in no part.
PICTURE_GROUPS = re.compile("RGBA?|CMY|[LW]A?|K")
VOLUME_GROUPS = re.compile("[LW]")


@dataclass(frozen=True, eq=False)
class Part:
    """`pixels` is a view, so writing to it changes the image."""

    pixels: np.ndarray
    channel_axis: int | None
    spacing: tuple[float, ...] | None


def split(image: ImageFile, *, slices: bool = False) -> list[Part]:
    """Time points, channels and unknown axes are taken apart. Depth is kept, unless `slices` or in colour."""
    is_grey = set(image.bands) <= set("LWAa")
    is_volume = image.length("Z") > 1 and is_grey and not slices
    space = [axis for axis in image.axes if axis in ("ZYX" if is_volume else "YX")]
    is_calibrated = is_volume and all(axis in image.spacing for axis in space)
    spacing = tuple(image.spacing[axis] for axis in space) if is_calibrated else None

    pixels, axes = (
        (image.pixels, image.axes) if "S" in image.axes else (image.pixels[..., None], image.axes + "S")
    )
    inner = [axes.index(axis) for axis in (*space, "S")]
    pixels = np.moveaxis(pixels, inner, range(-len(inner), 0))
    groups = [
        match.span() for match in (VOLUME_GROUPS if is_volume else PICTURE_GROUPS).finditer(image.bands)
    ]
    return [
        Part(pixels[index][..., start:stop], -1, None)
        if stop - start > 1
        else Part(pixels[index][..., start], None, spacing)
        for index in np.ndindex(pixels.shape[: -len(inner)])
        for start, stop in groups
    ]
