"""Run the windows of a JAX array where it is: inside a trace, or on its accelerator."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdenoise.core.backends import map_batched
from jdenoise.core.branching import rarely
from jdenoise.core.checks import is_traced
from jdenoise.core.maps import moved
from jdenoise.core.meshes import on_any_mesh
from jdenoise.core.report import Solution
from jdenoise.imaging.pictures import Picture
from jdenoise.imaging.smoothing import mirror_places
from jdenoise.inference.colours import in_passes
from jdenoise.inference.core import Recipe, Window, denoise_window
from jdenoise.inference.outcome import Outcome, stored, working_dtype
from jdenoise.inference.plan import Plan, make_plans
from jdenoise.inference.request import Request
from jdenoise.inference.sampling import Sampler
from jdenoise.inference.windows import Grid
from jdenoise.noise.model import NoiseModel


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

    def run(sampler: Sampler, as_colour: Any) -> Array:
        parts = []
        for plan in make_plans(sampler, request, as_colour=as_colour):
            pixels, valid = _channels(sampler.picture, plan)
            solution, is_result = _over_windows(plan, pixels, valid, dtype)
            denoised = plan.model._with_warning(solution.image, solution.report)
            parts.append(stored(pixels, denoised, is_result, dtype))
        return jnp.concatenate(parts, -1)

    sampler = Sampler(picture)
    if not is_traced(as_colour := sampler.has_colour_noise):
        return run(sampler, bool(as_colour))
    if not request.suits_passes(picture):
        return rarely(~as_colour, lambda: run(sampler, False), run(sampler, True))
    unused = jnp.zeros(picture.colours.shape, dtype)
    passes = in_passes(lambda of_pass: run(Sampler(picture.mapped(of_pass)), as_colour), as_colour, unused)
    return jnp.where(as_colour, passes[0], jnp.moveaxis(passes[..., 0], 0, -1))


def denoise_on_device(picture: Picture, plans: list[Plan], dtype: np.dtype) -> Array:
    """The denoised colours of an array on an accelerator. Only the counts behind warnings go to the host."""
    dtype, parts, outcome = jax.dtypes.canonicalize_dtype(dtype), [], Outcome()
    for plan in plans:
        pixels, valid = _channels(picture, plan)
        solution, is_result = _compiled_over_windows(plan.noise, plan.recipe, pixels, valid, plan.grid, dtype)
        parts.append(stored(pixels, solution.image, is_result, dtype))
        outcome += Outcome.of(pixels, valid, solution, is_result, parts[-1])
    outcome.tell(plans[0].model, dtype, expects_change=not all(plan.is_idle for plan in plans))
    return jnp.concatenate(parts, -1)


def _channels(picture: Picture, plan: Plan) -> tuple[Array, Array | None]:
    own = picture.mapped(lambda values: jnp.asarray(values)[..., plan.channels])
    return own.colours, own.valid


@functools.partial(jax.jit, static_argnames=("grid", "dtype"))
def _compiled_over_windows(
    noise: NoiseModel, recipe: Recipe, pixels: Array, valid: Array | None, grid: Grid, dtype: np.dtype
) -> tuple[Solution, Array]:
    return _over_windows(Plan(grid, slice(None), noise, recipe), pixels, valid, dtype)


def _over_windows(plan: Plan, pixels: Array, valid: Array | None, dtype: np.dtype) -> tuple[Solution, Array]:
    grid, cuts = plan.grid, plan.grid.cuts()
    floats = pixels.astype(jax.dtypes.canonicalize_dtype(working_dtype(pixels.dtype)))
    starts, ends = np.array([[(s.start, s.stop) for s in cut.source] for cut in cuts], np.int32).transpose(
        2, 0, 1
    )
    corners = starts if dtype.kind in "iu" else None
    if len(cuts) == 1:  # padding serves only to share programs
        corner = None if corners is None else corners[0]
        whole = Window(floats, valid, plan.variation(cuts[0].source), ends[0], corner)
        solution, is_result = denoise_window(plan.recipe, whole)
    else:

        @jax.checkpoint  # a gradient then holds the temporaries of one batch of windows at a time
        def run(numbered: tuple[Array, Window]) -> tuple[Solution, Array]:
            number, window = numbered
            return denoise_window(moved(maps, lambda windows: windows[number]), window)

        maps = moved(plan.recipe, lambda values: _cut(jnp.asarray(values)[..., None], grid)[..., 0])
        variation = jnp.stack([plan.variation(grid.padded(cut)) for cut in cuts])
        masks = None if valid is None else _cut(valid, grid)
        windows = Window(_cut(floats, grid), masks, variation, ends - starts, corners)
        solution, is_result = map_batched(run, (np.arange(len(cuts)), windows))
        solution, is_result = solution._replace(image=_joined(solution.image, grid)), _joined(is_result, grid)
    worst = solution.report.worst()
    return Solution(image=solution.image, failure=worst.failure, residual=worst.residual), is_result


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
