"""What every road runs on a window: fill its gaps, mend it, whiten its noise, denoise it, and go back.

These are pure functions of arrays and pytrees. Pictures are `(*spatial, channels)`, in typical deviations of
the noise about the image's mean.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax
from jax import Array

from jdenoise.core.branching import rarely
from jdenoise.core.denoiser import Denoiser
from jdenoise.core.module import Module, static
from jdenoise.core.report import Solution
from jdenoise.imaging.smoothing import extended
from jdenoise.inference.stacks.denoiser import AlongStack
from jdenoise.noise.clipping import Clipping, within_limits
from jdenoise.noise.mending import mended
from jdenoise.noise.model import NoiseModel
from jdenoise.noise.significance import with_significant
from jdenoise.noise.whitening import Whitening


class Solver(Module):
    """A model, for voxels of one size. That size can choose its way through a volume, and so is static."""

    model: Denoiser
    spacing: Any = static()

    def __call__(self, white: Array, sigma: Any, extent: Any, **gaps: Any) -> Solution:
        return self.model.solve_at_noise(white, sigma, mean=0.0, spacing=self.spacing, extent=extent, **gaps)

    def around_gaps(self, white: Array, sigma: Any, extent: Any, usable: Array) -> Solution:
        return self(white, sigma, extent, usable=usable)


class Removal(NamedTuple):
    """What is the same for every window of an image. A part that the noise does not need is None."""

    solver: Solver | None
    defects: NoiseModel | None
    whitening: Whitening | None
    clipping: Clipping | None
    sigma: Any  # what the model is to take the whitened noise for
    share: Any  # how much of the noise's deviation it then removes
    pile_ups: Any = None  # black and white, which the result is not to pass
    colours: Any = None  # the mixtures of channels in which what stands out of the noise is given back


@contextmanager
def with_broadcasting() -> Iterator[None]:
    """Numbers for each channel meet pictures on purpose here, whatever strict mode the caller has set."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@with_broadcasting()
def denoise_window(
    removal: Removal,
    values: Any,
    usable: Any,
    variation: Any,
    extent: Any,
    call: Callable[..., Any] = lambda step, *arguments: step(*arguments),
) -> Solution:
    """The denoised `values`, with the model's report.

    Args:
        usable: False where a value is to take no part, or None if all do.
        variation: the noise's factor at each pixel.
        extent: the shape of the part that is not padding, or None for a picture that is no window.
        call: runs a step. Compiling each on its own lets all kinds of noise share the model's program.
    """
    solver, defects, whitening, clipping, sigma, share, pile_ups, colours = removal
    inside = values.shape[:-1] if extent is None else extent
    if usable is not None:
        values = call(without_gaps, values, usable, inside)
    valid = True if usable is None else usable
    if defects is not None:
        values = call(mended, defects, values, valid, variation, inside)
    if solver is None:
        return call(Solution.of, values)
    stabilised = white = values
    if whitening is not None:
        stabilised, white = call(Whitening.forward, whitening, values, variation, inside)
    if usable is not None and isinstance(solver.model, AlongStack):  # other frames may have what one lacks
        solution = call(Solver.around_gaps, solver, white, sigma, extent, usable)
    else:
        solution = call(Solver.__call__, solver, white, sigma, extent)
    denoised = solution.image
    if colours is not None:
        denoised = call(with_significant, white, denoised, sigma, colours, valid, inside)
    if whitening is not None:
        forward = values, stabilised, white
        denoised = call(Whitening.inverse, whitening, denoised, forward, variation, inside, valid, share)
    if clipping is not None:
        denoised = call(Clipping.undo, clipping, denoised, values, variation, share)
    if pile_ups is not None:
        denoised = call(within_limits, denoised, values, *pile_ups, inside)
    if defects is not None:
        denoised = call(_where_noisy, defects, denoised, values)
    return solution._replace(image=denoised)


def _where_noisy(noise: NoiseModel, denoised: Array, mended: Array) -> Array:
    """A channel may have defects and no other noise."""
    return jax.numpy.where(noise.sigma + noise.gain + noise.speckle > 0, denoised, mended)


def without_gaps(values: Array, usable: Array, extent: Any) -> Array:
    return rarely(~usable.all(), lambda: extended(values, usable, extent), values)
