"""The batches that keep an accelerator busy."""

import numpy as np
import pytest

from jdenoise.training.config import read_config
from jdenoise.training.experiment import photographs
from tests import pictures
from train import feeding, shipped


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
