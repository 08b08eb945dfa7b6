"""From a `NoiseModel` to the numbers that remove it, in typical deviations about the picture's mean."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jdenoise.core.exports import exportable
from jdenoise.core.module import Module, static
from jdenoise.imaging.cosines import opponent_basis
from jdenoise.noise.clipping import Clipping
from jdenoise.noise.fields import DEFECTS
from jdenoise.noise.law import TONES
from jdenoise.noise.model import NoiseModel
from jdenoise.noise.sample import Scene
from jdenoise.noise.spectrum import BANDS
from jdenoise.noise.stabilising import Stabiliser
from jdenoise.noise.whitening import Whitening

# This many deviations from the picture's mean, float32 has too few digits left for the noise.
MOST_CONTRAST = 2.0**18
# A factor on filtered noise, which is never quite white. This one gained most on simulated cameras.
_HEADROOM = 1.15
_STRAIGHT = np.stack([np.arange(TONES), np.ones(TONES)])  # a tone curve that changes nothing


class DenseNoise(NamedTuple):
    """A `NoiseModel` in one structure for every kind, so that one program serves, and examples stack."""

    law: NoiseModel  # with limits, a tone curve and an entry for each channel, but no spectrum or variation
    has_tone_curve: ArrayLike
    depends_on_brightness: ArrayLike
    spectrum: ArrayLike  # `NoiseModel.unit_spectrum`
    has_spectrum: ArrayLike
    is_opponent: ArrayLike

    @classmethod
    def of(cls, noise: NoiseModel, channels: int, defects: tuple[str, ...]) -> Self:
        """It has an amount for each of `defects`, if only zero."""
        low, high = noise.limits
        law = noise.replace(
            **{name: 0.0 for name in defects if getattr(noise, name) is None},
            tone_curve=_STRAIGHT if noise.tone_curve is None else noise.tone_curve,
            low=low,
            high=high,
            spectrum=None,
            opponent=False,
            variation=None,
        )
        white = np.ones((channels, BANDS, BANDS), np.float32)
        return cls(
            law.for_each_of(channels),
            has_tone_curve=noise.tone_curve is not None,
            depends_on_brightness=noise.depends_on_brightness,
            spectrum=white if noise.spectrum is None else white * noise.unit_spectrum(),
            has_spectrum=noise.spectrum is not None,
            is_opponent=noise.opponent,
        )

    def colours(self) -> Array:
        """Rows of an orthogonal matrix: the mixtures of channels that the spectrum is for."""
        channels = len(self.law.sigma)
        opponent = opponent_basis(channels) if channels % 3 == 0 else np.eye(channels)
        return jnp.where(self.is_opponent, opponent, np.eye(channels))


@exportable
class Units(NamedTuple):
    """The way from a picture's own units to the core's, and back."""

    origin: Array
    unit: Array
    reach: Array  # a pixel this far from the origin is too extreme for noise to show
    low: Array  # by channel: black and white, which a pixel between them is not to pass
    high: Array
    has_noise: Array  # by channel. One that has none is kept as it is.


@exportable
class Removal(NamedTuple):
    """What is the same for every window of an image. A part that is None is left out."""

    units: Units
    defects: NoiseModel | None
    whitening: Whitening | None
    clipping: Clipping | None
    pile_ups: tuple[Array, Array] | None  # black and white
    sigma: Array  # what the model is to take the whitened noise for
    fraction: Array  # of the noise's deviation that it then removes


class Steps(Module):
    """The parts of a `Removal` that a noise needs. They are static, so that no other is ever compiled."""

    whitens: bool = static(False)
    unclips: bool = static(False)
    defects: tuple[str, ...] = static(())

    @classmethod
    def suiting(cls, *noises: NoiseModel) -> Self:
        def is_white_and_uniform(noise: NoiseModel) -> bool:
            has_tables = noise.variation is not None or noise.spectrum is not None
            return not (has_tables or np.ndim(noise.sigma) or noise.depends_on_brightness)

        return cls(
            whitens=not all(map(is_white_and_uniform, noises)),
            unclips=any(noise.low is not None or noise.high is not None for noise in noises),
            defects=tuple(name for name in DEFECTS if any(getattr(n, name) is not None for n in noises)),
        )

    def kept_of(self, removal: Removal) -> Removal:
        return removal._replace(
            defects=removal.defects if self.defects else None,
            whitening=removal.whitening if self.whitens else None,
            clipping=removal.clipping if self.unclips else None,
        )


def typical_deviation(noise: NoiseModel, mean: ArrayLike) -> Array:
    """The core's unit: one positive number for all channels, or zero if there is no noise."""
    # With a photon's worth, since a dark picture's mean may be free of noise.
    return (noise.deviation(mean) + noise.gain + noise.speckle * abs(mean - noise.offset)).max()


@jax.numpy_rank_promotion("allow")
@jax.numpy_dtype_promotion("standard")
def removal_for(
    noise: DenseNoise, scene: Scene, strength: Array, is_fitted: ArrayLike, like: Array
) -> Removal:
    """With every part, in the dtype of `like`. Only the `units` keep all their digits.

    A model that was never fitted runs in the picture's own units, and the parts then change nothing.
    """
    law, scene = jax.tree.map(jnp.asarray, (noise.law, scene))
    deviation = typical_deviation(law, scene.mean)
    deviation = jnp.where(deviation > 0, deviation, scene.span * jnp.any(law.has_defects))
    is_active = (deviation > 0) & (strength > 0)
    origin, unit = jnp.where(is_fitted, scene.mean, 0), jnp.where(is_fitted & is_active, deviation, 1)
    strength = jnp.where(is_active, strength, 1.0)
    units = Units(
        origin,
        unit,
        reach=jnp.where(is_fitted, MOST_CONTRAST * unit, np.inf),
        low=jnp.where(is_fitted, jnp.maximum(law.low, scene.pile_ups[0]), -np.inf),
        high=jnp.where(is_fitted, jnp.minimum(law.high, scene.pile_ups[1]), np.inf),
        has_noise=is_active & ((law.sigma + law.gain + law.speckle > 0) | law.has_defects),
    )

    def scaled(level: Array) -> Array:
        # An infinite limit would make derivatives NaN, so a far one takes its place.
        far = 2 * MOST_CONTRAST * unit
        return (jnp.clip(level, origin - far, origin + far) - origin) / unit

    tones, factors = jnp.moveaxis(law.tone_curve, 1, 0)
    tones = jnp.where(noise.has_tone_curve, (tones - origin) / unit, tones)
    amounts = {name: amount * is_fitted for name in DEFECTS if (amount := getattr(law, name)) is not None}
    own = law.replace(
        **{
            name: amount / unit if name in ("rows", "columns") else amount for name, amount in amounts.items()
        },
        sigma=jnp.where(is_fitted, law.sigma / unit, 1),
        gain=law.gain / unit,
        # An offset that nothing grows from would only cost digits.
        offset=jnp.where(law.gain + law.speckle > 0, (law.offset - origin) / unit, 0),
        tone_curve=jnp.stack([tones, factors], 1),
        low=scaled(law.low),
        high=scaled(law.high),
    )
    parts = (
        own,
        _whitening(noise, own, is_fitted),
        _clipping(own, jnp.isfinite(law.low), jnp.isfinite(law.high)),
        (scaled(scene.pile_ups[0]), scaled(scene.pile_ups[1])),
        strength * headroom(noise),
        jnp.where(is_fitted, jnp.where(strength < 1, strength, 1), 0.0),
    )
    return Removal(units, *jax.tree.map(lambda x: x if x.dtype == bool else x.astype(like.dtype), parts))


def _whitening(noise: DenseNoise, law: NoiseModel, is_wanted: ArrayLike) -> Whitening:
    channels = len(law.sigma)
    has_tone_curve = jnp.full(channels, noise.has_tone_curve)
    return Whitening(
        Stabiliser(law.sigma, law.gain, law.offset, law.speckle, law.tone_curve, has_tone_curve),
        is_stabilised=jnp.logical_and(is_wanted, noise.depends_on_brightness),
        spectrum=jnp.asarray(noise.spectrum),
        colours=noise.colours(),
        opponent=jnp.asarray(noise.is_opponent),
        is_filtered=jnp.logical_and(is_wanted, noise.has_spectrum),
    )


def _clipping(law: NoiseModel, has_low: Array, has_high: Array) -> Clipping:
    # With salt and pepper the limits only name the impulses' values, and prove no clipping.
    is_plain = True if law.salt_and_pepper is None else law.salt_and_pepper == 0
    # Speckle grows with the distance, so even a far limit would leave a bias if it had noise.
    at_low, at_high = law.deviation(jnp.stack([law.low, law.high])) * (
        jnp.stack([has_low, has_high]) & is_plain
    )
    return Clipping(law.low, law.high, at_low, at_high)


def headroom(noise: DenseNoise) -> Array:
    """The factor by which a method is told that this noise is stronger than it is."""
    # A flat spectrum needs none, so `has_spectrum` would not do.
    return jnp.where(jnp.max(noise.spectrum) > jnp.min(noise.spectrum), _HEADROOM, 1)
