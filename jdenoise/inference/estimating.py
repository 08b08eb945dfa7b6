"""`estimate_noise` and `estimate_sigma`, which take any kind of array apart for the estimator."""

from collections.abc import Iterable
from typing import Any

import jax

from jdenoise.core.backends import map_batched, on_its_device
from jdenoise.core.checks import is_traced
from jdenoise.errors import InputError, unknown_name
from jdenoise.imaging import labelled
from jdenoise.imaging.pictures import Picture, batch_members
from jdenoise.inference.measuring import measure_picture, warn_of_suspicion
from jdenoise.inference.measuring_stacks import measure_stack
from jdenoise.inference.sampling import Sampler
from jdenoise.noise import EXPECTABLE
from jdenoise.noise.model import NoiseModel
from jdenoise.noise.sample import Expected


def estimate_noise(
    image: Any,
    *,
    channel_axis: int | str | None = "auto",
    valid: Any = None,
    batch_axis: int | str | None = None,
    stack_axis: int | str | None = None,
    alpha: bool | None = None,
    expect: str | Iterable[str] = (),
) -> Any:
    """The `NoiseModel` of an image, as `jd.denoise` finds it. Where it may be texture, it is understated.

    Axes and missing pixels are read as in `jd.denoise`. At most half a megapixel is looked at, so a Dask or
    Zarr array is not loaded whole. The result follows any shift or change of units.

    Under `jit` and `vmap` it has every field, with a neutral value where a plain call gives None, and nothing
    warns: read `confidence`. It has no derivative.

    Args:
        batch_axis: an axis of separate images. The result is a list with a model for each, which `jd.denoise`
            takes as `noise`.
        stack_axis: an axis of frames, bands or repeats of one scene. What the other frames predict is then
            no noise. Grey frames stand for the model's channels, so each may have a level of its own.
        expect: `"outliers"`, `"rows"`, `"columns"`, or several. Hot pixels and offsets of lines can be
            signal, so only this makes them noise. Without it, a warning says when they seem to be there.

    >>> import numpy as np
    >>> import jdenoise as jd
    >>> round(estimate_noise(jd.add_noise(np.zeros((128, 128)), 4)).sigma)
    4
    """
    expected, alpha = expected_kinds(expect), labelled.alpha_of(image, alpha)

    def noise_of(image: Any, valid: Any) -> NoiseModel:
        with on_its_device(image) as local:
            picture = Picture.of(local, valid=valid, **layout)
            estimate = (
                measure_picture(Sampler(picture), expected)
                if stack is None
                else measure_stack(picture, expected)
            )
        warn_of_suspicion(estimate)
        return estimate.noise

    image, valid, channel_axis, batch, stack = labelled.unlabelled(
        image, valid, channel_axis, batch_axis, stack_axis
    )
    layout = {"channel_axis": channel_axis, "stack_axis": stack, "alpha": alpha}
    if batch is None:
        return noise_of(image, valid)
    images, masks, layout = batch_members(image, valid, batch, **layout)
    if not is_traced((images, masks)):
        return [noise_of(images[k], None if masks is None else masks[k]) for k in range(len(images))]
    noises = map_batched(lambda member: noise_of(*member), (images, masks))
    return [jax.tree.map(lambda field, k=k: field[k], noises) for k in range(len(images))]


def estimate_sigma(image: Any, *, channel_axis: int | str | None = "auto") -> Any:
    """The standard deviation of an image's noise, in the image's units, as one float for the whole image.

    Masked and saturated regions are left out. For clipped noise it is the deviation before the clipping.
    """
    array, valid, channel_axis, batch, _ = labelled.unlabelled(image, None, channel_axis, None, None)
    if batch is not None:
        raise InputError(f"sigma is measured in one image: select one along {image.dims[batch]!r}")
    return measure_picture(Sampler(Picture.of(array, channel_axis, valid))).sigma


def expected_kinds(expect: str | Iterable[str]) -> Expected:
    kinds = list(expect) if isinstance(expect, Iterable) and not isinstance(expect, str) else [expect]
    for kind in kinds:
        if not (isinstance(kind, str) and kind in EXPECTABLE):
            raise unknown_name("thing to expect", str(kind), EXPECTABLE)
    return Expected(tuple(kind for kind in EXPECTABLE if kind in kinds))
