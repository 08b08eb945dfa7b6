import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jdenoise as jd
from jdenoise import methods
from jdenoise.core.report import Solution
from jdenoise.training.examples import Example
from jdenoise.training.losses import masked_risk, stein_risk
from jdenoise.training.optimizers import make_optimizer
from tests import pictures
from tests.pictures import rms

IMAGES = pictures.crops()
CLEAN = pictures.grey()
NOISY = jd.add_noise(CLEAN, 25)
WEAK = jd.Diffusion(jd.PeronaMalik(10.0), jd.Explicit(), tau=0.05, steps=4)
SMALL = {"sigma": 25, "steps": 25, "crop": 24, "batch_size": 2}


class Shrink(jd.Module):
    """Scales the deviations from the mean. Its best weight is the Wiener gain."""

    weight: float = jd.parameter()

    def __call__(self, image):
        return image.mean() + self.weight * (image - image.mean())


@pytest.mark.parametrize("loss", ["ssim", "l1", lambda a, b: jnp.mean(jnp.abs(a - b) ** 1.5)])
def test_each_loss_improves_the_model(loss):
    result = jd.fit(WEAK, IMAGES, loss=loss, frozen=["tau"], **SMALL)
    assert rms(result.model(NOISY), CLEAN) < 0.85 * rms(WEAK(NOISY), CLEAN)
    assert (result.model.tau, result.model.mu, result.model.noise_level) == (0.05, 0, 25)
    assert [record["step"] for record in result.history] == list(range(1, 26))


@pytest.mark.parametrize("optimizer", [None, optax.lbfgs()], ids=["default", "lbfgs"])
def test_fit_finds_the_wiener_gain(optimizer):
    signal = [jd.add_noise(np.zeros((64, 64)), 30, seed=1)]
    model = jd.fit(Shrink(1.0), signal, sigma=40, loss="mse", steps=80, optimizer=optimizer).model
    assert model.weight == pytest.approx(30**2 / (30**2 + 40**2), abs=0.02)


def test_parameters_stay_positive_under_a_reckless_optimiser():
    result = jd.fit(Shrink(1.0), IMAGES, loss=lambda a, b: a.std(), optimizer=optax.adam(5.0), **SMALL)
    assert 0 < result.model.weight < 1e-3


def test_the_best_model_by_validation_is_returned_and_a_seed_repeats():
    def down_then_up(seed):
        optimizer = optax.scale_by_schedule(lambda step: jnp.where(step < 8, -0.002, 0.002))
        return jd.fit(Shrink(1.0), IMAGES, loss="mse", optimizer=optimizer, seed=seed, **SMALL)

    result = down_then_up(0)
    best = min((r for r in result.history if "validation_loss" in r), key=lambda r: r["validation_loss"])
    assert best["step"] == 8
    assert result.model.weight == pytest.approx(best["weight"])
    assert down_then_up(0).history == result.history != down_then_up(1).history


@pytest.mark.parametrize("images", [IMAGES, IMAGES[:1]], ids=["held-out", "single"])
def test_the_start_is_returned_if_no_step_beats_it(images):
    with pytest.warns(jd.JdenoiseWarning, match="no step validated better"):
        model, history = jd.fit(Shrink(1.0), images, loss="mse", optimizer=optax.scale(0.002), **SMALL)
    assert model.weight == 1
    assert history[-1]["start_validation_loss"] == pytest.approx(1, abs=0.05)  # the noise, left as it is
    assert history[-1]["weight"] > 1


def test_a_warm_start_by_name_works_in_other_units():
    options = SMALL | {"sigma": 0.1, "steps": 4, "loss": "mse"}
    model, history = jd.fit("im-pm", [image / 255 for image in IMAGES], **options)
    assert model.noise_level == methods.get("im-pm").noise_level
    assert history[-1]["validation_loss"] < 0.4


def test_a_fitted_model_in_other_units_is_not_made_worse():
    fitted = WEAK.replace(diffusivity=jd.PeronaMalik(40.0), tau=0.1, noise_level=25.0)
    with pytest.warns(jd.JdenoiseWarning, match="no step validated better"):
        result = jd.fit(
            fitted, [image * 257.0 for image in IMAGES], **SMALL | {"sigma": 25 * 257, "steps": 2}
        )
    assert result.model is fitted


def test_the_rate_rises_holds_and_cools_down():
    optimizer = make_optimizer("sgd", 1.0, 8, warmup=1, cooldown=4)
    state, rates = optimizer.init(0.0), []
    for _ in range(8):
        update, state = optimizer.update(jnp.array(-1.0), state)
        rates.append(float(update))
    assert rates == [0.5, 1, 1, 1, 1, 0.75, 0.5, 0.25]


def test_the_result_is_the_same_in_any_unit():
    weights = [
        jd.fit(Shrink(1.0), [image * unit for image in IMAGES], **SMALL | {"sigma": 25 * unit}).model.weight
        for unit in (1.0, 1 / 255)
    ]
    assert weights[0] == pytest.approx(weights[1], rel=1e-3)


def test_colour_images_and_a_range_of_sigma_train_a_filter_model():
    start = jd.StagedDiffusion.create(levels=[0], filters=[12], widths=[4], channels=3)
    options = SMALL | {"sigma": (10, 50), "steps": 200}
    history = jd.fit(start, [pictures.colour()] * 2, loss="mse", **options).history
    scores = [record["validation_loss"] for record in history if "validation_loss" in record]
    assert scores[-1] < 0.8 * scores[0]


def test_blind_risks_estimate_the_true_error():
    def blur(picture):
        return Solution.of((picture + sum(jnp.roll(picture, s, k) for s in (1, -1) for k in (0, 1))) / 5)

    def neighbours_only(picture):
        return Solution.of((5 * blur(picture).image - picture) / 4)

    clean = pictures.grey(300, 300)[..., None]
    noisy = jd.add_noise(clean, 25)
    examples = [Example(noisy, noisy, 25.0, seed) for seed in range(16)]
    assert stein_risk(blur, examples[0])[0] == pytest.approx(rms(blur(noisy).image, clean) ** 2, rel=0.05)
    masked = np.mean([masked_risk(neighbours_only, example)[0] for example in examples])
    assert masked == pytest.approx(rms(neighbours_only(noisy).image, clean) ** 2 + 25**2, rel=0.03)


def test_soap_solves_a_rotated_ill_conditioned_problem_that_adam_does_not():
    rng = np.random.default_rng(0)
    mixing = np.linalg.qr(rng.normal(size=(8, 8)))[0] * np.geomspace(1, 0.01, 8)
    target = rng.normal(size=(2, 4, 8))

    def distance_after(name):
        optimizer = make_optimizer(name, 0.1, 300)

        def step(carry, _):
            gradient = jax.grad(lambda w: (((w - target) @ mixing) ** 2).sum())(carry[0])
            update, state = optimizer.update(gradient, carry[1])
            return (carry[0] + update, state), None

        start = jnp.zeros(target.shape)
        return rms(jax.lax.scan(step, (start, optimizer.init(start)), length=300)[0][0], target)

    assert distance_after("soap") < 0.3 * distance_after("adam")


def test_an_unstable_step_in_training_warns():
    with pytest.warns(jd.JdenoiseWarning, match="step 1 .* stability"):
        jd.fit(WEAK.replace(tau=2.0), IMAGES[:1], **SMALL | {"steps": 1})


@pytest.mark.parametrize(
    ("loss", "culprit"),
    [(lambda a, b: a.sum() * jnp.nan, "loss"), (lambda a, b: jnp.sqrt(0 * a.sum()), "gradient")],
)
def test_a_non_finite_loss_or_gradient_names_the_step(loss, culprit):
    with pytest.raises(jd.TrainingError, match=f"{culprit}.* not finite at step 1"):
        jd.fit(Shrink(1.0), IMAGES, loss=loss, **SMALL)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"clean_images": []}, "no images"),
        ({"clean_images": [CLEAN, CLEAN * np.nan]}, "image 1 has 9216 NaN"),
        ({"clean_images": [CLEAN, pictures.colour()]}, "differ"),
        ({"sigma": 0}, "sigma must be"),
        ({"steps": 0}, "steps must be"),
        ({"loss": "sim"}, "did you mean 'ssim'"),
        ({"noise": "gauss"}, "did you mean 'gaussian'"),
        ({"frozen": ["lamb"]}, "did you mean 'lam'"),
        ({"frozen": ["diffusivity", "tau", "mu"]}, "nothing to learn"),
    ],
)
def test_bad_arguments_name_their_cause(options, message):
    with pytest.raises(jd.InputError, match=message):
        jd.fit(WEAK, **{"clean_images": IMAGES} | SMALL | options)


def test_the_result_names_its_step_and_gain():
    result = jd.fit(Shrink(1.0), IMAGES, loss="mse", **SMALL)
    best = min((r for r in result.history if "validation_loss" in r), key=lambda r: r["validation_loss"])
    assert result.best_step == best["step"]
    assert (
        result.gain_db > -10 * np.log10(best["validation_loss"] / best["start_validation_loss"]) - 0.01 > 0.5
    )
    unvalidated = jd.fit(Shrink(1.0), IMAGES, loss="mse", validation=0, **SMALL)
    assert (unvalidated.best_step, unvalidated.gain_db) == (25, None)


def test_a_dozen_weights_reach_their_optimum_at_the_default_rate():
    class Offsets(jd.Module):
        weights: jax.Array

        def __call__(self, image):
            return image + 25 * jnp.resize(self.weights - np.linspace(-2, 2, 12), image.shape)

    model = jd.fit(Offsets(jnp.zeros(12)), IMAGES, loss="mse", **SMALL | {"crop": 12, "steps": 200}).model
    np.testing.assert_allclose(model.weights, np.linspace(-2, 2, 12), atol=0.1)


def test_spacing_reaches_the_model_as_in_denoise():
    clean = np.repeat(pictures.grey(12, 12)[None], 6, 0)
    noisy, volume = jd.add_noise(clean, 25), {"channel_axis": None, "spacing": (4, 1, 1), "sigma": 25}
    result = jd.fit(WEAK, [clean], noisy=[noisy], loss="mse", steps=2, batch_size=1, **volume)
    error = rms(jd.denoise(noisy, result.model, **volume), clean)
    assert result.history[-1]["validation_loss"] == pytest.approx((error / 25) ** 2, rel=1e-4)
    assert error != pytest.approx(
        rms(jd.denoise(noisy, result.model, sigma=25, channel_axis=None), clean), rel=0.01
    )
