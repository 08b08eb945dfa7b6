"""The estimator's edge: the noise in a sample of a picture, and what to tell the user of it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jdenoise.core.backends import map_batched
from jdenoise.core.checks import is_traced, surely
from jdenoise.errors import InputError, warn
from jdenoise.imaging.pictures import Picture
from jdenoise.inference.colours import in_passes
from jdenoise.inference.core import with_broadcasting
from jdenoise.inference.programs import run, run_in_full_precision, run_on_host_numbers
from jdenoise.inference.sampling import Sample, Sampler, take_sample
from jdenoise.noise import EXPECTABLE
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
NOTHING = Expected()


class Estimate(NamedTuple):
    """The noise of a picture."""

    noise: NoiseModel
    sigma: Any  # the root mean square of the deviation, over the picture
    suspected: Any  # whether each of `EXPECTABLE` seems to be there, and was not expected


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
def measure_picture(sampler: Sampler, expected: Expected = NOTHING, as_colour: Any = None) -> Estimate:
    """`as_colour` is `has_colour_noise`, where the caller knows it."""
    as_colour = sampler.has_colour_noise if as_colour is None else as_colour
    return measure_channels(sampler, sampler.picture.colours.shape[-1], expected, as_colour)


def measure_channels(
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
    return _measure(sample.of_channels, sample.pieces.shape[-1], NOTHING, as_colour=as_colour)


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
    (_, height, width, channels), origin, span = sample.pieces.shape, *map(on_host, sample.scene[:2])
    if min(height, width) < BLOCK:
        if expected.kinds:
            raise InputError(
                f"expect needs at least {BLOCK}x{BLOCK} pixels, got {height, width}: state the noise"
            )
        sigma = span * run_on_host_numbers(read_white_noise, sample.pixels, sample.scene, sample.triples())
        return _plain(Estimate(NoiseModel(sigma), sigma, np.zeros(len(EXPECTABLE), bool)), channels)
    fields = estimator_step(read_noise, shipped_weights(), patches(sample, BLOCKS, expected, is_colour))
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


def estimator_step(step: Callable[..., Any], *arguments: Any) -> Any:
    """A step of the estimator, in JAX's usual floats, whose results are few."""
    with jax.enable_x64(False):
        return jax.tree.map(on_host, run(step, *arguments, is_large=True))


def on_host(numbers: Any) -> Any:
    """In a plain call, with all the range that a picture's units may need."""
    if is_traced(numbers):
        return numbers
    return np.asarray(numbers, float if numbers.dtype.kind == "f" else None)


def _plain(estimate: Estimate, channels: int) -> Estimate:
    """Without what is neutral. In a trace that is unknown, so each field has an entry for each channel."""
    if not is_traced(estimate):
        return estimate._replace(noise=estimate.noise.pruned(), sigma=float(estimate.sigma))
    return estimate._replace(noise=estimate.noise.for_each_of(channels)) if channels > 1 else estimate
