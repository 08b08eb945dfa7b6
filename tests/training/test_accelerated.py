"""What the recipes add to keep an accelerator busy."""

import jax
import numpy as np
import optax
import pytest

from jdenoise.training.config import read_config
from jdenoise.training.experiment import photographs
from jdenoise.training.optimizers import make_optimizer
from tests import pictures
from train import feeding, shipped
from train.stacking import on_stacks


def test_an_optimiser_takes_the_same_steps_on_stacks():
    shapes, rng = {"a": (3, 3), "b": (3,), "c": (3, 3), "d": (), "e": (2, 2)}, np.random.default_rng(0)
    start, *gradients = ({n: np.float32(rng.normal(size=s)) for n, s in shapes.items()} for _ in range(5))

    def ended(optimizer):
        params, state, update = start, optimizer.init(start), jax.jit(optimizer.update)
        for gradient in gradients:
            steps, state = update(gradient, state, params)
            params = optax.apply_updates(params, steps)
        return params

    soap = make_optimizer("soap", 0.1, 10, clip=1.0, weight_decay=0.5)
    stacked, plain = ended(on_stacks(soap)), ended(soap)
    for name in shapes:
        np.testing.assert_allclose(stacked[name], plain[name], atol=1e-3)
        assert np.abs(plain[name] - start[name]).max() > 0.02


@pytest.mark.slow
def test_an_echo_is_a_crop_of_another_step_flipped_with_its_noise(tmp_path, monkeypatch):
    photos = pictures.write_folder(tmp_path / "photos", [pictures.colour(32, 32).astype(np.uint8)] * 2)
    config = read_config(
        shipped.ROOT / "configs/fast-grey.toml", ["data.batch=4", "data.crop=32"], data=photos
    )
    monkeypatch.setitem(feeding.FRESH_CROPS, "grey", 2)
    echoed, plain = feeding.Echoed(config, workers=2), photographs(config).feed
    for step in (5, 6, 5):  # a resumed run may go back
        batch = echoed.batch(step, range(4))
        own, other = (plain.batch(index, range(2)) for index in (step, step + feeding.LAG))
        for side in ("noisy", "clean"):
            expected = np.concatenate([getattr(own, side), getattr(other, side)[:, ::-1]])
            np.testing.assert_allclose(getattr(batch, side), expected, atol=1e-2)
        np.testing.assert_allclose(batch.sigma, [*own.sigma, *other.sigma], rtol=1e-5)
