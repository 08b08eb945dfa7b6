import dataclasses
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import jdenoise as jd
from jdenoise.cli import main
from jdenoise.storage import catalogue
from tests import pictures
from tests.storage.test_saving import FIXTURES, assert_same

PARTS = """
import jdenoise as jd

@jd.register
class Lorentz(jd.Module):
    lam: float = jd.parameter()

    def __call__(self, gradient):
        return 1 / (1 + (gradient / self.lam) ** 2)
"""
CONFIG = """
data = { folder = "images", crop = 12 }
noise = { sigma = 25 }
training = { steps = 2, loss = "mse" }

[model]
type = "Diffusion"
diffusivity = { type = "Lorentz", lam = 30.0 }
scheme = { type = "Explicit" }
tau = 0.1
steps = 1
"""


@jd.register
class TwoLayers(nnx.Module):
    def __init__(self, width, kernel=(3, 3), *, rngs):
        self.first = nnx.Conv(1, width, kernel, rngs=rngs)
        self.second = nnx.Linear(width, 2, rngs=rngs)

    def __call__(self, image):
        return self.second(self.first(image))


@jd.register
class Bank(jd.Module):
    stages: tuple
    extras: dict
    names: tuple = jd.static(())


@jd.register
@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Plain:
    gain: float
    mode: str = dataclasses.field(metadata={"static": True})


@jd.register
def inverse_power(gradient, power=1):
    return (1 + gradient) ** -power


def through_a_file(model, folder):
    jd.save(model, folder / "model.npz")
    return jd.load(folder / "model.npz")


def test_containers_of_arrays_and_parts_round_trip(tmp_path):
    stages = tuple({"filters": np.full(k + 1, k, np.float32), "part": jd.ROF(k + 1.0)} for k in range(11))
    model = Bank(stages, {"list": [1.0, None, Plain(2.0, "fast")], "empty": ()}, names=(("a", 1), "b"))
    assert_same(through_a_file(model, tmp_path), model)


def version_2_model():
    """One of each kind of node that version 2 of the format added or renamed."""
    network = TwoLayers(2, (1, 3), rngs=nnx.Rngs(0))
    parts = (
        {"weights by kind": [0.0] * 8},
        jd.Diffusion(jd.NeuralConductance(network), tau=1.0, steps=1),
        jd.Diffusion(inverse_power, tau=2.0, steps=1),
    )
    model = Bank(parts, {"list": [Plain(2.0, "fast"), None]}, names=("a",)).replace(noise_level=7)
    leaves, structure = jax.tree.flatten(model)
    return jax.tree.unflatten(structure, [0 * leaf + 1 / (1 + k) for k, leaf in enumerate(leaves)])


def test_a_version_2_file_opens_whole():
    loaded, expected = jd.load(FIXTURES / "model-v2.npz"), version_2_model()
    staged, *others = loaded.stages
    assert_same(loaded.replace(stages=(expected.stages[0], *others)), expected)
    assert [stage.gate[0, 0] for stage in staged.stages] == pytest.approx([1 / 5] * 2)
    assert loaded.noise_level == 7


def test_a_network_is_made_from_a_config_and_from_a_file(tmp_path):
    network = {"type": "TwoLayers", "width": 3, "kernel": [1, 5], "seed": 7}
    model = catalogue.build({"type": "NeuralConductance", "network": network})
    assert_same(model.network.first, TwoLayers(3, (1, 5), rngs=nnx.Rngs(7)).first)
    loaded, image = through_a_file(model, tmp_path), pictures.grey(6, 6)[..., None]
    np.testing.assert_array_equal(loaded.network(image), model.network(image))


def test_a_function_keeps_its_arguments_from_a_config_to_a_file(tmp_path):
    diffusivity = {"type": "inverse_power", "power": 2}
    model = catalogue.build({"type": "Diffusion", "diffusivity": diffusivity, "tau": 1.0, "steps": 1})
    assert through_a_file(model, tmp_path).diffusivity(jnp.array(1.0)) == 0.25


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (jax.tree.map(lambda x: -x, jd.ROF(1.0)), "beta must be positive"),
        (jax.tree.map(lambda x: 2 * x, jd.Implicit()), "theta must be from 0 to 1"),
        (Bank((jax.tree.map(lambda x: 2 * x, jd.Implicit()),), {}), "theta must be from 0 to 1"),
        (Bank((), {}, names=(len,)), "Bank.names must be a plain value"),
        (Bank((), {"a.b": 1.0, "a": {"b": 2.0}}), "same name"),
    ],
)
def test_save_writes_nothing_that_load_would_refuse(model, message, tmp_path):
    with pytest.raises(jd.InputError, match=f"cannot save .*{message}"):
        jd.save(model, tmp_path / "model.npz")
    assert not list(tmp_path.iterdir())


def test_a_name_that_is_taken_is_refused():
    with pytest.raises(jd.InputError, match="jdenoise has a part of that name"):
        jd.register(type("ROF", (), {}))
    with pytest.raises(jd.InputError, match="has registered that name"):
        jd.register(type("Bank", (), {"__module__": "elsewhere"}))


def test_the_command_line_imports_a_module_when_told_and_a_file_never_does(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "lorentz_parts.py").write_text(PARTS)
    (tmp_path / "own.toml").write_text(CONFIG)
    pictures.write_folder(tmp_path / "images", pictures.crops(2))
    assert main(["train", "own.toml", "-o", "run"]) == 1
    assert "--import MODULE" in capsys.readouterr().err
    assert main(["train", "own.toml", "-o", "run", "--import", "lorentz_parts"]) == 0
    denoise = ["denoise", "images/0.png", "-o", "out.png", "--method", "run/model.npz", "--sigma", "25"]
    fresh = subprocess.run([sys.executable, "-m", "jdenoise", *denoise], capture_output=True, text=True)
    assert fresh.returncode == 1
    assert "custom Lorentz" in fresh.stderr
    assert main(["--import=lorentz_parts.py", *denoise]) == 0


@pytest.mark.parametrize(
    ("module", "cause"), [("not_there", "No module named"), ("json.py", "rename"), ("", "needs")]
)
def test_a_failed_import_is_one_line(module, cause, monkeypatch, capsys):
    monkeypatch.setattr(sys, "path", list(sys.path))
    assert main(["evaluate", "images", "--import", module]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
