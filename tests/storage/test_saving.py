import json
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from flax import nnx

import jdenoise as jd
from jdenoise import methods
from jdenoise.core.leaves import named_leaves
from jdenoise.storage import catalogue
from jdenoise.training.config import read_config
from train.own_diffusivity import GeneralisedCharbonnier

ROOT = Path(__file__).parents[2]
FIXTURES = ROOT / "tests" / "fixtures"


def every_part():
    """Models that together use every class that a file of version 1 may name."""
    small = jd.SmallCNN(width=2, depth=2, seed=3)
    return {
        "schedule": jd.Diffusion(
            jd.PeronaMalik([20.0, 10.0]),
            jd.Implicit(theta=0.5),
            tau=[1.0, 2.0],
            steps=2,
            mu=0.1,
            smoothing=0.7,
            gradient="cell",
            colour="coupled",
            noise_level=25.0,
        ),
        "spectral": jd.Diffusion(jd.ROF(1.5), jd.Multiscale(jd.SpectralBasis(2), cell=4), tau=3.0, steps=1),
        "cosine": jd.Diffusion(jd.PeronaMalikExp(9.0), jd.Multiscale(jd.CosineBasis(2)), tau=3.0, steps=1),
        "image": jd.Diffusion(jd.ROF(1.0), jd.Multiscale(jd.ImageBasis()), tau=3.0, steps=0),
        "fixed": jd.Diffusion(
            jd.ROF(1.0), jd.Multiscale(jd.FixedBasis(np.ones((2, 2, 1, 4, 4))), cell=2), tau=3.0, steps=0
        ),
        "conductance": jd.Diffusion(jd.NeuralConductance(small), jd.Explicit(), tau=0.2, steps=1),
        "maps": jd.Diffusion(jd.ParameterMaps(small, lam=7.0), jd.AOS(), tau=1.0, steps=1),
        "filters": jd.StagedDiffusion.create(levels=[1, 0], filters=[2, 2], widths=[4, 4]),
    }


def parts_of_version_2():
    network = jd.SmallCNN(outputs=1, width=2, depth=2, stride=2)
    pyramid = jd.StagedDiffusion.create(levels=[0, 1], filters=[2, 2], widths=[4, 4], matches=11)
    pairs = [
        (jd.EdgeEnhancing(along=jd.ROF(2.0)), jd.FED(frozen=True)),
        (jd.CoherenceEnhancing(alpha=0.1), jd.Heun()),
        (jd.FourthOrder(jd.NeuralConductance(network)), jd.SDIRK(tol=0.01)),
        (jd.ROF(1.0), jd.Adaptive(tol=0.01)),
        (jd.FourthOrder(), jd.Multiscale(jd.NeuralBasis(network, 2))),
        (jd.ROF(1.0), jd.Multiscale(jd.ImageBasis(lam=4.0))),
        (jd.ROF(1.0), jd.Multiscale(jd.SpectralBasis(colour="coupled"))),
    ]
    models = [jd.Diffusion(*pair, tau=1.0, steps=1) for pair in pairs]
    return (*models, pyramid, jd.NoiseModel(2, gain=3).blurred(1))


def assert_same(loaded, model):
    assert jax.tree.structure(loaded) == jax.tree.structure(model)
    for a, b in zip(jax.tree.leaves(loaded), jax.tree.leaves(model), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-6)


def assert_holds_every_number(model, path):
    """Under the same name, unless it is among a staged model's weights, which once went by kind."""
    with np.load(path) as archive:
        stored = {name: archive[name] for name in archive if name != "__header__"}
    leaves = named_leaves(model)
    for name in [name for name in leaves if "stages." not in name]:
        np.testing.assert_allclose(leaves.pop(name), stored.pop(name), rtol=1e-6)
    ours, theirs = (
        sorted(x for array in left.values() for x in np.ravel(array)) for left in (leaves, stored)
    )
    np.testing.assert_array_equal(ours, theirs)


def rewrite(path, change):
    with np.load(path) as archive:
        arrays = dict(archive)
    header = json.loads(str(arrays["__header__"]))
    change(header, arrays)
    np.savez(path, **arrays | {"__header__": json.dumps(header)})


@pytest.fixture
def saved(tmp_path):
    jd.save(jd.Diffusion(jd.ROF(1.0), tau=3.0, steps=2), tmp_path / "model.npz")
    return tmp_path / "model.npz"


def test_every_part_round_trips(tmp_path):
    for name, model in every_part().items():
        jd.save(model, tmp_path / name)
        assert_same(jd.load(tmp_path / name), model)


def test_the_parts_that_version_2_added_round_trip_and_their_first_file_opens_whole(tmp_path):
    models = parts_of_version_2()
    jd.save(models, tmp_path / "parts.npz")
    assert_same(jd.load(tmp_path / "parts.npz"), models)
    loaded = jd.load(FIXTURES / "parts-v2.npz")
    assert jax.tree.structure(loaded) == jax.tree.structure(models)
    assert_holds_every_number(loaded, FIXTURES / "parts-v2.npz")


@pytest.mark.parametrize("path", sorted((FIXTURES / "models-v1").glob("*.npz")), ids=lambda path: path.stem)
def test_version_1_files_open_whole(path):
    assert_holds_every_number(jd.load(path), path)


@pytest.mark.parametrize("name", ["schedule", "conductance", "maps", "filters"])
def test_version_1_files_give_the_pictures_that_they_gave_when_saved(name):
    with np.load(FIXTURES / "outputs-v1.npz") as outputs:
        result = jd.load(FIXTURES / "models-v1" / f"{name}.npz")(outputs["input"])
        np.testing.assert_allclose(result, outputs[name], atol=0.3 if name == "schedule" else 1e-3)


@pytest.mark.parametrize("name", ["strided", "bank"])
def test_saved_skewed_stages_and_filter_banks_give_the_pictures_that_they_gave(name):
    with np.load(FIXTURES / "learned-v2-outputs.npz") as outputs:
        result = jd.load(FIXTURES / "learned-v2.npz")[name](outputs["input"])
        np.testing.assert_allclose(result, outputs[name], atol=0.01)


@pytest.mark.parametrize("path", sorted(methods.WEIGHTS.glob("*.npz")), ids=lambda path: path.stem)
def test_each_shipped_model_has_the_structure_of_its_config(path):
    start = catalogue.build(read_config(ROOT / "configs" / f"{path.stem}.toml").model)
    shipped = jd.load(path)
    assert jax.tree.structure(shipped) == jax.tree.structure(start)
    assert [*map(np.shape, jax.tree.leaves(shipped))] == [*map(np.shape, jax.tree.leaves(start))]
    assert shipped.noise_level > 0


def test_a_custom_part_needs_a_template_which_gives_its_class_only(tmp_path):
    model = jd.Diffusion(GeneralisedCharbonnier(7.0, 0.5), tau=2.0, steps=5)
    jd.save(model, tmp_path / "own.npz")
    with pytest.raises(jd.InputError, match=r"custom GeneralisedCharbonnier.*template"):
        jd.load(tmp_path / "own.npz")
    template = jd.Diffusion(GeneralisedCharbonnier(1.0, 1.0), jd.AOS(), tau=9.0, steps=1)
    assert_same(jd.load(tmp_path / "own.npz", template), model)


def test_former_weights_fill_a_template_of_the_present_class(tmp_path):
    def in_a_container(header, arrays):
        header["model"] = {"custom": "tuple"}
        arrays.update({f"0.{name}": arrays.pop(name) for name in list(arrays) if name != "__header__"})

    path = shutil.copy(FIXTURES / "models-v1" / "filters.npz", tmp_path)
    model, image = jd.load(path), jd.add_noise(np.zeros((8, 8)), 25)
    rewrite(path, in_a_container)
    (loaded,) = jd.load(path, (jd.StagedDiffusion.create(levels=[1, 0], filters=[2, 2], widths=[4, 4]),))
    np.testing.assert_array_equal(loaded(image), model(image))


def test_flax_state_round_trips_and_a_template_of_another_size_is_named(tmp_path):
    def network(width, seed):
        rngs = nnx.Rngs(seed)
        return nnx.Sequential(nnx.Linear(1, width, rngs=rngs), nnx.Dropout(0.1, rngs=rngs))

    jd.save(network(2, 0), tmp_path / "net.npz")
    loaded, ones = jd.load(tmp_path / "net.npz", network(2, 1)), np.ones((50, 1))
    np.testing.assert_array_equal(loaded(ones), network(2, 0)(ones))
    with pytest.raises(jd.InputError, match=r"layers\.0\.bias has shape"):
        jd.load(tmp_path / "net.npz", network(3, 1))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda header, arrays: header.update(version=3), "version 3 is newer"),
        (lambda header, arrays: header["model"].update(type="os.system"), "unknown model part"),
        (lambda header, arrays: arrays.pop("tau"), "damaged"),
        (lambda header, arrays: arrays.update(extra=1.0), "extra"),
        (lambda header, arrays: arrays.update(tau=-1.0), "tau must be positive"),
        (lambda header, arrays: arrays.update(tau=np.array([{}], object)), "damaged"),
    ],
)
def test_a_changed_file_is_refused_with_the_cause(saved, change, message):
    rewrite(saved, change)
    with pytest.raises(jd.InputError, match=message):
        jd.load(saved)


@pytest.mark.parametrize("length", [0, 10, 300, -30])
def test_a_truncated_file_is_called_damaged(saved, length):
    saved.write_bytes(saved.read_bytes()[:length])
    with pytest.raises(jd.InputError, match="damaged"):
        jd.load(saved)


def test_a_failed_save_leaves_the_old_file(saved):
    before = saved.read_bytes()
    with pytest.raises(jd.InputError, match="not finite"):
        jd.save(jax.tree.map(lambda leaf: leaf * np.nan, jd.load(saved)), saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_denoising_imports_no_training_library_and_changes_no_jax_setting():
    script = (
        "import sys, jax; before = dict(jax.config.values)\n"
        "import jdenoise as jd; jd.denoise, jd.fit, jd.load(sys.argv[1])\n"
        "assert all(jax.config.values[name] == value for name, value in before.items())\n"
        "assert not {'flax', 'orbax', 'matplotlib'} & sys.modules.keys()"
    )
    subprocess.run([sys.executable, "-c", script, methods.WEIGHTS / "best-grey.npz"], check=True)
