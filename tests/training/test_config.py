from pathlib import Path

import pytest

import jdenoise as jd
from jdenoise.storage import catalogue
from jdenoise.training.config import as_toml, differences, read_config

ROOT = Path(__file__).parents[2]
V1 = ROOT / "tests" / "fixtures" / "config-v1.toml"


@pytest.mark.parametrize("path", [V1, *sorted((ROOT / "configs").glob("*.toml"))], ids=lambda path: path.stem)
def test_every_config_builds_and_survives_being_written_again(path, tmp_path):
    config = read_config(path)
    assert callable(catalogue.build(config.model))
    (tmp_path / "again.toml").write_text(as_toml(config))
    assert read_config(tmp_path / "again.toml") == config


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_config_from_a_windows_editor_is_the_same(encoding, tmp_path):
    (tmp_path / "windows.toml").write_bytes(V1.read_text().replace("\n", "\r\n").encode(encoding))
    assert read_config(tmp_path / "windows.toml", data=V1.parent / "images") == read_config(V1)


def test_an_invisible_character_is_shown(tmp_path):
    (tmp_path / "pasted.toml").write_text("[noise]\nsigma =\xa025", encoding="utf-8")
    with pytest.raises(jd.InputError, match=r"line 2.*sigma =\\xa025"):
        read_config(tmp_path / "pasted.toml")


def test_overrides_take_toml_values_or_plain_text_and_differences_name_them():
    changed = read_config(V1, ["model.diffusivity.lam=7", "training.loss=l1", "output.log_every=9"])
    assert differences(read_config(V1), changed) == [
        "model.diffusivity.lam was 10.0 and is now 7",
        "training.loss was 'mse' and is now 'l1'",
    ]


def test_a_folder_name_with_quotes_stays_text(tmp_path):
    config = read_config(V1, data=tmp_path / 'a"\n[model]\\é')
    (tmp_path / "again.toml").write_text(as_toml(config), encoding="utf-8")
    assert read_config(tmp_path / "again.toml") == config


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("optimizer.learning_rte=1", "did you mean 'optimizer.learning_rate'"),
        ("trainig.steps=1", "did you mean 'training'"),
        ("data.sigma=1", "did you mean 'noise.sigma'"),
        ("model.diffusivity.lambda=1", "did you mean 'model.diffusivity.lam'"),
        ("model.scheme.type=Implict", "did you mean 'Implicit'"),
        ("model.tau=-1", "tau must be positive"),
        ("model.diffusivity.lam=0", "lam must be positive"),
        ("training.steps=many", "training.steps"),
        ("model.tau='0.02'", "tau must be one number"),
        ("model.steps='2'", "steps must be a whole number"),
        ('data.folder="a\\u0000"', "data.folder is no path"),
        ("version=2", "newer"),
        ("steps", "an override looks like"),
    ],
)
def test_mistakes_are_named(override, message):
    with pytest.raises(jd.InputError, match=message):
        catalogue.build(read_config(V1, [override]).model)
