"""What a stack says of each of its frames: a background of a few principal components, plus local events.

A method for single pictures denoises the components, between `decomposed` and `recomposed`.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jdenoise.core.backends import map_batched
from jdenoise.core.branching import rarely
from jdenoise.core.exports import exportable
from jdenoise.noise.defects import without_tails
from jdenoise.stacks.components import filled_from_others, shared_basis
from jdenoise.stacks.drift import drift, shifted
from jdenoise.stacks.events import events
from jdenoise.stacks.risk import Candidate

# A frame repeats others if they leave less than this of its noise's variance unexplained.
_LEAST_OWN = 0.02
# The busier a stack is, the more events are too faint to find. They add this fraction of the
# others' mean error to every pixel.
_UNSEEN = 0.05
# Below this fraction of an equal part in the background, a frame may have a faint scene that nothing holds.
_UNRELATED, _UNSEEN_SCENE = 0.05, 0.06


@exportable
class Share(NamedTuple):
    """Each frame's own part in a stack. All have a first axis of frames, and no drift."""

    mean: Array
    shift: Array
    weights: Array  # of the components
    events: Candidate
    is_unrelated: Array  # whether it has next to nothing of the background
    is_mixture: Array  # whether the frame is a sum of others, as an interpolated one is


@exportable
class Components(NamedTuple):
    noisy: Array
    is_needed: Array  # the others are zero
    coverage: Array  # the fraction of their weight that has data at each pixel


@jax.default_matmul_precision("highest")
def decomposed(
    frames: Array, is_data: Array, extent: Array, tails: ArrayLike, level: Array
) -> tuple[Components, Share]:
    """Beyond `extent`, each frame is its own mirror image. The noise counts as 1, and is 1 over `level`.

    A frame with no data takes no part. Nor does a copy of the frame before it, which gets that one's share.
    """
    is_inside, least = inside(frames.shape[1:-1], extent), _LEAST_OWN / level**2
    means = (frames * is_inside).sum(range(1, frames.ndim - 1), keepdims=True) / is_inside.sum().astype(
        frames.dtype
    )
    has_data = is_data.any(range(1, frames.ndim))
    originals = _originals(frames, has_data, least)
    is_present = (has_data & (originals == np.arange(len(frames)))).reshape(-1, *(1,) * (frames.ndim - 1))
    frames = (frames - means) * is_present
    is_mixture = _is_mixture(jax.lax.stop_gradient(frames) * is_inside, least)
    shifts = drift(jax.lax.stop_gradient(frames), is_present.ravel(), extent)

    def aligned() -> tuple[Array, Array]:
        (moved, is_seen), (is_known, _) = shifted(frames, -shifts, extent), shifted(is_data, -shifts, extent)
        return filled_from_others(moved, is_seen & is_known) * is_present, is_seen & is_known

    frames, is_data = rarely(shifts.any() | (is_present & ~is_data).any(), aligned, (frames, is_data))
    basis = shared_basis(jax.lax.stop_gradient(frames))
    rest = frames - jnp.tensordot(basis, jnp.tensordot(basis, frames, 1), (0, 0))
    rest = map_batched(functools.partial(with_light_tails, tails=tails), rest)
    image, freedom = events(rest * is_inside, is_present.sum())
    leverages = (basis**2).sum(0)
    is_unrelated = leverages * is_present.sum() < _UNRELATED
    unseen = _UNSEEN * freedom.mean(where=is_present & is_inside) + _UNSEEN_SCENE * is_unrelated
    found = Candidate(image, freedom + unseen.reshape(is_present.shape).astype(freedom.dtype))
    coverage = (jnp.tensordot(leverages, is_data.all(-1, keepdims=True), 1) + 1e-3) / (leverages.sum() + 1e-3)
    # Without the events, or the background would show a faint copy of them in every frame.
    components = Components(jnp.tensordot(basis, frames - found.image, 1), basis.any(1), coverage)
    return components, jax.tree.map(
        lambda part: part[originals], Share(means, shifts, basis.T, found, is_unrelated, is_mixture)
    )


@jax.default_matmul_precision("highest")
def recomposed(share: Share, components: Candidate, extent: Array) -> tuple[Candidate, Candidate]:
    """One frame from its share and the denoised components: with its events, and without.

    The freedom is infinite where the frame has drifted out of the background, and all over a mixture.
    """
    background = Candidate(
        jnp.tensordot(share.weights, components.image, 1),
        jnp.tensordot(share.weights**2, components.freedom, 1),
    )
    both = jax.tree.map(lambda part, more: jnp.stack([part + more, part]), background, share.events)

    def moved_back() -> Candidate:
        (image, _), (freedom, is_covered) = (
            shifted(part, jnp.stack([share.shift] * 2), extent) for part in both
        )
        return Candidate(image, jnp.where(is_covered, freedom, np.inf))

    images, freedoms = rarely(share.shift.any(), moved_back, both)
    together, background = map(Candidate, share.mean + images, jnp.where(share.is_mixture, np.inf, freedoms))
    return together, background


def inside(shape: tuple[int, ...], extent: Array) -> Array:
    """`(*shape, 1)`: False in a window's padding."""
    places = jnp.indices((*shape, 1), sparse=True)
    return functools.reduce(jnp.logical_and, (places[axis] < extent[axis] for axis in range(len(shape))))


def with_light_tails(frame: Array, tails: ArrayLike) -> Array:
    def cut() -> Array:
        planes = jnp.moveaxis(frame, (-3, -2), (0, 1))
        lighter = without_tails(planes.reshape(*planes.shape[:2], -1), 1.0, tails).astype(frame.dtype)
        return jnp.moveaxis(lighter.reshape(planes.shape), (0, 1), (-3, -2))

    return rarely(jnp.asarray(tails) > 0, cut, frame)


def _originals(frames: Array, has_data: Array, least: Array) -> Array:
    """For each frame: the first of the equal ones in a row that it belongs to."""
    is_copy = has_data[:-1] & ((jnp.diff(frames, axis=0) ** 2).mean(range(1, frames.ndim)) < least)
    return jax.lax.cummax(jnp.arange(len(frames)) * jnp.append(True, ~is_copy))


def _is_mixture(frames: Array, least: Array) -> Array:
    """By what a regression on all the others leaves of each frame's detail."""
    rows = jnp.diff(frames, axis=-2).reshape(len(frames), -1) / 2**0.5
    pixels = (rows != 0).sum(1).astype(rows.dtype)  # masked and saturated regions have no noise
    own = 1 / jnp.diag(jnp.linalg.inv(rows @ rows.T + least / 4 * jnp.diag(pixels + 1)))
    # With few pixels, the regression would explain any noise.
    return own < least * (pixels - 2 * len(frames))
