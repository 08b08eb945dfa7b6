"""What `jdenoise denoise` does to the pixels of one file."""

import functools
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jdenoise
from jdenoise.cli.findings import Findings, in_other_units
from jdenoise.errors import InputError, JdenoiseWarning, warn
from jdenoise.imaging.files import ImageFile, convert, depth, missing
from jdenoise.imaging.files.formats import TIFF, format_by_name
from jdenoise.imaging.files.parts import Part, Parts
from jdenoise.imaging.overflow import kept_finite
from jdenoise.imaging.pictures import Picture

Progress = Callable[[float, float], None]


class Task(NamedTuple):
    """One call of `jd.denoise`. The last two are among its arguments."""

    part: Part
    pixels: Any
    layout: dict[str, Any]
    noise: dict[str, Any]


@dataclass(frozen=True)
class FileDenoiser:
    """The command's options, with `noise` as it was typed."""

    method: str | None
    sigma: float | None
    noise: str | None
    strength: float
    slices: bool
    axes: str | None
    spacing: tuple[float, float, float] | None
    dtype: np.dtype | None
    expect: tuple[str, ...] = ()
    separately: bool = False
    images: tuple[str, ...] = ()

    def check_method_and_noise(self) -> None:
        """Both need JAX, and so are checked later than the other options."""
        if self.method is not None:
            from jdenoise import methods

            methods.get(self.method)
        if self.noise is not None:
            jdenoise.NoiseModel.parse(self.noise)

    def blank_result(self, image: ImageFile) -> ImageFile:
        """What `apply` fills in. It shares the image's pixels if it can, to have a stack in memory once."""
        if self.axes and len(self.axes) != image.pixels.ndim:
            raise InputError(f"--axes {self.axes} does not fit the shape {image.pixels.shape}")
        first, *others = map(self._in_result_dtype, image.series)
        if first.is_depth_guessed and first.native.format_name != "TIFF":  # it has no axes of its own to keep
            first = self.relabelled(first)
        return replace(first, others=tuple(others))

    def apply(
        self, image: ImageFile, blank: ImageFile, target: Path, findings: Findings, progress: Progress
    ) -> ImageFile:
        """The denoised image, which is to be written to `target`. Pixels that were lazy stay so."""
        results, done, total = [], 0, sum(series.pixels.size for series in image.series)
        for index, series in enumerate(image.series):
            result, advance = blank.series[index], within(progress, done, series.pixels.size, total)
            done += series.pixels.size
            if series.is_auxiliary:
                pass
            elif series.pixels.dtype == bool:
                warn("a 1-bit image has no levels between black and white, so it is copied unchanged")
            elif series.is_preview and any(not other.is_preview for other in image.series):
                # Shrinking took some of its noise, so what was stated of the picture does not hold.
                with warnings.catch_warnings(action="ignore", category=JdenoiseWarning):
                    own, parts = replace(self, sigma=None, noise=None, expect=()), self.parts_of(series)
                    result = own._denoised(
                        series, result, parts, own.tasks_of(series, parts), Findings(), advance
                    )
            else:
                parts = self.parts_of(series)
                first = next(tasks := self.tasks_of(series, parts))
                # The file's first picture decides for all, since the levels of a pyramid share one type.
                if not findings.count and (floats := self._in_floats_if_needed(image, series, first, target)):
                    blank, result = floats, floats.series[index]
                    findings.floats = result.pixels.dtype.name
                result = self._denoised(series, result, parts, chain([first], tasks), findings, advance)
            results.append(result)
        return replace(results[0], others=tuple(results[1:]))

    def _in_floats_if_needed(
        self, image: ImageFile, series: ImageFile, task: Task, target: Path
    ) -> ImageFile | None:
        """A blank result in floats, if rounding would spoil this task's and the format holds them."""
        from jdenoise.cli.precision import is_rounding_worse
        from jdenoise.inference.outcome import working_dtype

        form, dtype = format_by_name(target), series.pixels.dtype
        # Viewers expect the floats of a colour TIFF, or of one with alpha, to run from 0 to 1.
        is_for_viewing = form is TIFF and set(series.bands) != {"L"}
        if self.dtype is not None or dtype.kind == "f" or form.bands or is_for_viewing:
            return None
        noise = task.noise.get("noise") or jdenoise.NoiseModel(task.noise["sigma"])
        if not is_rounding_worse(Picture.of(task.pixels, **task.layout), noise, self.strength):
            return None
        try:
            blank = replace(self, dtype=np.dtype(working_dtype(dtype))).blank_result(image)
            convert.check_fits(blank, form)
        except InputError:
            return None
        return blank

    def _in_result_dtype(self, series: ImageFile) -> ImageFile:
        dtype, pixels = self.dtype, series.pixels
        if series.is_auxiliary or dtype is None or pixels.dtype.name in (dtype.name, "bool"):
            return replace(series, pixels=pixels if series.is_lazy else np.require(pixels, requirements="W"))
        missing.check_nodata_fits(series, dtype)
        with np.errstate(invalid="ignore", over="ignore"):  # integers are clipped or refused when denoised
            pixels = kept_finite(pixels.astype(dtype), pixels)
        return replace(series, pixels=pixels, native=series.native.for_dtype(dtype)).with_metadata(bits=None)

    def relabelled(self, series: ImageFile) -> ImageFile:
        if not self.axes or len(self.axes) != series.pixels.ndim:
            return series
        has_same_samples = self.axes.find("S") == series.axes.find("S")
        return replace(
            series, axes=self.axes, bands=series.bands if has_same_samples else "", is_depth_guessed=False
        )

    def parts_of(self, series: ImageFile) -> Parts:
        series, shape = self.relabelled(series), series.pixels.shape
        if self.spacing:
            series = replace(series, spacing=dict(zip("ZYX", self.spacing, strict=True)))
        if not self.slices and any(axis == "Q" and n > 1 for axis, n in zip(series.axes, shape, strict=True)):
            warn(f"shape {shape} has unknown axes, so each plane is denoised alone; see --axes")
        separately = self.separately or not (self.axes or series.native.has_time)
        parts = Parts(series, slices=self.slices, separately=separately)
        if parts.is_volume and series.is_depth_guessed and not series.spacing:
            planes = parts.arranged(series.pixels)[parts.all[0].index]
            if not depth.is_volume(planes[..., 0] if parts.stack else planes):
                warn("its planes show different things, so each is denoised alone; --axes ZYX joins them")
                return Parts(series, slices=True, separately=separately)
        return parts

    def tasks_of(self, series: ImageFile, parts: Parts) -> Iterator[Task]:
        """Each part is measured when its turn comes."""
        noisy, valid = parts.arranged(series.pixels), missing.valid_pixels(series)
        valid, stated = None if valid is None else parts.arranged(valid), self.stated_noise(series)
        for part in parts.all:
            pixels, own_valid = noisy[part.index], None if valid is None else valid[part.index]
            layout: dict[str, Any] = {
                "valid": own_valid,
                "channel_axis": part.channel_axis,
                "stack_axis": part.stack_axis,
            }
            if part is parts.all[0] and not (stated or parts.stack or series.is_lazy):
                self._compile_ahead(Picture.of(pixels, **layout), part)
            noise = stated or {"noise": jdenoise.estimate_noise(pixels, **layout, expect=self.expect)}
            yield Task(part, pixels, layout, noise)

    def _compile_ahead(self, picture: Picture, part: Part) -> None:
        from jdenoise import methods
        from jdenoise.inference.plan import compile_ahead
        from jdenoise.inference.request import Request

        if methods.is_named(self.method):  # a model of the user's may not be safe in a thread
            compile_ahead(picture, Request(self.method, None, None, self.strength, part.spacing, None))

    def _denoised(
        self,
        series: ImageFile,
        result: ImageFile,
        parts: Parts,
        tasks: Iterable[Task],
        findings: Findings,
        progress: Progress,
    ) -> ImageFile:
        output, lazy_results = parts.arranged(result.pixels), []
        for number, task in enumerate(tasks):
            (part, pixels, layout, noise), options = task, self.options_for(series, task)
            with running_out_of_memory():
                advance = within(progress, number, 1, len(parts.all))
                denoised = jdenoise.denoise(pixels, **options, dtype=result.pixels.dtype, progress=advance)
            denoised = missing.clear_of_codes(
                denoised, pixels, missing.nodata_values(series), series.metadata.valid_range
            )
            error = functools.partial(jdenoise.estimate_error, pixels, **options)
            findings.add(pixels, denoised, series.metadata.rescale, parts.stack, error, **layout, **noise)
            if series.is_lazy:
                lazy_results.append(denoised)
            else:
                output[part.index] = denoised
        if series.is_lazy:
            return replace(result, pixels=parts.joined(result.pixels, lazy_results))
        keep_in_range(result)
        return result

    def options_for(self, series: ImageFile, task: Task) -> dict[str, Any]:
        """The arguments of `jd.denoise`."""
        # These formats call a fourth band alpha whatever it holds, or do not say.
        has_alpha = series.bands.endswith("A") and series.native.format_name not in ("TIFF", "NPY", "Zarr")
        alpha = True if has_alpha and task.part.channel_axis is not None else None
        own = {"method": self.method, "strength": self.strength, "spacing": task.part.spacing, "alpha": alpha}
        return own | task.noise | task.layout

    def stated_noise(self, series: ImageFile) -> dict[str, Any]:
        """As arguments of `jd.denoise`. The user states real values, and stored ones are denoised."""
        slope, intercept = series.metadata.rescale or (1, 0)
        if self.noise is None:
            return {} if self.sigma is None else {"sigma": self.sigma / abs(slope)}
        return {"noise": in_other_units(jdenoise.NoiseModel.parse(self.noise), 1 / slope, -intercept / slope)}


def keep_in_range(image: ImageFile) -> None:
    if image.metadata.bits:
        np.minimum(image.pixels, 2**image.metadata.bits - 1, out=image.pixels)
    # A premultiplied colour above its alpha would glow where the picture is transparent.
    if "a" in image.bands and image.pixels.dtype.kind == "u":
        samples, alpha = np.moveaxis(image.pixels, image.axes.index("S"), 0), image.bands.index("a")
        np.minimum(samples[:alpha], samples[alpha], out=samples[:alpha])


def within(progress: Progress, start: float, size: float, total: float) -> Progress:
    """Report a step's progress as that of the work it is part of."""
    return lambda done, steps: progress(start + size * done / steps, total)


@contextmanager
def running_out_of_memory() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        if "RESOURCE_EXHAUSTED" in str(error):  # how XLA says it
            raise MemoryError from error
        raise
