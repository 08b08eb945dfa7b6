import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter

import jdenoise as jd
from jdenoise import methods
from jdenoise.imaging.rounding import rounded
from tests import pictures
from tests.pictures import gain_db, rms
from train.make_phantoms import phantom

CLEAN = pictures.grey()
NOISY = jd.add_noise(CLEAN, 20)
PLAIN = jd.Diffusion(jd.PeronaMalik(20.0), jd.Explicit(), tau=0.2, steps=4)


@pytest.mark.parametrize("method", methods.NAMES)
def test_every_named_method_removes_noise_without_a_warning(method):
    clean = pictures.grey(64, 64)
    noisy = jd.add_noise(clean, 50)
    with warnings.catch_warnings(action="error"):
        assert gain_db(jd.denoise(noisy, method, sigma=50), noisy, clean) > 5


@pytest.mark.parametrize("picture", [pictures.grey, pictures.colour])
@pytest.mark.slow
def test_best_beats_fast_which_beats_total_variation(picture):
    from skimage.restoration import denoise_tv_chambolle

    clean = picture()
    noisy = jd.add_noise(clean, 25)
    peer = denoise_tv_chambolle(noisy, weight=18, channel_axis=-1 if clean.ndim == 3 else None)
    best, fast = (rms(jd.denoise(noisy, method, sigma=25), clean) for method in (None, "fast"))
    assert best < fast < rms(peer, clean)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(exponent=st.floats(-30, 30), shift=st.floats(-1e4, 1e4), blind=st.booleans())
def test_shifting_and_scaling_the_input_shifts_and_scales_the_output(exponent, shift, blind):
    scale = 10.0**exponent
    expected = jd.denoise(NOISY, "fast", sigma=None if blind else 20)
    moved = jd.denoise((NOISY.astype(float) + shift) * scale, "fast", sigma=None if blind else 20 * scale)
    np.testing.assert_allclose(moved / scale - shift, expected, atol=0.02)


def test_14_bit_and_hounsfield_images_gain_as_much_as_8_bit():
    noisy = NOISY.clip(0, 255).round()
    gains = [
        gain_db(
            jd.denoise((noisy * scale + shift).astype(dtype)), noisy * scale + shift, CLEAN * scale + shift
        )
        for dtype, scale, shift in (("u1", 1, 0), ("u2", 64, 0), ("f4", 8, -1000))
    ]
    assert min(gains) > 6
    assert np.ptp(gains) < 0.02


@pytest.mark.parametrize("dtype", ["u1", "i1", ">u2", "<i2", "u4", ">i4", "u8", "i8", "f2", ">f4", "f8", "g"])
def test_dtypes_survive_and_only_integers_are_rounded(dtype):
    image = (NOISY / 3).clip(0, 127).round().astype(dtype)
    expected = jd.denoise(image.astype(float), "fast", sigma=7)
    result = jd.denoise(image, "fast", sigma=7)
    assert result.dtype == image.dtype
    wanted = expected if image.dtype.kind == "f" else rounded(expected[..., None])[..., 0]
    np.testing.assert_allclose(result.astype(float), wanted, atol=0.04)


@pytest.mark.parametrize("dtype", [np.uint8, np.int32, np.uint64, np.int64])
def test_integers_at_the_top_of_their_range_do_not_wrap(dtype):
    top = np.iinfo(dtype).max
    image = np.where(NOISY > 100, dtype(top), dtype(top // 2))
    assert jd.denoise(image, "fast", sigma=top / 20).min() > top // 3


def test_read_only_strided_input_is_left_alone_and_floats_are_not_clipped():
    image = (NOISY - 500)[::-1, ::2]
    image.flags.writeable = False
    result = jd.denoise(image, "fast", sigma=20)
    np.testing.assert_array_equal(result, jd.denoise(image.copy(), "fast", sigma=20))
    assert result.max() < 0


@pytest.mark.parametrize("method", ["best", "ex-pm"])
@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (20, 20), (1, 1, 3)])
def test_constant_images_come_back_unchanged(method, shape):
    image = np.full(shape, -3.25, np.float32)
    for sigma in (None, 5):
        np.testing.assert_allclose(jd.denoise(image, method, sigma=sigma), image, atol=1e-4)


def test_a_single_row_is_denoised():
    noisy = jd.add_noise(np.zeros((1, 300)), 10)
    assert jd.denoise(noisy, "ex-pm").std() < 0.7 * noisy.std()


@pytest.mark.parametrize("colours", [1, 3])
def test_alpha_is_untouched(colours):
    picture = jd.add_noise(pictures.colour(40, 40)[..., :colours], 20)
    result = jd.denoise(np.dstack([picture, NOISY[:40, :40]]), "fast")
    np.testing.assert_array_equal(result[..., -1], NOISY[:40, :40])
    np.testing.assert_array_equal(result[..., :-1], jd.denoise(picture, "fast"))


def test_channels_may_come_first_and_be_many():
    stack = np.stack([jd.add_noise(CLEAN, 5 + 5 * k, seed=k) for k in range(5)])
    result = jd.denoise(stack, "fast", channel_axis=0)
    np.testing.assert_array_equal(result[3], jd.denoise(stack[3], "fast"))


def test_grey_stored_as_rgb_is_denoised_as_grey():
    result = jd.denoise(np.dstack([NOISY] * 3), sigma=20)
    np.testing.assert_array_equal(result, np.dstack([jd.denoise(NOISY, sigma=20)] * 3))


def test_a_single_stain_does_not_bleed_into_the_empty_channels():
    result = jd.denoise(np.dstack([0 * NOISY, NOISY, 0 * NOISY]))
    np.testing.assert_array_equal(result, np.dstack([0 * NOISY, jd.denoise(NOISY), 0 * NOISY]))


def test_strength_scales_sigma_and_zero_changes_nothing():
    np.testing.assert_array_equal(jd.denoise(NOISY, strength=0), NOISY)
    np.testing.assert_allclose(
        jd.denoise(NOISY, sigma=10, strength=2), jd.denoise(NOISY, sigma=20), atol=1e-4
    )


def test_a_clean_image_with_a_small_sigma_is_nearly_unchanged():
    assert rms(jd.denoise(CLEAN, sigma=1), CLEAN) < 1


@pytest.mark.parametrize("picture", [pictures.grey, pictures.colour])
@pytest.mark.parametrize("sigma", [0.5, 1e-3])
def test_noise_far_weaker_than_any_in_training_is_not_made_worse(picture, sigma):
    clean = picture().astype(float)
    noisy = clean + sigma * np.random.default_rng(0).normal(size=clean.shape)
    assert rms(jd.denoise(noisy, sigma=sigma), clean) < 1.1 * sigma


def test_a_drawing_without_noise_is_unchanged():
    from skimage.data import horse

    drawing = 255 * horse().astype(np.uint8)
    with pytest.warns(jd.JdenoiseWarning, match="found no noise"):
        np.testing.assert_array_equal(jd.denoise(drawing), drawing)


def test_borders_show_no_frame():
    errors = np.mean(
        [jd.denoise(jd.add_noise(np.zeros((61, 61)), 25, seed=k), sigma=25) ** 2 for k in range(8)], 0
    )
    border = np.concatenate([errors[0], errors[-1], errors[:, 0], errors[:, -1]])
    assert np.sqrt(border.mean()) < 0.15 * 25


def test_an_unfitted_model_runs_in_the_images_units_and_a_fitted_one_is_rescaled(tmp_path):
    np.testing.assert_allclose(jd.denoise(NOISY, PLAIN), PLAIN(NOISY), atol=1e-3)
    jd.save(PLAIN.replace(noise_level=20.0), tmp_path / "model.npz")
    result = jd.denoise(NOISY / 255, tmp_path / "model.npz", sigma=20 / 255)
    np.testing.assert_allclose(255 * result, PLAIN(NOISY), atol=1e-3)


def test_it_traces_under_jit_and_grad_given_sigma():
    clipped = jnp.asarray(jd.add_noise(pictures.grey(24, 24), 50).clip(0, 255))
    eager = jd.denoise(clipped, "fast", sigma=50)
    assert isinstance(eager, jax.Array)
    traced, tangent = jax.jit(lambda x, s: jax.jvp(lambda s: jd.denoise(x, "fast", sigma=s), (s,), (1.0,)))(
        clipped, 50.0
    )
    np.testing.assert_allclose(traced, eager, atol=1e-2)
    difference = jd.denoise(clipped, "fast", sigma=50.05) - jd.denoise(clipped, "fast", sigma=49.95)
    assert rms(tangent, difference / 0.1) < 0.05 * rms(tangent, 0)


def test_a_plain_array_is_denoised_inside_a_trace():
    result = jax.jit(lambda gain: gain * jd.denoise(NOISY, "fast"))(2.0)
    np.testing.assert_allclose(result, 2 * jd.denoise(NOISY, "fast"))


@pytest.mark.slow
def test_volumes_are_diffused_in_3d_along_their_spacing():
    clean = phantom(np.random.default_rng(1000), 48)[:16]
    noisy = jd.add_noise(clean, 25)
    whole = jd.denoise(noisy, channel_axis=None)
    assert gain_db(whole, noisy, clean) > 7
    assert gain_db(whole, jd.denoise(noisy, batch_axis=0, sigma=25), clean) > 0.5

    # A learned model reads from the data how alike slices are. The spacing picks the slices, and is a hint.
    thick = phantom(np.random.default_rng(1000), 48).reshape(48, 48, 8, 6).mean(-1)
    true, wrong = (
        jd.denoise(jd.add_noise(thick, 25), sigma=25, channel_axis=None, spacing=spacing)
        for spacing in ((1, 1, 6), (8, 1, 1))
    )
    assert gain_db(true, wrong, thick) > 0.3

    def leak_between_slices(spacing):
        nudged = noisy.copy()
        nudged[10] += 10
        options = {"sigma": 25, "channel_axis": None, "spacing": spacing}
        before, after = (jd.denoise(volume, "ex-pm", **options) for volume in (noisy, nudged))
        return rms(before[11], after[11])

    assert leak_between_slices((8, 1, 1)) < 0.3 * leak_between_slices((1, 1, 1))


def test_clipped_noise_leaves_no_grey_veil_on_shadows():
    clean = np.kron([[5, 128], [128, 250]], np.ones((64, 64)))
    noisy = jd.add_noise(clean, 50).clip(0, 255).round().astype(np.uint8)
    result = jd.denoise(noisy)
    assert noisy[:64, :64].mean() > 20
    assert result[:60, :60].mean() == pytest.approx(5, abs=4)
    assert result[-60:, -60:].mean() == pytest.approx(250, abs=4)


@pytest.mark.slow
def test_correlated_noise_is_removed_blind():
    from scipy.ndimage import zoom

    clean = zoom(pictures.colour(), (3, 3, 1), order=1)
    noisy = clean + gaussian_filter(jd.add_noise(0 * clean, 20), (1, 1, 0))
    assert gain_db(jd.denoise(noisy), noisy, clean) > 3


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        (np.array([[-np.inf, 1], [np.inf, np.nan]]), {}, "2 infinite"),
        (np.array([[np.nan, 1.0]]), {"dtype": "uint8"}, "uint8 cannot hold"),
        (CLEAN, {"dtype": "grey"}, "dtype must be"),
        (CLEAN, {"valid": np.ones((3, 3), bool)}, "valid has the shape"),
        (CLEAN, {"valid": np.ones(CLEAN.shape)}, "valid must hold True"),
        (CLEAN, {"noise": jd.NoiseModel(speckle=1e6)}, "speckle is a fraction"),
        (CLEAN, {"noise": 5}, "pass sigma"),
        (CLEAN, {"noise": jd.NoiseModel(5), "sigma": 5}, "not both"),
        (CLEAN, {"noise": jd.NoiseModel([1, 2, 3])}, "for 3 channel"),
        (np.zeros((5, 6, 7)), {"batch_axis": 3}, "batch_axis"),
        (np.zeros((5, 6, 7)), {"batch_axis": 0, "channel_axis": -3}, "other than batch_axis"),
        (np.zeros((5, 6, 7)), {"batch_axis": 0, "sigma": [1, 2]}, "each of the 5 images"),
        (np.zeros((5, 6, 7, 3)), {}, "ambiguous.*batch_axis"),
        (np.zeros((0, 4)), {}, "empty"),
        (np.zeros((5, 6, 7)), {}, "ambiguous.*batch_axis.*channel_axis=None"),
        ("photo.png", {}, "real numbers"),
        (np.zeros(5), {}, "ambiguous"),
        (np.zeros((4, 4), complex), {}, "real numbers"),
        (CLEAN, {"channel_axis": 2}, "channel_axis"),
        (CLEAN, {"sigma": -1}, "sigma"),
        (CLEAN, {"strength": np.nan}, "strength"),
        (CLEAN, {"spacing": (1, 2, 3)}, "spacing"),
        (CLEAN, {"method": "im_pm"}, "did you mean 'im-pm'"),
        (CLEAN, {"method": "gone.npz"}, "no model file"),
        (CLEAN, {"method": methods.WEIGHTS / "fast-colour.npz"}, "takes 3 channels"),
    ],
)
def test_bad_input_names_its_cause(image, options, message):
    with pytest.raises(jd.InputError, match=message):
        jd.denoise(image, **options)
