"""Single pixels that do not belong among their neighbours. Pictures are `(height, width, planes)`."""

import functools
import math
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jdenoise.imaging.smoothing import local_mean
from jdenoise.noise.ranks import in_order, local_median, neighbours

# An outlier lies this many deviations, of the noise or of the texture, from the local median.
_DEVIATIONS = 5.0
# It also lies this many times as far as its third neighbour. A star of 2 pixels' half width reaches 2.2.
_SHARPNESS = 3.0
# Under `local_mean`: the share of a long thin line is 6%, and that of a track of eight pixels 3%.
_CROWDED = 0.035
_PIXELS_IN_MEAN = 576
# Where no more pixels than chance are at an extreme, this share of them may still be scene.
_RARELY_SCENE = 1e-5
# How likely a pixel of the scene that is at an extreme is to be alone there or one of two, and to have any
# one number of such neighbours otherwise.
_AS_SPECK, _IN_SHAPE = 0.003, 0.125
_WAYS = np.array([math.comb(8, count) for count in range(9)], np.float32)


class Prominence(NamedTuple):
    """How each pixel stands out."""

    height: Array  # above the local median
    support: Array  # how far three of its neighbours go the same way
    roughness: Array  # about the deviation of the pixels nearby, whatever edges run among them

    @classmethod
    def of(cls, picture: Array) -> Self:
        median, ranked = local_median(picture), in_order(neighbours(picture))
        height, above, below = picture - median, ranked[-3] - median, median - ranked[2]
        support = jnp.maximum(jnp.where(height > 0, above, below), 0)
        return cls(height, support, local_median(ranked[-3] - ranked[2]))

    def limit(self, deviation: Any, deviations: Any = _DEVIATIONS) -> Array:
        """The height up to which a pixel may be scene, under noise of this `deviation`."""
        return jnp.maximum(deviations * jnp.maximum(deviation, self.roughness), _SHARPNESS * self.support)


def outliers(picture: Array, is_data: Array, deviation: Array, share: Any) -> Array:
    """Where pixels stand out, alone or in short tracks. Lines and lettering are too many to be chance."""
    prominence = Prominence.of(picture)
    is_sharp = (abs(prominence.height) > prominence.limit(deviation)) & is_data & (share > 0)
    is_crowded = local_mean(is_sharp.astype(picture.dtype)) > _CROWDED + 2 * share
    return is_sharp & ~(is_crowded & (_neighbour_count(is_sharp) > 0))


def impulses(is_extreme: Array, share: Any) -> Array:
    """Which pixels at one extreme were likelier put there at random, as this `share` of all were."""
    share = jnp.clip(share, 0, 0.5).astype(jnp.float32)
    chance = share + 4.5 * jnp.sqrt(share / _PIXELS_IN_MEAN)
    scene = jnp.maximum(local_mean(is_extreme.astype(jnp.float32)) - chance, _RARELY_SCENE)
    count = _neighbour_count(is_extreme)
    is_speck = _neighbour_count(count * is_extreme) <= 1
    by_chance = share * jnp.asarray(_WAYS)[count] * share**count * (1 - share) ** (8 - count)
    return is_extreme & (scene * jnp.where(is_speck, _AS_SPECK, _IN_SHAPE) < by_chance)


def _neighbour_count(flags: Array) -> Array:
    framed = jnp.pad(flags.astype(jnp.int32), ((1, 1), (1, 1), (0, 0)))
    return functools.reduce(jnp.add, neighbours(framed))[1:-1, 1:-1]
