"""Training runs what `jd.denoise` runs, on any noise, with clean targets, noisy ones or none."""

import jax
import numpy as np
import pytest

import jdenoise as jd
from jdenoise import methods
from jdenoise.training import real_noise, sources
from tests import pictures
from tests.pictures import write_folder

pytestmark = pytest.mark.slow
CLEAN = pictures.grey(96, 96) / 2 + 60
NOISES = {
    "white": jd.NoiseModel(15),
    "shot": jd.NoiseModel(2, gain=6, offset=50),
    "correlated": jd.NoiseModel(15).blurred(1.0),
}
START = jd.Diffusion(jd.PeronaMalik(30.0), jd.Explicit(), tau=0.02, steps=2, noise_level=25.0)
# The picture is too small to cut, and fits in a crop of validation. So that scores all of it.
WHOLE = {"crop": 48, "batch_size": 1, "steps": 12, "frozen": ["mu"]}


def absolute_error(denoised, clean):
    return abs(denoised - clean).mean()


@pytest.mark.parametrize("kind", NOISES)
def test_validation_scores_what_denoise_gives(kind):
    noisy = NOISES[kind].sample(CLEAN, 0)
    result = jd.fit(START, [CLEAN], noisy=[noisy], loss=absolute_error, **WHOLE)
    before, after = (jd.denoise(noisy, model) for model in (START, result.model))
    record = result.history[result.best_step - 1]
    assert record["validation_loss"] == pytest.approx(absolute_error(after, CLEAN), rel=1e-4)
    gain = jd.psnr(after, CLEAN, data_range=255) - jd.psnr(before, CLEAN, data_range=255)
    assert gain > 0.2
    assert result.gain_db == pytest.approx(float(gain), abs=0.002)


@pytest.mark.parametrize(
    "noise",
    [
        jd.NoiseModel(20, variation=[[0.3, 2.0], [1.0, 0.5]], low=70, high=170),
        jd.NoiseModel(15, outliers=0.01, rows=8),
    ],
    ids=["varying and clipped", "defects"],
)
def test_a_stated_noise_is_removed_as_by_denoise(noise):
    noisy = noise.sample(CLEAN, 0)
    result = jd.fit(START, [CLEAN], noisy=[noisy], noise=noise, loss=absolute_error, **WHOLE)
    expected = absolute_error(jd.denoise(noisy, result.model, noise=noise), CLEAN)
    assert result.history[result.best_step - 1]["validation_loss"] == pytest.approx(expected, rel=1e-4)


class Spy(jd.Denoiser):
    """Keeps each picture that it is given."""

    weight: float = jd.parameter(1.0)
    noise_level = 1.0

    def __call__(self, image):
        jax.debug.callback(SEEN.append, image)
        return self.weight * image


SEEN = []


# Filtered noise counts as stronger, and bands that hold next to none are not raised in full.
@pytest.mark.parametrize(
    ("noise", "lowest", "most_correlation"),
    [
        ("poisson-gaussian", 0.9, 0.1),
        (NOISES["shot"], 0.9, 0.1),
        (lambda clean, key: NOISES["correlated"].sample(clean, key), 0.4, 0.5),
    ],
    ids=["named shot", "model", "function"],
)
def test_a_model_meets_white_noise_of_its_own_level_whatever_is_added(noise, lowest, most_correlation):
    flat = [np.full((48, 48), level) for level in (70.0, 200.0)]
    SEEN.clear()
    sigma = 10 if isinstance(noise, str) else None
    jd.fit(Spy(), flat, sigma=sigma, noise=noise, loss="mse", steps=2, crop=48, validation=0)
    jax.effects_barrier()
    assert len(SEEN) == 8
    for image in map(np.asarray, SEEN):
        assert lowest < image.std() < 1.1
        assert np.corrcoef(image[1:].ravel(), image[:-1].ravel())[0, 1] < most_correlation


@pytest.mark.parametrize("target_sigma", [0, 15, 30])
def test_the_level_of_a_pair_is_that_of_its_noisy_side(target_sigma):
    noisy, target = jd.add_noise(CLEAN, 15, seed=1), CLEAN + jd.add_noise(0 * CLEAN, 1, seed=2) * target_sigma
    known = real_noise.with_targets(
        sources.from_array_pairs([noisy], [target], None), None, are_repeats=False
    )
    assert known.levels.low == pytest.approx(15, rel=0.06)
    assert known.sources[0].target_variance == pytest.approx(target_sigma**2, rel=0.06)


@pytest.mark.parametrize("form", ["pair", "arrays", "folder"])
def test_noisy_copies_teach_what_clean_targets_do(form, tmp_path):
    frames = [jd.add_noise(CLEAN, 15, seed=k).round().astype(np.uint8) for k in range(3)]
    data = {
        "pair": {"clean_images": frames[1:2], "noisy": frames[:1]},
        "arrays": {"repeats": [frames]},
        "folder": {"repeats": write_folder(tmp_path / "scene", frames).parent},
    }[form]
    start = jd.Diffusion(jd.PeronaMalik(30.0), jd.Explicit(), tau=0.02, steps=4)
    options = WHOLE | {"steps": 40}
    result, ideal = (
        jd.fit(start, **data, **options),
        jd.fit(start, [CLEAN], noisy=frames[:1], loss="mse", **options),
    )
    assert result.model.noise_level == pytest.approx(15, rel=0.05)
    errors = [pictures.rms(jd.denoise(1.0 * frames[0], fitted.model), CLEAN) for fitted in (result, ideal)]
    assert errors[0] < 1.02 * errors[1]
    assert result.gain_db == pytest.approx(ideal.gain_db, rel=0.2)


def test_pairs_that_would_mislead_are_named():
    noisy, again = (jd.add_noise(CLEAN, 4, seed=k) for k in range(2))
    with pytest.raises(jd.InputError, match=r"image 0 differs from its partner.*aligned"):
        real_noise.with_targets(sources.from_array_repeats([[noisy, again.T]], None), None, are_repeats=True)
    with pytest.raises(jd.InputError, match="swapped"):
        real_noise.with_targets(sources.from_array_pairs([CLEAN], [noisy], None), None, are_repeats=False)
    with pytest.warns(jd.JdenoiseWarning, match="targets are noisy too"):
        jd.fit(START, [again], noisy=[noisy], loss="ssim", **WHOLE | {"steps": 1, "validation": 0})


def test_noisy_images_alone_teach_under_shot_noise():
    noisy = NOISES["shot"].sample(CLEAN, 0)
    result = jd.fit(START, noisy=[noisy], **WHOLE | {"steps": 30})
    before, after = (
        jd.psnr(jd.denoise(noisy, model), CLEAN, data_range=255) for model in (START, result.model)
    )
    assert after - before > 2
    assert result.gain_db == pytest.approx(float(after - before), rel=0.2)


@pytest.mark.parametrize("options", [{}, {"loss": "mask"}, {"sigma": 15, "validation": 0}])
def test_correlated_noise_alone_returns_the_start_and_says_why(options):
    noisy = NOISES["correlated"].sample(CLEAN, 0)
    with pytest.warns(jd.JdenoiseWarning, match="start is the result: the noise is correlated"):
        result = jd.fit("im-pm", noisy=[noisy], **options)
    assert (result.best_step, result.gain_db, result.history) == (0, 0, [])
    assert result.model == methods.get("im-pm")


def test_salt_and_pepper_alone_returns_the_start_and_says_why():
    noisy = jd.NoiseModel(10, salt_and_pepper=0.05, low=0, high=255).sample(CLEAN, 0)
    with pytest.warns(jd.JdenoiseWarning, match="start is the result: the noise has outliers"):
        assert jd.fit("im-pm", noisy=[noisy]).model == methods.get("im-pm")


def test_a_gain_that_a_misjudged_noise_would_feign_is_not_taken(monkeypatch):
    class Shrink(jd.Denoiser):
        weight: float = jd.parameter(0.36)  # the Wiener gain

        def __call__(self, image):
            return image.mean() + self.weight * (image - image.mean())

    noisy = jd.add_noise(jd.add_noise(np.zeros((96, 96)), 15, seed=1), 20)
    monkeypatch.setattr(real_noise, "noise_of", lambda _: real_noise.Estimate(jd.NoiseModel(18.5), 18.5, ()))
    options = {"noisy": [noisy], "crop": 48, "steps": 30}
    assert jd.fit(Shrink(), sigma=18.5, **options).model.weight > 0.42
    with pytest.warns(jd.JdenoiseWarning, match="error in the measured noise"):
        assert jd.fit(Shrink(), **options).model.weight == 0.36


def test_a_warm_start_takes_noisy_images_in_their_own_colours():
    colour, grey = pictures.colour(), np.repeat(CLEAN[..., None], 3, -1)
    noisy_colour, noisy_grey = jd.add_noise(colour, 10), np.repeat(jd.add_noise(CLEAN, 10)[..., None], 3, -1)
    channels = [
        real_noise.in_own_colours(sources.from_array_pairs([noisy], [clean], "auto"))[0].shape[-1]
        for noisy, clean in (
            (noisy_colour, colour),
            (noisy_grey, grey),
            (noisy_grey * [0, 1, 0], grey * [0, 1, 0]),
        )
    ]
    assert channels == [3, 1, 1]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"repeats": [CLEAN, CLEAN]}, r"repeats=\[frames\]"),
        ({"repeats": [[CLEAN]]}, "not two or more"),
        ({"repeats": [[CLEAN, CLEAN[1:]]]}, "differ in shape"),
        ({"repeats": [[CLEAN, CLEAN]]}, "no noise"),
        ({"repeats": [[CLEAN, CLEAN + 1]], "noisy": [CLEAN]}, "pass them alone"),
        ({"noisy": [0 * CLEAN]}, "no noise"),
        ({"noisy": [CLEAN], "sigma": 3, "noise": NOISES["shot"]}, "not both"),
        ({"clean_images": [CLEAN], "sigma": 3, "noise": 3}, "noise must be"),
        ({"clean_images": [CLEAN], "sigma": 3, "spacing": (1, 1, 2)}, "spacing must be 2"),
    ],
)
def test_data_that_cannot_be_used_is_named(data, message):
    with pytest.raises(jd.InputError, match=message):
        jd.fit(START, **data)


def test_a_repeat_without_a_partner_is_named(tmp_path):
    write_folder(tmp_path / "one", pictures.crops(2))
    write_folder(tmp_path / "two", pictures.crops(1))
    with pytest.raises(jd.InputError, match=r"no repeat.*two.0\.png"):
        jd.fit(START, repeats=tmp_path)
