"""`restore`: the edge, which checks an inverse problem, finds its noise, and runs its steps."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jdenoise import methods
from jdenoise.core.backends import namespace
from jdenoise.core.checks import is_traced
from jdenoise.core.denoiser import Denoiser, as_denoiser
from jdenoise.imaging.arrays import count_colours, resolve_channel_axis
from jdenoise.imaging.pictures import as_array
from jdenoise.inference.core import with_broadcasting
from jdenoise.inference.pipeline import Progress, apply_prior, part_of
from jdenoise.inference.programs import return_free_memory
from jdenoise.inference.restoration import splitting
from jdenoise.inference.restoration.levels import schedule
from jdenoise.inference.restoration.method import PlugAndPlay, as_plug_and_play
from jdenoise.inference.restoration.noise import noise_factor, noise_of
from jdenoise.inference.restoration.problem import begin
from jdenoise.linear.data_term import DataTerm
from jdenoise.linear.problem import checked_problem, image_shape, is_like_image
from jdenoise.noise.model import NoiseModel

State = tuple[Array, Array]  # the last fit to the data, and the prior's estimate


@with_broadcasting()
def restore(
    observed: Any,
    operator: Any,
    method: Any = None,
    *,
    sigma: Any = None,
    noise: NoiseModel | None = None,
    start: Any = None,
    channel_axis: int | str | None = "auto",
    spacing: Sequence[float] | None = None,
    progress: Progress | None = None,
) -> Any:
    """The image of which `observed` is `operator(image)` with noise: inpainting, deblurring or other.

    It alternates a fit to the data with denoising, as `PlugAndPlay` describes. A prior such as `implicit`
    enters the fit itself. The result is in floats, and is a JAX array if `observed` is one. It scales with
    `observed` and the noise, so any units will do. It works under `jit`, `grad` and `vmap`, where the values
    of traced arguments cannot be checked.

    Args:
        observed: the measurements. Those that are NaN or masked are left out.
        operator: a `Mask`, a `Blur`, any linear JAX function from the image to real values, or a pair of a
            NumPy function and its adjoint.
        method: the prior, as in `denoise`, or a `PlugAndPlay`, which holds a schedule too.
        sigma: the deviation of white noise, in the units of `observed`. With 0, a `Mask`'s pixels stay exact.
        noise: any other noise. With neither, it is measured.
        start: the image to start from, or a tuple that gives just its shape. One of them is needed if that
            is not the shape of `observed`. By default it is a rough inverse, with holes filled smoothly.
        channel_axis: of the image, as in `denoise`. Every channel is restored, alpha too.
        spacing: the size of a voxel along each spatial axis, for the prior.
        progress: called with the steps done and their number, outside a trace.

    >>> import jdenoise as jd
    >>> ramp = np.arange(25.0).reshape(5, 5)
    >>> round(float(restore(ramp * (ramp != 12), jd.Mask(ramp != 12), "ex-pm", sigma=0)[2, 2]))
    12
    """
    observed = observed if hasattr(observed, "dtype") else np.asarray(observed)
    method, shape = as_plug_and_play(method), image_shape(observed, start)
    axis = resolve_channel_axis(shape, channel_axis)
    has_alpha = axis is not None and count_colours(shape, axis) < shape[axis]
    data, start = checked_problem(observed, operator, start, axis)
    is_picture = is_like_image(observed.shape, shape, axis)
    noise = noise_of(data, sigma, noise, is_picture=is_picture, is_rounded=observed.dtype.kind in "biu")

    def denoised(image: Any, level: Any, progress: Progress) -> Any:
        image = as_array(image)
        if not is_traced(image) and np.less_equal(image.max() - image.min(), 1e-5 * abs(image).max()):
            return image  # it is flat, and the prior would warn that it changes nothing
        if has_alpha and len(image) == 4:  # the colours are denoised together
            parts = denoised(image[:3], level, progress), denoised(image[3:], level, lambda *_: None)
            return namespace(*parts).concatenate(parts)
        return apply_prior(image, method.method, level, spacing, progress)

    is_in_trace = is_traced((data, noise, start, method, spacing))
    result = _split(
        method, data, noise, start, denoised, None if is_in_trace else progress or (lambda *_: None)
    )
    result = as_array(result)
    result = result[0] if axis is None else namespace(result).moveaxis(result, 0, axis)
    if is_traced(result):
        return result
    if isinstance(observed, Array):
        return jax.device_put(result, observed.sharding if observed.committed else None)
    return np.array(result)


def _split(
    method: PlugAndPlay,
    data: DataTerm,
    noise: NoiseModel,
    start: Array | None,
    denoised: Callable[[Array, Array, Progress], Array],
    progress: Progress | None,
) -> Array:
    """The restored image. Without `progress`, all is part of a trace, and the steps run in a scan."""
    run = _compiler(str(jax.tree.map(jax.typeof, data)))
    settings = method.replace(prior=None)
    problem, u = run(begin)(data, noise, noise_factor(noise, data), start)
    if data.operator is not None:
        levels, trusts, _ = _on_host(run(schedule)(problem, settings))
        u, _ = run(splitting.data_step)(problem, u, u, levels[0], trusts[0], method.tol)
        problem = run(splitting.calibrated)(problem, u, levels[0])
    problem = problem._replace(regulariser=_regulariser(method, data))
    rows = _on_host(run(schedule)(problem, settings))

    def step(
        state: State, row: tuple[Array, ...], progress: Progress = lambda *_: None
    ) -> tuple[State, None]:
        level, trust, strength = row
        if problem.regulariser is not None:
            u = run(splitting.direct_step)(problem, state[0], level, trust, strength, method.tol)
            progress(1, 1)
            return (u, u), None
        u, picture = run(splitting.data_step)(problem, *state, level, trust, method.tol)
        return (
            u,
            run(splitting.estimate_from)(problem, u, denoised(picture, strength, progress), level),
        ), None

    state = (u, u)
    del u  # it is as large as the image, and would stay through all the steps
    if progress is None:
        state, _ = jax.lax.scan(jax.checkpoint(step), state, rows)
    else:  # each in windows, on all cores
        for done, row in enumerate(zip(*rows, strict=True)):
            state, _ = step(state, row, part_of(progress, done, len(rows[0])))
    return run(splitting.result_of)(problem, state[1], rows[0][-1])


def _regulariser(method: PlugAndPlay, data: DataTerm) -> Denoiser | None:
    channels, *spatial = data.shape
    model = as_denoiser(methods.get(method.method, "colour" if channels == 3 else "grey"))
    # For an image that it does not fit, denoising gives the error.
    fits = len(spatial) in model.dimensions and not channels % (model.channels or 1)
    return model if model.is_regulariser and fits else None


def _on_host(numbers: Any) -> Any:
    return numbers if is_traced(numbers) else jax.device_get(numbers)


@functools.lru_cache(2)
def _compiler(problem_type: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jax.jit` for one shape of problem. Its programs are freed when other shapes take its place."""
    return_free_memory()
    return functools.cache(lambda function: jax.jit(functools.partial(function)))
