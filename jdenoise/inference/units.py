"""A `NoiseModel` as the core takes it: in the core's units, and in one structure for every kind."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jdenoise.core.checks import is_traced
from jdenoise.imaging.cosines import opponent_basis
from jdenoise.noise.clipping import Clipping
from jdenoise.noise.fields import DEFECTS
from jdenoise.noise.law import TONES
from jdenoise.noise.model import NoiseModel
from jdenoise.noise.spectrum import BANDS
from jdenoise.noise.stabilising import Stabiliser
from jdenoise.noise.whitening import Whitening

# This many deviations from the picture's centre, float32 has too few digits left for the noise.
MOST_CONTRAST = 2.0**18
_STRAIGHT = np.stack([np.arange(TONES), np.ones(TONES)])  # a tone curve that changes nothing


def typical_deviation(noise: NoiseModel, centre: Any) -> Any:
    """The core's unit: one positive number for all channels, or zero if there is no noise."""
    if not noise.depends_on_brightness:
        return noise.sigma.max() if np.ndim(noise.sigma) else noise.sigma
    # With a photon's worth, since a dark picture's centre may be free of noise.
    return (noise.deviation(centre) + noise.gain + noise.speckle * abs(centre - noise.offset)).max()


def headroom(noise: NoiseModel) -> Any:
    """A factor on filtered noise, which is never quite white. This one gained most on simulated cameras."""
    return 1.0 if noise.spectrum is None else 1 + 0.15 * (noise.spectrum.max() > noise.spectrum.min())


def defects_of(noise: NoiseModel) -> tuple[str, ...]:
    return tuple(name for name in DEFECTS if getattr(noise, name) is not None)


def needs_whitening(noise: NoiseModel) -> bool:
    is_uniform = noise.variation is None and not np.ndim(noise.sigma) and not noise.depends_on_brightness
    return not is_uniform or noise.spectrum is not None


def is_clipped(noise: NoiseModel) -> bool:
    return noise.low is not None or noise.high is not None


def whitening_for(
    noise: NoiseModel, origin: Any, unit: Any, channels: int, dtype: Any, *, is_wanted: Any = True
) -> Whitening | None:
    """For pictures in which `origin` is 0 and `unit` is 1. None if the noise is white and uniform already.

    Where `is_wanted` turns out False in a trace, it changes nothing.
    """
    if not needs_whitening(noise):
        return None
    xp = jnp if is_traced((noise, origin, unit)) else np

    def by_channel(value: Any, *shape: int) -> Any:
        return xp.broadcast_to(value, (channels, *shape)).astype(dtype)

    # An offset that nothing grows from would only cost digits.
    offset = xp.where(noise.gain + noise.speckle > 0, (noise.offset - origin) / unit, 0)
    curve = _STRAIGHT
    if noise.tone_curve is not None:
        curve = xp.stack([(noise.tone_curve[..., 0, :] - origin) / unit, noise.tone_curve[..., 1, :]], -2)
    stabiliser = Stabiliser(
        sigma=by_channel(xp.where(is_wanted, noise.sigma / unit, 1)),
        gain=by_channel(noise.gain / unit),
        offset=by_channel(offset),
        speckle=by_channel(noise.speckle),
        tone_curve=by_channel(curve, *curve.shape[-2:]),
        has_tone_curve=np.full(channels, noise.tone_curve is not None),
    )
    return Whitening(
        stabiliser,
        is_stabilised=is_wanted & noise.depends_on_brightness,
        spectrum=by_channel(1.0 if noise.spectrum is None else noise.unit_spectrum(), BANDS, BANDS),
        colours=(opponent_basis(channels) if noise.opponent else np.eye(channels)).astype(dtype),
        opponent=noise.opponent,
        is_filtered=is_wanted & (noise.spectrum is not None),
    )


def clipping_for(noise: NoiseModel, origin: Any, unit: Any, channels: int, dtype: Any) -> Clipping | None:
    """Like `whitening_for`. None if the noise was not clipped."""
    if not is_clipped(noise):
        return None
    xp = jnp if is_traced((noise, origin, unit)) else np
    low, high = (_finite(xp.broadcast_to(limit, channels), origin, unit) for limit in noise.limits)
    # With salt and pepper the limits only name the impulses' values, and prove no clipping.
    is_plain = True if noise.salt_and_pepper is None else noise.salt_and_pepper == 0
    # Speckle grows with the distance, so even a far limit would leave a bias if it had noise.
    sigmas = (
        noise.deviation(end) * (xp.isfinite(limit) & is_plain)
        for end, limit in zip((low, high), noise.limits, strict=True)
    )
    clipping = Clipping(low - origin, high - origin, *sigmas)
    return jax.tree.map(lambda value: (value / unit).astype(dtype), clipping)


def pile_ups_for(limits: tuple[Any, Any], origin: Any, unit: Any, dtype: Any) -> tuple[Any, ...] | None:
    """Like `whitening_for`. None if the picture reaches neither black nor white."""
    if not is_traced(limits) and not np.isfinite(limits).any():
        return None
    return tuple(((_finite(limit, origin, unit) - origin) / unit).astype(dtype) for limit in limits)


def _finite(limit: Any, origin: Any, unit: Any) -> Any:
    """An infinite limit would make derivatives NaN, so a far one takes its place."""
    xp, far = jnp if is_traced((limit, origin, unit)) else np, 2 * MOST_CONTRAST * unit
    return xp.clip(limit, origin - far, origin + far)


def defects_for(
    noise: NoiseModel,
    origin: Any,
    unit: Any,
    channels: int,
    dtype: Any,
    names: Sequence[str],
    is_wanted: Any = True,
) -> NoiseModel | None:
    """Like `whitening_for`, for the defects of these `names`. None if there are none."""
    if not names:
        return None
    amounts = {
        name: 0.0 if getattr(noise, name) is None else getattr(noise, name) * is_wanted for name in names
    }
    low, high = noise.limits
    own = noise.replace(**amounts, low=low, high=high, spectrum=None, opponent=False, variation=None)
    own = own.rescaled(1 / unit, -origin / unit)
    own = own.replace(tone_curve=_STRAIGHT) if own.tone_curve is None else own
    return jax.tree.map(lambda field: field.astype(dtype), own.for_each_of(channels))
