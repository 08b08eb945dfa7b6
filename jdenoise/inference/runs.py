"""The edge of a stack: overlapping runs of frames, each denoised as one picture of many channels."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jdenoise.core.backends import is_on_device, namespace
from jdenoise.core.branching import rarely
from jdenoise.core.checks import checked_spacing, is_traced
from jdenoise.core.denoiser import Denoiser, is_fitted
from jdenoise.errors import InputError
from jdenoise.imaging.pictures import Picture, is_lazy
from jdenoise.inference.along_stack import AlongStack
from jdenoise.inference.measuring import warn_of_suspicion
from jdenoise.inference.measuring_stacks import measure_stack
from jdenoise.inference.programs import return_free_memory
from jdenoise.inference.request import Request
from jdenoise.inference.sampling import Sampler, sample_of_stack, sampled_frames
from jdenoise.inference.windows import Span, plan_grid, round_size
from jdenoise.noise.model import NoiseModel
from jdenoise.noise.removal import typical_deviation
from jdenoise.noise.sample import Expected

# The pixel values in one window of a run, and the fewest and the most frames that it has all the same.
_VALUES, _FEWEST, _MOST = 2**23, 32, 256
# The frames at each inner end of a run that only inform the others.
_OVERLAP = 4

# Denoises one picture, which is this part of the whole work, counted from 0, of so many.
DenoisePicture = Callable[[Picture, Request, int, int], Any]


def denoise_stack(stack: Picture, request: Request, denoise: DenoisePicture) -> Any:
    """The denoised `stack.colours`."""
    count = stack.colours.shape[-1]

    def in_groups(as_colour: bool) -> Any:
        model, size = request.model_and_channels(stack, as_colour=as_colour)

        def group(rank: int) -> Any:
            def part(picture: Picture, request: Request, run: int, runs: int) -> Any:
                return denoise(picture, request, rank * runs + run, count // size * runs)

            channels = slice(rank * size, (rank + 1) * size)
            own = stack.mapped(lambda values: values[..., channels])
            return _denoise_group(own, request, model, _noise(own, request, channels, count, as_colour), part)

        results = list(map(group, range(count // size)))
        return results[0] if len(results) == 1 else namespace(*results).concatenate(results, -1)

    as_colour = Sampler(stack).has_colour_noise
    if is_traced(as_colour):
        return rarely(~as_colour, lambda: in_groups(False), in_groups(True))
    return in_groups(bool(as_colour))


def _denoise_group(
    group: Picture, request: Request, model: Denoiser, noise: Any, denoise: DenoisePicture
) -> Any:
    """Of channels that `model` takes at once."""
    frames, *shape, size = group.colours.shape
    along = AlongStack(model, size, np.int32(0), _unit(model, group, request, noise))
    if noise is not None and noise.tails is not None:
        along, noise = along.replace(tails=np.max(noise.tails).astype(np.float32)), noise.replace(tails=None)
    footprint = along.footprint(shape, checked_spacing(request.spacing, len(shape)))
    window = plan_grid(tuple(shape), footprint, request.tile, is_round=True).window
    length, spans = runs_of(frames, min(max(_VALUES // (size * math.prod(window)), _FEWEST), _MOST))
    padded = np.arange(round_size(length)).clip(max=length - 1)
    along = along.replace(length=np.int32(length))

    def run(index: int, frames: Picture, noise: NoiseModel | None) -> Any:
        options = dataclasses.replace(request, method=along, noise=noise, expected=Expected())
        frames = frames.mapped(lambda x: x[padded]) if len(padded) > length else frames
        result = denoise(_folded(frames), options, index, len(spans))
        return namespace(result).moveaxis(result.reshape(*shape, len(padded), size), -2, 0)[:length]

    if noise is None or size > 1:
        noises = [noise and noise.repeated(len(padded))] * len(spans)
    else:
        noises = [noise.of_frames(start + padded, frames) for start, _, _ in spans]
    is_mapped = len(spans) > 1 and (is_traced((group, noises)) or request.is_traced)
    return (_mapped if is_mapped else _in_turn)(run, group, length, spans, noises)


def runs_of(frames: int, longest: int) -> tuple[int, list[Span]]:
    """The fewest runs of one length. That is a round size, unless there is only one."""
    longest = max(size for size in map(round_size, range(longest + 1)) if size <= longest)
    count = 1 if frames <= longest else math.ceil((frames - 2 * _OVERLAP) / (longest - 2 * _OVERLAP))
    length = min(round_size(math.ceil((frames + 2 * _OVERLAP * (count - 1)) / count)), frames)
    starts = np.linspace(0, frames - length, count).round().astype(int).tolist()
    cuts = [0, *((one + other + length) // 2 for one, other in itertools.pairwise(starts)), frames]
    return length, list(map(Span, starts, cuts, cuts[1:]))


def _noise(group: Picture, request: Request, channels: slice, count: int, as_colour: bool) -> Any:
    """Its entries are for the frames if they are grey, or else the channels. None leaves it to `sigma`."""
    if request.sigma is not None:
        return None
    if request.noise is None:
        estimate = measure_stack(group, request.expected, as_colour)
        if not request.is_traced and request.strength:
            warn_of_suspicion(estimate)
        return estimate.noise
    frames = len(group.colours)
    if count > 1:
        own = request.noise.of_channels(channels, count)
        return own.repeated(frames) if group.colours.shape[-1] == 1 else own
    try:
        return request.noise.of_channels(slice(None), frames)
    except InputError:
        raise InputError(f"the noise must be one for all, or one for each of the {frames} frames") from None


def _unit(model: Denoiser, group: Picture, request: Request, noise: NoiseModel | None) -> Any:
    if is_fitted(model):
        return 1.0
    unit = request.sigma
    if noise is not None:
        unit = typical_deviation(noise, sample_of_stack(group, sampled_frames(group)).scene.mean)
    return namespace(unit).asarray(unit + (unit == 0), np.float32)


def _in_turn(run: Any, group: Picture, length: int, spans: list[Span], noises: list[Any]) -> Any:
    def part(index: int) -> Any:
        start, low, high = spans[index]
        result = run(index, group.mapped(lambda x: x[start : start + length]), noises[index])
        return result[low - start : high - start]

    parts = map(part, range(len(spans)))
    if len(spans) == 1:
        return next(parts)
    if is_lazy(group.colours) or is_on_device(group.colours):
        return namespace(group.colours).concatenate(list(parts))
    for (_, low, high), frames in zip(spans, parts, strict=True):
        if not low:  # filled run by run, so that the stack is in memory only once
            result = np.empty_like(frames, shape=group.colours.shape, order="C")
        result[low:high] = frames
        return_free_memory()
    return result


def _mapped(run: Any, group: Picture, length: int, spans: list[Span], noises: list[Any]) -> Any:
    def one(start: Any, noise: Any) -> Any:
        return run(0, group.mapped(lambda x: jax.lax.dynamic_slice_in_dim(x, start, length)), noise)

    starts = np.array([span.start for span in spans], np.int32)
    results = jax.lax.map(lambda both: one(*both), (starts, jax.tree.map(lambda *x: jnp.stack(x), *noises)))
    return jnp.concatenate(
        [results[k, low - start : high - start] for k, (start, low, high) in enumerate(spans)]
    )


def _folded(run: Picture) -> Picture:
    """The frames as the channels of one picture."""

    def fold(values: Any) -> Any:
        if values.shape[-1] == 1:  # without a reshape, Dask still reads each window straight from its store
            return namespace(values).moveaxis(values[..., 0], 0, -1)
        return namespace(values).moveaxis(values, 0, -2).reshape(*values.shape[1:-1], -1)

    colours = fold(run.colours)
    return Picture(
        colours, colours[..., :0], None if run.valid is None else fold(run.valid), colours.ndim - 1
    )
