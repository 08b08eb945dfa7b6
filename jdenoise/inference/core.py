"""What is run on every window: change its units, fill its gaps, whiten its noise, denoise it, and go back.

These are pure functions of arrays and pytrees. Pictures are `(*spatial, channels)`.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jdenoise.core.branching import rarely
from jdenoise.core.checks import surely
from jdenoise.core.denoiser import Denoiser, Spacing, is_fitted
from jdenoise.core.module import Module, static
from jdenoise.core.report import Solution
from jdenoise.imaging.rounding import rounded
from jdenoise.imaging.smoothing import extended
from jdenoise.inference.along_stack import AlongStack
from jdenoise.inference.programs import compiled_for, run, run_in_full_precision
from jdenoise.noise.clipping import Clipping, within_limits
from jdenoise.noise.defects import without_defects
from jdenoise.noise.error import error_of, nudged
from jdenoise.noise.model import NoiseModel
from jdenoise.noise.removal import DenseNoise, Removal, Units
from jdenoise.noise.significance import with_significant
from jdenoise.noise.whitening import Whitening


class Solver(Module):
    """A model, for voxels of one size. That size can choose its way through a volume, and so is static."""

    model: Denoiser
    spacing: Spacing | None = static()

    def __call__(self, white: Array, sigma: Array, extent: ArrayLike | None, **gaps: ArrayLike) -> Solution:
        return self.model.solve_at_noise(white, sigma, mean=0.0, spacing=self.spacing, extent=extent, **gaps)


class Recipe(Module):
    """How each window of some channels is denoised, by `jd.denoise` and in training.

    Attributes:
        colours: the mixtures of channels in which what stands out of the noise is given back, if it is.
        has_only_defects: whether there is no other noise, so that the solver has nothing to do.
        may_have_gaps: False promises that no pixel is missing, NaN or too extreme for noise to show.
        probed: the noise, if the result is to be the deviation of the denoised pixels' error.
    """

    solver: Solver
    removal: Removal
    colours: ArrayLike | None = None
    has_only_defects: bool = static(False)
    may_have_gaps: bool = static(True)
    probed: DenseNoise | None = None


class Window(NamedTuple):
    """The pixels of one window, as floats in the picture's own units."""

    pixels: ArrayLike
    valid: ArrayLike | None = None  # False where a pixel is missing
    variation: ArrayLike = 1.0  # the noise's factor at each pixel
    extent: ArrayLike | None = None  # the shape of the part that is not padding
    corner: ArrayLike | None = None  # its place in the picture, if the result is to be whole numbers


@contextmanager
def with_broadcasting() -> Iterator[None]:
    """Numbers for each channel meet pictures on purpose here, whatever strict mode the caller has set."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@with_broadcasting()
def denoise_window(recipe: Recipe, window: Window) -> tuple[Solution, Array]:
    """The denoised pixels with the model's report, and where they hold a result.

    In a plain call each step is compiled on its own, so that all kinds of noise share the model's program.
    """
    if recipe.probed is not None:
        return _error_in_window(recipe.replace(probed=None), recipe.probed, window)
    units, (pixels, valid, _, extent, corner) = recipe.removal.units, window
    # In deviations of the noise, wider floats than JAX's would only take memory.
    like = recipe.removal.sigma if is_fitted(recipe.solver.model) else None
    values, usable = run_in_full_precision(_to_core, units, pixels, valid, like)
    has_gaps = recipe.may_have_gaps and not surely(usable)
    solution = _without_noise(recipe, values, usable if has_gaps else None, window)
    denoised, is_result = run_in_full_precision(
        _from_core, units, pixels, values, solution.image, usable, corner, extent
    )
    return solution._replace(image=denoised), is_result


def _error_in_window(recipe: Recipe, noise: DenseNoise, window: Window) -> tuple[Solution, Array]:
    def denoised(pixels: ArrayLike) -> tuple[Solution, Array]:
        solution, is_result = denoise_window(recipe, window._replace(pixels=pixels))
        return solution, run_in_full_precision(_kept, is_result, solution.image, pixels)

    pixels, valid, variation, extent, _ = window
    solution, first = denoised(pixels)
    other = run_in_full_precision(nudged, noise, pixels, first, variation, extent)
    is_data = run_in_full_precision(_is_data, pixels, valid)
    pairs = (pixels, other), (first, denoised(other)[1])
    error = run_in_full_precision(error_of, noise, *pairs, is_data, variation, extent)
    return solution._replace(image=error), is_data | True


def _kept(is_result: Array, denoised: Array, pixels: Array) -> Array:
    return jnp.where(is_result, denoised, pixels)


def _is_data(pixels: Array, valid: Array | None) -> Array:
    return jnp.isfinite(pixels) & (True if valid is None else valid)


def _to_core(units: Units, pixels: Array, valid: Array | None, like: Array | None) -> tuple[Array, Array]:
    """The pixels in the core's units, and which are usable: not missing, nor too extreme for noise."""
    origin, unit, reach = (number.astype(pixels.dtype) for number in units[:3])
    usable = abs(pixels - origin) < reach
    usable = usable if valid is None else usable & valid
    values = (jnp.where(usable, pixels, origin) - origin) / unit
    return values if like is None else values.astype(like.dtype), usable


def _from_core(
    units: Units,
    pixels: Array,
    values: Array,
    denoised: Array,
    usable: Array,
    corner: Array | None,
    extent: Array | None,
) -> tuple[Array, Array]:
    unit, low, high = (number.astype(pixels.dtype) for number in (units.unit, units.low, units.high))
    # Only the change is scaled back, so the picture keeps its own precision.
    result = pixels + unit * (denoised - values).astype(pixels.dtype)
    # The change of units must not carry a value past black or white.
    result = jnp.where((pixels >= low) & (pixels <= high), result.clip(low, high), result)
    is_result = usable & units.has_noise
    return result if corner is None else rounded(result, is_result, corner, extent), is_result


def _without_noise(recipe: Recipe, values: Array, usable: Array | None, window: Window) -> Solution:
    _, defects, whitening, clipping, pile_ups, sigma, fraction = recipe.removal
    solver, variation, extent = recipe.solver, window.variation, window.extent
    inside = values.shape[:-1] if extent is None else extent
    if usable is not None:
        values = run(_without_gaps, values, usable, inside)
    valid = True if usable is None else usable
    if defects is not None:
        values = run(without_defects, defects, values, valid, variation, inside)
    if recipe.has_only_defects:
        return run(Solution.of, values)
    stabilised = white = values
    if whitening is not None:
        stabilised, white = run(Whitening.forward, whitening, values, variation, inside)
    if isinstance(solver.model, AlongStack):  # it runs its own steps, and fills gaps from other frames
        solution = solver(white, sigma, extent, usable=valid)
    else:
        solution = run(Solver.__call__, solver, white, sigma, extent)
    denoised = solution.image
    if recipe.colours is not None:
        denoised = run(with_significant, white, denoised, sigma, recipe.colours, valid, inside, is_large=True)
    if whitening is not None:
        forward = values, stabilised, white
        denoised = run(Whitening.inverse, whitening, denoised, forward, variation, inside, valid, fraction)
    if clipping is not None:
        denoised = run(Clipping.undo, clipping, denoised, values, variation, fraction)
    if pile_ups is not None:
        denoised = run(within_limits, denoised, values, *pile_ups, inside)
    if defects is not None:
        denoised = run(_where_noisy, defects, denoised, values)
    return solution._replace(image=denoised)


def compile_for_windows(solver: Solver, colours: ArrayLike | None, window: np.ndarray) -> None:
    """Compile the two large steps above, which are the same for all noise, for windows like this one."""
    sigma, extent = np.ones((), window.dtype), np.array(window.shape[:-1], np.int32)
    compiled_for(Solver.__call__, solver, window, sigma, extent)
    if colours is not None:
        compiled_for(with_significant, window, window, sigma, colours, True, extent, is_large=True)


def _where_noisy(noise: NoiseModel, denoised: Array, corrected: Array) -> Array:
    """A channel may have defects and no other noise."""
    return jnp.where(noise.sigma + noise.gain + noise.speckle > 0, denoised, corrected)


def _without_gaps(values: Array, usable: Array, extent: ArrayLike) -> Array:
    return rarely(~usable.all(), lambda: extended(values, usable, extent), values)
