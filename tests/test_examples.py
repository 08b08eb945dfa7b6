import numpy as np
import pytest

import jdenoise as jd
from tests import pictures
from train import lambda_map, layer_in_network, own_conductance, own_diffusivity, unrolled_deblurring

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("example", [own_diffusivity, own_conductance, lambda_map])
def test_an_example_improves_its_model(example):
    clean = pictures.grey(32, 32)
    noisy = jd.add_noise(clean, 25)
    before, after = (pictures.rms(model(noisy), clean) for model in example.main(steps=40, crop=24))
    assert after < before


def test_unrolled_deblurring_beats_its_start_on_another_picture():
    clean, blur, sigma = pictures.grey(32, 32), unrolled_deblurring.BLUR, unrolled_deblurring.SIGMA
    observed, models = (
        jd.add_noise(np.asarray(blur(clean)), sigma),
        unrolled_deblurring.main(steps=30, crop=16),
    )
    before, after = (pictures.rms(jd.restore(observed, blur, model, sigma=sigma), clean) for model in models)
    assert after < before


def test_gradients_reach_a_diffusion_layer_inside_a_network():
    network, losses = layer_in_network.main(steps=30, crop=16)
    assert np.mean(losses[-5:]) < 0.8 * losses[0]
    assert network.diffusion.model.tau > 0.3
