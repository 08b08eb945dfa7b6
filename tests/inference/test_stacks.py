"""Frames, bands and repeats that are denoised together. Most share one shape, and so one compilation."""

import functools

import dask.array as da
import jax
import numpy as np
import pytest
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from skimage import data

import jdenoise as jd
from jdenoise.imaging.pictures import Picture
from jdenoise.inference import runs, threads
from jdenoise.inference.sampling import sample_of_stack, sampled_frames
from jdenoise.stacks.drift import drift
from tests import pictures
from tests.pictures import gain_db, rms

pytestmark = pytest.mark.slow
FRAMES, SIDE, SIGMA = 16, 64, 15
SCENE = data.coins()[150:214, 30:94].astype(np.float32)
STILL = np.stack([SCENE] * FRAMES)
ROWS, COLUMNS = np.mgrid[:SIDE, :SIDE]

together = functools.partial(jd.denoise, method="fast", stack_axis=0)
alone = functools.partial(jd.denoise, method="fast", batch_axis=0, sigma=SIGMA)


def noisy(clean, seed=0):
    return jd.add_noise(clean, SIGMA, seed=seed)


def spot(row, column):
    return np.exp(-((ROWS - row) ** 2 + (COLUMNS - column) ** 2) / 6)


def heights(result, shape):
    return ((result - STILL) * shape).sum((1, 2)) / (shape**2).sum()


def test_a_still_scene_beats_the_mean_of_its_frames():
    assert gain_db(together(noisy(STILL)), noisy(STILL).mean(0), STILL) > 0.5


def test_a_flash_keeps_its_height_and_leaves_no_ghost():
    flash, clean = 6 * SIGMA * (spot(12, 50) + spot(45, 20)), STILL.copy()
    clean[5] += flash
    found = heights(together(noisy(clean)), flash)
    assert found[5] > 0.85 and abs(np.delete(found, 5) - np.median(found)).max() < 0.05


def test_an_onset_stays_in_its_frame():
    cell = 2 * SIGMA * (np.hypot(ROWS - 30, COLUMNS - 36) < 5)
    found = heights(together(noisy(STILL + (np.arange(FRAMES) >= 9)[:, None, None] * cell)), cell)
    assert found[9] - found[8] > 0.7


def test_a_spot_that_moves_is_as_good_as_alone():
    spots = np.stack([spot(8 + 3 * k, 55 - 3 * k) for k in range(FRAMES)])
    clean, near = STILL + 6 * SIGMA * spots, spots > 0.1
    assert gain_db(together(noisy(clean))[near], alone(noisy(clean))[near], clean[near]) > 0


def test_what_hides_the_background_in_one_frame_shows_no_ghost_of_it():
    clean, inside = STILL.copy(), np.s_[14:46, 14:46]
    clean[6, 10:50, 10:50] = 120
    detail = (SCENE - ndimage.gaussian_filter(SCENE, 3))[inside]
    error = together(noisy(clean))[6][inside] - 120
    assert abs((error * detail).sum() / (detail**2).sum()) < 0.05


def test_a_flat_cover_over_texture_is_as_smooth_as_alone():
    clean, inside = np.stack([data.grass()[:SIDE, :SIDE]] * FRAMES).astype("f4"), np.s_[6:10, 15:49, 15:49]
    clean[6:10, 10:54, 10:54] = 128
    assert gain_db(together(noisy(clean), sigma=SIGMA)[inside], alone(noisy(clean))[inside], 128) > -1


@pytest.mark.parametrize(
    "height", [7, pytest.param(5, marks=pytest.mark.xfail(strict=True, reason="keeps 0.82 of it"))]
)
def test_a_flash_of_a_few_pixels_keeps_as_much_as_alone(height):
    flashes = np.stack([spot(8 + 3 * k, 10 + 11 * k % 45) ** 4 for k in range(FRAMES)]).astype("f4")
    kept, single = (
        (way(noisy(STILL) + height * SIGMA * flashes) - STILL)[flashes == 1].mean()
        for way in (together, alone)
    )
    assert kept > 0.9 * single


def test_doubled_frames_count_once():
    stack = np.repeat(noisy(STILL[::2]), 2, 0)
    assert gain_db(together(stack), stack.mean(0), STILL) > 0.5


@pytest.mark.parametrize("dtype", ["f4", "i2"])
def test_interpolated_frames_are_taken_alone(dtype):
    some = noisy(STILL[:9])
    stack = np.stack([some[:-1], (some[:-1] + some[1:]) / 2], 1).reshape(STILL.shape).astype(dtype)
    assert gain_db(together(stack), alone(stack, sigma=None), STILL) > -0.5


def test_a_clean_animation_changes_by_no_more_than_its_rounding():
    grass = data.grass()[:128, :128].astype("f4")
    frames = np.stack(
        [ndimage.shift(grass, (0.3 * k, 0.7 * k), order=1)[-SIDE:, -SIDE:] for k in range(FRAMES)]
    )
    assert rms(together(frames.round()), frames.round()) < 0.5


def test_a_few_fewer_frames_and_pixels_compile_nothing(caplog):
    stack = noisy(STILL)
    together(stack)
    with jax.log_compiles():
        result = together(stack[:13, :-1, :-3])
    assert not caplog.records and gain_db(result, stack[:13, :-1, :-3].mean(0), SCENE[:-1, :-3]) > 0.5


def test_progress_is_told_within_a_window(monkeypatch):
    monkeypatch.setattr(threads, "_REPORT_SECONDS", 1e-4)
    steps = []
    together(noisy(STILL), progress=lambda done, total: steps.append(done / total))
    assert len(steps) > 5 and steps == sorted(set(steps)) and steps[-1] == 1


def test_drift_is_found_and_followed():
    shifts = np.random.default_rng(0).integers(-1, 3, (FRAMES, 2)).cumsum(0) // 2
    clean = np.stack([np.roll(data.coins(), shift, (0, 1))[150:214, 30:94] for shift in shifts]).astype("f4")
    found = jax.jit(drift)(noisy(clean)[..., None] / SIGMA, np.ones(FRAMES, bool), np.array([SIDE, SIDE]))
    np.testing.assert_array_equal(found - found[0], shifts - shifts[0])
    assert gain_db(together(noisy(clean)), alone(noisy(clean)), clean) > 3


def test_frames_with_nothing_in_common_are_as_good_as_alone():
    clean = data.camera()[60:316, 130:386].reshape(4, SIDE, 4, SIDE).swapaxes(1, 2).reshape(STILL.shape) * 1.0
    assert gain_db(together(noisy(clean).astype("f4"), sigma=SIGMA), alone(noisy(clean)), clean) > -0.05


def with_frames(chosen, frames):
    stack = STILL.copy()
    stack[chosen] = frames
    return stack


UPSETS = {
    "exposure": with_frames(slice(8, None), 2 * SCENE),
    "bleaching": STILL * np.exp(-np.arange(FRAMES, dtype="f4") / 8)[:, None, None],
    "cut": with_frames(slice(8, None), pictures.grey(SIDE, SIDE)),
}


@pytest.mark.parametrize("clean", UPSETS.values(), ids=UPSETS)
def test_a_change_of_light_or_of_scene_harms_no_frame(clean):
    for result, single, truth in zip(together(noisy(clean)), alone(noisy(clean)), clean, strict=True):
        assert gain_db(result, single, truth) > 2


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("value", [0, np.nan])
@pytest.mark.parametrize("index", [0, 7])
def test_a_blank_or_missing_frame_stays_and_harms_no_other(value, index):
    stack, others = noisy(STILL), np.arange(FRAMES) != index
    whole = together(stack)
    stack[index] = value
    result = together(stack)
    np.testing.assert_allclose(result[index], value, atol=0.5)
    assert gain_db(result[others], whole[others], STILL[others]) > -0.6


def test_pixels_that_are_missing_in_some_frames_cost_only_their_share():
    stack, valid = noisy(STILL), np.random.default_rng(0).random(STILL.shape) > 0.3
    result = together(np.where(valid, stack, -999), valid=valid)
    assert np.all(result[~valid] == -999)
    assert gain_db(result[valid], together(stack)[valid], STILL[valid]) > 10 * np.log10(0.7) - 0.5


def test_a_low_strength_keeps_that_share_of_the_grain():
    stack = noisy(STILL)
    np.testing.assert_allclose(together(stack, strength=0.5), (stack + together(stack)) / 2, atol=0.05)
    np.testing.assert_array_equal(together(stack, strength=0), stack)


def test_the_noise_is_measured_under_texture_that_looks_like_noise():
    grain = np.random.default_rng(1).normal(100, 60, (SIDE, SIDE))
    for frames in (2, FRAMES):
        noise = jd.estimate_noise(noisy(np.stack([grain] * frames)), stack_axis=0)
        np.testing.assert_allclose(noise.deviation(100.0), SIGMA, rtol=0.1)


def test_each_band_has_a_level_of_its_own_and_a_narrow_line_is_kept():
    rng, line = np.random.default_rng(2), 60 * (np.hypot(ROWS - 40, COLUMNS - 20) < 6)
    levels, share = rng.uniform(5, 30, FRAMES), np.linspace(0, 1, FRAMES)[:, None, None]
    clean = share * SCENE + (1 - share) * pictures.grey(SIDE, SIDE)
    clean[9] += line
    cube = np.moveaxis(clean + levels[:, None, None] * rng.normal(size=clean.shape), 0, -1).astype("f4")
    np.testing.assert_allclose(jd.estimate_noise(cube, stack_axis=-1).deviation(100.0), levels, rtol=0.15)
    result = together(cube, stack_axis=-1)
    assert (result[..., 9] - clean[9] + line)[line > 0].mean() > 50
    assert gain_db(result, together(cube, stack_axis=-1, sigma=levels), np.moveaxis(clean, 0, -1)) > -0.3


def test_shot_noise_is_found_as_the_light_fades():
    camera = jd.NoiseModel(3, gain=4, offset=50)
    stack = camera.sample(50 + 4 * UPSETS["bleaching"], 0, channel_axis=None)
    noise, tones = jd.estimate_noise(stack, stack_axis=0), np.median(stack, (1, 2))
    np.testing.assert_allclose(noise.deviation(tones), camera.deviation(tones), rtol=0.12)


def test_shot_noise_is_found_where_all_bright_objects_are_small():
    photons = 4 + 12 * sum(
        spot(row, column) for row, column in np.random.default_rng(1).uniform(0, SIDE, (16, 2))
    )
    stack = np.random.default_rng(0).poisson(photons, STILL.shape) + noisy(0 * STILL) / 30
    deviations = jd.estimate_noise(stack, stack_axis=0).deviation(np.array([[4.0], [12.0]]))
    np.testing.assert_allclose(deviations.mean(1), [2.06, 3.5], rtol=0.25)


def test_a_very_long_stack_is_sampled_in_runs_from_end_to_end():
    frames = np.broadcast_to(np.arange(10**6)[:, None, None], (10**6, 100, 100))
    stack = Picture.of(frames, None, stack_axis=0)
    pieces = sample_of_stack(stack, sampled_frames(stack)).pieces
    assert pieces.size <= 2**23 and (pieces.min(), pieces.max()) == (0, 10**6 - 1)
    assert np.all(np.diff(pieces[:32, 0, 0, 0, 0]) == 1)


def test_a_long_stack_is_measured_all_over_its_scene_and_in_every_frame():
    scene = np.kron([[10, 300], [100, 30]], np.ones((96, 96)))
    stack = np.random.default_rng(0).poisson(scene, (2000, *scene.shape)).astype(np.float32)
    stack[700] = 2 * stack[700] - scene
    noise = jd.estimate_noise(stack, stack_axis=0)
    brightness = np.array([[10.0], [100.0], [300.0]])
    levels = noise.deviation(brightness) / brightness**0.5
    np.testing.assert_allclose(levels[:, [0, 699, 701]], 1, rtol=0.15)
    np.testing.assert_allclose(levels[:, 700] / levels[:, 0], 2, rtol=0.1)


def test_a_method_in_plain_numpy_works_in_the_images_own_units():
    def gentle(image):
        image = np.asarray(image)
        return image - np.clip(image - ndimage.gaussian_filter(image, 1), -SIGMA / 3, SIGMA / 3)

    assert gain_db(together(noisy(STILL), method=gentle), noisy(STILL).mean(0), STILL) > 0


def test_stacks_in_a_batch_and_in_xarray_are_as_if_alone():
    stacks = np.stack([noisy(STILL), noisy(UPSETS["cut"], 1)])
    expected = np.stack([together(stack) for stack in stacks])
    named = xarray.DataArray(stacks, dims=("run", "time", "y", "x")).transpose("y", "time", "x", "run")
    result = together(named, stack_axis="time", batch_axis="run", valid=np.ones((SIDE, SIDE), bool))
    np.testing.assert_allclose(result.transpose("run", "time", "y", "x"), expected, atol=1e-3)
    assert len(jd.estimate_noise(stacks, batch_axis=0, stack_axis=1)) == 2


@given(st.integers(1, 3000), st.integers(32, 256))
@settings(derandomize=True, deadline=None)
def test_runs_cover_every_frame_once_with_a_margin(frames, longest):
    length, spans = runs.runs_of(frames, longest)
    assert length <= longest and [k for _, low, high in spans for k in range(low, high)] == list(
        range(frames)
    )
    for start, low, high in spans:
        assert start >= 0 and start + length <= frames
        assert (low == 0 or low - start >= 3) and (high == frames or start + length - high >= 3)


@pytest.fixture
def short_runs(monkeypatch):
    monkeypatch.setattr(runs, "_MOST", FRAMES)


LONG = np.stack([SCENE + 2 * k for k in range(2 * FRAMES - 8)])


def test_a_long_recording_goes_in_runs_and_the_same_through_dask(short_runs):
    stack, steps = noisy(LONG), []
    result = together(stack, progress=lambda done, total: steps.append(done / total))
    assert 0.5 in steps and steps[-1] == 1 and gain_db(result, stack, LONG) > 10 * np.log10(FRAMES)
    lazy = together(da.from_array(stack, (5, 32, SIDE)))
    assert lazy.chunksize == (5, 32, SIDE)
    np.testing.assert_allclose(lazy.compute(), result, atol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stack_axis": 3}, "stack_axis must be None or an axis"),
        ({"batch_axis": 0}, "must differ"),
        ({"channel_axis": 0}, "other than stack_axis"),
        ({"sigma": [1, 2]}, "one for each of the 16 frames"),
        ({"alpha": True}, "two channels or more"),
    ],
)
def test_what_does_not_fit_is_named(options, message):
    with pytest.raises(jd.InputError, match=message):
        together(STILL, **options)


def test_a_noisy_fourth_band_is_named_and_can_be_data():
    clean = np.dstack([pictures.colour(SIDE, SIDE), SCENE])
    with pytest.warns(jd.JdenoiseWarning, match="alpha=False"):
        np.testing.assert_array_equal(jd.denoise(noisy(clean), "fast")[..., 3], noisy(clean)[..., 3])
    assert gain_db(jd.denoise(noisy(clean), "fast", alpha=False)[..., 3], noisy(clean)[..., 3], SCENE) > 3


@pytest.mark.parametrize(("frames", "least"), [(1, -0.3), (2, 1), (3, 2)])
def test_very_short_stacks_gain_on_their_frames_alone(frames, least):
    stack = noisy(STILL[:frames])
    assert gain_db(together(stack), alone(stack), STILL[:frames]) > least


def test_frames_may_be_in_colour_with_alpha_and_correlated_noise():
    clean = np.stack([np.dstack([pictures.colour(SIDE, SIDE), np.full((SIDE, SIDE), 200)])] * 6)
    noise = jd.NoiseModel(SIGMA, spectrum=np.array([2, 1, 1])[:, None, None] * np.ones((7, 7)), opponent=True)
    stack = np.stack([noise.sample(frame, seed) for seed, frame in enumerate(clean)])
    result = together(stack)
    assert np.all(result[..., 3] == 200) and gain_db(result, stack.mean(0), clean) > 2


def test_frames_may_be_volumes():
    clean = np.stack([np.stack([np.roll(SCENE[:32, :32], k, 1) for k in range(6)])] * 5)
    result = together(noisy(clean), method="ex-pm", channel_axis=None, spacing=(2, 1, 1))
    assert gain_db(result, noisy(clean).mean(0), clean) > 0


def test_jit_gives_the_plain_picture_also_blind_and_in_runs(short_runs):
    clean = LONG.copy()
    clean[5] += 6 * SIGMA * spot(20, 20)
    blind = functools.partial(together, method="ex-pm")
    assert rms(jax.jit(blind)(noisy(clean)), blind(noisy(clean))) < 0.1


def test_a_gradient_reaches_the_methods_parameters():
    clean = STILL[:4, :32, :32]

    def error(lam):
        model = jd.Diffusion(jd.PeronaMalik(lam), jd.AOS(), tau=1.0, steps=1, noise_level=SIGMA)
        return ((together(noisy(clean), method=model, sigma=SIGMA) - clean) ** 2).mean()

    value_and_slope = jax.jit(jax.value_and_grad(error))
    (below, _), (_, slope), (above, _) = map(value_and_slope, (9.5, 10.0, 10.5))
    assert slope == pytest.approx(float(above - below), rel=0.03) and abs(slope) > 0.1
