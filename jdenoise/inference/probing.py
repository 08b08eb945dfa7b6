"""Running a method on the pictures of a stack, and measuring how far its results follow their noise."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jdenoise.core.branching import when
from jdenoise.core.denoiser import Denoiser, Spacing
from jdenoise.core.module import Module, constant, static
from jdenoise.core.report import Report, Solution
from jdenoise.imaging.cosines import colour_basis
from jdenoise.inference.programs import run
from jdenoise.noise.significance import with_significant
from jdenoise.stacks.risk import Candidate, wiener_freedom
from jdenoise.stacks.together import inside

# A factor on the noise. A stack's is measured so closely that it is often a little low, which leaves grain.
_HEADROOM = 1.02
# One of so many runs is probed, by noise of this deviation. To probe them all would double the time.
_PROBED, _PROBE = 8, 0.05
# So is a picture whose freedom differs from that of the last probed one by this factor, as after a cut.
_UNLIKE = 2


class Calibration(NamedTuple):
    """What the runs so far have shown."""

    runs: Any
    factor: Any  # from `wiener_freedom` to the method's own degrees of freedom, at the last probe
    freedom: Any  # the mean of `wiener_freedom` there
    report: Report

    @classmethod
    def start(cls) -> Self:
        return cls(np.int32(0), np.float32(1), np.float32(1), run(Report.exact))


class ProbedMethod(Module):
    """A model, for windows `(*spatial, channels)` whose noise has deviation 1.

    Attributes:
        unit: that deviation in the units that `model` works in, which matters if it was never fitted.
    """

    model: Denoiser
    spacing: Spacing | None = static()
    unit: Any = constant()
    extent: Any = constant()

    def probed(self, known: Calibration, white: Array, is_whole: Any) -> tuple[Calibration, Candidate]:
        """The result, with degrees of freedom whose sum a random probe has measured.

        See Ramani, Blu and Unser (2008), https://doi.org/10.1109/TIP.2008.2001404. A picture that `is_whole`,
        and not a difference from the background, is denoised as by `jd.denoise`.
        """
        solution = self._denoised(white, is_whole)
        freedom = run(wiener_freedom, solution.image, is_large=True)

        def measured() -> Array:
            probe = np.random.default_rng(0).choice(np.array([-_PROBE, _PROBE], np.float32), white.shape)
            response = self._denoised(white + probe, is_whole).image - solution.image
            return run(_factor, response, probe, freedom, self.extent)

        mean = freedom.mean().astype(np.float32)
        is_unlike = (mean > _UNLIKE * known.freedom) | (known.freedom > _UNLIKE * mean)
        factor, mean = when((known.runs % _PROBED == 0) | is_unlike, lambda: (measured(), mean), known[1:3])
        report = run(Report.merge, known.report, run(Report.worst, solution.report))
        result = Candidate(solution.image, factor.astype(freedom.dtype) * freedom)
        return Calibration(known.runs + 1, factor, mean, report), result

    def _denoised(self, white: Array, is_whole: Any) -> Solution:
        solution = run(ProbedMethod._solved, self, white)

        def significant() -> Array:
            colours = colour_basis(white.shape[-1])
            return run(
                with_significant, white, solution.image, 1.0, colours, True, self.extent, is_large=True
            )

        return solution._replace(
            image=when(self.model.keeps_significant and is_whole, significant, solution.image)
        )

    def _solved(self, white: Array) -> Solution:
        options = {"mean": 0.0, "spacing": self.spacing, "extent": self.extent}
        solution = self.model.solve_at_noise(white * self.unit, self.unit * _HEADROOM, **options)
        return solution._replace(image=(solution.image / self.unit).astype(white.dtype))


def _factor(response: Array, probe: Array, freedom: Array, extent: Array) -> Array:
    is_inside = inside(probe.shape[:-1], extent)
    divergence = (is_inside * probe * response).mean() / _PROBE**2
    # Where a method leaves next to nothing, chance can make the probe's answer negative.
    return jnp.maximum(divergence / (is_inside * freedom).mean(), 0.1).astype(np.float32)
