"""Missing pixels, extreme values and the result's dtype: nothing is lost, and nothing is kept silent."""

import warnings

import numpy as np
import pytest
from PIL import Image

import jdenoise as jd
from jdenoise.inference.figure import draw_report
from tests import pictures
from tests.pictures import gain_db

CLEAN = pictures.grey()
NOISY = jd.add_noise(CLEAN, 15)
VALID = (np.random.default_rng(0).random(CLEAN.shape) > 0.05) & np.tri(96, k=50, dtype=bool)


@pytest.mark.parametrize("sigma", [None, 15])
def test_missing_pixels_take_no_part_and_come_back_as_they_were(sigma):
    expected = jd.denoise(NOISY, "fast", sigma=sigma, valid=VALID)
    np.testing.assert_array_equal(expected[~VALID], NOISY[~VALID])
    whole = jd.denoise(NOISY, "fast", sigma=sigma)
    gains = [gain_db(result[VALID], NOISY[VALID], CLEAN[VALID]) for result in (expected, whole)]
    assert gains[0] > gains[1] - 0.7
    for filler in (np.finfo("f4").min, np.inf, np.nan):
        image = np.where(VALID, NOISY, filler)
        results = [jd.denoise(image, "fast", sigma=sigma, valid=None if np.isnan(filler) else VALID)]
        results.append(jd.denoise(np.ma.array(image, mask=~VALID), "fast", sigma=sigma))
        np.testing.assert_array_equal(results[1].mask, ~VALID)
        for result in results:
            np.testing.assert_array_equal(np.ma.getdata(result), np.where(VALID, expected, filler))


def test_missing_wide_integers_keep_every_bit():
    image = np.where(VALID, NOISY.astype(np.int64), 2**62 + 1)
    assert set(jd.denoise(image, "fast", valid=VALID)[~VALID]) == {2**62 + 1}


def test_holes_in_a_volume_are_kept():
    noisy = jd.add_noise(np.zeros((12, 24, 24)), 5)
    noisy[3:5, 4:9] = np.nan
    result = jd.denoise(noisy, "ex-pm", channel_axis=None)
    np.testing.assert_array_equal(np.isnan(result), np.isnan(noisy))
    assert np.nanstd(result) < 2


@pytest.mark.parametrize("value", [3e38, -1e12])
@pytest.mark.parametrize("sigma", [None, 15])
def test_an_extreme_value_is_kept_and_does_not_stop_the_rest(value, sigma):
    image = NOISY.copy()
    image[40, 40] = value
    with pytest.warns(jd.JdenoiseWarning, match="1 pixel value.* too extreme"):
        result = jd.denoise(image, "fast", sigma=sigma)
    assert result[40, 40] == image[40, 40]
    result[40, 40] = CLEAN[40, 40]
    assert gain_db(result, NOISY, CLEAN) > 5


@pytest.mark.parametrize(
    ("image", "options", "reason"),
    [
        (np.full((20, 20), 3.0), {}, "found no noise"),
        (np.full((20, 20), np.nan), {"sigma": 1}, "no pixel has usable data"),
        (CLEAN.astype(np.uint8), {"sigma": 0.01}, "no change is large enough for uint8"),
    ],
)
def test_an_unchanged_image_comes_with_a_reason(image, options, reason):
    with pytest.warns(jd.JdenoiseWarning, match=reason):
        np.testing.assert_array_equal(jd.denoise(image, "fast", **options), image)


def test_doubt_about_the_noise_is_told():
    with pytest.warns(jd.JdenoiseWarning, match="may be texture, so only 60%"):
        jd.denoise(NOISY, "fast", noise=jd.NoiseModel(9, confidence=0.6))


@pytest.mark.parametrize("dtype", ["uint16", "float32"])
def test_faint_counts_keep_their_light_with_no_warning(dtype):
    counts = np.random.default_rng(0).poisson(0.3, (96, 96)).astype(np.uint16)
    with warnings.catch_warnings(action="error"):
        result = jd.denoise(counts, "fast", dtype=dtype)
    assert result.dtype == dtype
    assert result.mean() == pytest.approx(counts.mean(), rel=0.01)


def test_a_dtype_too_narrow_is_told():
    with pytest.warns(jd.JdenoiseWarning, match="do not fit uint8"):
        assert jd.denoise(10 * NOISY, "fast", sigma=150, dtype=np.uint8).max() == 255


def test_the_report_shows_what_was_removed(tmp_path):
    noisy, noise = np.where(VALID, NOISY, np.nan), jd.NoiseModel(15)
    for name, denoised in (("some.png", CLEAN), ("none.png", noisy)):
        draw_report(noisy, denoised, noise, tmp_path / name)
    some, none = (np.asarray(Image.open(tmp_path / name).convert("L")) for name in ("some.png", "none.png"))
    third_panel = np.s_[400:500, 1150:1250]
    assert some[third_panel].std() > none[third_panel].std() + 10
    with pytest.raises(jd.InputError, match="name a PNG"):
        draw_report(noisy, CLEAN, noise, tmp_path / "report.txt")


def test_a_model_that_gives_no_numbers_is_told():
    with pytest.warns(jd.JdenoiseWarning, match="not finite"):
        jd.denoise(NOISY, lambda image: np.nan * image)


def test_values_that_a_narrow_float_cannot_hold_are_refused():
    with pytest.raises(jd.InputError, match="float16 holds values up to 65504"):
        jd.denoise(1000 * NOISY, "ex-pm", sigma=15000, dtype="float16")


def test_a_function_of_ones_own_keeps_the_digits_of_float64():
    image = 1e9 + NOISY.astype(float)
    np.testing.assert_allclose(jd.denoise(image, lambda x: x + 0.125) - image, 0.125, atol=1e-6)
