"""What a default may do, over drawn scenes and every kind of noise, measured or stated wrongly."""

import numpy as np
import pytest
from scipy import ndimage

import jdenoise as jd
from jdenoise import methods
from jdenoise.training import scenes, simulator
from tests.pictures import gain_db, rms

pytestmark = pytest.mark.filterwarnings("ignore::jdenoise.JdenoiseWarning")

SIDE = 128
ROWS, COLUMNS = np.mgrid[:SIDE, :SIDE]
KINDS = [kind for kind in simulator.KINDS if kind != "none"]
# From the deviation of the real noise and the mean brightness, to what `denoise` is told.
TOLD = {
    "measured": lambda sigma, mean: {},
    "white": lambda sigma, mean: {"noise": jd.NoiseModel(sigma)},
    "far too strong": lambda sigma, mean: {"sigma": 4 * sigma},
    "correlated": lambda sigma, mean: {"noise": jd.NoiseModel(sigma).blurred(0.7)},
    "shot": lambda sigma, mean: {"noise": jd.NoiseModel(sigma / 2, gain=sigma**2 / max(mean, sigma))},
    "heavy tails": lambda sigma, mean: {"noise": jd.NoiseModel(sigma, tails=0.6)},
}


def simulated(kind, seed, scene=None):
    """The clean and the noisy picture, from 0 to 255."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    simulation = simulator.simulate(scenes.draw_scene(rng, SIDE, 1, scene), rng, kind)
    return 255 * simulation.clean[..., 0], 255 * simulation.noisy[..., 0]


def quarters(picture):
    return np.asarray(picture, float).reshape(2, SIDE // 2, 2, SIDE // 2).mean((1, 3))


@pytest.mark.parametrize("told", TOLD)
@pytest.mark.parametrize("kind", KINDS)
def test_light_is_kept(kind, told):
    for seed, is_rounded in enumerate((False, True)):
        clean, noisy = simulated(kind, seed)
        sigma = rms(noisy, clean)
        if is_rounded:  # with noise of about one level, under which rounding matters most
            noisy, sigma = (noisy / sigma).round().astype("int32"), 1.0
        options = TOLD[told](sigma, noisy.mean())
        if not options and (noise := jd.estimate_noise(noisy)).limits != (-np.inf, np.inf):
            options = {"noise": noise.replace(low=None, high=None)}  # a proven clipping may move the mean
        result = jd.denoise(noisy, "fast", **options)
        assert abs(quarters(result) - quarters(noisy)).max() < 0.15 * max(rms(result, noisy), sigma)


@pytest.mark.parametrize("photons", [0.1, 0.5, 2])
@pytest.mark.parametrize("sigma", [None, 10, 20, 35, 60])
def test_the_darkness_between_pulses_is_not_taken_for_clipping(photons, sigma):
    rng = np.random.default_rng(0)
    light = photons * np.exp(0.5 * scenes.smooth_field(rng, SIDE, 5))
    frame = rng.gamma(2 * rng.poisson(light), 10).clip(0, 255).astype("uint8")
    assert jd.denoise(frame, "fast", sigma=sigma).mean() == pytest.approx(frame.mean(), rel=0.03)


@pytest.mark.parametrize("photons", [0.2, 0.5, 1])
def test_the_zeros_and_the_peaks_of_sparse_counts_are_not_taken_for_salt_and_pepper(photons):
    distance = np.hypot(*(np.indices((384, 384)) % 96 - 48))
    for seed in range(4):
        counts = np.random.default_rng(seed).poisson(np.where(distance < 26, photons, 0.1))
        assert jd.estimate_noise(counts).salt_and_pepper is None


@pytest.mark.parametrize("told", TOLD)
@pytest.mark.parametrize("kind", KINDS)
def test_a_spot_that_stands_out_of_any_noise_stays_at_any_scale(kind, told, request):
    """It has 20 deviations of the noise, where both are seen through a blur of its own width."""
    if (kind, told) == ("magnitude", "correlated"):
        request.applymarker(pytest.mark.xfail(strict=True, reason="the widest spot keeps only 69%"))
    for seed, width in enumerate((0.8, 2, 5)):
        clean, noisy = simulated(kind, seed, "surface")
        spot = np.exp(-(np.hypot(ROWS - 64 - seed, COLUMNS - 64) ** 2) / (2 * width**2))
        squares = ndimage.gaussian_filter(noisy - clean, width) ** 2
        nearby = np.average(squares, weights=ndimage.gaussian_filter(spot, 16))
        spot *= 2 * 20 * np.sqrt(max(nearby, squares.mean()))  # the blur halves its height
        result = jd.denoise(noisy + spot, "fast", **TOLD[told](rms(noisy, clean), noisy.mean()))
        assert np.vdot(result - clean, spot) > 0.7 * np.vdot(spot, spot)


@pytest.mark.parametrize("told", TOLD)
@pytest.mark.parametrize("period", [2.7, 4.4, 9.3])
def test_a_faint_periodic_pattern_stays(period, told):
    pattern = 8 * np.cos(2 * np.pi * (0.8 * ROWS + 0.6 * COLUMNS) / period)
    result = jd.denoise(jd.add_noise(100 + pattern, 20), "fast", **TOLD[told](20, 100))
    assert np.vdot(result - 100, pattern) > 0.7 * np.vdot(pattern, pattern)


@pytest.mark.parametrize("sigma", [1, 5])
@pytest.mark.parametrize("shape", [(SIDE, SIDE), (SIDE, SIDE, 3)], ids=["grey", "colour"])
def test_faint_stars_keep_their_flux_and_an_empty_sky_stays_empty(sigma, shape):
    distance, noise = np.hypot(ROWS % 32 - 16, COLUMNS % 32 - 16), jd.add_noise(np.zeros(shape), 1)
    stars = (5 * 0.5 ** (distance**2)).reshape(SIDE, SIDE, *[1] * (len(shape) - 2))
    result, is_star = jd.denoise(stars + noise, "fast", sigma=sigma), distance <= 3
    assert result[is_star].sum() == pytest.approx((stars + noise)[is_star].sum(), rel=0.12)
    assert result[distance > 8].std() < 0.08


def test_faint_discs_stay_in_noise_that_lacks_low_frequencies_although_it_is_called_white():
    white, is_disc = jd.add_noise(np.zeros((SIDE, SIDE)), 20), np.hypot(ROWS % 64 - 32, COLUMNS % 64 - 32) < 5
    result = jd.denoise(8 * is_disc + white - ndimage.gaussian_filter(white, 1.5), "fast", sigma=20)
    assert result[is_disc].mean() - np.median(result) > 0.6 * 8


def test_a_bright_pixel_beyond_heavy_tails_stays():
    noise = jd.NoiseModel(1, tails=0.4)
    sky = noise.sample(100.0 * ((ROWS == 50) & (COLUMNS == 70)), 0)
    assert jd.denoise(sky, "fast", noise=noise)[50, 70] > 95


@pytest.mark.parametrize("scene", scenes.KINDS)
def test_a_guess_takes_nothing_from_a_scene_in_few_levels(scene):
    for seed, levels in enumerate((2, 3, 6)):
        picture = scenes.draw_scene(np.random.default_rng(seed), SIDE, 1, scene)[..., 0]
        drawing = 40 * np.digitize(picture, np.quantile(picture, np.arange(1, levels) / levels))
        np.testing.assert_array_equal(jd.denoise(drawing, "fast"), drawing)


@pytest.mark.parametrize("scene", scenes.KINDS)
def test_a_guess_takes_little_from_a_clean_scene(scene):
    for seed in range(4):
        picture = scenes.draw_scene(np.random.default_rng(seed), SIDE, 1, scene)
        assert rms(jd.denoise(picture, "fast"), picture) < 0.01 * np.ptp(picture)


@pytest.mark.parametrize("kind", KINDS)
def test_a_guess_leaves_no_picture_worse_and_removes_plain_noise(kind, request):
    if kind in ("shot", "camera"):
        request.applymarker(pytest.mark.xfail(strict=True, reason="a scene of grit is taken for noise"))
    gains = [gain_db(jd.denoise(x, "fast"), x, clean) for clean, x in (simulated(kind, k) for k in range(6))]
    assert min(gains) > -0.1 and np.median(gains) > 3


@pytest.mark.parametrize("kind", KINDS)
def test_a_guess_leaves_no_scene_worse_that_is_not_a_random_field_itself(kind):
    chosen = np.random.default_rng(KINDS.index(kind)).permutation([s for s in scenes.KINDS if s != "grit"])
    pairs = (simulated(kind, seed, scene) for seed, scene in enumerate(chosen[:6]))
    gains = [gain_db(jd.denoise(noisy, "fast"), noisy, clean) for clean, noisy in pairs]
    assert min(gains) > -0.1 and np.median(gains) > 3


@pytest.mark.parametrize("shape", [(128, 2), (1, 128), (32, 32, 2), (32, 1, 32)])
def test_the_noise_of_a_narrow_picture_is_not_given_back(shape):
    noisy, bare = jd.add_noise(np.zeros(shape), 20), methods.get("fast").replace(keeps_significant=False)
    if len(shape) == 3:
        bare = methods.get("fast", "volume").replace(planar=bare)
    results = [jd.denoise(noisy, method, sigma=20, channel_axis=None) for method in ("fast", bare)]
    assert rms(*results) < 0.5


def test_a_faint_star_is_kept_whichever_axis_of_a_volume_is_short():
    star = 100 * np.exp(-((ROWS[:32, :32] - 16) ** 2 + (COLUMNS[:32, :32] - 16) ** 2) / 4.5)
    noisy = jd.add_noise(star, 20)
    results = [
        jd.denoise(np.expand_dims(noisy, axis), "fast", sigma=20, channel_axis=None).squeeze()
        for axis in (0, 2)
    ]
    np.testing.assert_allclose(*results, atol=0.01)
    assert results[1][14:19, 14:19].sum() > 0.85 * noisy[14:19, 14:19].sum()
