"""A method for single pictures, made into one for a stack."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdenoise.core.branching import rarely
from jdenoise.core.checks import is_traced
from jdenoise.core.denoiser import Denoiser, Footprint, Spacing
from jdenoise.core.module import Module, constant, static
from jdenoise.core.report import Report, Solution
from jdenoise.imaging.cosines import colour_basis
from jdenoise.inference.programs import run
from jdenoise.inference.progress import advance
from jdenoise.noise.significance import with_significant
from jdenoise.stacks.risk import Candidate, Prospect, mixed, prospect, wiener_freedom
from jdenoise.stacks.together import Share, decomposed, inside, recomposed, with_light_tails

# A factor on the noise. A stack's is measured so closely that it is often a little low, which leaves grain.
_HEADROOM = 1.02
# One of so many frames is tried alone whatever the prospect, since a method may do better than predicted.
_SAMPLED = 16
# One of so many runs of the method is probed, by noise of this deviation.
_PROBED, _PROBE = 8, 0.05
# A stack's result has less error than a picture's, so a false speck costs more. What counts as significant
# in a frame's own part must be larger by this factor.
_MARGIN = 1.14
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
        method, colours = _Method(self.model, spacing, self.unit, extent), colour_basis(self.frame_channels)
        frames, is_data, level = run(_unfolded, picture, usable, sigma, self.length, colours)
        (noisy, is_needed, coverage), shares = run(
            decomposed, frames, is_data, extent, self.tails, level, is_large=True
        )

        def component(state: _State, row: tuple[Array, Array]) -> tuple[_State, Candidate]:
            noisy, is_needed = row
            return _if(
                is_needed,
                lambda: method.probed(state, noisy, True),
                (state, Candidate(noisy, 0 * noisy[..., :1])),
            )

        def frame(state: _State, row: tuple[Array, Array, Share, Array]) -> tuple[_State, Array]:
            noisy, is_data, share, is_sample = row

            def denoised() -> tuple[_State, Array]:
                options = extent, self.tails, self.model.keeps_significant, is_sample | state.is_close
                frame, together, hope = run(
                    _from_stack, noisy, is_data, share, components, *options, is_large=True
                )

                def with_method() -> tuple[_State, Array]:
                    later, own = method.probed(state, frame - hope.base.image, hope.is_alone)
                    image, is_close = run(mixed, frame, is_data, together, hope, own, is_large=True)
                    return later._replace(is_close=is_close), image

                return _if(hope.is_worth_it, with_method, (state, together.image))

            return _if(is_data.any(), denoised, (state, noisy))

        start = _State(np.int32(0), np.float32(1), np.False_, run(Report.exact))
        state, (images, freedoms) = _scan(component, start, (noisy, is_needed), (0.1, 0.2))
        components = Candidate(jnp.asarray(images), jnp.asarray(freedoms) / coverage)
        state, denoised = _scan(
            frame,
            state._replace(runs=start.runs),
            (frames, is_data, shares, np.arange(len(frames)) % _SAMPLED == 0),
            (0.2, 0.95),
        )
        return run(_folded, picture, denoised, sigma, state.report)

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


class _State(NamedTuple):
    runs: Any  # of the method
    factor: Any  # from `wiener_freedom` to the method's own degrees of freedom, at the last probe
    is_close: Any  # whether the last frame that was tried alone did about as well, so that the next is tried
    report: Report


class _Method(Module):
    """The model, for pictures `(*spatial, channels)` whose noise has deviation 1."""

    model: Denoiser
    spacing: Spacing | None = static()
    unit: Any = constant()
    extent: Any = constant()

    def __call__(self, white: Array) -> Solution:
        options = {"mean": 0.0, "spacing": self.spacing, "extent": self.extent}
        solution = self.model.solve_at_noise(white * self.unit, self.unit * _HEADROOM, **options)
        return solution._replace(image=(solution.image / self.unit).astype(white.dtype))

    def denoised(self, white: Array, is_whole: Any) -> Solution:
        """As `jd.denoise` does it, if the picture `is_whole`, and not a difference from the background."""
        solution, colours = run(_Method.__call__, self, white), colour_basis(white.shape[-1])

        def significant() -> Array:
            return run(
                with_significant, white, solution.image, 1.0, colours, True, self.extent, is_large=True
            )

        keeps = self.model.keeps_significant and is_whole
        return solution._replace(image=_if(keeps, significant, solution.image))

    def probed(self, state: _State, white: Array, is_whole: Any) -> tuple[_State, Candidate]:
        """The result with its degrees of freedom, whose sum is measured now and then by a random probe.

        See Ramani, Blu and Unser (2008), https://doi.org/10.1109/TIP.2008.2001404. To probe every picture
        would double the time.
        """
        solution = self.denoised(white, is_whole)
        freedom = run(wiener_freedom, solution.image, is_large=True)

        def measured() -> Array:
            probe = np.random.default_rng(0).choice(np.array([-_PROBE, _PROBE], np.float32), white.shape)
            return run(
                _factor,
                self.denoised(white + probe, is_whole).image - solution.image,
                probe,
                freedom,
                self.extent,
            )

        factor = _if(state.runs % _PROBED == 0, measured, state.factor)
        report = run(Report.merge, state.report, run(Report.worst, solution.report))
        return state._replace(runs=state.runs + 1, factor=factor, report=report), Candidate(
            solution.image, factor.astype(freedom.dtype) * freedom
        )


def _factor(response: Array, probe: Array, freedom: Array, extent: Array) -> Array:
    is_inside = inside(probe.shape[:-1], extent)
    divergence = (is_inside * probe * response).mean() / _PROBE**2
    return jnp.maximum(divergence / (is_inside * freedom).mean(), 0.1).astype(np.float32)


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
        own, colours = (
            (frame - background.image, together.image - background.image),
            colour_basis(frame.shape[-1]),
        )
        return background.image + with_significant(*own, 1.0, colours, is_data, extent, _MARGIN)

    image = rarely(jnp.asarray(keeps_significant), with_own_peaks, together.image)
    return frame, together._replace(image=image), prospect(frame, is_data, together, background, must_try)


def _scan(
    step: Callable[[_State, Any], tuple[_State, Any]], state: _State, rows: Any, progress: tuple[float, float]
) -> Any:
    """`lax.scan`, which in a plain call is a loop that tells its progress."""
    if is_traced(rows):
        return jax.lax.scan(step, state, rows)
    rows, results = jax.device_get(rows), []
    for k, done in enumerate(np.linspace(*progress, len(rows[0]))):
        state, result = step(state, jax.tree.map(lambda part, k=k: part[k], rows))
        results.append(jax.device_get(result))
        advance(float(done))
    return state, jax.tree.map(lambda *parts: np.stack(parts), *results)


def _if(is_needed: Any, compute: Callable[[], Any], otherwise: Any) -> Any:
    if is_traced(is_needed):
        return rarely(is_needed, compute, otherwise)
    return compute() if is_needed else otherwise
