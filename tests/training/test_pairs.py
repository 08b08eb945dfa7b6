"""Real pairs are brought to one place and one exposure, and those that match are left alone."""

import warnings

import numpy as np
import pytest
from scipy import ndimage
from skimage import data

import jdenoise as jd
from jdenoise.training import pairs, sources
from tests import pictures
from tests.pictures import rms

GREY, COLOUR = pictures.grey(128, 128), pictures.colour(128, 128)


def matched(*versions, are_repeats=False, channel_axis="auto"):
    (source,) = pairs.matched(sources.from_array_repeats([versions], channel_axis), are_repeats=are_repeats)
    return source.read()


@pytest.mark.parametrize("clean", [GREY, COLOUR], ids=["grey", "colour"])
@pytest.mark.parametrize("shift", [(2, 2), (0, -9), (0.5, 0), (-1.3, 3.6)])
def test_a_shift_is_undone_and_named(clean, shift):
    clean = ndimage.gaussian_filter(clean, 0.7, axes=(0, 1))  # an aliased scene cannot be interpolated
    noisy, target = jd.add_noise(clean, 8), ndimage.shift(clean, (*shift, 0)[: clean.ndim], mode="mirror")
    with pytest.warns(jd.JdenoiseWarning, match="1 of 1 images.*image 0 is shifted"):
        assert rms(*matched(noisy, target)) == pytest.approx(8, rel=0.04)


@pytest.mark.parametrize(("gain", "offset"), [(1.3, 0), (0.9, 0), (1, 12), (1 / 255, 0), ([1.2, 1, 0.8], 0)])
@pytest.mark.parametrize("own", [0, 15], ids=["clean", "noisy"])
def test_another_exposure_is_undone_and_named(gain, offset, own):
    target = gain * jd.add_noise(COLOUR, own, seed=1) + offset
    with pytest.warns(jd.JdenoiseWarning, match="another exposure"):
        corrected = matched(jd.add_noise(COLOUR, 15), target)[1]
    assert rms(corrected, jd.add_noise(COLOUR, own, seed=1)) < 0.7


def test_drifting_repeats_of_a_volume_are_moved_by_whole_voxels_and_keep_their_noise():
    volume = ndimage.gaussian_filter(np.random.default_rng(0).normal(0, 600, (40, 48, 48)), 2)
    frames = [jd.add_noise(volume[k : k + 36, 2 * k : 2 * k + 40], 10, seed=k) for k in range(3)]
    with pytest.warns(jd.JdenoiseWarning, match="shifted"):
        first, *others = matched(*frames, are_repeats=True, channel_axis=None)
    assert [rms(first, other) for other in others] == pytest.approx([10 * 2**0.5] * 2, rel=0.02)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "clean", [GREY, GREY / 8, 0 * GREY + 100, data.brick()[:96, :96] * 1.0, GREY[:20, :9]]
)
@pytest.mark.parametrize(
    "noise", [jd.NoiseModel(50, low=0, high=255), jd.NoiseModel(gain=20), jd.NoiseModel(10).blurred(1)]
)
def test_pairs_that_match_are_left_alone(noise, clean, seed):
    for target in (clean, noise.sample(clean, seed + 10)):
        with warnings.catch_warnings(action="error"):
            np.testing.assert_array_equal(matched(noise.sample(clean, seed), target)[1, ..., 0], target)
