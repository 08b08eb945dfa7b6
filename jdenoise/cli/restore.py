"""`jdenoise restore`."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from cyclopts import Parameter

import jdenoise
from jdenoise.cli.batch import plan
from jdenoise.cli.cache import use_compilation_cache
from jdenoise.cli.console import progress_bar, show, show_error, show_warning
from jdenoise.cli.denoise import (
    FILE_ERRORS,
    check_options,
    checked_dtype,
    listed,
    opened,
    report_failure,
    warnings_once,
)
from jdenoise.cli.file_denoiser import FileDenoiser, Progress, keep_in_range, running_out_of_memory, within
from jdenoise.cli.options import Flag
from jdenoise.errors import InputError
from jdenoise.imaging.arrays import cast_like
from jdenoise.imaging.files import MAX_PIXELS, ImageFile, missing, write_image
from jdenoise.imaging.files.previews import without_previews
from jdenoise.imaging.overflow import kept_finite
from jdenoise.imaging.pictures import Picture
from jdenoise.inference.restoration.operator_files import operator_from


def restore(
    *inputs: Annotated[Path, Parameter(required=True)],
    output: Annotated[str, Parameter(alias="-o")],
    mask: Path | None = None,
    psf: Path | None = None,
    gaussian: float | None = None,
    sigma: float | None = None,
    noise: str | None = None,
    method: str | None = None,
    dtype: str | None = None,
    overwrite: Flag = False,
    slices: Flag = False,
    axes: str | None = None,
    max_pixels: int = MAX_PIXELS,
    images: Annotated[tuple[str, ...], Parameter(negative="")] = (),
) -> int:
    """Fill in or deblur image files, and keep everything else.

    Args:
        inputs: Image files, or folders of them, in any format that denoise reads.
        output: A file, whose extension chooses the format, or a folder.
        mask: An image of the same size that is not zero where a pixel is to be filled in, or that holds
            strokes on a transparent layer.
        psf: An image of the point spread function, centred on its middle pixel. A flat background is
            subtracted, and the rest scaled to a sum of 1.
        gaussian: The standard deviation of a Gaussian blur, in pixels.
        sigma: The standard deviation of white noise, in the image's units. By default the noise is
            measured, but with --mask it is 0, so that the other pixels stay as they are.
        noise: Any other noise, such as sigma=3,gain=2,offset=100.
        method: The prior: the name of a method, such as fast or best, a saved model, or a run folder.
        dtype: The type of the output's values, such as float32. They keep their units.
        overwrite: Replace outputs that exist.
        slices: Restore a volume slice by slice instead of in 3-D.
        axes: What each axis is, in place of what the file says, such as ZYX, TYX or CYX. S is colour.
        max_pixels: Refuse a file that declares more pixels than this.
        images: The FITS extensions or Zarr variables to restore, in place of the science data.
    """
    if sum(option is not None for option in (mask, psf, gaussian)) != 1:
        raise InputError("give one of --mask, --psf and --gaussian")
    if gaussian is not None and not 0 < gaussian < math.inf:
        raise InputError(f"--gaussian must be a finite number above 0, not {gaussian}")
    check_options(sigma, noise, 1.0, axes, None, max_pixels)
    layout = FileDenoiser(
        method,
        0.0 if mask and sigma is None and noise is None else sigma,
        noise,
        1.0,
        slices,
        axes and axes.upper(),
        None,
        checked_dtype(dtype),
        separately=True,
        images=listed(images),
    )
    jobs, finished = plan(inputs, output, overwrite=overwrite), 0
    if (
        (file := mask or psf)
        and file.exists()
        and any(j.target.exists() and j.target.samefile(file) for j in jobs)
    ):
        raise InputError(f"an output would replace the mask or the point spread function, {file}")
    use_compilation_cache()
    layout.check_method_and_noise()
    restorer = _FileRestorer(layout, None if gaussian else operator_from(mask, psf, None, 2), gaussian)
    for number, job in enumerate(jobs, 1):
        try:
            image, blank = opened(job, layout, max_pixels, overwrite)
            with warnings_once(job), progress_bar(f"{number}/{len(jobs)} {job.source.name}") as update:
                result = restorer.apply(image, blank, max_pixels, update)
                write_image(job.target, result, overwrite=overwrite)
            if image.copied:
                show_warning(
                    f"{job.target}: {', '.join(image.copied)} were copied, and may show the old pixels"
                )
            show(f"{job.source} -> {job.target}")
            finished += 1
        except FILE_ERRORS as error:
            report_failure(error, job.source)
    if len(jobs) > 1 and finished < len(jobs):
        show_error(f"{len(jobs) - finished} of {len(jobs)} files failed")
    return int(finished < len(jobs))


@dataclass(frozen=True)
class _FileRestorer:
    """`layout` takes a file apart as `jdenoise denoise` does. Without an `operator`, the blur is Gaussian."""

    layout: FileDenoiser
    operator: Any
    width: float | None

    def apply(self, image: ImageFile, blank: ImageFile, max_pixels: int, progress: Progress) -> ImageFile:
        """Masks and labels are copied, since the operator does not describe them."""
        image, blank = without_previews(image), without_previews(blank)
        first, *others = (
            result
            if series.is_auxiliary
            else self._restored(series.loaded(max_pixels), result.loaded(max_pixels), progress)
            for series, result in zip(image.series, blank.series, strict=True)
        )
        return replace(first, others=tuple(others))

    def _restored(self, series: ImageFile, result: ImageFile, progress: Progress) -> ImageFile:
        # These need JAX, which the help should not wait for.
        from jdenoise.imaging.rounding import rounded
        from jdenoise.inference.programs import run_in_full_precision

        if series.metadata.mosaic:
            raise InputError("it is a colour mosaic, which has to be developed into a picture first")
        parts, valid = self.layout.parts_of(series), missing.valid_pixels(series)
        observed, output = parts.arranged(series.pixels), parts.arranged(result.pixels)
        for number, part in enumerate(parts.all):
            own_valid = None if valid is None else parts.arranged(valid)[part.index]
            picture = Picture.of(observed[part.index], part.channel_axis, own_valid)
            pixels = picture.colours
            is_missing = np.isnan(pixels) | (False if picture.valid is None else ~picture.valid)
            operator = self.operator or operator_from(None, None, self.width, pixels.ndim - 1)
            with running_out_of_memory():
                restored = jdenoise.restore(
                    np.ma.array(pixels, mask=is_missing),
                    operator,
                    self.layout.method,
                    **self.layout.stated_noise(series),
                    channel_axis=-1,
                    spacing=part.spacing,
                    progress=within(progress, number, 1, len(parts.all)),
                )
            if output.dtype.kind in "iu":
                restored = np.asarray(run_in_full_precision(rounded, restored))
            restored = kept_finite(cast_like(restored, output.dtype), pixels)
            restored = missing.clear_of_codes(
                restored, pixels, missing.nodata_values(series), series.metadata.valid_range
            )
            if isinstance(operator, jdenoise.Mask):  # what it marks is filled in, with or without data before
                is_missing &= np.asarray(operator(np.ones(pixels.shape, bool)), bool)
            target = Picture.of(output[part.index], part.channel_axis).colours
            np.copyto(target, restored, where=~is_missing)
        keep_in_range(result)
        return result
