"""Salt and pepper, outliers, offsets of lines and heavy tails: stated, drawn, found and removed."""

import jax
import numpy as np
import pytest
from scipy import ndimage, stats
from skimage import data, restoration

import jdenoise as jd
from jdenoise.noise import offsets
from jdenoise.noise.inpainting import inpainted
from tests import pictures
from tests.pictures import gain_db, rms

pytestmark = pytest.mark.slow
ROWS, COLUMNS = np.mgrid[:160, :160]
PHOTO = data.coins()[60:220, 100:260].astype(float)
CELLS = 30 + 70 * np.exp(-((np.hypot(ROWS % 80 - 40, COLUMNS % 80 - 40) / 15) ** 4))
EVERY_DEFECT = jd.NoiseModel(
    3, tails=0.5, salt_and_pepper=0.02, outliers=0.001, rows=2, columns=1, low=0, high=255
)


@pytest.fixture
def rng():
    return np.random.default_rng(5)


def denoised(noisy, expect=(), **options):
    return jd.denoise(noisy, "fast", expect=expect, **options)


def test_defects_are_printed_and_read_back():
    assert jd.NoiseModel.parse(EVERY_DEFECT.as_text()) == EVERY_DEFECT
    assert str(EVERY_DEFECT) == (
        "noise of sigma 3; white; heavy tails of 0.5; salt and pepper in 2% of the pixels; "
        "outliers in 0.1% of the pixels; offsets of sigma 2 between rows; "
        "offsets of sigma 1 between columns; clipped at 0 and 255"
    )


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"salt_and_pepper": 0.1, "low": 0}, "state low and high"),
        ({"outliers": 5}, "outliers must be from 0 to 1"),
        ({"rows": -1}, "rows must be finite and at least 0"),
    ],
)
def test_an_impossible_defect_is_refused(fields, message):
    with pytest.raises(jd.InputError, match=message):
        jd.NoiseModel(**fields)


def test_what_cannot_be_expected_is_refused():
    with pytest.raises(jd.InputError, match=r"row.*rows"):
        jd.estimate_noise(PHOTO, expect="row")
    with pytest.raises(jd.InputError, match="at least 16x16"):
        jd.estimate_noise(PHOTO[:9], expect="rows")
    with pytest.raises(jd.InputError, match="noise that is measured"):
        jd.denoise(PHOTO, sigma=5, expect="rows")


@pytest.mark.parametrize("key", [0, jax.random.key(0)], ids=["numpy", "jax"])
def test_each_defect_is_drawn_in_its_stated_amount(key):
    def drawn(**fields):
        return np.asarray(jd.NoiseModel(**fields).sample(np.full((300, 300), 100.0), key)) - 100

    impulses = drawn(salt_and_pepper=0.1, low=0, high=255)
    assert [np.mean(impulses == value) for value in (-100, 155)] == pytest.approx([0.05, 0.05], rel=0.1)
    assert np.mean(abs(drawn(sigma=1, outliers=0.02)) > 6) == pytest.approx(0.02, rel=0.1)
    for lines in (drawn(rows=4), drawn(columns=4).T):
        assert not np.ptp(lines, 1).any() and lines.std() == pytest.approx(4, rel=0.15)
    tailed = drawn(sigma=5, tails=0.4).ravel()
    assert tailed.std() == pytest.approx(5, rel=0.02)
    assert stats.kurtosis(tailed, fisher=False) == pytest.approx(3 * np.exp(4 * 0.4**2), rel=0.15)


def test_inpainting_keeps_a_plane_and_follows_an_edge(rng):
    is_hole = (rng.random((48, 48)) < 0.15) & np.pad(np.ones((40, 40), bool), 4)
    across = (ROWS + COLUMNS)[:48, :48] - 48.0

    def filled(picture):
        return jax.jit(inpainted)(np.where(is_hole, 999, picture)[..., None], is_hole[..., None])[..., 0]

    np.testing.assert_allclose(filled(across), across, atol=0.02)
    edge = 100 * np.tanh(across / 1.5)
    assert gain_db(filled(edge), restoration.inpaint_biharmonic(edge, is_hole), edge) > 6


def test_offsets_from_steps_are_those_of_a_dense_solve(rng):
    steps, precision, difference = rng.normal(size=11), rng.uniform(0, 9, 11), np.diff(np.eye(12), axis=0)
    system = np.eye(12) + difference.T @ (precision[:, None] * difference)
    found = offsets.likeliest_offsets(steps[:, None], precision[:, None])[:, 0]
    np.testing.assert_allclose(found, np.linalg.solve(system, difference.T @ (precision * steps)), atol=1e-5)


@pytest.mark.parametrize(("share", "dtype"), [(0.01, "u1"), (0.1, "u2"), (0.5, "f4")])
def test_salt_and_pepper_goes_with_no_option(rng, share, dtype):
    clean = ((CELLS + 40 + 30 * np.sin(ROWS / 5 + COLUMNS / 9)) * (257 if dtype == "u2" else 1)).astype(dtype)
    is_hit, white = rng.random(clean.shape) < share, 65535 if dtype == "u2" else 255
    noisy = np.where(is_hit, white * rng.integers(0, 2, clean.shape), clean).astype(dtype)
    assert jd.estimate_noise(noisy).salt_and_pepper == pytest.approx(share, rel=0.3)
    assert gain_db(jd.denoise(noisy, "fast"), restoration.inpaint_biharmonic(1.0 * noisy, is_hit), clean) > -1


def test_salt_and_pepper_leaves_real_black_and_white():
    clean = PHOTO.copy()
    clean[20:60, 20:60], clean[100:140, 30:32] = 255, 0
    noise = jd.NoiseModel(salt_and_pepper=0.03, low=0, high=255)
    result = jd.denoise(noise.sample(clean, 0), noise=noise)
    assert np.mean(result[20:60, 20:60] == 255) > 0.95 and np.mean(result[100:140, 30:32] == 0) > 0.9


def test_salt_and_pepper_goes_together_with_other_noise_in_colour():
    clean, white = pictures.colour(128, 128), jd.NoiseModel(8, low=0, high=255)
    plain, salted = (noise.sample(clean, 0) for noise in (white, white.replace(salt_and_pepper=0.05)))
    assert gain_db(denoised(salted), denoised(plain), clean) > -1


def test_hot_pixels_and_tracks_are_named_and_go_when_expected(rng):
    noisy = CELLS + rng.normal(0, 6, CELLS.shape)
    spotted = noisy + (rng.random(CELLS.shape) < 0.004) * rng.uniform(70, 3000, CELLS.shape)
    spotted[np.arange(70, 75), np.arange(10, 15)] += 500
    with pytest.warns(jd.JdenoiseWarning, match="expect='outliers'"):
        assert jd.denoise(spotted, "fast").max() > 0.9 * spotted.max()
    assert gain_db(denoised(spotted, "outliers"), denoised(noisy), CELLS) > -1


def test_stars_survive_the_removal_of_outliers(rng):
    stars = 100 + ndimage.gaussian_filter(((ROWS % 20 == 9) & (COLUMNS % 20 == 9)) * 20000.0, 1.2)
    result = denoised(stars + rng.normal(0, 5, stars.shape), "outliers")
    assert result[9::20, 9::20].min() > 0.98 * stars.max()


@pytest.mark.parametrize("kind", ["rows", "columns"])
def test_offsets_of_lines_are_named_and_go_when_expected(rng, kind):
    lines = 6 * stats.zscore(rng.normal(size=(160, 1) if kind == "rows" else 160))
    noisy = CELLS + lines + rng.normal(0, 3, CELLS.shape)
    with pytest.warns(jd.JdenoiseWarning, match=f"expect='{kind}'"):
        kept = jd.denoise(noisy, "fast")
    assert getattr(jd.estimate_noise(noisy, expect=kind), kind) == pytest.approx(6, rel=0.25)
    assert gain_db(denoised(noisy, kind), kept, CELLS) > 8


def test_expecting_what_is_not_there_does_no_harm(rng):
    horizon = PHOTO + 60 * (ROWS > 90)
    noisy = horizon + rng.normal(0, 8, PHOTO.shape)
    assert gain_db(denoised(noisy, ["outliers", "rows", "columns"]), denoised(noisy), horizon) > -0.3


def test_missing_pixels_take_no_part_in_the_offsets(rng):
    noise, valid = jd.NoiseModel(3, rows=6), np.hypot(ROWS - 80, COLUMNS - 60) > 40
    noisy = noise.sample(CELLS, rng)
    whole, holed = (jd.denoise(x, "fast", noise=noise) for x in (noisy, np.where(valid, noisy, np.nan)))
    assert gain_db(holed[valid], whole[valid], CELLS[valid]) > -1.5


def test_heavy_tails_cost_no_more_than_even_noise_of_the_same_power():
    even, tailed = (jd.NoiseModel(7, tails=tails).sample(CELLS, 0) for tails in (None, 0.6))
    assert jd.estimate_noise(tailed).tails == pytest.approx(0.6, abs=0.15)
    assert gain_db(denoised(tailed), denoised(even), CELLS) > -0.3


def test_a_channel_without_noise_is_kept_beside_one_with_defects():
    clean, noise = np.dstack([CELLS, PHOTO, CELLS.T]), jd.NoiseModel(rows=[5, 0, 0])
    noisy = noise.sample(clean, 0)
    result = jd.denoise(noisy, "fast", noise=noise)
    np.testing.assert_array_equal(result[..., 1:], clean[..., 1:])
    assert gain_db(result, noisy, clean) > 10


def test_defects_are_mended_alike_in_windows_in_a_volume_and_under_jit():
    noisy = EVERY_DEFECT.sample(CELLS, 0)
    plain = jd.denoise(noisy, "ex-pm", noise=EVERY_DEFECT)
    assert gain_db(plain, noisy, CELLS) > 18

    def error(image):
        result = jd.denoise(image, "ex-pm", noise=EVERY_DEFECT)
        return ((result - CELLS) ** 2).mean(), result

    slope, traced = jax.jit(jax.grad(error, has_aux=True))(noisy)
    assert rms(traced, plain) < 0.05 and np.isfinite(slope).all() and slope.any()
    assert gain_db(jd.denoise(noisy, "ex-pm", noise=EVERY_DEFECT, tile=96), plain, CELLS) > -0.7
    volume = EVERY_DEFECT.sample(np.stack([CELLS] * 5), 0, channel_axis=None)
    assert gain_db(jd.denoise(volume, "ex-pm", noise=EVERY_DEFECT, channel_axis=None), plain, CELLS) > 0
