"""A method for single pictures, made into one for a stack."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdenoise.core.branching import rarely, when
from jdenoise.core.checks import is_traced
from jdenoise.core.denoiser import Denoiser, Footprint, Spacing
from jdenoise.core.module import constant, static
from jdenoise.core.report import Report, Solution
from jdenoise.imaging.cosines import colour_basis
from jdenoise.inference.probing import Calibration, ProbedMethod
from jdenoise.inference.programs import run
from jdenoise.inference.progress import advance
from jdenoise.noise.significance import with_significant
from jdenoise.stacks.risk import Candidate, Prospect, mixed, prospect
from jdenoise.stacks.together import Share, decomposed, inside, recomposed, with_light_tails

# What the method has shown so far, and whether the last frame that it tried alone did about as well.
_State = tuple[Calibration, Any]

# One of so many frames is tried alone whatever the prospect, since a method may do better than predicted.
_SAMPLED = 32
# A stack's result has less error than a picture's, so a false speck costs more. What counts as significant
# in a frame's own part must be larger by this fraction.
_MARGIN = 0.17
# By the number of spatial axes. A window holds many frames, so it is smaller than for one picture.
_LEAST_MARGIN, _WINDOW = {2: 16, 3: 8}, {2: np.array([320, 320]), 3: np.array([40, 128, 128])}


class AlongStack(Denoiser):
    """Takes a stack as one picture, whose channels are those of each frame in turn.

    The stack is a background of a few principal components, which `model` denoises, plus local events. Where
    `model` might do better on a frame, it runs on that too, and `stacks.risk` mixes the two results.

    Attributes:
        frame_channels: how many channels one frame has.
        length: how many of the frames are real. The others pad a run, so that few programs serve.
        unit: the noise's deviation in the units that `model` works in, which matters if it was never fitted.
        tails: as in `NoiseModel`. They are cut once the background is gone, which spares its fine detail.
    """

    model: Denoiser
    frame_channels: int = static()
    length: Any = constant()
    unit: Any = constant(1.0)
    tails: Any = constant(0.0)

    noise_level = 1.0

    def solve_at_noise(  # type: ignore[override]
        self,
        picture: Any,
        sigma: Any,
        *,
        spacing: Spacing | None = None,
        extent: Any = None,
        usable: Any = True,
        **_: Any,
    ) -> Solution:
        """In a plain call each step is compiled on its own, so the model need not be traceable."""
        extent = np.array(picture.shape[:-1], np.int32) if extent is None else extent
        method = ProbedMethod(self.model, spacing, self.unit, extent)
        scan = _scan_in_trace if is_traced((method, picture, sigma)) else _scan_with_progress
        frames, is_data, level = run(
            _unfolded, picture, usable, sigma, self.length, colour_basis(self.frame_channels)
        )
        parts, shares = run(decomposed, frames, is_data, extent, self.tails, level, is_large=True)

        known, clean = scan(
            functools.partial(_component, method),
            Calibration.start(),
            (parts.noisy, parts.is_needed),
            (0.1, 0.2),
        )
        components = Candidate(jnp.asarray(clean.image), jnp.asarray(clean.freedom) / parts.coverage)

        # The components have far less noise than a frame, so the first frame is probed anew.
        state = known._replace(runs=np.int32(0)), np.False_
        rows = frames, is_data, shares, np.arange(len(frames)) % _SAMPLED == 0
        step = functools.partial(_frame, method, components, self.tails)
        (known, _), denoised = scan(step, state, rows, (0.2, 0.95))
        return run(_folded, picture, denoised, sigma, known.report)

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


def _component(
    method: ProbedMethod, known: Calibration, row: tuple[Array, Array]
) -> tuple[Calibration, Candidate]:
    noisy, is_needed = row
    return when(
        is_needed, lambda: method.probed(known, noisy, True), (known, Candidate(noisy, 0 * noisy[..., :1]))
    )


def _frame(
    method: ProbedMethod,
    components: Candidate,
    tails: Any,
    state: _State,
    row: tuple[Array, Array, Share, Array],
) -> tuple[_State, Array]:
    (known, was_close), (noisy, is_data, share, is_sample) = state, row

    def denoised() -> tuple[_State, Array]:
        must_try = is_sample | was_close | share.is_unrelated
        options = method.extent, tails, method.model.keeps_significant, must_try
        frame, together, hope = run(_from_stack, noisy, is_data, share, components, *options, is_large=True)

        def with_method() -> tuple[_State, Array]:
            later, own = method.probed(known, frame - hope.base.image, hope.is_alone)
            image, is_close = run(mixed, frame, is_data, together, hope, own, is_large=True)
            return (later, is_close), image

        return when(hope.is_worth_it, with_method, (state, together.image))

    return when(is_data.any(), denoised, (state, noisy))


def _unfolded(picture: Array, usable: Any, sigma: Array, length: Array, colours: Array) -> tuple[Array, ...]:
    def as_frames(values: Array) -> Array:
        return jnp.moveaxis(values.reshape(*picture.shape[:-1], -1, len(colours)), -2, 0)

    # To understate the noise would turn it into events. A low strength gives some of it back instead.
    level = jnp.maximum(sigma, 1)
    is_real = jnp.arange(picture.shape[-1]) < length * len(colours)
    is_data = as_frames(jnp.broadcast_to(usable & is_real, picture.shape))
    return as_frames(picture / level), is_data, level


def _folded(picture: Array, frames: Array, sigma: Array, report: Report) -> Solution:
    change = jnp.maximum(sigma, 1) * jnp.moveaxis(frames, 0, -2).reshape(picture.shape) - picture
    return Solution(
        image=picture + jnp.minimum(sigma, 1) * change, failure=report.failure, residual=report.residual
    )


def _from_stack(
    frame: Array,
    is_data: Array,
    share: Share,
    components: Candidate,
    extent: Array,
    tails: Any,
    keeps_significant: Any,
    must_try: Array,
) -> tuple[Array, Candidate, Prospect]:
    """The frame with its tails cut, the stack's result for it, and what the method might add."""
    together, background = recomposed(share, components, extent)
    frame = together.image + with_light_tails(frame - together.image, tails)
    is_data &= inside(frame.shape[:-1], extent)

    def with_own_peaks() -> Array:
        own = frame - background.image, together.image - background.image
        return background.image + with_significant(*own, 1.0, colours, is_data, extent, _MARGIN)

    colours = colour_basis(frame.shape[-1])
    image = rarely(jnp.asarray(keeps_significant), with_own_peaks, together.image)
    return frame, together._replace(image=image), prospect(frame, is_data, together, background, must_try)


def _scan_in_trace(step: Callable[..., Any], state: Any, rows: Any, _: tuple[float, float]) -> Any:
    return jax.lax.scan(step, state, rows)


def _scan_with_progress(
    step: Callable[..., Any], state: Any, rows: Any, fractions: tuple[float, float]
) -> Any:
    rows, results = jax.device_get(rows), []
    for k, done in enumerate(np.linspace(*fractions, len(rows[0]))):
        state, result = step(state, jax.tree.map(operator.itemgetter(k), rows))
        results.append(jax.device_get(result))
        advance(float(done))
    return state, jax.tree.map(lambda *parts: np.stack(parts), *results)
