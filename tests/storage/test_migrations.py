"""Models and interrupted runs of earlier releases give what they gave there."""

import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import jdenoise as jd
from jdenoise.cli import main
from jdenoise.core.leaves import named_leaves
from tests import pictures

FIXTURES = Path(__file__).parents[1] / "fixtures"
CLASSES = {"filters": "StagedDiffusion", "pyramid": "StagedDiffusion", "volume": "VolumeDiffusion"}


def recorded(name):
    with np.load(FIXTURES / "outputs-v2.npz") as outputs:
        return outputs[name]


@pytest.mark.parametrize("name", CLASSES)
def test_a_saved_model_gives_the_pictures_that_it_gave(name):
    model, noisy = jd.load(FIXTURES / "models-v2" / f"{name}.npz"), recorded(f"{name} input")
    assert isinstance(model, getattr(jd, CLASSES[name]))
    np.testing.assert_allclose(model(noisy), recorded(f"{name} call"), atol=0.01)
    denoised = jd.denoise(noisy, model, sigma=20, channel_axis=None)
    np.testing.assert_allclose(denoised, recorded(f"{name} denoise"), atol=0.01)


def test_an_interrupted_run_with_frozen_weights_resumes_to_the_same_model(tmp_path):
    run = shutil.copytree(FIXTURES / "run-v2", tmp_path / "run")
    pictures.write_folder(tmp_path / "images", pictures.crops())
    assert main(["train", str(run / "config.toml"), "--out", str(run)]) == 0
    assert json.loads((run / "history.jsonl").read_text().splitlines()[0])["step"] == 4
    resumed, reached = jd.load(run / "model.npz"), jd.load(FIXTURES / "run-v2-result.npz")
    noisy = recorded("pyramid input")
    np.testing.assert_allclose(resumed(noisy), reached(noisy), atol=0.002)


def test_an_interrupted_warm_start_keeps_its_held_out_pictures_and_its_rates(tmp_path):
    """A new run would hold out a band of each of these few pictures, and move so few weights faster."""
    run = shutil.copytree(FIXTURES / "warm-run-v2", tmp_path / "run")
    pictures.write_folder(tmp_path / "images", pictures.crops(3, side=128))
    config = tmp_path / "run" / "as-written.toml"
    config.write_text((run / "config.toml").read_text().replace('layout = "grey"', ""))
    assert main(["train", str(config), "--out", str(run)]) == 0
    resumed, reached = jd.load(run / "model.npz"), jd.load(FIXTURES / "warm-run-v2-result.npz")
    for now, then in zip(jax.tree.leaves(resumed), jax.tree.leaves(reached), strict=True):
        np.testing.assert_allclose(now, then, atol=2e-6)


@pytest.mark.parametrize("name", ["filters-soap", "filters-warm", "pyramid-warm"])
@pytest.mark.slow
def test_a_run_of_a_former_class_resumes_with_its_moments(name, tmp_path):
    """They were written by ca5ee6c, 7c39bdd and 17a7029. Only the moments of a logarithmic mu are lost."""
    run = shutil.copytree(FIXTURES / "former-runs" / name, tmp_path / "run")
    pictures.write_folder(tmp_path / "images", pictures.crops())
    assert main(["train", str(run / "config.toml"), "--out", str(run)]) == 0
    assert json.loads((run / "history.jsonl").read_text().splitlines()[0])["step"] == 4
    resumed, reached = (named_leaves(jd.load(run / file)) for file in ("model.npz", "reached.npz"))
    for key, weights in resumed.items():
        is_exact = name == "pyramid-warm" or not key.endswith("mu")
        np.testing.assert_allclose(weights, reached[key], atol=2e-6 if is_exact else 2e-3, err_msg=key)


@pytest.mark.parametrize("name", ["best", "fast"])
def test_the_first_releases_files_give_the_pictures_that_it_gave(name):
    with np.load(FIXTURES / "shipped-v1" / "pictures.npz") as saved:
        result = jd.denoise(saved["noisy"], FIXTURES / "shipped-v1" / f"{name}-grey.npz", sigma=25)
        np.testing.assert_allclose(result, saved[name], atol=1e-3)
