"""`denoise`: array -> axes, dtype, missing pixels -> noise model -> tiles -> denoiser -> the result's dtype.

Every step is written once, for NumPy and JAX alike. Only the way through the windows differs: a NumPy array
goes tile by tile, a traced one whole, and a Dask array chunk by chunk.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from jdenoise.core.branching import rarely
from jdenoise.core.checks import is_traced, require_real
from jdenoise.core.meshes import on_any_mesh
from jdenoise.errors import InputError
from jdenoise.imaging.arrays import split_batch_axis
from jdenoise.imaging.pictures import Picture, as_array, broadcast_valid, is_lazy, masked_like
from jdenoise.imaging.tiles import mirrored_window
from jdenoise.inference.outcome import Tally, finished_window, require_storable, result_dtype, stored
from jdenoise.inference.plan import Plan
from jdenoise.inference.request import Request, warn_of_noise
from jdenoise.noise.model import NoiseModel
from jdenoise.noise.sample import has_colour_noise

Progress = Callable[[float, float], None]


def denoise(
    image: Any,
    method: Any = None,
    *,
    sigma: Any = None,
    noise: NoiseModel | None = None,
    strength: Any = 1.0,
    valid: Any = None,
    channel_axis: int | str | None = "auto",
    batch_axis: int | None = None,
    spacing: Sequence[float] | None = None,
    dtype: DTypeLike | None = None,
    tile: int | None = None,
    progress: Progress | None = None,
) -> Any:
    """The image with less noise, in its own shape, units and kind of array. The input is not changed.

    Given `sigma` or `noise`, it works under `jit`, `grad` and `vmap`, with the same result. Outside those, a
    `JdenoiseWarning` says when it changes nothing, is unsure of the noise, or loses signal to rounding.

    Args:
        image: a NumPy, masked, JAX or Dask array. Masked and NaN pixels are missing: they take no part, and
            come back as they were.
        method: a model, the path of a saved one, or a name. None is the best one for this kind of image.
        sigma: the deviation of white noise, in the image's units. In a batch it may be one for each image.
        noise: any other noise. With neither, it is measured as by `estimate_noise`.
        strength: a factor on the noise. Below 1 keeps more grain, and 0 changes nothing.
        valid: True where a pixel has data. It has the image's shape, or lacks its channel and batch axes.
        channel_axis: `"auto"` reads 2-D as grey, and a last axis of 1 to 4 as grey, grey and alpha, RGB or
            RGBA. None makes a 3-D array a volume. Alpha is never changed.
        batch_axis: an axis of separate images, each of which is denoised as if alone.
        spacing: the size of a voxel along each spatial axis.
        dtype: the result's, by default the image's. Values keep their units.
        tile: the side of the windows in which a large image is worked. The default bounds the memory.
        progress: called with the work done and the total, after each tile.

    >>> denoise(np.array([[7, 9], [8, 8]], np.uint8), "ex-pm", sigma=20)
    array([[8, 8],
           [8, 8]], dtype=uint8)
    """
    each_sigma = None
    if batch_axis is not None and np.ndim(sigma):
        each_sigma, sigma = sigma, None
    request = Request(method, sigma, noise, strength, spacing, tile)
    array = as_array(image)
    require_real(array)
    options = (result_dtype(dtype, array.dtype), progress or (lambda done, total: None))
    if batch_axis is None:
        result = _denoise_one(Picture.of(image, channel_axis, valid), request, *options)
    else:
        result = _denoise_batch(image, valid, each_sigma, batch_axis, channel_axis, request, *options)
    return jnp.asarray(result) if isinstance(image, jax.Array) else masked_like(image, result)


def _denoise_one(picture: Picture, request: Request, dtype: np.dtype, progress: Progress) -> Any:
    if request.is_traced or is_traced(picture):
        return picture.assembled(_denoise_traced(picture, request, dtype))
    with jax.core.eval_context():  # a plain array may be denoised inside someone else's trace
        has_gaps = _has_gaps(picture, dtype)
        plans = request.plans(picture, as_colour=bool(has_colour_noise(picture)), has_gaps=has_gaps)
        if request.sigma is None and request.strength:
            warn_of_noise([plan.noise for plan in plans])
        if is_lazy(picture.colours):
            from jdenoise.inference.chunked import denoise_lazily

            return picture.assembled(denoise_lazily(picture, plans, dtype, request.tile))
        return picture.assembled(_denoise_tiles(picture, plans, dtype, request.tile, progress))


def _denoise_tiles(
    picture: Picture, plans: list[Plan], dtype: np.dtype, side: int | None, progress: Progress
) -> np.ndarray:
    result, tally = np.empty_like(picture.colours, dtype), Tally(dtype)
    for index, plan in enumerate(plans):
        tiles = plan.tiles(side)
        for done, (window, keep, target) in enumerate(tiles, 1):
            pixels = mirrored_window(picture.colours[..., plan.channels], window)
            valid = (
                None if picture.valid is None else mirrored_window(picture.valid[..., plan.channels], window)
            )
            place = result[..., plan.channels][target]  # short of `target` where the window passes the end
            keep = tuple(slice(k.start, k.start + n) for k, n in zip(keep, place.shape, strict=False))
            place[...] = finished_window(plan, pixels, valid, window, keep, tally)
            progress(index + done / len(tiles), len(plans))
    tally.report(expects_change=any(plan.sigma * plan.strength for plan in plans))
    return result


def _denoise_traced(picture: Picture, request: Request, dtype: np.dtype) -> jax.Array:
    leaves, structure = jax.tree.flatten((picture.valid, *vars(request).values()))

    def run(colours: jax.Array, traced: list[Any]) -> jax.Array:
        valid, *options = jax.tree.unflatten(
            structure, [x if t is None else t for x, t in zip(leaves, traced, strict=True)]
        )
        return _denoise_whole(picture._replace(colours=colours, valid=valid), Request(*options), dtype)

    if not is_traced(picture.colours):
        return _denoise_whole(picture, request, dtype)
    return on_any_mesh(run, picture.colours, [leaf if is_traced(leaf) else None for leaf in leaves])


def _denoise_whole(picture: Picture, request: Request, dtype: np.dtype) -> jax.Array:
    colours, dtype = jnp.asarray(picture.colours), jax.dtypes.canonicalize_dtype(dtype)

    def run(as_colour: bool) -> jax.Array:
        parts = []
        for plan in request.plans(picture, as_colour=as_colour, has_gaps=True):
            pixels = colours[..., plan.channels]
            valid = None if picture.valid is None else picture.valid[..., plan.channels]
            parts.append(stored(pixels, *plan.denoise(pixels, valid), dtype))
        return jnp.concatenate(parts, -1)

    as_colour = has_colour_noise(picture)
    return rarely(~as_colour, lambda: run(False), run(True)) if is_traced(as_colour) else run(bool(as_colour))


def _denoise_batch(
    images: Any,
    valid: Any,
    sigmas: Any,
    batch_axis: int,
    channel_axis: int | str | None,
    request: Request,
    dtype: np.dtype,
    progress: Progress,
) -> Any:
    array: Any = images if isinstance(images, np.ma.MaskedArray) else as_array(images)
    axis, outer_channel_axis, channel_axis = split_batch_axis(array.shape, batch_axis, channel_axis)
    count = array.shape[axis]
    valid = None if valid is None else broadcast_valid(valid, array.shape, [outer_channel_axis, axis])
    if sigmas is not None and np.shape(sigmas) != (count,):
        raise InputError(f"sigma must be one number, or one for each of the {count} images, got {sigmas!r}")

    def one(image: Any, valid: Any, sigma: Any, done: int = 0) -> Any:
        own = request if sigma is None else dataclasses.replace(request, sigma=sigma)
        picture = Picture.of(image, channel_axis, valid)
        return _denoise_one(picture, own, dtype, lambda part, whole: progress(done + part / whole, count))

    if is_traced((array, valid, sigmas)):
        sigmas = None if sigmas is None else jnp.asarray(sigmas)
        return jax.vmap(one, (axis, axis, 0), axis)(array, valid, sigmas)
    places = ((*[slice(None)] * axis, k) for k in range(count))
    results = [
        one(array[place], None if valid is None else valid[place], None if sigmas is None else sigmas[k], k)
        for k, place in enumerate(places)
    ]
    return (jnp if is_traced(results) else np).stack(results, axis)


def _has_gaps(picture: Picture, dtype: np.dtype) -> bool:
    """Whether pixels may be missing. Values that can be neither denoised nor kept are refused."""
    colours, valid = picture.colours, picture.valid
    if colours.dtype.kind in "biu":
        return valid is not None
    if is_lazy(colours):
        return True
    odd = ~np.isfinite(colours)
    if odd.any():
        if count := np.count_nonzero(np.isinf(colours[odd if valid is None else odd & valid])):
            raise InputError(
                f"the image has {count} infinite pixel value(s): mark them as missing with valid"
            )
        require_storable(colours, dtype)
    return valid is not None or bool(odd.any())
