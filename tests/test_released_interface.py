"""What the first release offered goes on working. The fixture was listed from that release's own code."""

import dataclasses
import inspect
import json
import pkgutil
import re
from pathlib import Path

import msgspec
import pytest

import jdenoise as jd
from jdenoise import methods
from jdenoise.cli import main
from jdenoise.training.config import read_config

RELEASED = json.loads((Path(__file__).parent / "fixtures" / "interface-v1.json").read_text())
# Defaults that became None, which stands for the released value wherever that one worked.
NOW_AUTOMATIC = {("jdenoise.fit", "loss")}


@pytest.mark.parametrize("name", RELEASED["calls"])
def test_a_released_call_keeps_its_arguments_their_order_and_their_defaults(name):
    function = pkgutil.resolve_name(name)
    if isinstance(function, type) and issubclass(function, Exception):
        return
    if hasattr(function, "_fields"):  # a named tuple, whose constructor may hide its signature
        values = dict.fromkeys(re.findall(r"(\w+)=?\S*", RELEASED["calls"][name]), 1)
        assert function(**values)[: len(values)] == function(*values.values())[: len(values)]
        assert function._fields[: len(values)] == tuple(values)
        return
    present = dict(
        inspect.signature(function.__init__ if isinstance(function, type) else function).parameters
    )
    present.pop("self", None)
    former_names = getattr(function, "former_names", {})
    positional, _, named = (
        re.findall(r"(\w+)=?(\S*)", words) for words in RELEASED["calls"][name].partition("*")
    )
    by_position = [key for key, parameter in present.items() if parameter.kind is not parameter.KEYWORD_ONLY]
    assert by_position[: len(positional)] == [former_names.get(key, key) for key, _ in positional]
    for key, default in positional + named:
        now = present.pop(former_names.get(key, key)).default
        if default == "..." or (name, key) in NOW_AUTOMATIC:
            assert now is not inspect.Parameter.empty, key
        elif default:
            assert repr(now) == default, key
    assert not [key for key, new in present.items() if new.default is new.empty and "*" not in str(new)]


@pytest.mark.parametrize("name", RELEASED["attributes"])
def test_a_released_class_keeps_its_attributes(name):
    cls = pkgutil.resolve_name(name)
    fields = [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    assert set(RELEASED["attributes"][name].split()) <= {*dir(cls), *fields}


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_a_released_command_keeps_its_flags(command, capsys):
    assert main([command, "--help"]) == 0
    assert set(RELEASED["flags"][command].split()) <= set(re.findall(r"-[\w-]+", capsys.readouterr().out))


def test_released_config_keys_keep_their_defaults(tmp_path):
    (tmp_path / "bare.toml").write_text("[model]")
    present = json.loads(msgspec.json.encode(read_config(tmp_path / "bare.toml")))
    for table, defaults in RELEASED["config"].items():
        assert {key: present[table][key] for key in defaults} == defaults


@pytest.mark.parametrize("kind", ["grey", "colour"])
@pytest.mark.parametrize("name", methods.LEARNED)
def test_best_and_fast_are_still_filter_diffusions_with_weights_by_stage(name, kind):
    model = methods.resolve(name, kind)
    assert isinstance(model, jd.FilterDiffusion)
    for field in ("filters", "sense", "bias", "gate", "gate_bias", "mu"):
        assert len(getattr(model, field)) == len(model.levels)
    assert len(model.recall) == len(model.levels) - 1
    assert model.replace(mu=0 * model.mu).stage(0).mu == 0
