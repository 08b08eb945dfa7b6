import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize
from skimage import data

import jdenoise as jd
from tests import pictures
from tests.pictures import rms

CLEAN = pictures.grey()
NOISY = jd.add_noise(CLEAN, 25)


@pytest.mark.parametrize(("loss", "slack_db"), [("sure", 0.15), ("mask", 1.0)])
def test_calibration_comes_close_to_a_search_with_the_clean_image(loss, slack_db):
    start = jd.Diffusion(jd.PeronaMalik(20.0), jd.AOS(), tau=3.0, steps=3)
    grid = [(lam, tau) for lam in np.geomspace(8, 80, 12) for tau in np.geomspace(0.1, 4, 12)]
    oracle = min(
        rms(start.replace(diffusivity=jd.PeronaMalik(lam), tau=tau)(NOISY), CLEAN) for lam, tau in grid
    )
    calibrated = jd.calibrate(NOISY, start, loss=loss).model
    assert 20 * np.log10(rms(calibrated(NOISY), CLEAN) / oracle) < slack_db


@pytest.mark.slow
def test_smooth_borders_count_as_much_as_a_busy_centre():
    clean = np.tile(np.linspace(90, 160, 192, dtype=np.float32), (192, 1))
    clean[48:144, 48:144] = data.camera()[300:396, 230:326]
    noisy, start = jd.add_noise(clean, 25), jd.Diffusion(jd.PeronaMalik(20.0), jd.AOS(), tau=3.0, steps=3)

    def error_db(model):
        return 20 * np.log10(rms(model(noisy), clean))

    def with_logs(logs):
        return error_db(start.replace(diffusivity=jd.PeronaMalik(np.exp(logs[0])), tau=np.exp(logs[1])))

    oracle = minimize(
        with_logs, np.log([20, 2]), method="Nelder-Mead", options={"xatol": 0.02, "fatol": 1e-3}
    )
    assert error_db(jd.calibrate(noisy, start, sigma=25).model) - oracle.fun < 0.1


@pytest.mark.parametrize("is_whole_model", [False, True])
def test_another_image_sigma_and_start_need_no_compiling(is_whole_model):
    traces = []

    class Counted(jd.Module):
        weight: float = jd.parameter()

        def __call__(self, values):
            traces.append(values.shape)
            return self.weight * jnp.tanh(values)

    def calibrated(seed, weight):
        model = Counted(weight)
        model = model if is_whole_model else jd.Diffusion(model, jd.Explicit(), tau=0.01, steps=1)
        return jd.calibrate(
            jd.add_noise(CLEAN[:20, :20], 20, seed=seed), model, sigma=20 + seed, steps=3
        ).model

    calibrated(0, 1.0)
    assert traces
    traces.clear()
    assert calibrated(1, 0.5).noise_level == 21
    assert not traces
