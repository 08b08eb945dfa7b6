"""`jdenoise denoise`."""

import math
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from jdenoise.cli.batch import plan
from jdenoise.cli.cache import compilation_cache
from jdenoise.cli.console import describe, progress_bar, show, show_error
from jdenoise.cli.options import Flag
from jdenoise.cli.treatment import Treatment
from jdenoise.errors import InputError
from jdenoise.imaging.files import MAX_PIXELS, check_writable, read_image, write_image

FILE_ERRORS = (InputError, OSError, MemoryError)


def denoise(
    *inputs: Annotated[Path, Parameter(required=True)],
    output: Annotated[str, Parameter(alias="-o")],
    method: str | None = None,
    sigma: float | None = None,
    strength: float = 1.0,
    overwrite: Flag = False,
    slices: Flag = False,
    axes: str | None = None,
    spacing: Annotated[tuple[float, float, float] | None, Parameter(negative="")] = None,
    max_pixels: int = MAX_PIXELS,
) -> int:
    """Remove the noise from image files, and keep everything else.

    Args:
        inputs: PNG, JPEG, WebP, BMP, TIFF, NPY or NIfTI files, or folders of them.
        output: A file, whose extension chooses the format, or a folder.
        method: The name of a method, such as fast or best, or the path of a saved model.
        sigma: The standard deviation of the noise, in the image's units. By default it is estimated.
        strength: Below 1 keeps more grain, above 1 smooths more.
        overwrite: Replace outputs that exist.
        slices: Denoise a volume slice by slice instead of in 3-D.
        axes: What each axis is, in place of what the file says, such as ZYX, TYX or CYX. S is colour.
        spacing: The voxel size along Z, Y and X, in place of what the file says.
        max_pixels: Refuse a file that declares more pixels than this.
    """
    if not inputs:
        raise InputError("no input is given")
    _check_options(sigma, strength, axes, spacing, max_pixels)
    treatment = Treatment(method, sigma, strength, slices, axes and axes.upper(), spacing)
    jobs = plan(inputs, output, overwrite=overwrite)
    finished, is_started = 0, False
    with ExitStack() as stack:
        for number, job in enumerate(jobs, 1):
            try:
                if job.refusal:
                    raise InputError(job.refusal)
                image = treatment.prepare(read_image(job.source, max_pixels=max_pixels), job.source)
                check_writable(job.target, image, overwrite=overwrite)
            except FILE_ERRORS as error:
                _report(error, job.source)
                continue
            if not is_started:  # JAX is slow to import, and refusals should not wait for it
                stack.enter_context(compilation_cache())
                treatment.check_method()
                is_started = True
            try:
                with progress_bar(f"{number}/{len(jobs)} {job.source.name}") as update:
                    treatment.apply(image, job.source, update)
                write_image(job.target, image, overwrite=overwrite)
            except FILE_ERRORS as error:
                _report(error, job.source)
            else:
                show(f"{job.source} -> {job.target}")
                finished += 1
            del image  # or two images would be in memory while the next is read
    if len(jobs) > 1 and finished < len(jobs):
        show_error(f"{len(jobs) - finished} of {len(jobs)} files failed")
    return int(finished < len(jobs))


def _check_options(
    sigma: float | None, strength: float, axes: str | None, spacing: tuple[float, ...] | None, max_pixels: int
) -> None:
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


def _report(error: Exception, source: Path) -> None:
    message = describe(error)
    show_error(message if str(source) in message else f"{source}: {message}")
