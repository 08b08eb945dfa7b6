"""Run the windows of NumPy arrays, as many at a time as there are cores."""

import functools
import math
import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

import numpy as np

from jdenoise.core.backends import Settings
from jdenoise.core.maps import moved
from jdenoise.core.report import Solution
from jdenoise.imaging.overflow import kept_finite
from jdenoise.imaging.pictures import Picture
from jdenoise.inference.core import Window, denoise_window
from jdenoise.inference.outcome import Outcome, stored, working_dtype
from jdenoise.inference.plan import Plan
from jdenoise.inference.progress import listening
from jdenoise.inference.windows import Cut

# The pixel values that are worked on at once, however many threads there are.
MOST_VALUES = 2**24
_REPORT_SECONDS = 1.0


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def denoise_in_threads(
    planned: list[tuple[Picture, list[Plan]]], dtype: np.dtype, progress: Callable[[float], Any]
) -> list[np.ndarray]:
    """The denoised colours of each picture.

    `progress` gets the fraction that is done: after each window, and every second within one that takes long.
    """
    results = [np.empty_like(picture.colours, dtype) for picture, _ in planned]
    jobs = [
        (k, plan, cut) for k, (_, plans) in enumerate(planned) for plan in plans for cut in plan.grid.cuts()
    ]
    settings = Settings.current()

    fractions, first = [0.0] * len(jobs), jobs[0][1]

    def run(number: int) -> tuple[int, Outcome]:
        k, plan, cut = jobs[number]
        picture, source = planned[k][0], (*cut.source, plan.channels)
        valid = None if picture.valid is None else picture.valid[source]
        with settings.applied(), listening(functools.partial(note, number)):
            kept, outcome = denoise_cut(plan, cut, picture.colours[source], valid, dtype)
        results[k][*cut.target, plan.channels] = kept
        return k, outcome

    def note(number: int, fraction: float) -> None:
        fractions[number] = fraction
        if first.grid.is_forced:
            progress(sum(fractions) / len(jobs))

    def awaited(future: Future[tuple[int, Outcome]]) -> tuple[int, Outcome]:
        """Only the caller's thread reports, and never the same fraction twice."""
        reported = sum(fractions)
        while wait([future], _REPORT_SECONDS).not_done:
            if (done := sum(fractions)) > reported:
                progress((reported := done) / len(jobs))
        return future.result()

    fitting = MOST_VALUES // (math.prod(first.grid.window) * first.channel_count)
    pool, outcomes = ThreadPoolExecutor(min(usable_cores(), max(fitting, 1))), [Outcome()] * len(planned)
    try:
        numbers = range(len(jobs))
        # A model that takes the image whole need not be safe in threads.
        ends = (
            map(run, numbers)
            if first.grid.is_forced
            else map(awaited, [pool.submit(run, n) for n in numbers])
        )
        for number, (k, outcome) in enumerate(ends):
            outcomes[k], fractions[number] = outcomes[k] + outcome, 1
            progress(sum(fractions) / len(jobs))
    finally:
        pool.shutdown(cancel_futures=True)
    for outcome, (_, plans) in zip(outcomes, planned, strict=True):
        outcome.tell(plans[0].model, dtype, expects_change=not all(plan.is_idle for plan in plans))
    return results


def denoise_cut(
    plan: Plan, cut: Cut, pixels: np.ndarray, valid: np.ndarray | None, dtype: np.dtype
) -> tuple[np.ndarray, Outcome]:
    """The part of the result that one window gives, in `dtype`, from the pixels of its source."""
    is_result: Any = np.zeros(pixels.shape, bool)
    if plan.is_idle:
        solution = Solution(image=pixels, failure=0, residual=0)  # type: ignore[arg-type]
    else:
        recipe = moved(
            plan.recipe, lambda values: _padded(np.asarray(values)[*cut.source, None], plan)[..., 0]
        )
        solution, is_result = denoise_window(recipe, _window(plan, cut, pixels, valid, dtype))
    denoised, is_result, pixels = (np.asarray(part)[cut.keep] for part in (solution.image, is_result, pixels))
    with np.errstate(over="ignore", invalid="ignore"):
        kept = kept_finite(stored(pixels, denoised, is_result, dtype), pixels)
    valid = None if valid is None else valid[cut.keep]
    return kept, Outcome.of(pixels, valid, solution._replace(image=denoised), is_result, kept)


def _window(plan: Plan, cut: Cut, pixels: np.ndarray, valid: np.ndarray | None, dtype: np.dtype) -> Window:
    floats = _padded(pixels.astype(working_dtype(pixels.dtype), copy=False), plan)
    return Window(
        floats,
        None if valid is None else _padded(valid, plan),
        np.broadcast_to(np.float32(plan.variation(plan.grid.padded(cut))), floats.shape[-3:]),
        np.array(pixels.shape[:-1], np.int32),
        np.array([span.start for span in cut.source], np.int32) if dtype.kind in "iu" else None,
    )


def _padded(part: np.ndarray, plan: Plan) -> np.ndarray:
    lacking = [(0, side - length) for side, length in zip(plan.grid.window, part.shape, strict=False)]
    return np.pad(part, [*lacking, (0, 0)], "symmetric") if np.any(lacking) else part  # `pad` always copies
