"""Storing denoised values in the result's dtype, and telling the user what that kept from them."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jdenoise.core.denoiser import Denoiser
from jdenoise.core.report import Report
from jdenoise.errors import InputError, warn
from jdenoise.imaging.arrays import cast_like
from jdenoise.imaging.rounding import rounded


def result_dtype(dtype: Any, default: np.dtype) -> np.dtype:
    try:
        chosen = np.dtype(default if dtype is None else dtype)
    except TypeError as error:
        raise InputError(f"dtype must be a type of number, such as 'float32', got {dtype!r}") from error
    if chosen.kind not in "biuf" and "float" not in chosen.name:
        raise InputError(f"dtype must be a type of real number, got {chosen}")
    return chosen


def working_dtype(dtype: np.dtype) -> type:
    """float32, unless it would round the pixels."""
    return np.float64 if dtype.itemsize > (4 if dtype.kind == "f" else 2) else np.float32


def stored(
    pixels: Any, denoised: Any, is_result: Any, dtype: np.dtype, corner: Sequence[int] = (0, 0, 0)
) -> Any:
    """`denoised` where it is a result, and elsewhere `pixels` as they were. `corner` is as in `rounded`."""
    xp = denoised.__array_namespace__()
    if dtype.kind in "iu":
        denoised = rounded(denoised, is_result, corner)
    if xp is np and is_result.all():
        return cast_like(denoised, dtype)
    kept = pixels if pixels.dtype == dtype else cast_like(xp.asarray(pixels, float), dtype)
    return xp.where(is_result, cast_like(xp.where(is_result, denoised, 0), dtype), kept)


def require_storable(pixels: np.ndarray, dtype: np.dtype) -> None:
    if dtype.kind in "biu" and not np.isfinite(pixels).all():
        raise InputError(f"the image has NaN or infinite pixels, which {dtype} cannot hold")


def _count(flags: np.ndarray) -> int:
    return int(np.count_nonzero(flags))


@dataclasses.dataclass
class Tally:
    """Counts of pixel values, over the windows of one image."""

    dtype: np.dtype
    denoised: int = 0
    changed: int = 0
    extreme: int = 0
    out_of_range: int = 0
    failures: list[Report] = dataclasses.field(default_factory=list)

    def __add__(self, other: "Tally") -> "Tally":
        counts = (field.name for field in dataclasses.fields(self)[1:])
        return Tally(self.dtype, *(getattr(self, name) + getattr(other, name) for name in counts))

    def count(
        self, pixels: np.ndarray, valid: Any, denoised: np.ndarray, is_result: np.ndarray, kept: np.ndarray
    ) -> None:
        self.denoised += _count(is_result)
        self.changed += _count((kept != pixels) & is_result)
        if not is_result.all():
            has_data = (pixels == pixels) & (True if valid is None else valid)
            self.extreme += _count(has_data & ~is_result & is_result.any(tuple(range(pixels.ndim - 1))))
        if self.dtype.kind in "iu" and not np.can_cast(pixels.dtype, self.dtype):
            self.out_of_range += _count(is_result & (np.abs(kept - denoised) > 1))

    def report(self, model: Denoiser, *, expects_change: bool, warn: Callable[[str], None] = warn) -> None:
        if self.failures:
            model._warn_of_failure(functools.reduce(Report.merge, self.failures))
        if self.extreme:
            warn(f"{self.extreme} pixel value(s) are too extreme for noise to show, and are unchanged")
        if self.out_of_range:
            warn(f"{self.out_of_range} pixel value(s) do not fit {self.dtype}, and are clipped")
        elif expects_change and not self.changed:
            cause = (
                f"no change is large enough for {self.dtype}" if self.denoised else "no pixel has usable data"
            )
            warn(f"the image is unchanged: {cause}")
