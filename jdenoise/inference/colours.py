"""RGB whose channels repeat each other's noise is denoised as grey, one channel at a time.

In a trace it is not known which kind a picture is. So that each step is compiled only once, both kinds go
through one program for three channels: colour in one pass, and grey in three, each with one channel thrice.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jdenoise.core.branching import rarely
from jdenoise.core.denoiser import Denoiser, Footprint, Spacing
from jdenoise.core.report import Report, Solution


def in_passes(run: Callable[[Callable[[Any], Array]], Any], as_colour: Array, unused: Any) -> Any:
    """The results of three passes, stacked. Those that colour does not need are `unused`.

    `run` is given a function that turns an array with a last axis of RGB into that of its pass.
    """

    def one(channel: Array) -> Any:
        def of_this_pass(rgb: Any) -> Array:
            return jnp.where(as_colour, rgb, jnp.take(rgb, channel[None], -1, mode="clip"))

        return rarely((channel == 0) | ~as_colour, lambda: run(of_this_pass), unused)

    return jax.lax.map(one, jnp.arange(3))


class _Adapter(Denoiser):
    """A model that is given other channels than it takes."""

    model: Denoiser

    def footprint(self, shape: Sequence[int], spacing: Spacing | None = None) -> Footprint | None:
        return self.model.footprint(shape, spacing)

    @property
    def noise_level(self) -> Any:  # type: ignore[override]
        return self.model.noise_level

    @property
    def keeps_significant(self) -> bool:  # type: ignore[override]
        return self.model.keeps_significant

    def _with_warning(self, image: Array, report: Report) -> Array:
        return self.model._with_warning(image, report)


class GreyThroughColour(_Adapter):
    """A model that takes only RGB, for one channel: as the luma of a picture without chroma."""

    def solve_at_noise(self, picture: Any, sigma: Any, **options: Any) -> Solution:  # type: ignore[override]
        # Three copies of one noise have the luma of three independent ones that are this much stronger.
        solution = self.model.solve_at_noise(picture.repeat(3, -1), sigma * 3**0.5, **options)
        return solution._replace(image=solution.image.mean(-1, keepdims=True))

    @property
    def channels(self) -> int:
        return 1


class ColourOrGrey(_Adapter):
    """For a pass: `model` if the picture is in colour, and otherwise `grey` on one of its equal channels."""

    grey: Denoiser
    as_colour: Any

    def solve_at_noise(self, picture: Any, sigma: Any, **options: Any) -> Solution:  # type: ignore[override]
        def solved(model: Denoiser, channels: int) -> Solution:
            solution = model.solve_at_noise(picture[..., :channels], sigma, **options)
            image, report = jnp.broadcast_to(solution.image, picture.shape), solution.report.worst()
            return Solution(image=image, failure=report.failure, residual=report.residual)

        grey = rarely(~self.as_colour, lambda: solved(self.grey, 1), Solution.of(picture))
        return rarely(self.as_colour, lambda: solved(self.model, 3), grey)
