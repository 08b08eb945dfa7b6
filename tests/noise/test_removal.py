"""The way from a stated noise to white noise, and back."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import jdenoise as jd
from jdenoise.imaging.pictures import Picture
from jdenoise.inference.measuring import white_noise
from jdenoise.inference.sampling import take_sample
from jdenoise.noise.removal import DenseNoise, removal_for
from jdenoise.noise.sample import Scene
from jdenoise.noise.stabilising import Stabiliser
from tests import pictures
from tests.pictures import gain_db, rms

NOISES = {
    "shot": jd.NoiseModel(2, gain=4, offset=10),
    "speckle": jd.NoiseModel(speckle=0.25),
    "tones": jd.NoiseModel(10, tone_curve=[[0, 60, 255], [2, 3, 0.3]]),
    "places": jd.NoiseModel(12, variation=[[0.3, 1], [1, 3]]),
    "blurred": jd.NoiseModel(12).blurred(0.6),  # wider, and some bands would be too weak to be raised in full
}


def removal_of(noise, mean):
    return jax.jit(removal_for)(DenseNoise.of(noise, 1, ()), Scene(mean=mean), 1.0, True, np.float32(0))


def proven_limits(image, sigma):
    return white_noise(take_sample(Picture.of(image, None)), sigma).limits


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    sigma=st.floats(0.1, 10), gain=st.sampled_from([0, 1e-6, 0.3, 9]), speckle=st.sampled_from([0, 1e-4, 0.5])
)
def test_the_stabiliser_is_the_integral_of_one_over_the_deviation(sigma, gain, speckle):
    values = np.array([[-20.0], [5], [6], [40], [3000]])
    stabiliser = Stabiliser(sigma, gain, 5.0, speckle, tone_curve=None, has_tone_curve=False)

    def slope(x):
        return (sigma**2 + 3 / 8 * gain**2 + gain * max(x - 5, 0) + (speckle * max(x - 5, 0)) ** 2) ** -0.5

    expected = [[integrate.quad(slope, 5, value, limit=200)[0]] for (value,) in values]
    with jax.enable_x64():
        np.testing.assert_allclose(stabiliser.forward(values), expected, rtol=1e-6, atol=1e-9)
        np.testing.assert_allclose(stabiliser.inverse(stabiliser.forward(values)), values, rtol=1e-9)


@pytest.mark.parametrize("noise", NOISES.values(), ids=NOISES)
def test_whitened_noise_is_white_and_uniform_and_the_way_back_is_exact(noise):
    clean = np.linspace(40, 220, 192)[:, None, None] * np.ones((192, 1))
    noisy = noise.sample(clean, 0)
    removal, variation = removal_of(noise, 130.0), noise.variation_at((192, 192))
    sigma, whitening = float(removal.units.unit), removal.whitening

    @jax.jit
    def there_and_back(picture):
        stabilised, white = whitening.forward(picture, variation, (192, 192))
        return white, whitening.inverse(white, (picture, stabilised, white), variation, (192, 192), True, 0)

    (white, back), (truth, _) = (there_and_back((picture - 130) / sigma) for picture in (noisy, clean))
    error = (white - truth)[..., 0]
    np.testing.assert_allclose(error.reshape(3, 64, 3, 64).std((1, 3)), 1, rtol=0.12)
    assert abs(np.corrcoef(error[1:].ravel(), error[:-1].ravel())[0, 1]) < 0.03
    np.testing.assert_allclose(130 + sigma * back, noisy, atol=1e-3)


@pytest.mark.parametrize("noise", NOISES.values(), ids=NOISES)
def test_stating_the_noise_beats_treating_it_as_white(noise):
    clean = pictures.grey(128, 128)
    noisy = noise.sample(clean, 0)
    stated, white = jd.denoise(noisy, "fast", noise=noise), jd.denoise(noisy, "fast", sigma=rms(noisy, clean))
    assert gain_db(stated, white, clean) > 0.5


@pytest.mark.parametrize("photons", [0.1, 1, 20])
@pytest.mark.parametrize("gain", [0.7, 1, 1.4])
def test_light_is_conserved_even_under_a_wrong_gain(photons, gain):
    counts = np.random.default_rng(0).poisson(np.repeat([photons, 10 * photons], 128) * np.ones((200, 1)))
    result = jd.denoise(counts, "fast", noise=jd.NoiseModel(gain=gain), dtype=float)
    for half in (np.s_[:, :116], np.s_[:, 140:]):
        assert result[half].mean() == pytest.approx(counts[half].mean(), rel=0.02)
        assert result[half].std() < 0.3 * counts[half].std()


def test_shot_noise_is_removed_from_a_volume():
    clean = np.repeat([2.0, 60.0], 12)[:, None, None] * np.ones((24, 24))
    noise = jd.NoiseModel(gain=1)
    noisy = noise.sample(clean, 0, channel_axis=None)
    result = jd.denoise(noisy, "ex-pm", noise=noise, channel_axis=None)
    assert min(gain_db(result[part], noisy[part], clean[part]) for part in (np.s_[:10], np.s_[14:])) > 8


def test_the_clipping_formula_agrees_with_quadrature():
    values = np.linspace(0, 255, 18)
    clipped = (values[:, None] + 40 * stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)).clip(0, 255)
    clipping, means = removal_of(jd.NoiseModel(40, low=0, high=255), 0.0).clipping, clipped.mean(1) / 40
    np.testing.assert_allclose(40 * clipping.undo(means, means, 1.0, 1.0), values, atol=0.25)


def test_only_noise_that_is_as_strong_on_a_limit_as_far_from_it_counts_as_clipped():
    noisy = jd.add_noise(pictures.grey(), 30)
    assert proven_limits(noisy, 30) == (-np.inf, np.inf)
    assert proven_limits(noisy.clip(0, None), 30) == (0, np.inf)
    assert proven_limits(-noisy.clip(0, None), 30) == (-np.inf, 0)
    assert proven_limits(noisy.clip(0, None), 60) == (-np.inf, np.inf)
    assert proven_limits((noisy - 70).clip(0, None), 30) == (-np.inf, np.inf)  # the scene is cut off too
    counts = np.random.default_rng(0).poisson(0.5, (96, 96)).astype(float)
    assert jd.denoise(counts, "fast", sigma=0.7).mean() == pytest.approx(counts.mean(), rel=0.01)


def test_a_limit_at_one_end_leaves_speckle_unbiased_at_the_other():
    speckle = jd.NoiseModel(speckle=0.3)
    noisy = speckle.sample(pictures.grey() + 50, 0)
    free, limited = (jd.denoise(noisy, "fast", noise=noise) for noise in (speckle, speckle.replace(low=-500)))
    np.testing.assert_allclose(limited, free, atol=0.01)
