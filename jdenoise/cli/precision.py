"""Whether whole numbers are too coarse for what is left of a picture's noise."""

import numpy as np

from jdenoise.imaging.pictures import Picture
from jdenoise.imaging.rounding import DITHER_ERROR
from jdenoise.inference.sampling import take_sample
from jdenoise.noise.model import NoiseModel

# The error of a result over the deviation of the noise, on the photographs and the stacks of the benchmarks.
_LEFT_IN_A_PICTURE, _LEFT_IN_A_STACK = 1 / 3, 1 / 10


def is_rounding_worse(picture: Picture, noise: NoiseModel, strength: float) -> bool:
    """Whether rounding the result would add a larger error than denoising leaves."""
    left = _LEFT_IN_A_PICTURE
    if picture.stack_axis is not None:
        left, picture = _LEFT_IN_A_STACK, picture.mapped(lambda frames: frames[len(frames) // 2])
    deviation = np.median(noise.deviation(take_sample(picture).scene.mean))
    return bool(strength and 0 < max(left, 1 - strength) * deviation < DITHER_ERROR)
