"""`restore`: the edge, which checks an inverse problem and chooses who runs its steps."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jdenoise.core.channels import from_channels_first
from jdenoise.core.checks import is_traced
from jdenoise.errors import InputError
from jdenoise.imaging.arrays import count_colours, resolve_channel_axis
from jdenoise.inference.core import with_broadcasting
from jdenoise.inference.pipeline import Progress, apply_prior
from jdenoise.inference.splitting import as_plug_and_play, split
from jdenoise.linear.data_term import checked_problem, image_shape

# The deviation of the error of rounding to whole numbers.
_ROUNDING = 12**-0.5


@with_broadcasting()
def restore(
    observed: Any,
    operator: Any,
    method: Any = None,
    *,
    sigma: Any,
    start: Any = None,
    channel_axis: int | str | None = "auto",
    spacing: Sequence[float] | None = None,
    progress: Progress | None = None,
) -> Any:
    """The image of which `observed` is `operator(image)` plus white noise: inpainting, deblurring or other.

    It alternates a fit to the data with denoising, as `PlugAndPlay` describes. The result is in floats, and
    is a JAX array if `observed` is one. It scales with `observed` and `sigma`, so any units will do. It works
    under `jit`, `grad` and `vmap`, where the values of traced arguments cannot be checked.

    Args:
        observed: the measurements. Outside a trace, those that are NaN or masked are left out.
        operator: a `Mask`, a `Blur`, or any linear JAX function from the image to real values.
        method: the prior, as in `denoise`, or a `PlugAndPlay`, which holds a schedule too.
        sigma: the deviation of the noise, in the units of `observed`. With 0, a `Mask`'s pixels stay exact.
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
    if np.ndim(sigma) or not (
        is_traced(sigma) or (np.asarray(sigma).dtype.kind in "iuf" and 0 <= sigma < np.inf)
    ):
        raise InputError(f"sigma must be one finite number of at least 0, got {sigma!r}")
    method = as_plug_and_play(method)
    shape = image_shape(observed, start)
    axis = resolve_channel_axis(shape, channel_axis)
    has_alpha = axis is not None and count_colours(shape, axis) < shape[axis]
    data, start = checked_problem(observed, operator, start, axis)
    if data.operator is not None and observed.dtype.kind in "biu":  # or the rounding would be magnified
        sigma = jnp.maximum(sigma, _ROUNDING)

    def denoised(image: Any, level: Any) -> Any:
        if (
            not is_traced((image, level)) and level <= np.finfo(image.dtype).eps * abs(image).max()
        ):  # it is flat
            return image
        if has_alpha and len(image) == 4:  # the colours are denoised together
            return jnp.concatenate([denoised(image[:3], level), denoised(image[3:], level)])
        return apply_prior(image, method.method, level, spacing)

    def scan(step: Callable[..., Any], state: Any, rows: Any) -> Any:
        if is_traced((state, rows, method, spacing)):
            return jax.lax.scan(jax.checkpoint(step), state, rows)
        for done, row in enumerate(zip(*rows, strict=True), 1):  # each in windows, on all cores
            state, _ = step(state, row)
            if progress is not None:
                progress(done, len(rows[0]))
        return state, None

    result = from_channels_first(split(method, data, sigma, start, denoised, scan), axis)
    return result if isinstance(observed, jax.Array) or is_traced(result) else np.array(result)
