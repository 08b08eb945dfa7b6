"""`estimate_noise`: the estimator's edge, which samples a picture, and tells the user what was found."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jdenoise.core.backends import map_batched, namespace, on_its_device
from jdenoise.core.checks import is_traced, surely
from jdenoise.errors import InputError, unknown_name, warn
from jdenoise.imaging import labelled
from jdenoise.imaging.pictures import Picture, as_array, batch_members
from jdenoise.inference.colours import in_passes
from jdenoise.inference.core import with_broadcasting
from jdenoise.inference.programs import run, run_in_full_precision, run_on_host_numbers
from jdenoise.inference.sampling import (
    MOST_FRAMES,
    Sample,
    Sampler,
    sample_of_stack,
    sampled_frames,
    take_sample,
)
from jdenoise.inference.windows import round_size
from jdenoise.noise import EXPECTABLE
from jdenoise.noise.along_stack import (
    Regression,
    at_one_level,
    frame_levels,
    in_units_of_scene,
    typical_frames,
    without_texture,
)
from jdenoise.noise.clipping import limits_of
from jdenoise.noise.estimation import BLOCKS, read_noise, read_white_noise, shipped_weights
from jdenoise.noise.model import NoiseModel
from jdenoise.noise.sample import Expected, Patches, patches_of
from jdenoise.noise.spectrum import BLOCK

_SUSPICIONS = {
    "outliers": "lone pixels stand out, like hot pixels or cosmic rays",
    "rows": "each row seems to have an offset of its own",
    "columns": "each column seems to have an offset of its own",
}
# An offset within this many deviations of zero is zero but for rounding.
_ROUNDING = 1e-3
_NOTHING = Expected()
_FRAMES_READ = 8  # of a stack, by the network
# What rounding leaves unexplained: a deviation for integers, and a fraction of the power for floats.
_ROUNDED, _EXACT = 0.45, 1e-6


class Estimate(NamedTuple):
    """The noise of a picture."""

    noise: NoiseModel
    sigma: Any  # the root mean square of the deviation, over the picture
    suspected: Any  # whether each of `EXPECTABLE` seems to be there, and was not expected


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


def warn_of_suspicion(estimate: Estimate) -> None:
    for kind in () if is_traced(estimate) else np.compress(estimate.suspected, EXPECTABLE):
        warn(
            f"{_SUSPICIONS[kind]}. That could be signal, so it is kept: to remove it, "
            f"pass expect='{kind}' or --expect {kind}"
        )


def has_noisy_alpha(picture: Picture) -> bool:
    if not picture.alpha.shape[-1]:
        return False
    sample = take_sample(Picture(picture.alpha, picture.alpha[..., :0], None, -1))
    # Real transparency is mostly constant, and so is not worth measuring.
    is_changing = (sample.pieces[..., 1:, :] != sample.pieces[..., :-1, :]).sum() > sample.pieces.size / 2
    return bool(is_changing and measure(sample, as_colour=False).sigma)


def white_noise(sample: Sample, sigma: Any) -> NoiseModel:
    """Noise of a stated `sigma`, with the limits at which the sample proves that it was clipped."""
    low, high = _limits(sample, sigma, 0.0)
    return NoiseModel(sigma, low=low, high=high).pruned()


@with_broadcasting()
def measure_picture(sampler: Sampler, expected: Expected = _NOTHING, as_colour: Any = None) -> Estimate:
    """`as_colour` is `has_colour_noise`, where the caller knows it."""
    as_colour = sampler.has_colour_noise if as_colour is None else as_colour
    return _measure_any(sampler, sampler.picture.colours.shape[-1], expected, as_colour)


@with_broadcasting()
def measure_stack(stack: Picture, expected: Expected = _NOTHING, as_colour: Any = None) -> Estimate:
    """Like `measure_picture`. The noise of grey frames has an entry for each, where their levels differ."""
    as_colour = Sampler(stack).has_colour_noise if as_colour is None else as_colour
    stack = stack.mapped(jax.lax.stop_gradient) if is_traced(stack) else stack
    sampled, length = sampled_frames(stack), len(stack.colours)
    sample = sample_of_stack(stack, sampled)
    frames, *_, channels = sample.pieces.shape

    def measured(some: Any) -> Estimate:
        joined = Sample(
            some.reshape(-1, *some.shape[2:]), np.tile(sample.corners, (len(some), 1)), sample.shape
        )
        return _measure_any(joined.of_channels, channels, expected, as_colour)

    count = min(-(-round_size(frames) // 4), _FRAMES_READ)
    recorded = measured(sample.pieces[(np.arange(count) * 2 + 1) * frames // (2 * count)])
    if frames == 1 or min(sample.pieces.shape[2:4]) < BLOCK:
        return recorded
    # Limits and defects show only in the frames as they were recorded.
    own = {
        name: getattr(recorded.noise, name) for name in ("low", "high", "salt_and_pepper", *expected.kinds)
    }
    origin, span, regression = _regressed(sample, recorded.noise)
    typical, factors = (part[:count] for part in _numbers(typical_frames, regression.powers))
    plain = as_array(run_in_full_precision(at_one_level, regression.frames, typical, factors, origin, span))
    estimate = measured(plain[:, *map(slice, sample.pieces.shape[1:])])
    proven, unexplained = span * _on_host(regression.proven), _on_host(regression.unexplained)
    xp = namespace(proven)
    lacking = xp.maximum(proven**2 - estimate.sigma**2, 0)
    noise = estimate.noise.replace(**own)
    if channels == 1:
        noise = _with_slope(
            noise,
            _on_host(regression.slope) / span,
            origin + span * xp.nanmean(_on_host(regression.tones)[typical]),
        )
    if channels == 1 and length <= MOST_FRAMES:
        if frames < length:  # for a level, a little of each frame is enough
            origin, span, regression = _regressed(sample_of_stack(stack, np.arange(length)), recorded.noise)
            typical = namespace(typical).asarray(sampled, np.int32)[typical]
        deviations = noise.deviation(origin + span * _on_host(regression.tones)) / span
        levels = _numbers(
            frame_levels, regression.powers, regression.coarseness, deviations, typical, factors
        )[:length]
        noise = noise.replace(
            sigma=noise.sigma * levels, gain=noise.gain * levels**2, speckle=noise.speckle * levels
        )
    noise = noise.replace(sigma=xp.sqrt(noise.sigma**2 + lacking))
    estimate = Estimate(noise, xp.sqrt(estimate.sigma**2 + lacking), recorded.suspected)
    # Frames that predict each other but for rounding were interpolated, and share whatever noise they have.
    is_rounding = (stack.colours.dtype.kind in "iu") & (proven > 0) & (proven < _ROUNDED)
    is_shared = is_rounding | (unexplained < _EXACT)
    if is_traced(is_shared):
        return jax.tree.map(lambda alone, together: jnp.where(is_shared, alone, together), recorded, estimate)
    return recorded if is_shared else Estimate(noise.pruned(), float(estimate.sigma), estimate.suspected)


def _with_slope(noise: NoiseModel, slope: Any, mean: Any) -> NoiseModel:
    """With shot noise that the estimator has missed, as it does where all bright objects are small."""
    xp = namespace(slope)
    is_missed = (slope > 0) & (noise.gain + noise.speckle == 0)
    if noise.tone_curve is not None:
        is_missed &= xp.ptp(noise.tone_curve[..., 1, :]) == 0
    # A quarter of the variance at the mean stays read noise, so that no dark pixel counts as free of noise.
    offset = xp.where(is_missed, mean - 0.75 / xp.where(is_missed, slope, 1), noise.offset)
    gain = xp.where(is_missed, noise.sigma**2 * slope, noise.gain)
    return noise.replace(sigma=noise.sigma / (1 + is_missed), gain=gain, offset=offset)


def _regressed(sample: Sample, recorded: NoiseModel) -> tuple[Any, Any, Regression]:
    """The origin and the span of a stack's sample, and `without_texture` in those, with impulses left out."""
    has_impulses = recorded.salt_and_pepper is not None and recorded.salt_and_pepper > 0
    low, high = (namespace(has_impulses).where(has_impulses, limit, np.nan) for limit in recorded.limits)
    padding = [(0, round_size(side) - side) for side in sample.pieces.shape[:-1]]
    pieces = namespace(sample.pieces).pad(sample.pieces, [*padding, (0, 0)], constant_values=np.nan)
    origin, span, scaled = run_in_full_precision(in_units_of_scene, pieces, low, high)
    with jax.enable_x64(False):
        regression = run(without_texture, scaled, np.int32(len(sample.pieces)), is_large=True)
    return _on_host(origin), _on_host(span), regression


def _measure_any(
    sample_of: Callable[[slice], Sample], count: int, expected: Expected, as_colour: Any
) -> Estimate:
    if not is_traced(as_colour):
        return _measure(sample_of, count, expected, as_colour=bool(as_colour))
    sample = sample_of(slice(None))

    def of_one_pass(of_pass: Callable[[Any], Any]) -> Estimate:
        return _measure_together(sample.with_pieces(of_pass(sample.pieces)), expected, as_colour)

    leaves, structure = jax.tree.flatten(jax.eval_shape(lambda: of_one_pass(jnp.asarray)))
    passes = in_passes(of_one_pass, as_colour, jax.tree.unflatten(structure, map(jnp.zeros_like, leaves)))
    noise = jax.tree.map(lambda field: jnp.where(as_colour, field[0], field[:, 0]), passes.noise)
    if noise.spectrum is not None:
        # In the form of colour noise. Channels that repeat each other have one spectrum anyway.
        noise = noise.replace(spectrum=passes.noise.spectrum[jnp.where(as_colour, 0, passes.sigma.argmax())])
    sigma = jnp.where(as_colour, passes.sigma[0], jnp.sqrt((passes.sigma**2).mean()))
    return Estimate(noise, sigma, passes.suspected.any(0))


@with_broadcasting()
def measure_pass(sampler: Sampler, expected: Expected, as_colour: Any) -> Estimate:
    """Of one of the pictures that `in_passes` makes."""
    return _measure_together(sampler(), expected, as_colour)


def measure(sample: Sample, *, as_colour: bool) -> Estimate:
    """The noise in a sample: of RGB together, or of each channel alone."""
    return _measure(sample.of_channels, sample.pieces.shape[-1], _NOTHING, as_colour=as_colour)


def _measure(
    sample_of: Callable[[slice], Sample], count: int, expected: Expected, *, as_colour: bool
) -> Estimate:
    if as_colour or count == 1:
        return _measure_together(sample_of(slice(None)), expected)
    if is_traced((first := sample_of(slice(1))).pieces):
        channels = jnp.moveaxis(sample_of(slice(None)).pieces, -1, 0)[..., None]
        noise, sigmas, suspected = map_batched(
            lambda pieces: _measure_together(first.with_pieces(pieces), expected), channels
        )
        return Estimate(noise, jnp.sqrt((sigmas**2).mean()), suspected.any(0))
    # One sample at a time, which bounds the memory for hundreds of channels.
    estimates = [
        _measure_together(sample_of(slice(k, k + 1)) if k else first, expected) for k in range(count)
    ]
    noises, sigmas, suspected = zip(*estimates, strict=True)
    return Estimate(
        NoiseModel.stack(noises), float(np.hypot.reduce(sigmas) / count**0.5), np.any(suspected, 0)
    )


def _measure_together(sample: Sample, expected: Expected, is_colour: Any = True) -> Estimate:
    """The noise in a sample of one channel, or of RGB, which is one channel thrice unless it `is_colour`."""
    if is_traced(sample.pieces):
        sample = sample.with_pieces(jax.lax.stop_gradient(sample.pieces))
    (_, height, width, channels), origin, span = sample.pieces.shape, *map(_on_host, sample.scene[:2])
    if min(height, width) < BLOCK:
        if expected.kinds:
            raise InputError(
                f"expect needs at least {BLOCK}x{BLOCK} pixels, got {height, width}: state the noise"
            )
        sigma = span * run_on_host_numbers(read_white_noise, sample.pixels, sample.scene, sample.triples())
        return _plain(Estimate(NoiseModel(sigma), sigma, np.zeros(len(EXPECTABLE), bool)), channels)
    fields = _numbers(read_noise, shipped_weights(), patches(sample, BLOCKS, expected, is_colour))
    sigma, suspected = span * fields.pop("rms"), fields.pop("suspected")
    impulses = fields.pop("salt_and_pepper")
    if channels == 1:
        fields = {name: v[0] if name != "variation" and v.ndim else v for name, v in fields.items()}
    noise = NoiseModel(**fields, opponent=channels == 3).rescaled(span, origin)
    # Correlated noise has been through a camera's processing. What clipping did to it there is unknown.
    is_white = (fields["spectrum"].min((-2, -1)) == fields["spectrum"].max((-2, -1))).all()
    low, high = _limits(sample, sigma * is_white, impulses)
    has_offset = (abs(noise.offset) > _ROUNDING * sigma) & (noise.gain + noise.speckle > 0)
    noise = noise.replace(
        low=low, high=high, salt_and_pepper=impulses, offset=0.0 + noise.offset * has_offset
    )
    return _plain(Estimate(noise, sigma, suspected & ~np.isin(EXPECTABLE, expected.kinds)), channels)


def patches(sample: Sample, blocks: int, expected: Expected, is_colour: Any = True) -> Patches:
    """What the estimator reads of a sample whose pieces have at least a block's size."""
    places = sample.places(blocks)
    return run_in_full_precision(patches_of, sample.pixels, sample.scene, places, expected, is_colour)


def _limits(sample: Sample, sigma: Any, impulses: Any) -> Any:
    if surely(~sample.scene.may_be_clipped & (impulses == 0)):
        return -np.inf, np.inf
    return run_on_host_numbers(limits_of, sample.pixels, sample.scene, 1.0 * sigma, 1.0 * impulses)


def _numbers(step: Callable[..., Any], *arguments: Any) -> Any:
    """A step of the estimator, in JAX's usual floats, whose results are few."""
    with jax.enable_x64(False):
        return jax.tree.map(_on_host, run(step, *arguments, is_large=True))


def _on_host(numbers: Any) -> Any:
    """In a plain call, with all the range that a picture's units may need."""
    if is_traced(numbers):
        return numbers
    return np.asarray(numbers, float if numbers.dtype.kind == "f" else None)


def _plain(estimate: Estimate, channels: int) -> Estimate:
    """Without what is neutral. In a trace that is unknown, so each field has an entry for each channel."""
    if not is_traced(estimate):
        return estimate._replace(noise=estimate.noise.pruned(), sigma=float(estimate.sigma))
    return estimate._replace(noise=estimate.noise.for_each_of(channels)) if channels > 1 else estimate
