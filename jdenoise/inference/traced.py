"""Run the windows of a traced array, one after the other, with `lax.map`."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdenoise.core.branching import rarely
from jdenoise.core.checks import is_traced
from jdenoise.core.maps import moved
from jdenoise.core.meshes import on_any_mesh
from jdenoise.core.report import Solution
from jdenoise.imaging.pictures import Picture
from jdenoise.imaging.smoothing import mirror_places
from jdenoise.inference.colours import in_passes
from jdenoise.inference.core import denoise_window
from jdenoise.inference.outcome import stored
from jdenoise.inference.plan import Plan
from jdenoise.inference.request import Request
from jdenoise.inference.windows import Grid
from jdenoise.noise.sample import has_colour_noise


def denoise_in_trace(picture: Picture, request: Request, dtype: np.dtype) -> Array:
    """The denoised colours. What was not traced stays static."""
    leaves, structure = jax.tree.flatten((picture.valid, *vars(request).values()))

    def run(colours: Array, traced: list[Any]) -> Array:
        valid, *options = jax.tree.unflatten(
            structure, [x if t is None else t for x, t in zip(leaves, traced, strict=True)]
        )
        return _denoise(picture._replace(colours=colours, valid=valid), Request(*options), dtype)

    if not is_traced(picture.colours):
        return _denoise(picture, request, dtype)
    return on_any_mesh(run, picture.colours, [leaf if is_traced(leaf) else None for leaf in leaves])


def _denoise(picture: Picture, request: Request, dtype: np.dtype) -> Array:
    dtype = jax.dtypes.canonicalize_dtype(dtype)

    def run(picture: Picture, as_colour: Any) -> Array:
        parts = []
        for plan in request.plans(picture, as_colour=as_colour):
            pixels = jnp.asarray(picture.colours)[..., plan.channels]
            floats = pixels.astype(jax.dtypes.canonicalize_dtype(plan.dtype))
            valid = None if picture.valid is None else picture.valid[..., plan.channels]
            values, usable = plan.to_core(floats, valid)
            solution = _over_windows(plan, values, usable)
            plan.model._warn_of_failure(solution.report.worst())
            parts.append(stored(pixels, *plan.from_core(floats, values, solution.image, usable), dtype))
        return jnp.concatenate(parts, -1)

    as_colour = has_colour_noise(picture)
    if not is_traced(as_colour):
        return run(picture, bool(as_colour))
    if not request.suits_passes(picture):
        return rarely(~as_colour, lambda: run(picture, False), run(picture, True))
    unused = jnp.zeros(picture.colours.shape, dtype)
    passes = in_passes(lambda of_pass: run(picture.mapped(of_pass), as_colour), as_colour, unused)
    return jnp.where(as_colour, passes[0], jnp.moveaxis(passes[..., 0], 0, -1))


def _over_windows(plan: Plan, values: Array, usable: Array) -> Solution:
    grid, windows, removal = plan.grid, plan.grid.windows(), plan.removal
    if len(windows) == 1:  # padding serves only to share programs
        variation = plan.variation(windows[0].source)
        return denoise_window(removal, values, usable, variation, np.array(grid.shape, np.int32))

    @jax.checkpoint  # a gradient then holds one window's temporaries at a time
    def run(window: tuple[Any, ...]) -> Solution:
        index, *arrays = window
        return denoise_window(moved(maps, lambda windows: windows[index]), *arrays)

    maps = moved(removal, lambda values: _cut(jnp.asarray(values)[..., None], grid)[..., 0])
    variation = jnp.stack([plan.variation(grid.padded(window)) for window in windows])
    extents = np.array([[span.stop - span.start for span in window.source] for window in windows], np.int32)
    solutions = jax.lax.map(
        run, (np.arange(len(windows)), _cut(values, grid), _cut(usable, grid), variation, extents)
    )
    return solutions._replace(image=_joined(solutions.image, grid))


def _cut(picture: Array, grid: Grid) -> Array:
    """`(windows, *grid.window, channels)`."""
    for axis, (length, side, spans) in enumerate(zip(grid.shape, grid.window, grid.spans, strict=True)):
        places = np.stack([mirror_places(length, start, start + side) for start, _, _ in spans])
        picture = jnp.moveaxis(picture.take(places, 2 * axis, mode="clip"), 2 * axis, axis)
    return picture.reshape(math.prod(grid.counts), *grid.window, -1)


def _joined(windows: Array, grid: Grid) -> Array:
    """The picture from the part of each window that is kept."""
    picture = windows.reshape(*grid.counts, *windows.shape[1:])
    for axis, (side, spans) in reversed(list(enumerate(zip(grid.window, grid.spans, strict=True)))):
        places = [
            k * side - start + np.arange(low, high, dtype=np.int32)
            for k, (start, low, high) in enumerate(spans)
        ]
        in_line = jax.lax.collapse(jnp.moveaxis(picture, axis, 2 * axis), 2 * axis, 2 * axis + 2)
        picture = in_line.take(np.concatenate(places), 2 * axis, mode="clip")
    return picture
