"""Run the windows of NumPy arrays, as many at a time as there are cores."""

import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jdenoise.core.denoiser import is_fitted
from jdenoise.core.maps import moved
from jdenoise.core.report import Solution
from jdenoise.imaging.overflow import kept_finite
from jdenoise.imaging.pictures import Picture
from jdenoise.inference.core import denoise_window
from jdenoise.inference.outcome import Tally, stored
from jdenoise.inference.plan import Plan
from jdenoise.inference.programs import call_compiled
from jdenoise.inference.windows import Window

# The pixel values that are worked on at once, however many threads there are.
MOST_VALUES = 2**24


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def denoise_in_threads(
    planned: list[tuple[Picture, list[Plan]]], dtype: np.dtype, progress: Callable[[float], Any]
) -> list[np.ndarray]:
    """The denoised colours of each picture. `progress` gets the share that is done, after each window."""
    results = [np.empty_like(picture.colours, dtype) for picture, _ in planned]
    jobs = [
        (k, plan, w) for k, (_, plans) in enumerate(planned) for plan in plans for w in plan.grid.windows()
    ]
    device, has_x64 = jax.config.jax_default_device, jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def run(job: tuple[int, Plan, Window]) -> tuple[int, Tally]:
        k, plan, window = job
        picture, source = planned[k][0], (*window.source, plan.channels)
        valid = None if picture.valid is None else picture.valid[source]
        with jax.default_device(device), jax.enable_x64(has_x64):  # a new thread has none of our settings
            kept, tally = finished(plan, window, picture.colours[source], valid, dtype)
        results[k][*window.target, plan.channels] = kept
        return k, tally

    first, tallies = jobs[0][1], [Tally(dtype)] * len(planned)
    fitting = MOST_VALUES // (math.prod(first.grid.window) * first.channel_count)
    pool = ThreadPoolExecutor(min(usable_cores(), max(fitting, 1)))
    try:
        # A model that takes the image whole need not be safe in threads.
        for done, (k, tally) in enumerate((map if first.grid.is_forced else pool.map)(run, jobs), 1):
            tallies[k] += tally
            progress(done / len(jobs))
    finally:
        pool.shutdown(cancel_futures=True)
    for tally, (_, plans) in zip(tallies, planned, strict=True):
        tally.report(plans[0].model, expects_change=any(plan.is_active for plan in plans))
    return results


def finished(plan: Plan, window: Window, pixels: Any, valid: Any, dtype: np.dtype) -> tuple[Any, Tally]:
    """The result that a window gives, in `dtype`, from the pixels of its source."""
    floats, tally, keep = pixels.astype(plan.dtype, copy=False), Tally(dtype), window.keep
    with np.errstate(over="ignore"):  # of pixels that are not usable
        values, usable = plan.to_core(floats, valid)
        if is_fitted(plan.model):  # in units of the noise, wider floats than JAX's would only take memory
            values = values.astype(jax.dtypes.canonicalize_dtype(plan.dtype), copy=False)
    denoised = values
    if plan.is_active:
        solution = _solved(plan, window, values, usable)
        denoised = np.asarray(solution.image)[tuple(map(slice, values.shape))]
        tally.failures += [solution.report] if np.asarray(solution.failure) else []
    with np.errstate(over="ignore", invalid="ignore"):
        # With the margins, since rounding looks at the pixels nearby.
        denoised, is_result = plan.from_core(floats, values, denoised, usable)
        result = stored(pixels, denoised, is_result, dtype, [span.start for span in window.source])
        kept = kept_finite(result[keep], pixels[keep])
    tally.count(pixels[keep], None if valid is None else valid[keep], denoised[keep], is_result[keep], kept)
    return kept, tally


def _solved(plan: Plan, window: Window, values: np.ndarray, usable: np.ndarray) -> Solution:
    extent, shape = np.array(values.shape[:-1], np.int32), (*plan.grid.window, plan.channel_count)
    padding = [*((0, side - length) for side, length in zip(shape[:-1], extent, strict=True)), (0, 0)]

    def padded(part: np.ndarray) -> np.ndarray:
        return part if part.shape == shape else np.pad(part, padding, "symmetric")  # which always copies

    def cut(values: Any) -> np.ndarray:
        return padded(np.asarray(values)[*window.source, None])[..., 0]

    return denoise_window(
        moved(plan.removal, cut),
        padded(values),
        None if usable.all() else padded(usable),
        np.broadcast_to(np.float32(plan.variation(plan.grid.padded(window))), shape[-3:]),
        extent,
        call_compiled,
    )
