"""The file that `jdenoise denoise --error` writes: the expected error of a file's first picture."""

from dataclasses import replace
from typing import Any

import numpy as np

import jdenoise
from jdenoise.cli.file_denoiser import FileDenoiser, Progress, running_out_of_memory, within
from jdenoise.imaging.files import ImageFile, sidecars


def blank_map(image: ImageFile, denoiser: FileDenoiser) -> ImageFile:
    """With the picture's axes and place. Its other metadata describe its values, and would not hold."""
    series = denoiser.relabelled(_first_picture(image))
    zeros: Any = np.zeros_like(series.pixels, np.float32)
    return ImageFile(
        zeros,
        series.axes,
        bands=series.bands,
        spacing=series.spacing,
        unit=series.unit,
        native=series.native.placement(),
        sidecars={
            ending: text for ending, text in image.sidecars.items() if ending.lower() in sidecars.PLACING
        },
    )


def error_map(image: ImageFile, denoiser: FileDenoiser, progress: Progress) -> ImageFile:
    """In the picture's real units."""
    series, result = _first_picture(image), blank_map(image, denoiser)
    parts, (slope, _) = denoiser.parts_of(series), series.metadata.rescale or (1, 0)
    output, lazy_errors = parts.arranged(result.pixels), []
    for number, task in enumerate(denoiser.tasks_of(series, parts)):
        options, advance = denoiser.options_for(series, task), within(progress, number, 1, len(parts.all))
        with running_out_of_memory():
            error = jdenoise.estimate_error(task.pixels, **options, dtype=np.float32, progress=advance)
        if series.is_lazy:
            lazy_errors.append(np.float32(abs(slope)) * error)
        else:
            output[task.part.index] = abs(slope) * error
    return replace(result, pixels=parts.joined(result.pixels, lazy_errors)) if series.is_lazy else result


def _first_picture(image: ImageFile) -> ImageFile:
    return min(image.series, key=lambda series: (series.is_auxiliary, series.is_preview))
