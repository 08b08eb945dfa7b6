import jax
import numpy as np
import pytest

import jdenoise as jd
from jdenoise.imaging import rounding
from tests import pictures
from tests.pictures import rms


def rounded(picture, **options):
    return np.asarray(jax.jit(rounding.rounded)(picture, **options))


@pytest.mark.parametrize("level", [0.02, 0.3, 0.5, -7.85, 1000.6])
@pytest.mark.parametrize("shape", [(64, 64, 1), (4, 32, 32, 2)])
def test_a_flat_picture_keeps_its_mean_in_each_block_and_channel(level, shape):
    result = rounded(np.full(shape, level))
    assert set(np.unique(result)) == {np.floor(level), np.ceil(level)}
    for blocks in np.moveaxis(result, -1, 0).reshape(shape[-1], -1, 16, shape[-2] // 16, 16):
        np.testing.assert_allclose(blocks.mean((1, 3)), level, atol=0.02)


@pytest.mark.slow
def test_each_pixel_of_a_stack_keeps_its_mean_over_the_frames():
    np.testing.assert_allclose(rounded(np.full((16, 16, 50), 0.3)).mean(-1), 0.3, atol=0.04)
    counts = np.random.default_rng(0).poisson(0.3, (8, 48, 48)).astype(np.uint8)
    assert jd.denoise(counts, "ex-pm", stack_axis=0).mean() == pytest.approx(counts.mean(), rel=0.02)


def test_whole_numbers_stay_and_a_busy_picture_takes_the_nearest():
    whole = pictures.colour()
    np.testing.assert_array_equal(rounded(whole), whole)
    busy = jd.add_noise(whole, 5)
    assert rms(rounded(busy), busy) < 1.02 * rms(busy.round(), busy)


def test_the_dither_is_the_same_in_any_window():
    ramp = np.linspace(0, 2, 90, dtype="f4")[:, None, None] * np.ones((70, 1), "f4")
    whole = rounded(ramp)
    np.testing.assert_array_equal(rounded(ramp[20:, 11:], corner=np.array([20, 11]))[7:, 7:], whole[27:, 18:])
    tiled = jd.denoise(ramp[..., 0], Unchanged(), dtype="uint8", tile=70)
    np.testing.assert_array_equal(tiled, whole[..., 0])


class Unchanged(jd.Denoiser):
    def footprint(self, shape, spacing=None):
        return jd.Footprint(0)

    def __call__(self, image):
        return image
