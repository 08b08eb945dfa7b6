"""What a picture's values show without a model: that it is a drawing, or that it has salt and pepper."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdenoise.core.branching import rarely
from jdenoise.noise.sample import extremes

_PIXELS = (0, 1)
_MOST_LEVELS = 16  # of a drawing
# The brightest level of photon counts holds less than this fraction of the pixels.
_RARE = 0.01
# A pixel's surroundings: its neighbours, and its row and column as far as the next dot of a dotted line.
_REACH = 3
_SURROUNDINGS = [(y, x) for y, x in np.ndindex(7, 7) if abs((y - 3) * (x - 3)) <= 1 and (y, x) != (3, 3)]
# Those of impulses differ from those of other pixels by less than this many of their deviations, even with
# a margin for chance. Those of ink and of stars differ by more.
_UNRELATED = 0.5
_BALANCE = 0.1  # the least ratio of the rarer kind of impulse to the commoner


def is_drawing(values: Array) -> Array:
    """Whether each channel of `(channels, pixels)` has few levels, as a mask, a bar code or a dither has.

    Photon counts have few too. They show themselves by a tail: from the commonest level, which is a low
    one, equal steps lead up to a rare one.
    """

    def next_level(level: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        level = jnp.where(values > level[:, None], values, np.inf).min(1)
        return level, (level, (values == level[:, None]).sum(1))

    start = jnp.full(len(values), -np.inf, values.dtype)
    beyond, (levels, counts) = jax.lax.scan(next_level, start, length=_MOST_LEVELS + 1)
    above = counts.argmax(0) + np.arange(3, dtype=np.int32)[:, None]
    commonest, one_up, two_up = jnp.take_along_axis(levels, above, 0, mode="clip")
    is_even = abs(two_up - 2 * one_up + commonest) < 0.1 * (one_up - commonest)
    is_brightest = levels == jnp.where(levels < np.inf, levels, -np.inf).max(0)
    is_low = above[0] <= (levels < np.inf).sum(0) // 2
    has_tail = is_low & is_even & ((counts * is_brightest).sum(0) < _RARE * counts.sum(0))
    return ((beyond == np.inf) & ~has_tail).all()


def salt_and_pepper(blocks: Array, values: Array) -> tuple[Array, Array]:
    """The fraction of pixels that were set to an extreme at random, and which pixels are at one.

    The blocks `(16, 16, channels, blocks)` are from a picture of so many `values`. Those count whose other
    values keep clear of both extremes, as clipped noise does not. A hit that fell at random is unrelated to
    its surroundings, whereas ink lies beside ink and the core of a star beside its flanks. Both salt and
    pepper must prove to be unrelated, and come in like numbers, as the zeros and the peaks of counts do not.
    """
    lowest, highest = extremes(blocks)
    is_pepper, is_salt = blocks == lowest, blocks == highest
    is_extreme = is_pepper | is_salt

    def fraction() -> Array:
        others = jnp.where(is_extreme, np.nan, blocks)
        least, most = jnp.nanmin(others, _PIXELS), jnp.nanmax(others, _PIXELS)
        is_clear = jnp.minimum(least - lowest, highest - most) > (most - least) / 4
        is_clear &= (others == others).mean(_PIXELS) > 0.25
        known, inner = jnp.where(blocks == blocks, blocks, least), len(blocks) - 2 * _REACH
        around = functools.reduce(jnp.add, (known[y : y + inner, x : x + inner] for y, x in _SURROUNDINGS))
        around -= around.mean(_PIXELS)
        around /= jnp.sqrt((around**2).mean(_PIXELS)) + 1e-12
        hits = jnp.stack([is_pepper, is_salt], 2)[_REACH:-_REACH, _REACH:-_REACH]
        towards = np.array([-1, 1], np.float32)[:, None, None] * around[:, :, None]
        counts, sums = (
            jnp.where(is_clear, jnp.where(hits, part, 0).sum(_PIXELS), 0).sum((1, 2))
            for part in (1.0, towards)
        )
        # The blocks of a small picture overlap, and show one hit many times.
        independent = counts * jnp.minimum(values / around.size, 1)
        is_unrelated = sums / counts + 1.5 / jnp.sqrt(independent) < _UNRELATED
        is_proven = is_unrelated.all() & (counts.min() > _BALANCE * counts.max())
        return jnp.where(is_proven, counts.sum() / is_clear.sum() / around[:, :, 0, 0].size, 0)

    has_both = (is_pepper.any(_PIXELS) & is_salt.any(_PIXELS)).any()
    return rarely(has_both, fraction, jnp.float32(0)), is_extreme
