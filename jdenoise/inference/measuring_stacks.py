"""The noise of a stack: what is left of each frame once the others have predicted it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jdenoise.core.backends import namespace
from jdenoise.core.checks import is_traced
from jdenoise.imaging.pictures import Picture, as_array
from jdenoise.inference.core import with_broadcasting
from jdenoise.inference.measuring import NOTHING, Estimate, estimator_step, measure_channels, on_host
from jdenoise.inference.programs import run, run_in_full_precision
from jdenoise.inference.sampling import (
    MOST_FRAMES,
    Sample,
    Sampler,
    sample_of_stack,
    sampled_frames,
)
from jdenoise.inference.windows import round_size
from jdenoise.noise.along_stack import (
    Regression,
    at_one_level,
    frame_levels,
    in_units_of_scene,
    typical_frames,
    without_texture,
)
from jdenoise.noise.model import NoiseModel
from jdenoise.noise.sample import Expected
from jdenoise.noise.spectrum import BLOCK

_FRAMES_READ = 8  # of a stack, by the network
# What rounding leaves unexplained: a deviation for integers, and a fraction of the power for floats.
_ROUNDED, _EXACT = 0.45, 1e-6


@with_broadcasting()
def measure_stack(stack: Picture, expected: Expected = NOTHING, as_colour: Any = None) -> Estimate:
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
        return measure_channels(joined.of_channels, channels, expected, as_colour)

    count = min(-(-round_size(frames) // 4), _FRAMES_READ)
    recorded = measured(sample.pieces[(np.arange(count) * 2 + 1) * frames // (2 * count)])
    if frames == 1 or min(sample.pieces.shape[2:4]) < BLOCK:
        return recorded
    # Limits and defects show only in the frames as they were recorded.
    own = {
        name: getattr(recorded.noise, name) for name in ("low", "high", "salt_and_pepper", *expected.kinds)
    }
    origin, span, regression = _regressed(sample, recorded.noise)
    typical, factors = (part[:count] for part in estimator_step(typical_frames, regression.powers))
    plain = as_array(run_in_full_precision(at_one_level, regression.frames, typical, factors, origin, span))
    estimate = measured(plain[:, *map(slice, sample.pieces.shape[1:])])
    proven, unexplained = span * on_host(regression.proven), on_host(regression.unexplained)
    xp = namespace(proven)
    lacking = xp.maximum(proven**2 - estimate.sigma**2, 0)
    noise = estimate.noise.replace(**own)
    if channels == 1:
        noise = _with_slope(
            noise,
            on_host(regression.slope) / span,
            origin + span * xp.nanmean(on_host(regression.tones)[typical]),
        )
    if channels == 1 and length <= MOST_FRAMES:
        if frames < length:  # for a level, a little of each frame is enough
            origin, span, regression = _regressed(sample_of_stack(stack, np.arange(length)), recorded.noise)
            typical = namespace(typical).asarray(sampled, np.int32)[typical]
        deviations = noise.deviation(origin + span * on_host(regression.tones)) / span
        levels = estimator_step(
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
    return on_host(origin), on_host(span), regression
