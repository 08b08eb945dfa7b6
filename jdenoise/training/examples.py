"""One example to learn from: a crop, its target, and how the core removes its noise.

Pictures are `(*spatial, channels)`, in the image's own units.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from numpy.random import Generator

from jdenoise.core.denoiser import MEAN_IN_NOISE_LEVELS
from jdenoise.core.report import Solution
from jdenoise.inference.core import Solver, Window, denoise_window
from jdenoise.inference.plan import recipe_for
from jdenoise.noise.model import NoiseModel
from jdenoise.noise.removal import DenseNoise, Steps, typical_deviation
from jdenoise.noise.sample import Scene


class Example(NamedTuple):
    """One crop, or a stack of them. What white noise does not need is None."""

    noisy: Any
    clean: Any  # or another noisy copy, or the noisy picture again where there is no target
    sigma: Any  # a typical deviation of the noise, which is the core's unit
    seed: Any  # for losses that draw a probe or a mask
    mean: Any = 0.0  # of the whole picture that the crop is from, which is the core's zero
    noise: DenseNoise | None = None
    steps: Steps = Steps()
    variation: Any = 1.0
    deviation: Any = None  # of the noise at each pixel
    target_variance: Any = 0.0  # of the noise in `clean`

    def denoised(self, solver: Solver, picture: Any) -> Solution:
        """What `jd.denoise` makes of a picture with this example's noise."""
        noise = self.noise or DenseNoise.of(NoiseModel(self.sigma), picture.shape[-1], ())
        recipe = recipe_for(solver, noise, self.steps, Scene(mean=self.mean), 1.0, picture)
        window = Window(picture, variation=self.variation)
        return denoise_window(recipe.replace(may_have_gaps=False), window)[0]


class Form(NamedTuple):
    """The parts that every example of a feed has, so that they stack and share one compilation.

    Attributes:
        serves_direct_calls: whether the result is also to work when it is called without `jd.denoise`.
    """

    steps: Steps = Steps()
    serves_direct_calls: bool = False

    @classmethod
    def suiting(cls, noises: Iterable[NoiseModel], *, has_one_level: bool) -> Self:
        steps = Steps.suiting(*noises)
        return cls(steps, has_one_level and not (steps.whitens or steps.defects))

    def for_validation(self) -> Self:
        return self._replace(serves_direct_calls=False)

    def example(
        self,
        noisy: np.ndarray,
        clean: np.ndarray,
        noise: NoiseModel,
        mean: float,
        rng: Generator,
        variation: Any = None,
    ) -> Example:
        """`variation` is the noise's factor at each pixel, if its grid spans more than this crop."""
        channels, seed = noisy.shape[-1], np.uint32(rng.integers(2**31))
        sigma = float(typical_deviation(noise, mean)) or 1.0  # speckle leaves a black picture clean
        # `denoise` shifts a picture to a standard mean, and a direct call does not. A network can tell the
        # difference, so every other example gets the mean at which there is no shift.
        if self.serves_direct_calls and seed % 2:
            mean = MEAN_IN_NOISE_LEVELS * sigma
        example = Example(noisy, clean, sigma, seed, mean)
        if self.steps != Steps():
            example = example._replace(
                noise=DenseNoise.of(noise, channels, self.steps.defects), steps=self.steps
            )
        if self.steps.whitens:
            variation = noise.variation_at(noisy.shape[-3:-1]) if variation is None else variation
            example = example._replace(
                variation=np.broadcast_to(variation, noisy.shape),
                deviation=np.broadcast_to(variation * noise.deviation(noisy), noisy.shape),
            )
        return example


def stacked(examples: Iterable[Any]) -> Any:
    """Pytrees of one structure as one, with floats of 32 bits."""

    def stack(*leaves: Any) -> np.ndarray:
        rows = np.stack(leaves)
        return rows.astype(np.float32, copy=False) if rows.dtype.kind == "f" else rows

    return jax.tree.map(stack, *examples)
