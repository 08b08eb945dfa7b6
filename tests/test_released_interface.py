"""What the manual has shown goes on working. A name leaves the fixture only with an upgrade step."""

import dataclasses
import inspect
import json
import pkgutil
import re
from pathlib import Path

import msgspec
import pytest

from jdenoise.cli import main
from jdenoise.training.config import read_config

RELEASED = json.loads((Path(__file__).parent / "fixtures" / "interface.json").read_text())
# Defaults that became None, which stands for the released value wherever that one worked.
NOW_AUTOMATIC = {("jdenoise.fit", "loss")}


def each_released(kind):
    """Runs a test on each name of this kind, with what a release recorded of it."""
    return pytest.mark.parametrize(("name", "released"), RELEASED[kind].items(), ids=list(RELEASED[kind]))


@pytest.mark.parametrize("name", RELEASED["imports"])
def test_a_documented_import_works(name):
    module, _, member = name.rpartition(".")
    assert hasattr(__import__(module, fromlist=[member]), member)


@each_released("calls")
def test_a_released_call_keeps_its_arguments_their_order_and_their_defaults(name, released):
    function = pkgutil.resolve_name(name)
    if isinstance(function, type) and issubclass(function, Exception):
        return
    if hasattr(function, "_fields"):  # a named tuple, whose constructor may hide its signature
        values = dict.fromkeys(re.findall(r"(\w+)=?\S*", released), 1)
        assert function(**values)[: len(values)] == function(*values.values())[: len(values)]
        assert function._fields[: len(values)] == tuple(values)
        return
    present = dict(
        inspect.signature(function.__init__ if isinstance(function, type) else function).parameters
    )
    present.pop("self", None)
    positional, _, named = (re.findall(r"(\w+)=?(\S*)", words) for words in released.partition("*"))
    by_position = [key for key, parameter in present.items() if parameter.kind is not parameter.KEYWORD_ONLY]
    assert by_position[: len(positional)] == [key for key, _ in positional]
    for key, default in positional + named:
        now = present.pop(key).default
        if default == "..." or (name, key) in NOW_AUTOMATIC:
            assert now is not inspect.Parameter.empty, key
        elif default:
            assert repr(now).replace(" ", "") == default, key
    assert not [key for key, new in present.items() if new.default is new.empty and "*" not in str(new)]


@each_released("attributes")
def test_a_released_class_keeps_its_attributes(name, released):
    cls = pkgutil.resolve_name(name)
    fields = [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    assert set(released.split()) <= {*dir(cls), *fields}


@each_released("flags")
def test_a_released_command_keeps_its_flags(name, released, capsys):
    assert main([name, "--help"]) == 0
    assert set(released.split()) <= set(re.findall(r"-[\w-]+", capsys.readouterr().out))


@each_released("config")
def test_released_config_keys_keep_their_defaults(name, released, tmp_path):
    (tmp_path / "bare.toml").write_text("[model]")
    present = json.loads(msgspec.json.encode(read_config(tmp_path / "bare.toml")))
    assert {key: present[name][key] for key in released} == released
