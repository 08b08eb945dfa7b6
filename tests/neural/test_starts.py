import numpy as np
import pytest

import jdenoise as jd
from tests.neural.test_non_local import IMAGE, MODEL
from tests.neural.test_staged import shaken
from train import starts

SKEWED = shaken(
    jd.StagedDiffusion.create(levels=[1, 0], strides=[4, 2], filters=[6, 6], widths=[4, 8], skewed=True)
)


@pytest.mark.parametrize("grey", [MODEL, SKEWED])
def test_a_colour_start_treats_brightness_as_the_grey_model_does(grey):
    rgb = np.repeat(IMAGE[..., None], 3, -1) / np.float32(3**0.5)
    result = starts.in_colour(grey).solve_at_noise(rgb, 25.0).image * 3**0.5
    np.testing.assert_allclose(result[..., 1:2], grey(IMAGE)[..., None], atol=0.01)
