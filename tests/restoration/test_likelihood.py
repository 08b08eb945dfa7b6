"""Restoration of data that is not the model's: clipped, with outliers, photon noise or a wrong kernel."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage
from scipy.signal import convolve, correlate
from skimage import data

import jdenoise as jd
from jdenoise.linear.forward import Convolution
from tests import pictures
from tests.pictures import gain_db, rms

FRAME = np.s_[8:-8, 8:-8]
SCENE = 0.8 * pictures.grey(64, 64) + 10
PRIOR = jd.Diffusion(jd.PeronaMalik(50.0), jd.Explicit(), tau=0.16, steps=2, noise_level=25.0)


def kernel_of(kind, size, angle=0.5):
    y, x = np.mgrid[-6:7, -6:7]
    along, across = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
    kernel = {
        "gaussian": np.exp(-(x**2 + y**2) / (2 * size**2)),
        "disc": np.clip(2 * size + 0.5 - np.hypot(x, y), 0, 1),
        "shake": np.exp(-2 * (across - along**2 / 12) ** 2) * np.clip(3 * size - abs(along), 0, 1),
    }[kind]
    return kernel / kernel.sum()


SHAKE = kernel_of("shake", 1.6)


def seen(scene, kernel=SHAKE, sigma=1.5):
    return jd.add_noise(ndimage.convolve(scene, kernel)[FRAME], sigma).clip(0, 255).astype("f4")


def restored(observed, kernel=SHAKE, **options):
    return jd.restore(observed, jd.Blur(kernel), "fast", **options or {"sigma": 1.5})


@pytest.mark.parametrize("seed", range(24))
def test_a_restoration_is_no_further_from_the_truth_than_its_observation(seed):
    rng = np.random.default_rng(seed)
    photo = [data.camera, data.coins, data.brick, data.page][rng.integers(4)]()
    top, left = rng.integers(0, np.subtract(photo.shape, 64))
    scene = 1.0 * photo[top : top + 64, left : left + 64]
    scene *= min(rng.uniform(0.7, 1.5), 255 / np.quantile(scene, 0.7))  # up to 30% of it saturates
    kind, size, angle = ("gaussian", "disc", "shake")[seed % 3], rng.uniform(0.9, 1.8), rng.uniform(0, 3)
    noise = jd.NoiseModel(np.exp(rng.uniform(-0.5, 2.5)), gain=rng.choice([0, 0.3]), low=0, high=255)
    observed = noise.sample(ndimage.convolve(scene, kernel_of(kind, size, angle))[FRAME], rng).astype("f4")
    stated = kernel_of(kind, size * rng.uniform(0.88, 1.12), angle + rng.uniform(-0.1, 0.1))
    result = restored(observed, stated, noise=noise.replace(low=None, high=None))
    truth = scene[FRAME].clip(0, 255)
    assert result.min() >= 0
    assert rms(result.clip(0, 255), truth) <= rms(observed, truth)


def test_the_scene_may_go_on_beyond_the_frame_and_the_kernel_be_larger_than_it():
    observed, rim = seen(SCENE), np.pad(np.zeros((40, 40), bool), 4, constant_values=True)
    assert gain_db(restored(observed)[rim], observed[rim], SCENE[FRAME][rim]) > 2
    assert gain_db(restored(observed[:9]), observed[:9], SCENE[FRAME][:9]) > 0


def test_hot_pixels_and_a_clipped_lamp_leave_no_ripples():
    plain, hot, lamp = restored(seen(SCENE)), seen(SCENE), SCENE.copy()
    hot[3::9, 4::11] = 255
    assert gain_db(restored(hot), plain, SCENE[FRAME]) > -1
    lamp[20:24, 20:24] = 4000
    far = ~ndimage.binary_dilation(lamp > 255, iterations=10)[FRAME]
    assert gain_db(restored(seen(lamp))[far], plain[far], SCENE[FRAME][far]) > -1.5


def test_one_bright_star_does_not_change_the_rest():
    kernel, star = kernel_of("gaussian", 1.3), np.zeros((64, 64))
    star[14, 14] = 1e6
    plain = seen(SCENE, kernel)
    bright = plain + ndimage.convolve(star, kernel)[FRAME].astype("f4")
    results = [restored(observed, kernel)[24:, 24:] for observed in (bright, plain)]
    assert abs(gain_db(*results, SCENE[FRAME][24:, 24:])) < 0.3


@pytest.mark.parametrize("sky", [0.5, 100])
def test_stars_in_shot_noise_keep_their_light_and_a_calm_sky(sky):
    kernel, rng, scene = kernel_of("gaussian", 1.3), np.random.default_rng(0), np.full((64, 64), float(sky))
    scene[tuple(rng.integers(14, 50, (2, 5)))] += sky * np.geomspace(100, 1e4, 5)
    counts = rng.poisson(ndimage.convolve(scene, kernel)[FRAME]).astype("f4")
    result, is_sky = (
        restored(counts, kernel, noise=jd.NoiseModel(gain=1)),
        ndimage.maximum_filter(scene, 7) == sky,
    )
    assert result.min() >= 0 and result.sum() == pytest.approx(counts.sum(), rel=0.03)
    assert result[is_sky[FRAME]].mean() == pytest.approx(sky, rel=0.15)
    assert rms(result[is_sky[FRAME]], sky) < sky**0.5


def test_a_noise_that_is_measured_or_wrongly_stated_still_gives_a_gain():
    kernel = kernel_of("gaussian", 1.5)
    observed = seen(SCENE, kernel, 3)
    told = restored(observed, kernel, sigma=3)
    assert gain_db(restored(observed, kernel, sigma=None), told, SCENE[FRAME]) > -0.3
    assert gain_db(restored(observed, kernel, sigma=0), observed, SCENE[FRAME]) > 1
    with pytest.warns(jd.JdenoiseWarning, match="neighbours differ by only"):
        assert gain_db(255 * restored(observed / 255, kernel, sigma=3), observed, SCENE[FRAME]) > 0


def test_the_frame_and_its_transpose_are_scipys_convolutions():
    rng = np.random.default_rng(0)
    blur, scene, values = (rng.standard_normal(shape, "f4") for shape in ((4, 7), (1, 8, 11), (1, 5, 5)))

    np.testing.assert_allclose(
        Convolution(blur).of_scene(scene)[0], convolve(scene[0], blur, "valid"), atol=1e-4
    )
    np.testing.assert_allclose(Convolution(blur).onto_scene(values)[0], correlate(values[0], blur), atol=1e-4)


@pytest.mark.slow
def test_an_operator_in_numpy_with_its_adjoint_gives_the_result_and_the_gradient_of_one_in_jax():
    def binned(image):
        return image.reshape(8, 2, 8, 2).mean((1, 3))

    def value_and_slope(operator):
        def total(observed):
            return jd.restore(
                observed, operator, jd.PlugAndPlay(PRIOR, steps=2), sigma=1, start=(16, 16)
            ).std()

        return jax.jit(jax.value_and_grad(total))(binned(SCENE[:16, :16]))

    pair = (lambda image: binned(np.asarray(image)), lambda values: np.kron(values, np.full((2, 2), 0.25)))
    for own, traced in zip(value_and_slope(pair), value_and_slope(binned), strict=True):
        np.testing.assert_allclose(own, traced, atol=1e-3)


@pytest.mark.slow
def test_under_jit_nan_is_left_out_and_gradients_through_the_weights_match_finite_differences():
    observed = seen(SCENE * 1.3)[:14, :14].astype(float)
    observed[3, 3], observed[9, 5] = np.nan, 250
    rng = np.random.default_rng(0)

    def error(inputs):
        noise = jd.NoiseModel(inputs["sigma"], gain=inputs["gain"])
        result = jd.restore(inputs["observed"], jd.Blur(SHAKE), jd.PlugAndPlay(PRIOR, steps=2), noise=noise)
        return jnp.mean((result - SCENE[FRAME][:14, :14]) ** 2)

    with jax.enable_x64(True):
        inputs, evaluate = (
            {"sigma": 1.0, "gain": 0.05, "observed": observed},
            jax.jit(jax.value_and_grad(error)),
        )
        value, slopes = evaluate(inputs)
        np.testing.assert_allclose(value, error(inputs), rtol=1e-6)
        for name, slope in slopes.items():
            step = 3e-4 * rng.normal(size=slope.shape)  # well above what the solver's tolerance leaves
            ahead, behind = (evaluate(inputs | {name: inputs[name] + s})[0] for s in (step, -step))
            np.testing.assert_allclose(np.vdot(slope, step), (ahead - behind) / 2, rtol=2e-3, err_msg=name)
