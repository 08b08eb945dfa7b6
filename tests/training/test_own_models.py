"""A fitted model of one's own class honours sigma and units, like one of the library's."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx

import jdenoise as jd
from tests import pictures

CLEAN = pictures.grey(32, 32)
NOISY = jd.add_noise(CLEAN, 25)


def clipped_smoothing(image, threshold):
    """It never moves a pixel by more than `threshold`, so it is of use in one unit only."""
    neighbours = sum(jnp.roll(image, shift, axis) for shift in (1, -1) for axis in (0, 1)) / 4
    return image + jnp.clip(0.7 * (neighbours - image), -threshold, threshold)


@jd.register
class AsModule(jd.Module):
    threshold: float = jd.parameter(20.0)

    def __call__(self, image):
        return clipped_smoothing(image, self.threshold)


@jd.register
class AsDenoiser(jd.Denoiser):
    threshold: float = jd.parameter(0.8)

    def __call__(self, image):
        return clipped_smoothing(image, self.threshold * self.noise_level)


@jd.register
class AsNetwork(nnx.Module):
    def __init__(self):
        self.threshold = nnx.Param(jnp.array(20.0))

    def __call__(self, image):
        return clipped_smoothing(image, self.threshold[...])


@jd.register
class AsTuple(NamedTuple):
    threshold: float = 20.0

    def __call__(self, image):
        return clipped_smoothing(image, self.threshold)


@pytest.mark.parametrize("cls", [AsModule, AsDenoiser, AsNetwork, AsTuple])
def test_a_fitted_model_honours_sigma_and_units_also_after_saving(cls, tmp_path):
    start = cls()
    model = jd.fit(start, pictures.crops(), sigma=25, steps=3, crop=16, validation=0).model
    assert isinstance(model, cls) == (cls is not AsTuple)
    assert not getattr(start, "noise_level", 0)
    assert len(jax.tree.leaves(model)) == 1
    assert model.threshold is not None
    direct = model(NOISY)
    assert pictures.gain_db(direct, NOISY, CLEAN) > 2
    jd.save(model, tmp_path / "own.npz")
    for same in (model, jd.load(tmp_path / "own.npz"), jd.load(tmp_path / "own.npz", cls())):
        assert type(same) is type(model)
        np.testing.assert_allclose(jd.denoise(NOISY * 257, same, sigma=25 * 257) / 257, direct, atol=1e-2)
    assert np.abs(jd.denoise(NOISY, model, sigma=1) - NOISY).max() < 2
    np.testing.assert_allclose(jax.jit(lambda m: jd.denoise(NOISY, m, sigma=25))(model), direct, atol=1e-2)


def test_a_model_that_can_see_brightness_works_directly_and_through_denoise():
    class Drifting(jd.Module):
        """Its results are right at any brightness only if `slope` is 0."""

        slope: float = 0.2
        shift: float = -0.2

        def __call__(self, image):
            return image + self.slope * image.mean() + 25 * self.shift

    bright = [np.full((16, 16), 100.0)]
    model = jd.fit(Drifting(), bright, sigma=5, loss="mse", steps=150, optimizer=optax.adam(0.02)).model
    noisy = jd.add_noise(bright[0], 5)
    for result in (model(noisy), jd.denoise(noisy, model, sigma=5)):
        assert abs(np.mean(result - noisy)) < 0.5


def test_a_network_that_changes_its_state_can_be_fitted():
    rngs = nnx.Rngs(0)
    start = nnx.Sequential(nnx.Dropout(0.01, rngs=rngs), AsNetwork())
    history = jd.fit(start, pictures.crops(2), sigma=25, steps=1, crop=8, loss="mse").history
    assert 0 < history[0]["validation_loss"] < np.inf


def test_a_copy_with_changes_keeps_the_noise_level():
    model = AsModule().replace(noise_level=25).replace(threshold=3.0)
    assert (model.noise_level, model.threshold) == (25, 3)
