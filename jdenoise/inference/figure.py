"""A figure to judge a result by: before, after, what was removed, and the noise that was assumed."""

import os
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jdenoise.core.atomic import atomic_path, open_checked
from jdenoise.errors import InputError
from jdenoise.noise.model import NoiseModel

# A larger picture is shown by its middle, since shrinking it would hide the noise.
_MOST_SIDE = 512
_TONES, _TRACES = 12, 3


def draw_report(
    noisy: Any,
    denoised: Any,
    noise: NoiseModel,
    path: str | os.PathLike[str],
    stacks: Sequence[np.ndarray] = (),
    error: Any = None,
) -> None:
    """Write the figure, in the format of the path's extension.

    Pictures are grey, `(height, width, 1 to 4 channels)`, or volumes, whose middle slice is shown. NaN and
    masked pixels are left out. What was removed should show no trace of the scene. `stacks` are the noisy
    and the denoised frames that the pictures are from, of which a few pixels are then plotted.
    `error` is that of `estimate_error`.
    """
    from matplotlib.figure import Figure

    before, after = _shown(noisy), _shown(denoised)
    removed = before - after
    if np.isnan(removed).all():
        raise InputError("the middle of the image has no data to draw")
    figure = Figure(figsize=(16 if error is None else 20, 8.8 if stacks else 4.8), layout="constrained")
    if (kind := Path(path).suffix[1:].lower()) not in figure.canvas.get_supported_filetypes():
        raise InputError(f"cannot draw {path}: name a PNG, JPEG, PDF or SVG file")
    upper: Any = figure
    if stacks:
        upper, lower = upper.subfigures(2, height_ratios=(3, 2))
        _plot_traces(lower.subplots(1, _TRACES), *stacks)
    tones = np.nanquantile(before, [0.001, 0.999])
    size = 3 * np.sqrt(np.nanmean(removed**2))
    views: dict[str, tuple[np.ndarray, Any]] = {
        "before": (before, tones),
        "after": (after, tones),
        f"removed, to ±{size:.3g}": (removed, (-size, size)),
    }
    if error is not None:
        largest = np.nanquantile(error := _shown(error), 0.999)
        views[f"expected error, to {largest:.3g}"] = error, (0, largest)
    *panels, plot = upper.subplots(1, len(views) + 1)
    for panel, (title, (picture, (low, high))) in zip(panels, views.items(), strict=True):
        scaled = ((picture - low) / (high - low) if high > low else picture * 0 + 0.5).clip(0, 1)
        panel.imshow(np.nan_to_num(scaled * np.ones(3)), interpolation="antialiased")
        panel.set_title(title)
        panel.set_axis_off()
    _plot_curve(plot, after, removed, noise, tones)
    figure.suptitle(textwrap.fill(str(noise), 170), parse_math=False)
    with atomic_path(Path(path)) as scratch, open_checked(scratch) as file:
        figure.savefig(file, dpi=130, format=kind)


def _plot_curve(
    plot: Any, after: np.ndarray, removed: np.ndarray, noise: NoiseModel, tones: np.ndarray
) -> None:
    brightness = np.linspace(tones[0], tones[1], 100)
    curves = noise.deviation(brightness[:, None]).T
    for curve, colour in zip(
        curves, "rgb" if len(curves) == 3 == after.shape[-1] else "k" * len(curves), strict=True
    ):
        (line,) = plot.plot(brightness, curve, colour, linewidth=1.5 if len(curves) <= 3 else 0.3)
    line.set_label("noise model")
    known = removed == removed
    order = np.argsort(after[known])
    groups = np.array_split(order, min(_TONES, len(order)))
    points = [(after[known][group].mean(), np.sqrt(np.mean(removed[known][group] ** 2))) for group in groups]
    plot.plot(*zip(*points, strict=True), "o", color="tab:orange", label="removed")
    plot.set(xlabel="brightness", ylabel="standard deviation", title="noise curve", ylim=(0, None))
    plot.legend()


def _plot_traces(plots: Any, noisy: np.ndarray, denoised: np.ndarray) -> None:
    """Of the pixel that changes most, a lively one and a typical one."""
    before, after = (frames.reshape(len(frames), -1) for frames in (noisy, denoised))
    change = np.fmax.reduce(after) - np.fmin.reduce(after)
    order = np.argsort(-change)[: max(np.count_nonzero(change == change), 1)]
    for plot, (title, rank) in zip(
        plots, {"the liveliest": 0, "a lively": 0.02, "a typical": 0.5}.items(), strict=True
    ):
        pixel = order[int(rank * len(order))]
        plot.plot(before[:, pixel], color="0.7", linewidth=0.8, label="before")
        plot.plot(after[:, pixel], color="tab:blue", label="after")
        plot.set(xlabel="along the stack", title=f"{title} pixel")
    plots[0].legend()


def _shown(image: Any) -> np.ndarray:
    """`(height, width, 1 or 3)` floats."""
    while image.ndim > 3 or (image.ndim == 3 and image.shape[-1] > 4):
        image = image[len(image) // 2]
    middle = tuple(
        slice(max(side - _MOST_SIDE, 0) // 2, (side + _MOST_SIDE) // 2) for side in image.shape[:2]
    )
    picture = np.atleast_3d(np.ma.filled(np.ma.asarray(image[middle]).astype(float), np.nan))
    return np.where(np.isfinite(picture), picture, np.nan)[..., : 3 if picture.shape[-1] >= 3 else 1]
