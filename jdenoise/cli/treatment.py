"""What `jdenoise denoise` does to the pixels of one file."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

import jdenoise
from jdenoise.errors import InputError, JdenoiseWarning
from jdenoise.imaging.files import ImageFile
from jdenoise.imaging.files.parts import Part, split

Progress = Callable[[float, float], None]


@dataclass(frozen=True)
class Treatment:
    method: str | None
    sigma: float | None
    strength: float
    slices: bool
    axes: str | None
    spacing: tuple[float, float, float] | None

    def check_method(self) -> None:
        if self.method is not None:
            from jdenoise.methods import resolve

            resolve(self.method)

    def prepare(self, image: ImageFile, source: Path) -> ImageFile:
        """Return the image that `apply` changes in place and that is then written."""
        first, *others = (
            replace(series, pixels=np.require(series.pixels, requirements="W")) for series in image.series
        )
        if self.axes and len(self.axes) != first.pixels.ndim:
            raise InputError(f"--axes {self.axes} does not fit {source}, of shape {first.pixels.shape}")
        if first.native.format_name == "NPY":  # its axes were a guess, so the output takes the given ones
            first = self._relabelled(first)
        return replace(first, others=tuple(others))

    def apply(self, image: ImageFile, source: Path, progress: Progress) -> None:
        """Denoise in place, so that a stack is in memory once."""
        with _warnings_naming(source):
            work = [(series, part) for series in image.series for part in self._parts(series)]
            done, total = 0, sum(part.pixels.size for _, part in work)
            for series, part in work:

                def advance(tiles: float, of: float, done: int = done, size: int = part.pixels.size) -> None:
                    progress(done + size * tiles / of, total)

                self._denoise(part, series, advance)
                done += part.pixels.size
        for series in image.series:
            _keep_colours_below_alpha(series)

    def _relabelled(self, series: ImageFile) -> ImageFile:
        if not self.axes or len(self.axes) != series.pixels.ndim:
            return series
        has_same_samples = self.axes.find("S") == series.axes.find("S")
        return replace(series, axes=self.axes, bands=series.bands if has_same_samples else "")

    def _parts(self, series: ImageFile) -> list[Part]:
        if series.pixels.dtype == bool:
            _warn("a 1-bit image has no levels between black and white, so it is copied unchanged")
            return []
        series = self._relabelled(series)
        if self.spacing:
            series = replace(series, spacing=dict(zip("ZYX", self.spacing, strict=True)))
        is_unexplained = any(
            axis == "Q" and n > 1 for axis, n in zip(series.axes, series.pixels.shape, strict=True)
        )
        if is_unexplained and not self.slices:
            _warn(
                f"shape {series.pixels.shape} has unknown axes, so each plane is denoised alone; see --axes"
            )
        return split(series, slices=self.slices)

    def _denoise(self, part: Part, series: ImageFile, progress: Progress) -> None:
        slope, _ = series.metadata.rescale or (1, 0)
        try:
            part.pixels[...] = jdenoise.denoise(
                part.pixels,
                self.method,
                sigma=self.sigma and self.sigma / abs(slope),
                strength=self.strength,
                channel_axis=part.channel_axis,
                spacing=part.spacing,
                progress=progress,
            )
        except RuntimeError as error:
            if "RESOURCE_EXHAUSTED" in str(error):  # how XLA runs out of memory
                raise MemoryError from error
            raise


def _keep_colours_below_alpha(image: ImageFile) -> None:
    """A premultiplied colour above its alpha would glow where the picture is transparent."""
    if "a" in image.bands and image.pixels.dtype.kind == "u":
        samples, alpha = np.moveaxis(image.pixels, image.axes.index("S"), 0), image.bands.index("a")
        np.minimum(samples[:alpha], samples[alpha], out=samples[:alpha])


def _warn(message: str) -> None:
    warnings.warn(message, JdenoiseWarning, stacklevel=2)


@contextmanager
def _warnings_naming(source: Path) -> Iterator[None]:
    """Give each warning once, however many planes raise it, and with the file's name."""
    with warnings.catch_warnings(record=True) as caught:
        yield
    for category, message in dict.fromkeys((warning.category, str(warning.message)) for warning in caught):
        warnings.warn(f"{source}: {message}", category, stacklevel=3)
