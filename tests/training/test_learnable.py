import jax
import numpy as np
import optax
import pytest

import jdenoise as jd
from tests import pictures

CLEAN = pictures.grey(32, 32)
NOISY = jd.add_noise(CLEAN, 25)
START = jd.Diffusion(jd.ROF(beta=1.0), jd.Implicit(), tau=1.0, steps=2)


def test_forty_adam_steps_give_a_better_valid_model_that_saves_and_loads(tmp_path):
    params, rebuild = jd.learnable(START)
    optimizer = optax.adam(0.05)
    state = optimizer.init(params)
    gradient = jax.jit(jax.grad(lambda params: -jd.ssim(rebuild(params)(NOISY), CLEAN, data_range=255)))
    for _ in range(40):
        updates, state = optimizer.update(gradient(params), state)
        params = optax.apply_updates(params, updates)
    jd.save(rebuild(params), tmp_path / "learned.npz")
    model = jd.load(tmp_path / "learned.npz")
    assert pictures.rms(model(NOISY), CLEAN) < 0.8 * pictures.rms(START(NOISY), CLEAN)
    assert model.diffusivity.beta == pytest.approx(np.exp(params["diffusivity.beta"]))
    assert (model.scheme.theta, model.mu, model.noise_level) == (1, 0, 0)


@pytest.mark.parametrize("value", [0.0, -1e4, 1e4])
def test_any_numbers_give_a_model_that_saves(value, tmp_path):
    params, rebuild = jd.learnable(START)
    jd.save(rebuild({name: number + value for name, number in params.items()}), tmp_path / "model.npz")
    assert np.sign(jd.load(tmp_path / "model.npz").tau - 1) == np.sign(value)


def test_constants_are_left_out_also_in_containers():
    class Tabled(jd.Module):
        weights: dict
        table: tuple = jd.constant()

    assert list(jd.learnable(Tabled({"a": np.ones(2)}, (1.0, np.ones(2))))[0]) == ["weights.a"]
