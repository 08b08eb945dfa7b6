import jax
import numpy as np
import pytest
from skimage import metrics as reference

from jdenoise.errors import InputError
from jdenoise.imaging.metrics import psnr, rrmse, ssim

jitted_ssim = jax.jit(ssim, static_argnames="channel_axis")
ssim_gradient = jax.jit(jax.grad(ssim))


def noisy_pair(shape, seed=0, sigma=30):
    rng = np.random.default_rng(seed)
    clean = np.cumsum(rng.normal(0, 10, shape), axis=1) + 128
    return clean, clean + rng.normal(0, sigma, shape)


@pytest.mark.parametrize(("shape", "channel_axis"), [((20, 17), None), ((9, 8, 7), None), ((12, 9, 3), -1)])
def test_ssim_matches_scikit_image(shape, channel_axis):
    for seed, sigma in enumerate((0, 1, 10, 100)):
        a, b = noisy_pair(shape, seed, sigma)
        options = {"data_range": 255, "channel_axis": channel_axis}
        expected = reference.structural_similarity(a, b, **options)
        assert jitted_ssim(a, b, **options) == pytest.approx(expected, abs=1e-5)


def test_ssim_is_accurate_far_from_zero_in_float32():
    a, b = (np.float32(image + 30_000) for image in noisy_pair((20, 17), sigma=5))
    expected = reference.structural_similarity(a.astype(float), b.astype(float), data_range=255)
    assert ssim(a, b, data_range=255) == pytest.approx(expected, abs=1e-4)


def test_integer_images_do_not_wrap():
    a, b = (image.clip(0, 255).astype(np.uint8) for image in noisy_pair((20, 17)))
    assert ssim(a, b, data_range=255) == pytest.approx(reference.structural_similarity(a, b), abs=1e-5)
    assert psnr(a, b, data_range=255) == pytest.approx(reference.peak_signal_noise_ratio(a, b), abs=1e-4)
    assert rrmse(b, a) == pytest.approx(reference.normalized_root_mse(a, b), rel=1e-5)


def test_ssim_gradient_matches_finite_differences_of_scikit_image():
    a, b = noisy_pair((20, 17))
    nudge = 1e-3 * np.random.default_rng(1).normal(size=a.shape)
    ahead, behind = (reference.structural_similarity(a + step, b, data_range=255) for step in (nudge, -nudge))
    gradient = ssim_gradient(a, b, data_range=255)
    assert np.vdot(gradient, nudge) == pytest.approx((ahead - behind) / 2, rel=1e-3)


def test_equal_flat_images():
    black = np.zeros((20, 17))
    assert (rrmse(black, black), psnr(black, black, data_range=1)) == (0, np.inf)
    assert np.isfinite(ssim_gradient(black, black, data_range=255)).all()
    assert np.isfinite(jax.jit(jax.grad(rrmse))(black, black)).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rrmse(np.ones((4, 4)), np.ones(4)), "differ in shape"),
        (lambda: rrmse(np.ones(0), np.ones(0)), "empty"),
        (lambda: psnr(np.ones(4), np.ones(4), data_range=0), "data_range"),
        (lambda: ssim(np.ones((9, 9, 3)), np.ones((9, 9, 3)), data_range=1), "pass channel_axis"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
