"""`jdenoise denoise`."""

import math
import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import Annotated

import numpy as np
from cyclopts import Parameter

from jdenoise.cli import cluster
from jdenoise.cli.batch import Job, plan
from jdenoise.cli.cache import use_compilation_cache
from jdenoise.cli.console import describe, progress_bar, show, show_error, show_warning
from jdenoise.cli.error_map import blank_map, error_map
from jdenoise.cli.file_denoiser import FileDenoiser
from jdenoise.cli.findings import Findings, check_extra_output, check_figure
from jdenoise.cli.options import Flag
from jdenoise.errors import InputError, JdenoiseWarning
from jdenoise.imaging.files import MAX_PIXELS, ImageFile, check_writable, copy_image, read_image, write_image
from jdenoise.imaging.files.failures import failing_as
from jdenoise.imaging.files.formats import LOSSY, ZARR, format_by_name
from jdenoise.imaging.files.image import check_size
from jdenoise.noise import EXPECTABLE

FILE_ERRORS = (InputError, OSError, MemoryError)
DTYPES = ("uint8", "uint16", "uint32", "int8", "int16", "int32", "int64", "float16", "float32", "float64")


def denoise(
    *inputs: Annotated[Path, Parameter(required=True)],
    output: Annotated[str, Parameter(alias="-o")],
    method: str | None = None,
    sigma: float | None = None,
    noise: str | None = None,
    strength: float = 1.0,
    dtype: str | None = None,
    figure: Path | None = None,
    overwrite: Flag = False,
    slices: Flag = False,
    axes: str | None = None,
    spacing: Annotated[tuple[float, float, float] | None, Parameter(negative="")] = None,
    max_pixels: int = MAX_PIXELS,
    scheduler: str | None = None,
    expect: Annotated[tuple[str, ...], Parameter(negative="")] = (),
    separately: Flag = False,
    images: Annotated[tuple[str, ...], Parameter(negative="")] = (),
    error_file: Annotated[Path | None, Parameter(name="--error")] = None,
) -> int:
    """Remove the noise from image files, and keep everything else.

    Args:
        inputs: PNG, JPEG, WebP, BMP, TIFF, NPY, NIfTI, FITS or MRC files, Zarr stores, or folders of them.
        output: A file, whose extension chooses the format, or a folder.
        method: The name of a method, such as fast or best, a saved model, or a run folder.
        sigma: The standard deviation of white noise, in the image's units. By default the noise is measured.
        noise: Any other noise, such as sigma=3,gain=2,offset=100 for a camera's read and shot noise.
        strength: Below 1 keeps more grain, above 1 smooths more.
        dtype: The type of the output's values, such as float32. They keep their units. By default it is
            the input's, or floats where rounding would cost more than the noise that is left.
        figure: Draw before, after, what was removed, the expected error and the noise curve into this file.
            For a stack, also the traces of a few pixels.
        overwrite: Replace outputs that exist.
        slices: Denoise a volume slice by slice instead of in 3-D.
        axes: What each axis is, in place of what the file says, such as ZYX, TYX or CYX. S is colour.
        spacing: The voxel size along Z, Y and X, in place of what the file says.
        max_pixels: Refuse a file that declares more pixels than this.
        scheduler: The address of a running Dask scheduler, whose workers then denoise Zarr inputs.
        expect: Also remove what could be signal: outliers, rows or columns, or several, as in outliers,rows.
        separately: Denoise each frame or band alone, instead of together as a stack.
        images: The FITS extensions or Zarr variables to denoise, as in SCI,2, in place of the science data.
        error_file: Write the deviation of the result's error at each pixel into this file, as floats.
    """
    if not inputs:
        raise InputError("no input is given")
    check_options(sigma, noise, strength, axes, spacing, max_pixels)
    expected = _expected(expect, is_stated=sigma is not None or noise is not None)
    denoiser = FileDenoiser(
        method,
        sigma,
        noise,
        strength,
        slices,
        axes and axes.upper(),
        spacing,
        checked_dtype(dtype),
        expected,
        separately,
        listed(images),
    )
    jobs = plan(inputs, output, overwrite=overwrite)
    if figure:
        check_figure(figure, jobs, overwrite=overwrite)
    if error_file:
        check_extra_output("--error", error_file, jobs, overwrite=overwrite)
    finished, is_started = 0, False
    with ExitStack() as stack:
        for number, job in enumerate(jobs, 1):
            try:
                image, blank = opened(job, denoiser, max_pixels, overwrite)
                if error_file:
                    check_writable(error_file, blank_map(image, denoiser), overwrite=overwrite)
            except FILE_ERRORS as error:
                report_failure(error, job.source)
                continue
            if not is_started:  # JAX is slow to import, and refusals should not wait for it
                use_compilation_cache()
                denoiser.check_method_and_noise()
                if scheduler is not None:
                    stack.enter_context(cluster.joined(scheduler))
                is_started = True
            if scheduler is not None and not image.is_lazy:
                show_warning(f"{job.source} is denoised here, since only Zarr inputs go to the cluster")
            try:
                if error_file:  # first, since the result takes the place of the noisy pixels
                    _write_error(job, denoiser, image, error_file, overwrite)
                _finish(job, f"{number}/{len(jobs)}", denoiser, image, blank, figure, overwrite)
                finished += 1
            except FILE_ERRORS as error:
                report_failure(error, job.source)
            del image, blank  # or two images would be in memory while the next is read
    if len(jobs) > 1 and finished < len(jobs):
        show_error(f"{len(jobs) - finished} of {len(jobs)} files failed")
    return int(finished < len(jobs))


def opened(job: Job, denoiser: FileDenoiser, max_pixels: int, overwrite: bool) -> tuple[ImageFile, ImageFile]:
    """The image and its blank result, once it is known that this can be written."""
    if job.refusal:
        raise InputError(job.refusal)
    image = read_image(job.source, max_pixels=max_pixels, images=denoiser.images)
    blank = denoiser.blank_result(image)
    check_writable(job.target, blank, overwrite=overwrite)
    if image.is_lazy and format_by_name(job.target) is not ZARR:  # the result has to fit in memory
        check_size([(image.pixels.shape, image.axes)], max_pixels)
    return image, blank


def _write_error(job: Job, denoiser: FileDenoiser, image: ImageFile, path: Path, overwrite: bool) -> None:
    # Denoising gives the same warnings afterwards.
    with (
        progress_bar(path.name) as update,
        warnings.catch_warnings(action="ignore", category=JdenoiseWarning),
    ):
        write_image(path, error_map(image, denoiser, update), overwrite=overwrite)
    show(f"{job.source} -> {path}")


def _finish(
    job: Job,
    place: str,
    denoiser: FileDenoiser,
    image: ImageFile,
    blank: ImageFile,
    figure: Path | None,
    overwrite: bool,
) -> None:
    findings = Findings(keeps_planes=figure is not None)
    with warnings_once(job), progress_bar(f"{place} {job.source.name}") as update:
        # A lazy image is only measured here, and denoised as it is written.
        with failing_as(str(job.source)) if image.is_lazy else nullcontext():  # a worker may raise anything
            result = denoiser.apply(image, blank, job.target, findings, update)
        if summary := findings.summary(is_measured=denoiser.sigma is None and denoiser.noise is None):
            show(f"{job.source}: {summary}")
        form = format_by_name(job.target)
        if image.copied:
            names, fate = (
                ", ".join(series.name for series in image.series),
                "copied" if form.name == image.native.format_name else "left out",
            )
            show(
                f"{job.source}: denoised {names}; {fate} {', '.join(image.copied)} (--images chooses others)"
            )
        is_copy = form in LOSSY and form.name == image.native.format_name and not findings.is_changed
        if is_copy:
            copy_image(job.source, job.target, overwrite=overwrite)
        else:
            with cluster.reporting(update) if image.is_lazy else nullcontext():
                write_image(job.target, result, overwrite=overwrite)
    show(f"{job.source} -> {job.target}" + ", copied unchanged" * is_copy)
    if figure:
        findings.draw(figure)


def listed(words: tuple[str, ...]) -> tuple[str, ...]:
    """The items of an option that may be repeated, or hold several with commas."""
    return tuple(item.strip() for word in words for item in word.split(","))


def _expected(words: tuple[str, ...], *, is_stated: bool) -> tuple[str, ...]:
    kinds = listed(words)
    for kind in kinds:
        if kind not in EXPECTABLE:
            raise InputError(f"--expect takes {', '.join(EXPECTABLE)}, not {kind!r}")
    if kinds and is_stated:
        raise InputError(
            "--expect is for noise that is measured: state all of it, as in --noise sigma=3,rows=2"
        )
    return kinds


def checked_dtype(name: str | None) -> np.dtype | None:
    if name is not None and name not in DTYPES:
        raise InputError(f"--dtype takes one of {', '.join(DTYPES)}, not {name!r}")
    return None if name is None else np.dtype(name)


def check_options(
    sigma: float | None,
    noise: str | None,
    strength: float,
    axes: str | None,
    spacing: tuple[float, ...] | None,
    max_pixels: int,
) -> None:
    if sigma is not None and noise is not None:
        raise InputError("give --sigma or --noise, not both: --sigma stands for white noise")
    for name, value in (("--sigma", sigma), ("--strength", strength)):
        if value is not None and not 0 <= value < math.inf:
            raise InputError(f"{name} must be a finite number of at least 0, not {value}")
    if spacing and not all(0 < size < math.inf for size in spacing):
        raise InputError(f"--spacing must be three positive numbers, not {spacing}")
    if max_pixels < 1:
        raise InputError(f"--max-pixels must be positive, not {max_pixels}")
    if axes is not None:
        letters = set(axes.upper())
        if not set("YX") <= letters <= set("TZCYXS") or len(letters) < len(axes):
            raise InputError(f"--axes takes Y, X and any of T, Z, C and S, once each, not {axes!r}")


@contextmanager
def warnings_once(job: Job) -> Iterator[None]:
    """Give each warning once, however many planes or blocks raise it, and with a file's name."""
    with warnings.catch_warnings(record=True) as caught:
        yield
    kinds: dict[tuple[str, type[Warning]], list[str]] = {}
    for text, category in dict.fromkeys((str(warning.message), warning.category) for warning in caught):
        if text.startswith(f"{job.target}: "):  # from writing
            kinds[text, category] = [text]
        else:  # each part has counts of its own
            kinds.setdefault((re.sub(r"\d+", "", text), category), []).append(f"{job.source}: {text}")
    for (_, category), (first, *others) in kinds.items():
        warnings.warn(f"{first} (and likewise in other parts)" if others else first, category, stacklevel=3)


def report_failure(error: Exception, source: Path) -> None:
    message = describe(error)
    show_error(message if str(source) in message else f"{source}: {message}")
