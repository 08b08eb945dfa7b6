"""Storing denoised values in the result's dtype, and telling the user what that kept from them."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from jdenoise.core.backends import namespace
from jdenoise.core.checks import surely
from jdenoise.core.denoiser import Denoiser
from jdenoise.core.report import Report, Solution
from jdenoise.errors import InputError, warn
from jdenoise.imaging.arrays import cast_like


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


def stored(pixels: Any, denoised: Any, is_result: Any, dtype: np.dtype) -> Any:
    """`denoised` where it is a result, and elsewhere `pixels` as they were."""
    if surely(is_result):
        return cast_like(denoised, dtype)
    xp = namespace(denoised)
    kept = pixels if pixels.dtype == dtype else cast_like(xp.asarray(pixels, float), dtype)
    return xp.where(is_result, cast_like(xp.where(is_result, denoised, 0), dtype), kept)


def require_storable(pixels: Any, dtype: np.dtype) -> None:
    if dtype.kind in "biu" and not namespace(pixels).isfinite(pixels).all():
        raise InputError(f"the image has NaN or infinite pixels, which {dtype} cannot hold")


@dataclasses.dataclass(frozen=True)
class Outcome:
    """What became of the pixel values of an image, or of some of its windows."""

    denoised: int = 0
    changed: int = 0
    extreme: int = 0
    out_of_range: int = 0
    failures: tuple[Report, ...] = ()

    @classmethod
    def of(cls, pixels: Any, valid: Any, solution: Solution, is_result: Any, kept: Any) -> Self:
        """`kept` is the image of `solution`, as it was stored."""

        def count(flags: Any) -> int:
            return int(namespace(flags).count_nonzero(flags))

        extreme = out_of_range = 0
        if not is_result.all():
            has_data = (pixels == pixels) & (True if valid is None else valid)
            extreme = count(has_data & ~is_result & is_result.any(tuple(range(pixels.ndim - 1))))
        if kept.dtype.kind in "iu" and not np.can_cast(pixels.dtype, kept.dtype):
            out_of_range = count(is_result & (abs(kept - solution.image) > 1))
        failures = (solution.report,) if np.asarray(solution.failure) else ()
        return cls(count(is_result), count((kept != pixels) & is_result), extreme, out_of_range, failures)

    def __add__(self, other: "Outcome") -> "Outcome":
        return Outcome(*map(operator.add, vars(self).values(), vars(other).values()))

    def tell(
        self, model: Denoiser, dtype: np.dtype, *, expects_change: bool, warn: Callable[[str], None] = warn
    ) -> None:
        if self.failures:
            model._with_warning(jnp.zeros(()), functools.reduce(Report.merge, self.failures))
        if self.extreme:
            warn(f"{self.extreme} pixel value(s) are too extreme for noise to show, and are unchanged")
        if self.out_of_range:
            warn(f"{self.out_of_range} pixel value(s) do not fit {dtype}, and are clipped")
        elif expects_change and not self.changed:
            cause = f"no change is large enough for {dtype}" if self.denoised else "no pixel has usable data"
            warn(f"the image is unchanged: {cause}")
