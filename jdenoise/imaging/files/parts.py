"""Cut an image, by its own axes, into the pictures, volumes and stacks that are denoised one at a time."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jdenoise.imaging.files.image import ImageFile

# The bands that belong together. CMY is an RGB picture in negative. Alpha on its own is in no part.
PICTURE_GROUPS = re.compile("RGBA?|CMY|[LW]A?|K")
VOLUME_GROUPS = re.compile("[LW]")
FEWEST_BANDS = 5  # that make a stack


@dataclass(frozen=True)
class Part:
    """One picture, volume or stack: where it lies in `Parts.arranged`, and how `jd.denoise` is to read it."""

    index: tuple[Any, ...]
    channel_axis: int | None
    stack_axis: int | None
    spacing: tuple[float, ...] | None


class Parts:
    """Channels and unknown axes are taken apart. Depth is kept, unless `slices` or in colour.

    Time, or else many bands, make a stack, unless they are to go `separately`. Each colour filter of a
    mosaic has a part of its own.
    """

    def __init__(self, image: ImageFile, *, slices: bool = False, separately: bool = False) -> None:
        image = _with_one_of_each(image)
        is_grey = set(image.bands) <= set("LWAa")
        self.is_volume = image.length("Z") > 1 and is_grey and not slices
        space = [axis for axis in image.axes if axis in ("ZYX" if self.is_volume else "YX")]
        is_calibrated = self.is_volume and all(axis in image.spacing for axis in space)
        spacing = tuple(image.spacing[axis] for axis in space) if is_calibrated else None
        stack = "" if separately else _stack_axis(image)
        noun = "frames" if stack == "T" else "bands"
        self.stack = stack and f"a stack of {image.length(stack)} {noun}"

        self._has_samples = "S" in image.axes
        axes = image.axes if self._has_samples else image.axes + "S"
        self._inner = [axes.index(axis) for axis in (*stack.strip("S"), *space, "S")]
        self._outer_shape = tuple(n for place, n in enumerate(image.pixels.shape) if place not in self._inner)
        first = 0 if stack else None
        kinds: list[tuple[Any, ...]] = [
            (slice(*g.span()), -1, first, None) if len(g[0]) > 1 else (g.start(), None, first, spacing)
            for g in (VOLUME_GROUPS if self.is_volume else PICTURE_GROUPS).finditer(image.bands)
        ]
        if stack == "S":
            kinds = [(slice(image.bands.count("L")), None, -1, spacing)]
        period = image.metadata.mosaic or 1
        filters = [(slice(y, None, period), slice(x, None, period)) for y, x in np.ndindex(period, period)]
        self.all = [
            Part((*outer, ..., *pixels, bands), *layout)
            for outer in np.ndindex(self._outer_shape)
            for pixels in filters
            for bands, *layout in kinds
        ]

    def arranged(self, pixels: Any) -> Any:
        """A view of an array of the image's shape, with the axes `(*separate, *stack, *spatial, samples)`."""
        pixels = pixels if self._has_samples else pixels[..., None]
        return np.moveaxis(pixels, self._inner, range(-len(self._inner), 0))

    def joined(self, pixels: Any, results: list[Any]) -> Any:
        """`pixels` with a result in place of each part, for lazy arrays, which cannot be written to."""
        arranged, count = self.arranged(pixels), len(self.all) // int(np.prod(self._outer_shape))
        pairs, wholes = zip(self.all, results, strict=True), []
        for outer in np.ndindex(self._outer_shape):
            bands = [arranged[(*outer, ..., band)] for band in range(arranged.shape[-1])]
            for part, result in (next(pairs) for _ in range(count)):
                own = part.index[-1]
                bands[own] = list(np.moveaxis(result, -1, 0)) if isinstance(own, slice) else result
            wholes.append(np.stack(bands, -1))
        for length in reversed(self._outer_shape):
            wholes = [np.stack(wholes[start : start + length]) for start in range(0, len(wholes), length)]
        whole = np.moveaxis(wholes[0], range(-len(self._inner), 0), self._inner)
        return whole if self._has_samples else whole[..., 0]


def _with_one_of_each(image: ImageFile) -> ImageFile:
    """Of several axes of time or of channels, as a radio cube has, only the longest can make a stack."""
    axes = list(image.axes)
    for letter in "TC":
        places = [place for place, axis in enumerate(axes) if axis == letter]
        for place in sorted(places, key=image.pixels.shape.__getitem__)[:-1]:
            axes[place] = "Q"
    return replace(image, axes="".join(axes))


def _stack_axis(image: ImageFile) -> str:
    """A microscope's channels each have a dye and a detector of their own, and so are no bands."""
    if image.length("T") > 1:
        return "T"
    if re.fullmatch(f"L{{{FEWEST_BANDS},}}[Aa]?", image.bands):
        return "S"
    return "C" if image.length("C") >= FEWEST_BANDS and not image.native.is_microscopy else ""
