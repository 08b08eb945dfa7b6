import argparse

import jax
import numpy as np
import pytest
from PIL import Image

import jdenoise as jd
from tests import pictures
from tests.neural.test_pyramid import IMAGE, MODEL
from train import pyramid, starts
from train.examples import Examples


def test_a_colour_start_treats_brightness_as_the_grey_model_does():
    rgb = np.repeat(IMAGE[..., None], 3, -1) / np.float32(3**0.5)
    result = starts.in_colour(MODEL).at_noise(rgb, 25.0) * 3**0.5
    np.testing.assert_allclose(result[..., 1:2], MODEL.at_noise(IMAGE[..., None], 25.0), atol=0.01)


def test_a_widened_model_gives_the_same_picture_until_its_new_filters_open(monkeypatch):
    monkeypatch.setattr(starts, "SHUT", -40)
    narrow, wide = (
        jd.PyramidDiffusion.create(levels=[0, 1, 1, 0], filters=filters, widths=widths, seed=seed)
        for seed, (filters, widths) in enumerate([([8, 6], [8, 16]), ([8, 10], [12, 28])])
    )
    grown = starts.widened(narrow, wide)
    assert [len(bias) for bias in grown.bias] == [12, 28, 28, 12]
    np.testing.assert_allclose(grown(IMAGE), narrow(IMAGE), atol=1e-3)


def test_a_deepened_model_gives_the_same_picture_until_its_new_stages_wake(monkeypatch):
    monkeypatch.setattr(starts, "SHUT", -40)
    monkeypatch.setattr(starts, "QUIET", 0)
    shallow, deep = (
        jd.PyramidDiffusion.create(levels=levels, filters=[8, 6, 4], widths=[8, 12, 16], seed=seed)
        for seed, levels in enumerate([[0, 1, 1, 0], [0, 1, 2, 2, 1, 0]])
    )
    grown, image = starts.deepened(shallow, deep), jd.add_noise(pictures.grey(24, 32), 25)
    assert grown.levels == deep.levels
    np.testing.assert_allclose(grown(image), shallow(image), atol=1e-3)
    with pytest.raises(jd.InputError, match="one coarser level"):
        starts.deepened(deep, deep)


def test_the_recipe_learns_and_keeps_the_weights_from_before_the_cool_down(tmp_path):
    for name in "ab":
        Image.fromarray(pictures.grey(32, 32).astype(np.uint8)).save(tmp_path / f"{name}.png")
    start = jd.PyramidDiffusion.create(levels=[0], filters=[8], widths=[4])
    options = argparse.Namespace(steps=30, cool_down=5, rate=0.1, crop=24, batch=1, seed=0, out=tmp_path)
    trained = pyramid.train(start, Examples(tmp_path, 1), options)
    clean = pictures.grey(24, 24)[..., None] / 25
    loss, noisy = jax.jit(pyramid.loss), jd.add_noise(clean, 1.0)
    before, warm, after = (loss(m, noisy, clean) for m in (start, jd.load(tmp_path / "warm.npz"), trained))
    assert after < warm < before
