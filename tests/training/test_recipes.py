"""A short run of each shipped weight file's recipe, on a small model of its design."""

import json
import re

import jax
import numpy as np
import pytest

import jdenoise as jd
from jdenoise import methods
from jdenoise.storage import catalogue
from jdenoise.training.checkpoints import Checkpoints
from jdenoise.training.config import read_config
from jdenoise.training.experiment import build_trainer
from jdenoise.training.optimizers import scale_by_soap
from tests import pictures
from train import carried, noise_examples, shipped, starts

SHORT = ["training.steps=2", "data.batch=1", "data.crop=32", "optimizer.warmup=0", "optimizer.cooldown=1"]
STAGED = ["model.levels=[1]", "model.strides=[4]", "model.filters=[4, 4]", "model.widths=[4, 4]"]
SMALL = {
    "best-grey": [*STAGED, "model.non_local_at=1"],
    "fast-grey": STAGED,
    "implicit-grey": ["model.diffusivity.filters=[4]", "model.diffusivity.widths=[4]"],
    "volume": ["model.blocks=[2]", "model.filters=[4]", "model.widths=[4]"],
    "estimator": ["training.microbatch=1"],
}
pytestmark = pytest.mark.filterwarnings("ignore:no step validated better")


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    root, rng = tmp_path_factory.mktemp("data"), np.random.default_rng(0)
    photos = pictures.write_folder(root / "photos", [pictures.colour(32, 32).astype(np.uint8)] * 2)
    for name in ("volume", "estimator"):
        (root / name).mkdir()
    for index in range(2):
        clean = np.ones((20, 1, 1)) * pictures.grey(48, 48) / 25
        volumes = np.float32([jd.add_noise(clean, 1.0), jd.add_noise(clean, 0.3), clean])
        np.savez(root / "volume" / str(index), volumes=volumes, thickness=np.ones(2, np.float32))
        example = noise_examples.example(
            noise_examples.read_photographs(photos, held_out=True), rng, ["white"]
        )
        np.savez(root / "estimator" / str(index), **{key: array[None] for key, array in example.items()})
    return root


def command(name, data, out, *more):
    folder = data / (name if (data / name).is_dir() else "photos")
    return [name, str(folder), "--out", str(out), *(f"--set={s}" for s in SHORT + SMALL.get(name, [])), *more]


@pytest.mark.parametrize("name", shipped.SHIPPED)
@pytest.mark.slow
def test_each_recipe_runs_and_installs_nothing(name, data, tmp_path, monkeypatch):
    before = shipped.SHIPPED[name].read_bytes()
    if name.endswith("-colour"):
        small = jd.StagedDiffusion.create(levels=[0], filters=[4], widths=[4])
        monkeypatch.setattr(methods, "_shipped", lambda name, kind: small)
    shipped.main(command(name, data, tmp_path, "--set=data.validation=0"))
    records = list(map(json.loads, (tmp_path / "history.jsonl").read_text().splitlines()))
    assert records[-1]["step"] == 2 and np.isfinite(records[-1]["loss"])
    assert jax.tree.leaves(jd.load(tmp_path / "model.npz"))
    assert shipped.SHIPPED[name].read_bytes() == before


@pytest.mark.slow
def test_a_warm_run_is_installed_when_asked(data, tmp_path, monkeypatch):
    jd.save(methods.get("ex-rof").replace(tau=0.01), place := tmp_path / "ex-rof.npz")
    monkeypatch.setitem(shipped.SHIPPED, "ex-rof", place)
    shipped.main(command("ex-rof", data, tmp_path / "run", "--warm", "--install"))
    assert 0.01 < jd.load(place).tau < 0.02


@pytest.mark.slow
def test_a_carried_run_goes_on_from_its_weights_and_its_place_in_the_schedule(data, tmp_path):
    config = read_config(
        shipped.ROOT / "configs" / "fast-grey.toml",
        [*SHORT, *STAGED, "training.steps=4", "optimizer.cooldown=4"],
        data=data / "photos",
    )
    trainer, here, there = build_trainer(config), Checkpoints(tmp_path / "a"), Checkpoints(tmp_path / "b")
    states = [state for state, _ in trainer.steps(trainer.initial_state())]
    here.save(states[2])
    carried.pack(trainer, Checkpoints(tmp_path / "a"), tmp_path / "run.npz")
    carried.unpack(trainer, there, tmp_path / "run.npz")
    resumed = Checkpoints(tmp_path / "b").restore(trainer.initial_state(), {})
    jax.tree.map(np.testing.assert_array_equal, resumed.params, states[2].params)
    ((last, _),) = trainer.steps(resumed)
    taken, meant = (
        state.params["stages.0.gate_bias"] - resumed.params["stages.0.gate_bias"]
        for state in (last, states[3])
    )
    np.testing.assert_allclose(taken, meant, rtol=0.1)


def test_a_folder_with_no_checkpoint_does_not_replace_a_carried_run(tmp_path, monkeypatch):
    monkeypatch.setattr(carried, "FOLDER", tmp_path)
    (tmp_path / "fast-grey.npz").write_bytes(b"weights")
    with pytest.raises(SystemExit, match="needs a checkpoint"):
        shipped.main(["fast-grey", str(tmp_path), "--out", str(tmp_path / "run"), "--carry"])
    assert (tmp_path / "fast-grey.npz").read_bytes() == b"weights"


def test_a_colour_run_waits_for_the_grey_weights_that_it_starts_from(tmp_path, monkeypatch):
    monkeypatch.setattr(carried, "FOLDER", tmp_path)
    (tmp_path / "fast-grey.toml").touch()
    with pytest.raises(SystemExit, match="starts from fast-grey, which is unfinished"):
        shipped.main(["fast-colour", str(tmp_path), "--out", str(tmp_path / "run")])
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    "name", ["best-grey", "fast-grey", "best-colour", "fast-colour", "volume", "implicit-grey"]
)
def test_a_config_has_the_design_of_its_shipped_weights(name):
    designs = [catalogue.build(read_config(shipped.ROOT / "configs" / f"{name}.toml").model)]
    if name.endswith("-colour"):
        designs.append(starts.in_colour(methods.get(name.removesuffix("-colour"))))
    for design in designs:
        assert jax.tree.map(np.shape, design) == jax.tree.map(np.shape, jd.load(shipped.SHIPPED[name]))


def test_soap_hands_no_batch_of_matrices_to_lapack():
    """Two of those at once hang a machine of two cores."""
    weights, soap = {"stacked": np.ones((3, 2, 5, 7), "f4")}, scale_by_soap()
    program = jax.jit(soap.update).lower(weights, soap.init(weights)).as_text()
    assert set(re.findall(r'num_batch_dims = "(\d+)"', program)) == {"0"}
