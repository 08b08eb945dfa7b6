"""`denoise`: any array in, the same array with less noise out. Dtype, units and channels are handled here."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jdenoise.core.checks import require_count, require_finite
from jdenoise.errors import InputError
from jdenoise.imaging.arrays import cast_like, count_colours, resolve_channel_axis, to_channels_last
from jdenoise.imaging.tiles import mirrored_window
from jdenoise.inference.runner import Runner
from jdenoise.methods import is_named
from jdenoise.noise.clipping import clipping_limits, unbiased
from jdenoise.noise.estimation import NoiseProfile, estimate_noise
from jdenoise.noise.whitening import Whitening

Progress = Callable[[float, float], None]
_UNCLIPPED = (-math.inf, math.inf)


def denoise(
    image: Any,
    method: Any = None,
    *,
    sigma: Any = None,
    strength: Any = 1.0,
    channel_axis: int | str | None = "auto",
    spacing: Sequence[float] | None = None,
    tile: int | None = None,
    progress: Progress | None = None,
) -> Any:
    """The image with less noise, in its own shape, dtype and units.

    Args:
        image: a NumPy or JAX array. Given `sigma`, it may be traced.
        method: a model, the path of a saved one, or a name. None is the best one for this kind of image.
        sigma: the deviation of white noise, in the image's units. By default the noise is measured, and may
            then be spatially correlated and differ between luma and chroma.
        strength: a factor on sigma. Below 1 keeps more grain, and 0 changes nothing.
        channel_axis: `"auto"` reads 2-D as grey, and a last axis of 1 to 4 as grey, grey and alpha, RGB or
            RGBA. None makes a 3-D array a volume. Alpha is never changed.
        spacing: the size of a voxel along each spatial axis.
        tile: the side of the windows in which a large image is worked. The default bounds the memory.
        progress: called with the work done and the total, after each tile.

    >>> denoise(np.full((4, 4), 7, np.uint8), sigma=2)[0]
    array([7, 7, 7, 7], dtype=uint8)
    """
    array = image if _is_traced(image) else np.asarray(image)
    if not _is_traced(array):
        require_finite(array)
    axis = resolve_channel_axis(array.shape, channel_axis)
    _check_numbers(sigma=sigma, strength=strength)
    if tile is not None:
        require_count("tile", tile, least=1)
    colours = count_colours(array.shape, axis)
    channels = to_channels_last(array, axis)
    is_grey = colours == 3 and is_named(method) and not _is_traced(array) and _lacks_colour_noise(channels)
    runner = Runner.of(method, channels.shape[:-1], 1 if is_grey else colours, spacing)
    if not runner.needs_sigma:
        sigma = 1.0  # any value: the model runs in the image's own units
    groups = [slice(first, first + runner.channels) for first in range(0, colours, runner.channels)]
    if any(_is_traced(leaf) for leaf in jax.tree.leaves((array, sigma, strength, runner.model))):
        return _denoise_traced(jnp.asarray(array), axis, groups, runner, sigma, strength)
    result = array.copy()
    with jax.core.eval_context():  # a plain array may be denoised inside someone else's trace
        for index, group in enumerate(groups):
            picture, output = (to_channels_last(whole, axis)[..., group] for whole in (array, result))
            for done in _denoise_tiles(picture, output, runner, sigma, float(strength), tile):
                if progress is not None:
                    progress(index + done, len(groups))
    return jnp.asarray(result) if isinstance(image, jax.Array) else result


def _denoise_tiles(
    picture: np.ndarray, output: np.ndarray, runner: Runner, sigma: Any, strength: float, tile: int | None
) -> Iterator[float]:
    """Fill `output` tile by tile, and yield the share that is done."""
    low, high = clipping_limits(picture)
    limits = (float(low), float(high))
    noise = estimate_noise(picture, limits) if sigma is None else NoiseProfile(np.array([[float(sigma)]]))
    # Noise below float32's resolution cannot be removed, and dividing by it could overflow.
    resolution = np.finfo(np.float32).eps.item() * (float(picture.max()) - float(picture.min()))
    if noise.sigma * strength <= resolution * runner.needs_sigma:
        return
    whitening = Whitening(noise, strength)
    mean = float(picture.mean(dtype=float))
    # float32 would round the pixels of wider types, and overflow on extreme units.
    exact = np.float32 if picture.dtype.itemsize <= 2 else np.float64
    plan = runner.tiles(picture.shape[:-1], tile, whitening.reach)
    for done, (window, keep, target) in enumerate(plan, 1):
        pixels = mirrored_window(picture, window).astype(exact)
        denoised = whitening.around(lambda white, level: runner.run(white, level, mean), pixels)[keep]
        if runner.is_named and limits != _UNCLIPPED:
            denoised = unbiased(denoised, limits, noise.sigma * min(strength, 1))
        place = output[target]  # short of `target` where the window passes the picture's end
        place[...] = cast_like(denoised[tuple(map(slice, place.shape))], output.dtype)
        yield done / len(plan)


def _denoise_traced(
    image: jax.Array, axis: int | None, groups: list[slice], runner: Runner, sigma: Any, strength: Any
) -> jax.Array:
    if sigma is None:
        raise InputError("under jit, grad or vmap the noise cannot be measured: pass sigma")
    active = sigma * strength > 0
    sigma, strength = jnp.where(active, sigma, 1), jnp.where(active, strength, 1)
    whole = to_channels_last(image, axis)
    for group in groups:
        picture = whole[..., group].astype(jnp.promote_types(image.dtype, jnp.float32))
        denoised = runner.run(picture, sigma * strength, picture.mean())
        if runner.is_named:
            limits = clipping_limits(jax.lax.stop_gradient(picture))
            denoised = unbiased(denoised, limits, sigma * jnp.minimum(strength, 1))
        whole = whole.at[..., group].set(cast_like(jnp.where(active, denoised, picture), image.dtype))
    return whole[..., 0] if axis is None else jnp.moveaxis(whole, -1, axis)


def _lacks_colour_noise(channels: np.ndarray) -> bool:
    """Grey or a single stain stored as RGB: a colour model would take its repeated noise for detail."""
    planes = np.moveaxis(channels, -1, 0)[:3]
    return any(
        np.array_equal(plane, planes[k - 1]) or plane.min() == plane.max() for k, plane in enumerate(planes)
    )


def _is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def _check_numbers(**numbers: Any) -> None:
    for name, value in numbers.items():
        if _is_traced(value) or (value is None and name == "sigma"):
            continue
        number = np.asarray(value)
        if number.shape or number.dtype.kind not in "iuf" or not 0 <= number < np.inf:
            raise InputError(f"{name} must be one finite number of at least 0, got {value!r}")
