"""What `jdenoise denoise` tells of a file's noise: one line, and a figure if asked."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import jdenoise
from jdenoise.cli.batch import Job
from jdenoise.errors import InputError

if TYPE_CHECKING:
    from jdenoise.noise.model import NoiseModel

FIGURE_EXTENSIONS = (".png", ".jpg", ".jpeg", ".pdf", ".svg")
MOST_FIGURE_SIDE = 512
MOST_TRACED_SIDE, MOST_TRACED_FRAMES = 128, 256


@dataclass
class Findings:
    """They are those of the file's first picture, volume or stack, in its real units."""

    keeps_planes: bool = False
    count: int = 0
    noise: "NoiseModel | None" = None
    planes: tuple[np.ndarray, ...] = ()  # noisy, denoised, and the expected error
    stack: str = ""  # in words
    is_changed: bool = False  # whether any pixel of any picture is
    floats: str = ""  # the type that takes the place of the file's integers
    frames: tuple[np.ndarray, ...] = ()  # the middle of a stack, noisy and denoised

    def add(
        self,
        noisy: Any,
        denoised: Any,
        rescale: tuple[float, float] | None,
        stack: str,
        error: Callable[[], Any],
        *,
        valid: Any,
        channel_axis: int | None,
        stack_axis: int | None,
        sigma: float | None = None,
        noise: "NoiseModel | None" = None,
    ) -> None:
        self.count += 1
        self.is_changed = self.is_changed or not _are_equal(noisy, denoised)
        if self.count > 1:
            return
        # Shot noise has no description in values that fall as the light rises, so those stay as stored.
        slope, intercept = rescale if rescale and rescale[0] > 0 else (1, 0)
        self.noise = in_other_units(noise or jdenoise.NoiseModel(sigma), slope, intercept)
        self.stack = stack
        if not self.keeps_planes:
            return
        arrays = [noisy, denoised, error(), np.broadcast_to(True, noisy.shape) if valid is None else valid]

        def real_values(place: tuple[Any, ...], count: int = 3) -> tuple[np.ndarray, ...]:
            """Of the first `count` pictures, since a lazy one is computed as it is read."""
            *pictures, has_data = (np.asarray(array[place]) for array in (*arrays[:count], arrays[-1]))
            return tuple(
                np.where(has_data, pixels.astype(float) * slope + zero, np.nan)
                for pixels, zero in zip(pictures, (intercept, intercept, 0)[:count], strict=True)
            )

        if stack_axis is not None:
            arrays = [np.moveaxis(array, stack_axis, 0) for array in arrays]
        shape = arrays[0].shape[stack_axis is not None : channel_axis]
        if stack_axis is None:
            self.planes = real_values(_middle_plane(shape, MOST_FIGURE_SIDE))
            return
        frames = noisy.shape[stack_axis]
        shown = min(frames, MOST_TRACED_FRAMES)
        self.planes = real_values((shown // 2, *_middle_plane(shape, MOST_FIGURE_SIDE)))
        self.frames = real_values((slice(shown), *_middle_plane(shape, MOST_TRACED_SIDE)), count=2)

    def summary(self, *, is_measured: bool) -> str:
        others = f" (in the first of {self.count} parts, each measured alone)" if self.count > 1 else ""
        found = f"found {self.noise}{others}" if self.count and is_measured else ""
        floats = self.floats and (
            f"written as {self.floats}, since rounding would cost more than the noise that is left "
            "(--dtype chooses another type)"
        )
        return "; ".join(filter(None, [self.stack, found, floats]))

    def draw(self, path: Path) -> None:
        if not self.planes or self.noise is None:
            raise InputError(f"nothing was denoised, so there is nothing to draw in {path}")
        from jdenoise.inference.figure import draw_report

        noisy, denoised, error = self.planes
        draw_report(noisy, denoised, self.noise, path, self.frames, error)


def check_figure(path: Path, jobs: Sequence[Job], *, overwrite: bool) -> None:
    check_extra_output("--figure", path, jobs, overwrite=overwrite)
    if path.suffix.lower() not in FIGURE_EXTENSIONS:
        raise InputError(
            f"--figure takes a name that ends in one of {', '.join(FIGURE_EXTENSIONS)}, not {path}"
        )


def check_extra_output(option: str, path: Path, jobs: Sequence[Job], *, overwrite: bool) -> None:
    if len(jobs) > 1:
        raise InputError(f"{option} is for one file, and there are {len(jobs)}")
    if os.path.realpath(path) in (os.path.realpath(end) for job in jobs for end in (job.source, job.target)):
        raise InputError(f"{option} needs a name of its own, and {path} is the input or the output")
    if os.path.lexists(path) and not overwrite:
        raise InputError(f"{path} exists; --overwrite replaces it")


def in_other_units(noise: "NoiseModel", slope: float, intercept: float) -> "NoiseModel":
    """The same noise, in the image `slope * image + intercept`."""
    if (slope, intercept) == (1, 0):
        return noise
    if slope < 0 and noise.depends_on_brightness:
        raise InputError("noise that depends on brightness cannot be stated for a file with a negative slope")
    if slope < 0:
        low, high = (None if end is None else -end for end in (noise.high, noise.low))
        noise = noise.replace(low=low, high=high)
    return noise.rescaled(abs(slope), intercept)


def _are_equal(noisy: Any, denoised: Any) -> bool:
    """Row by row, which stops at the first change. Of lazy arrays it is not known yet."""
    is_comparable = isinstance(denoised, np.ndarray) and noisy.dtype == denoised.dtype
    return is_comparable and all(map(np.array_equal, noisy, denoised))


def _middle_plane(shape: tuple[int, ...], most: int) -> tuple[Any, ...]:
    """Across a volume's shortest axis, and cropped so that a lazy image is not denoised twice."""
    place: list[Any] = [slice(max(side - most, 0) // 2, (side + most) // 2) for side in shape]
    if len(shape) == 3:
        place[int(np.argmin(shape))] = min(shape) // 2
    return tuple(place)
