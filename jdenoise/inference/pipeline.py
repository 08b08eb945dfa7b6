"""`denoise`: the edge, which takes an array apart, has its windows run, and puts it together again.

It alone knows the kind of array, and so chooses who runs the windows: threads, Dask, or the array's device.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from jdenoise.core.backends import is_on_device, namespace, on_its_device
from jdenoise.core.checks import is_traced, require_real
from jdenoise.errors import InputError, warn
from jdenoise.imaging import labelled
from jdenoise.imaging.pictures import Picture, as_array, batch_members, is_lazy, masked_like
from jdenoise.inference.core import with_broadcasting
from jdenoise.inference.estimating import expected_kinds
from jdenoise.inference.measuring import has_noisy_alpha
from jdenoise.inference.on_device import denoise_in_trace, denoise_on_device
from jdenoise.inference.outcome import require_storable, result_dtype, working_dtype
from jdenoise.inference.plan import Plan, make_plans
from jdenoise.inference.programs import is_compilable
from jdenoise.inference.request import Request, warn_of_noise
from jdenoise.inference.runs import denoise_stack
from jdenoise.inference.sampling import Sampler
from jdenoise.inference.threads import denoise_in_threads
from jdenoise.noise.model import NoiseModel

Progress = Callable[[float, float], None]


def denoise(
    image: Any,
    method: Any = None,
    *,
    sigma: Any = None,
    noise: NoiseModel | Sequence[NoiseModel] | None = None,
    expect: str | Iterable[str] = (),
    strength: Any = 1.0,
    valid: Any = None,
    channel_axis: int | str | None = "auto",
    batch_axis: int | str | None = None,
    stack_axis: int | str | None = None,
    alpha: bool | None = None,
    spacing: Sequence[float] | None = None,
    dtype: DTypeLike | None = None,
    tile: int | None = None,
    progress: Progress | None = None,
) -> Any:
    """The image with less noise, in its own shape, units and kind of array. The input is not changed.

    It works under `jit`, `grad` and `vmap`, with the same result. `grad` holds a measured noise fixed.
    Outside those, a `JdenoiseWarning` says when it changes nothing, is unsure of the noise, or suspects a
    defect that it was not told to remove.

    Args:
        image: a NumPy, masked, JAX or Dask array, or an `xarray.DataArray`, whose axes may be given by name.
            Masked and NaN pixels are missing: they take no part, and come back as they were.
        method: a model, the path of a saved one, or a name. None is the best one for this kind of image.
        sigma: the deviation of white noise, in the image's units. It may be one for each image of a batch,
            or else for each grey frame of a stack.
        noise: any other noise, or in a batch a list of them. With neither, `estimate_noise` measures it.
        expect: what else is noise when that is measured, as in `estimate_noise`.
        strength: a factor on the noise. Below 1 keeps more grain, and 0 changes nothing.
        valid: True where a pixel has data. It has the image's shape, or lacks its channel axis, and
            then its stack and batch axes.
        channel_axis: `"auto"` reads 2-D as grey, and a last axis of 1 to 4 as grey, grey and alpha, RGB or
            RGBA. None makes a 3-D array a volume.
        batch_axis: an axis of separate images, each of which is denoised as if alone.
        stack_axis: an axis of frames, bands or repeats of one scene, which are denoised together.
        alpha: whether the last channel is alpha, which is never changed. False makes it data.
        spacing: the size of a voxel along each spatial axis.
        dtype: the result's, by default the image's. Values keep their units, and integers their local mean.
        tile: the largest side of the windows that an image is worked in. The default bounds the memory.
        progress: called with the work done and the total, after each window, and every second in a stack.

    >>> denoise(np.array([[7, 9], [8, 8]], np.uint8), "ex-pm", sigma=20)
    array([[8, 8],
           [8, 8]], dtype=uint8)
    """
    return _apply(**locals(), is_for_error=False)


def estimate_error(image: Any, method: Any = None, **options: Any) -> Any:
    """The standard deviation of the error of `denoise(image, method, **options)`, at each pixel.

    It is in the image's shape, units and kind of array, as floats, and takes twice as long as denoising.
    It is NaN where a pixel is missing, and 0 for alpha. It knows only the noise that was stated or
    measured, and is a mean over about 150 pixels, so a single faint feature can be further off.

    >>> import jdenoise as jd
    >>> noisy = jd.add_noise(np.zeros((32, 32)), 4)
    >>> round(float(estimate_error(noisy, "ex-pm", sigma=4, strength=0).mean()), 2)
    4.0
    """
    call = inspect.signature(denoise).bind(image, method, **options)
    call.apply_defaults()
    return _apply(**call.arguments, is_for_error=True)


def _apply(
    *,
    image: Any,
    method: Any,
    sigma: Any,
    noise: Any,
    expect: str | Iterable[str],
    strength: Any,
    valid: Any,
    channel_axis: Any,
    batch_axis: Any,
    stack_axis: Any,
    alpha: bool | None,
    spacing: Sequence[float] | None,
    dtype: DTypeLike | None,
    tile: int | None,
    progress: Progress | None,
    is_for_error: bool,
) -> Any:
    source, alpha, sigma = image, labelled.alpha_of(image, alpha), labelled.aligned(sigma, image, "sigma")
    image, valid, channel_axis, batch_axis, stack_axis = labelled.unlabelled(
        source, valid, channel_axis, batch_axis, stack_axis
    )
    layout, each = {"channel_axis": channel_axis, "stack_axis": stack_axis, "alpha": alpha}, {}
    if batch_axis is not None and np.ndim(sigma):
        each["sigma"], sigma = as_array(sigma) if labelled.is_labelled(sigma) else sigma, None
    elif stack_axis is not None and np.ndim(sigma) and noise is None:
        sigma, noise = None, NoiseModel(sigma)
    if batch_axis is not None and isinstance(noise, list | tuple):
        each["noise"], noise = noise, None
    expected = expected_kinds(expect)
    request = Request(method, sigma, noise, strength, spacing, tile, expected, is_for_error=is_for_error)
    array = as_array(image)
    require_real(array)
    has_own_dtype, dtype = dtype is not None, result_dtype(dtype, array.dtype)
    if is_for_error and (not has_own_dtype or dtype.kind != "f"):
        dtype = np.dtype(working_dtype(array.dtype))
    with on_its_device(image) as local:
        run = functools.partial(_denoise_each, dtype=dtype, progress=progress or (lambda done, total: None))
        if batch_axis is None:
            (result,) = run([(_picture(local, valid, layout, request), request)])
        else:
            result = _denoise_batch(run, request, local, valid, each, batch_axis, layout)
    if isinstance(image, jax.Array) and not is_traced((image, result)):
        result = jax.device_put(result, image.sharding if image.committed else None)
    if source is image:
        return masked_like(image, result)
    if is_for_error:
        return labelled.error_like(source, result)
    return labelled.labelled_like(source, result, has_own_dtype=has_own_dtype)


def apply_prior(
    channels: Any, method: Any, level: Any, spacing: Sequence[float] | None, progress: Progress
) -> Any:
    """One step of a restoration: the method alone, on floats `(channels, *spatial)`, at this noise level."""
    # As a model of the noise, since with `sigma` each estimate would be searched for clipping.
    request = Request(method, None, NoiseModel(level), 1.0, spacing, None, is_prior=True)
    return _denoise_each([(Picture.of(channels, 0), request)], dtype=channels.dtype, progress=progress)[0]


def _picture(image: Any, valid: Any, layout: dict[str, Any], request: Request) -> Picture:
    picture = Picture.of(image, valid=valid, **layout)
    if layout["alpha"] is None and not is_traced(picture) and has_noisy_alpha(picture):
        warn(
            "the last channel is taken for alpha and is unchanged, but it looks noisy: "
            "if it is data, pass alpha=False, or name its axis C in --axes"
        )
    if request.is_for_error:
        return picture._replace(alpha=namespace(picture.alpha).zeros_like(picture.alpha))
    return picture


@with_broadcasting()
def _denoise_each(tasks: list[tuple[Picture, Request]], *, dtype: np.dtype, progress: Progress) -> list[Any]:
    if tasks[0][0].stack_axis is not None:
        return [
            _denoise_stack(*task, dtype, part_of(progress, k, len(tasks))) for k, task in enumerate(tasks)
        ]
    if any(request.is_traced or is_traced(picture) for picture, request in tasks):
        return [picture.assembled(denoise_in_trace(picture, request, dtype)) for picture, request in tasks]
    with jax.core.eval_context():  # a plain array may be denoised inside someone else's trace
        planned = [(picture, _plans(picture, request, dtype)) for picture, request in tasks]
        if is_lazy(planned[0][0].colours):
            from jdenoise.inference.chunked import denoise_lazily

            return [picture.assembled(denoise_lazily(picture, plans, dtype)) for picture, plans in planned]
        if is_on_device(planned[0][0].colours):
            if is_compilable(planned[0][1][0].recipe):
                return list(_each_on_device(planned, dtype, progress))
            planned = [(jax.device_get(picture), plans) for picture, plans in planned]  # it may be NumPy code
        total = len(planned) if len(planned) > 1 else len(planned[0][1])  # images, or groups of channels
        results = denoise_in_threads(planned, dtype, lambda done: progress(done * total, total))
    return [picture.assembled(result) for (picture, _), result in zip(planned, results, strict=True)]


def _each_on_device(
    planned: list[tuple[Picture, list[Plan]]], dtype: np.dtype, progress: Progress
) -> Iterator[Any]:
    for done, (picture, plans) in enumerate(planned, 1):
        yield picture.assembled(denoise_on_device(picture, plans, dtype))
        progress(done, len(planned))


def _denoise_stack(stack: Picture, request: Request, dtype: np.dtype, progress: Progress) -> Any:
    def run(picture: Picture, request: Request, index: int, count: int) -> Any:
        return _denoise_each([(picture, request)], dtype=dtype, progress=part_of(progress, index, count))[0]

    result = denoise_stack(stack, request, run)
    return stack.assembled(result.rechunk(stack.colours.chunks) if is_lazy(result) else result)


def part_of(progress: Progress, index: int, count: int) -> Progress:
    return lambda done, total: progress(index + done / total, count)


def _plans(picture: Picture, request: Request, dtype: np.dtype) -> list[Plan]:
    _require_denoisable(picture, dtype)
    sampler = Sampler(picture)
    plans = make_plans(sampler, request, as_colour=bool(sampler.has_colour_noise))
    if request.sigma is None and request.strength:
        warn_of_noise([plan.noise for plan in plans])
    return plans


def _denoise_batch(
    run: Any,
    request: Request,
    images: Any,
    valid: Any,
    each: dict[str, Any],
    batch_axis: Any,
    layout: dict[str, Any],
) -> Any:
    """`each` holds the options that have an entry for each image."""
    images, valid, layout = batch_members(images, valid, batch_axis, **layout)
    count, axis = images.shape[0], batch_axis % images.ndim
    for name, entries in each.items():
        if len(entries) != count or (name == "sigma" and np.ndim(entries) != 1):
            raise InputError(
                f"{name} must be one for all, or one for each of the {count} images, got {entries!r}"
            )

    def task(image: Any, valid: Any, own: dict[str, Any]) -> tuple[Picture, Request]:
        picture = _picture(image, valid, layout, request)
        return picture, dataclasses.replace(request, **own) if own else request

    if is_traced((images, valid, each)) and _are_alike(each.get("noise", ())):
        each = {name: _stacked(entries) for name, entries in each.items()}
        return jax.vmap(lambda *member: run([task(*member)])[0], out_axes=axis)(images, valid, each)
    tasks = [
        task(
            images[k],
            None if valid is None else valid[k],
            {name: entries[k] for name, entries in each.items()},
        )
        for k in range(count)
    ]
    results = run(tasks)
    return namespace(*results).stack(results, axis)


def _are_alike(trees: Sequence[Any]) -> bool:
    forms = {(jax.tree.structure(tree), *map(np.shape, jax.tree.leaves(tree))) for tree in trees}
    return len(forms) <= 1


def _stacked(entries: Any) -> Any:
    if not isinstance(entries, list | tuple):
        return jnp.asarray(entries)
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *entries)


def _require_denoisable(picture: Picture, dtype: np.dtype) -> None:
    """Refuse values that can be neither denoised nor kept."""
    colours, valid = picture.colours, picture.valid
    xp = namespace(colours)
    if colours.dtype.kind in "biu" or is_lazy(colours) or xp.isfinite(colours).all():
        return
    if count := xp.count_nonzero(xp.isinf(colours) if valid is None else xp.isinf(colours) & valid):
        raise InputError(f"the image has {count} infinite pixel value(s): mark them as missing with valid")
    require_storable(colours, dtype)
