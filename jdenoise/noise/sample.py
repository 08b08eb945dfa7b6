"""What is read from a sample of a picture: where its values lie, and the patches that the estimator sees.

The sample's size is data here, and not a shape, so that pictures of all sizes share a few programs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jdenoise.core.exports import exportable
from jdenoise.core.module import Module, static
from jdenoise.noise.spectrum import BLOCK

# How many times the range of a scene a value must lie outside it, to be no part of it.
FAR = 100
# The range of a scene is taken from so many values, and the kind of its colours from so many pixels.
_RANGE_VALUES, _COLOUR_PIXELS = 2**12, 2**14
# This fraction of pixels at the very extreme is a pile-up, since noise alone has no ties.
_PILE_UP = 0.001


class Pixels(NamedTuple):
    """The pieces of a sample, row after row, and then padding. NaN is missing."""

    values: Array  # (length, channels)
    shape: Array | np.ndarray  # of the pieces: their number, height and width


@exportable
class Scene(NamedTuple):
    """Where a picture's values lie. An unmarked code for no data, such as -9999, is no part of it."""

    origin: ArrayLike = 0.0
    span: ArrayLike = 1.0  # positive
    mean: ArrayLike = 0.0
    pile_ups: tuple[ArrayLike, ArrayLike] = (-np.inf, np.inf)  # black and white, if the picture reaches them
    may_be_clipped: Array | np.bool_ = np.False_
    has_colour_noise: ArrayLike = False  # whether it has three channels, each with noise of its own


@exportable
class Expected(Module):
    """The defects that a user has named. They are static, so that the search for others is never compiled."""

    kinds: tuple[str, ...] = static(())


class Places(NamedTuple):
    """Where the patches lie in `Pixels.values`."""

    corners: np.ndarray  # the row of each block's first pixel
    centres: np.ndarray  # as in `Patches.place`
    strips: np.ndarray  # in the flattened values


@exportable
class Patches(NamedTuple):
    """What the estimator reads. It has one shape for all pictures, so that one program serves.

    Values are float32, with the scene from 0 to 1. They are NaN where missing, and at most `FAR` in size.
    """

    blocks: Array  # (16, 16, channels, blocks)
    place: Array  # (blocks, 2): each centre's row and column, from 0 to 1
    strips: Array  # (2, lines, pixels, strips): of rows, and of columns
    area: Array  # of the sample, in pixels
    expected: Expected
    is_colour: Array  # False for one channel, also where that is given three times


@jax.jit
def scene_of(pixels: Pixels) -> Scene:
    values = pixels.values
    origin, span = scene_range(jax.lax.stop_gradient(pixels))
    offsets = values - origin
    is_scene = abs(offsets / span) < FAR
    mean = origin + jnp.where(is_scene, offsets, 0).sum() / jnp.maximum(is_scene.sum(), 1).astype(
        values.dtype
    )
    low, high = pile_ups(values)
    # A code for no data would hide a pile-up of the scene.
    may_be_clipped = jnp.isfinite(low) | jnp.isfinite(high) | (~is_scene & (values == values)).any()
    has_colour_noise = values.shape[1] == 3 and ~_lacks_colour_noise(values)
    return Scene(origin, span, mean, (low, high), may_be_clipped, has_colour_noise)


def scene_range(pixels: Pixels) -> tuple[Array, Array]:
    """Where the scene's values begin, and their span, which is positive.

    It goes by the middle one of three diagonal neighbours, where all three differ. Neither lone pixels, nor
    lines, nor constant regions can widen that.
    """
    values, length, diagonal = pixels.values, pixels.shape.prod(), pixels.shape[2] + 1
    count = max(_RANGE_VALUES // values.shape[1], 1)
    starts = (-(-length // count) | 1) * jnp.arange(count, dtype=length.dtype)
    a, b, c = (values.at[starts + k * diagonal].get(mode="fill").ravel() for k in range(3))
    least, most = jnp.minimum(jnp.minimum(a, b), c), jnp.maximum(jnp.maximum(a, b), c)
    middle = jnp.clip(c, jnp.minimum(a, b), jnp.maximum(a, b))
    is_scene = (least < middle) & (middle < most)
    ordered, last = jnp.sort(jnp.where(is_scene, middle, np.inf), stable=False), is_scene.sum() - 1
    ends = ordered[last // 500], ordered[last - last // 500]
    low, high = jnp.where(ends[0] < ends[1], jnp.stack(ends), jnp.stack(extremes(values)))
    return jnp.where(low <= high, low, 0), jnp.where(low < high, high - low, 1)


def in_scene_units(values: Array, origin: ArrayLike, span: ArrayLike) -> Array:
    origin, span = jnp.asarray(origin, values.dtype), jnp.asarray(span, values.dtype)
    return ((values - origin) / span).clip(-FAR, FAR).astype(jnp.float32)


def patches_of(
    pixels: Pixels, scene: Scene, places: Places, expected: Expected, is_colour: ArrayLike
) -> Patches:
    """It needs pieces of at least a block's size."""
    rows, columns, _ = jnp.indices((BLOCK, BLOCK, 1), jnp.int32, sparse=True)
    blocks = pixels.values.take(rows * pixels.shape[2] + columns + places.corners[None, None], 0, mode="clip")
    blocks, strips = (
        in_scene_units(values, scene.origin, scene.span)
        for values in (blocks.swapaxes(2, 3), pixels.values.take(places.strips, mode="clip"))
    )
    area, is_colour = (
        pixels.shape.prod().astype(jnp.float32),
        jnp.logical_and(is_colour, blocks.shape[2] == 3),
    )
    return Patches(blocks, jnp.asarray(places.centres), strips, area, expected, is_colour)


def extremes(values: Array) -> tuple[Array, Array]:
    """The lowest and the highest, with NaN ignored."""
    is_known = values == values
    return values.min(initial=np.inf, where=is_known), values.max(initial=-np.inf, where=is_known)


def pile_ups(values: Array) -> tuple[Array, Array]:
    """The lowest and the highest value if many pixels share it, and otherwise infinities. NaN is ignored."""
    low, high = extremes(values)
    least = jnp.maximum(_PILE_UP * (values == values).sum(), 3)
    return (
        jnp.where((values == low).sum() > least, low, -np.inf),
        jnp.where((values == high).sum() > least, high, np.inf),
    )


def _lacks_colour_noise(rgb: Array) -> Array:
    """Whether it is grey or a single stain stored as RGB, whose repeated noise would look like detail."""
    values = rgb[:: len(rgb) // _COLOUR_PIXELS | 1].T
    others, missing = jnp.roll(values, 1, 0), values != values
    is_copy = ((values == others) | missing | (others != others)).all(1)
    is_constant = jnp.where(missing, np.inf, values).min(1) >= jnp.where(missing, -np.inf, values).max(1)
    return (is_copy | is_constant).any()
