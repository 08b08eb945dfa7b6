"""A method for single pictures, made into one for a stack."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdenoise.core.backends import map_batched
from jdenoise.core.branching import rarely
from jdenoise.core.checks import is_traced
from jdenoise.core.denoiser import Denoiser, Footprint, Spacing
from jdenoise.core.module import constant, static
from jdenoise.core.report import Report, Solution
from jdenoise.imaging.cosines import colour_basis
from jdenoise.imaging.smoothing import local_mean
from jdenoise.inference.stacks.components import filled_from_others, shared_basis
from jdenoise.inference.stacks.drift import drift, shifted
from jdenoise.inference.stacks.events import events
from jdenoise.noise.defects import without_tails
from jdenoise.noise.fitting import ramp
from jdenoise.noise.significance import with_significant

# Between these leverages, the events give way to the method. Likewise for the share of a frame where they do.
_OWN_LEVERAGE, _OWN_SHARE = (0.15, 0.35), (0.3, 0.45)
# The method takes most of the time, so it runs only on frames that reach this leverage somewhere.
_ALONE = 0.6
# Between these shares of the background's detail that a frame shows, it counts as hidden and as seen.
_SEEN = (0.3, 0.7)
# By the number of spatial axes. A window holds many frames, so it is smaller than for one picture.
_LEAST_MARGIN, _WINDOW = {2: 16, 3: 8}, {2: np.array([320, 320]), 3: np.array([40, 128, 128])}
_with_significant = jax.jit(with_significant)


class AlongStack(Denoiser):
    """Takes a stack as one picture, whose channels are those of each frame in turn.

    The stack is a background of a few principal components, which `model` denoises, plus local events. Where
    a frame has something of its own, `model` denoises its difference from the background too.

    Attributes:
        frame_channels: how many channels one frame has.
        unit: the noise's deviation in the units that `model` works in, which matters if it was never fitted.
        tails: as in `NoiseModel`. They are cut once the background is gone, which spares its fine detail.
    """

    model: Denoiser
    frame_channels: int = static()
    unit: Any = constant(1.0)
    tails: Any = constant(0.0)

    noise_level = 1.0

    def solve_at_noise(  # type: ignore[override]
        self, picture: Any, sigma: Any, *, spacing: Spacing | None = None, usable: Any = True, **_: Any
    ) -> Solution:
        def as_frames(values: Any) -> Array:
            return jnp.moveaxis(values.reshape(*picture.shape[:-1], -1, self.frame_channels), -2, 0)

        def solve(white: Any) -> Solution:
            extent = np.array(white.shape[:-1], np.int32)
            solution = self.model.solve_at_noise(
                white * self.unit, self.unit, mean=0.0, spacing=spacing, extent=extent
            )
            denoised = (solution.image / self.unit).astype(white.dtype)
            if self.model.keeps_significant:
                denoised = _with_significant(
                    white, denoised, 1.0, colour_basis(self.frame_channels), True, extent
                )
            return solution._replace(image=denoised)

        # To understate the noise would turn it into events. A low strength gives some of it back instead.
        level, share = jnp.maximum(sigma, 1), jnp.minimum(sigma, 1)
        frames = as_frames(picture / level)
        solution = _denoised(solve, frames, as_frames(jnp.broadcast_to(usable, picture.shape)), self.tails)
        change = jnp.moveaxis(solution.image - frames, 0, -2).reshape(picture.shape)
        return solution._replace(image=picture + share * level * change)

    def footprint(self, shape: Sequence[int], spacing: Spacing | None = None) -> Footprint | None:
        if (own := self.model.footprint(shape, spacing)) is None:
            return None
        margins = np.maximum(own.margin, np.full(len(shape), _LEAST_MARGIN[len(shape)]))
        # It is thinnest along the axis on which the model's is.
        ranks = np.broadcast_to(own.window or 0, len(shape)).argsort(stable=True).argsort()
        sides = np.maximum(_WINDOW[len(shape)][ranks], 4 * margins)
        return Footprint(tuple(margins), own.alignment, window=tuple(sides))

    @property
    def takes_grey(self) -> bool:
        return False  # three grey frames are no RGB

    def _with_warning(self, image: Array, report: Report) -> Array:
        return self.model._with_warning(image, report)


def _denoised(solve: Callable[[Any], Solution], frames: Array, is_data: Array, tails: Any) -> Solution:
    means = frames.mean(range(1, frames.ndim - 1), keepdims=True)
    frames -= means
    shifts, basis, components, found, leverage = _parted(frames, is_data, tails)
    components = _each(solve, basis.any(1), components)
    background, together, own, is_covered = _assembled(shifts, basis, components.image, found, leverage)

    def by_itself(frame: Array, background: Array, is_covered: Array) -> Solution:
        seen = _seen_part(background, frame, is_covered)
        solution = solve(_with_light_tails(frame - seen, tails))
        return solution._replace(image=seen + solution.image)

    alone = _each(by_itself, (own * is_data).reshape(len(own), -1).any(1), frames, background, is_covered)
    report = components.report.worst().merge(alone.report.worst())
    image = means + together + own * (alone.image - together)
    return Solution(image=image, failure=report.failure, residual=report.residual)


@jax.jit
@jax.default_matmul_precision("highest")
def _parted(frames: Array, is_data: Array, tails: Any) -> tuple[Array, ...]:
    """The drift and, without that, the basis, the noisy components, the events and their leverage."""
    shifts = drift(jax.lax.stop_gradient(frames))

    def aligned() -> Array:
        (moved, is_inside), (has_data, _) = shifted(frames, -shifts), shifted(is_data, -shifts)
        return filled_from_others(moved, is_inside & has_data)

    frames = rarely(shifts.any() | ~is_data.all(), aligned, frames)
    basis = shared_basis(jax.lax.stop_gradient(frames))
    rest = frames - jnp.tensordot(basis, jnp.tensordot(basis, frames, 1), (0, 0))
    found, leverage = events(map_batched(functools.partial(_with_light_tails, tails=tails), rest))
    # Without the events, or the background would show a faint copy of them in every frame.
    return shifts, basis, jnp.tensordot(basis, frames - found, 1), found, leverage


@jax.jit
def _assembled(shifts: Array, basis: Array, components: Array, found: Array, leverage: Array) -> Any:
    """With the drift: the background, that with the events, the method's weight, and what is covered."""
    background = jnp.tensordot(basis, components, (0, 0), precision="highest")
    parts = background, background + found, ramp(leverage, *_OWN_LEVERAGE), jnp.ones_like(leverage, bool)

    def moved_back() -> tuple[Array, ...]:
        (background, _), (together, _), (own, is_covered) = (shifted(part, shifts) for part in parts[:3])
        return background, together, jnp.where(is_covered, own, 1), is_covered

    background, together, own, is_covered = rarely(shifts.any(), moved_back, parts)
    others = tuple(range(1, own.ndim))
    # Without a background, events are all that the frames hold. If those are everywhere, they are the scene.
    unshared = jnp.where(basis.any(), own, ramp(leverage, 0, _OWN_LEVERAGE[0]))
    mostly = ramp(jnp.maximum(unshared.mean(others, keepdims=True), unshared.mean()), *_OWN_SHARE)
    is_worth_it = (leverage > _ALONE).any(others, keepdims=True) | ~is_covered.all(others, keepdims=True)
    return background, together, jnp.maximum(own * is_worth_it, mostly), is_covered


@jax.jit
def _seen_part(background: Array, frame: Array, is_covered: Array) -> Array:
    """The background, without its detail where something hides it. That would come back as a ghost."""
    expected, observed = background - local_mean(background), frame - local_mean(frame)
    sums = jnp.stack([(expected * observed).mean(-1), (expected**2).mean(-1)], -1)
    # With the weight of a few pixels of noise on the side of its being seen.
    agreement, energy = jnp.split(local_mean(sums, octaves=3) + 0.05, 2, -1)
    return background - (1 - is_covered * ramp(agreement / energy, *_SEEN)) * expected


@jax.jit
def _with_light_tails(frame: Array, tails: Any) -> Array:
    def cut() -> Array:
        planes = jnp.moveaxis(frame, (-3, -2), (0, 1))
        lighter = without_tails(planes.reshape(*planes.shape[:2], -1), 1.0, tails).astype(frame.dtype)
        return jnp.moveaxis(lighter.reshape(planes.shape), (0, 1), (-3, -2))

    return rarely(tails > 0, cut, frame)


def _each(solve: Callable[..., Solution], is_wanted: Array, *stacks: Array) -> Solution:
    """`solve` on the frames that are wanted. The others stay as they are in the first stack."""

    def one(is_wanted: Any, *frames: Array) -> Solution:
        if is_traced(is_wanted):
            return rarely(is_wanted, lambda: solve(*frames), Solution.of(frames[0]))
        return solve(*frames) if is_wanted else Solution.of(frames[0])

    if is_traced(stacks):
        return jax.lax.map(lambda members: one(*members), (is_wanted, *stacks))
    # A user's method need not be traceable.
    return jax.tree.map(lambda *parts: jnp.stack(parts), *map(one, is_wanted, *stacks))
