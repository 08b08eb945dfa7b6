import os
import subprocess
import sys
from pathlib import Path

import pytest
from PIL import Image

from jdenoise.cli import main
from tests.imaging.files.samples import BY_NAME, GREY, inspect

pytestmark = pytest.mark.usefixtures("workspace")


@pytest.fixture
def workspace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def create(*names):
    for name in names:
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(GREY).save(name, "PNG")


def contents(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def denoise(*arguments):
    return main(["denoise", "--sigma", "12", *arguments])


def test_a_folder_is_mirrored_and_strays_are_noticed(tmp_path, capsys):
    names = ["A.PNG", "with space [b].png", "sub/häßlich 画.Png", "latin-\udce9.png"]
    create(*(f"in/{name}" for name in [*names, "._fork.png", "notes.txt"]))
    assert denoise("in", "-o", "out") == 0
    assert set(contents(tmp_path / "out")) == set(names)
    shown = capsys.readouterr()
    assert shown.err == "warning: skipped, as not image files: in/notes.txt\n"
    assert "in/with space [b].png -> out/with space [b].png" in shown.out


def test_an_output_folder_inside_the_input_is_not_read(tmp_path):
    create("in/a.png")
    assert [denoise("in", "-o", "in/out", "--overwrite") for _ in range(2)] == [0, 0]
    assert set(contents(tmp_path)) == {"in/a.png", "in/out/a.png"}


def test_broken_files_are_named_and_the_rest_are_finished(tmp_path, capsys):
    create("a.png", "broken.png", "z.png")
    os.truncate("broken.png", 100)
    assert denoise("a.png", "broken.png", "gone.png", "z.png", "-o", "out") == 1
    assert set(contents(tmp_path / "out")) == {"a.png", "z.png"}
    broken, gone, summary = capsys.readouterr().err.splitlines()
    assert "broken.png" in broken and "gone.png" in gone and "2 of 4" in summary


@pytest.mark.parametrize(
    "output", ["a.png", ".", "old.png", "soft.png", "hard.png", "dangling.png", "here/a.png"]
)
def test_nothing_is_replaced_without_overwrite(output, tmp_path, capsys):
    create("a.png", "old.png")
    (tmp_path / "soft.png").symlink_to("a.png")
    (tmp_path / "hard.png").hardlink_to("a.png")
    (tmp_path / "dangling.png").symlink_to("nowhere.png")
    (tmp_path / "here").symlink_to(".")
    before = contents(tmp_path)
    assert denoise("a.png", "-o", output) == 1
    assert "--overwrite" in capsys.readouterr().err
    assert contents(tmp_path) == before


def test_overwrite_works_in_place(tmp_path):
    create("a.png")
    assert denoise("a.png", "-o", "b.png") == denoise("a.png", "-o", "a.png", "--overwrite") == 0
    assert (tmp_path / "a.png").read_bytes() == (tmp_path / "b.png").read_bytes()
    assert (inspect(tmp_path / "a.png")[0] != GREY).any()


@pytest.mark.parametrize("rival", ["two/é.png", "two/É.PNG", "two/e\N{COMBINING ACUTE ACCENT}.png"])
def test_two_inputs_never_share_an_output(rival, tmp_path, capsys):
    create("one/é.png", rival, "other.png")
    assert denoise("one/é.png", rival, "other.png", "-o", "out", "--overwrite") == 1
    assert set(contents(tmp_path / "out")) == {"other.png"}
    assert "would both be written" in capsys.readouterr().err


def test_an_output_never_replaces_another_input(tmp_path, capsys):
    create("in/a.png", "out/a.png")
    (tmp_path / "in/b.png").symlink_to("../out/a.png")
    before = (tmp_path / "out/a.png").read_bytes()
    assert denoise("in", "-o", "out", "--overwrite") == 1
    assert (tmp_path / "out/a.png").read_bytes() == before
    assert "another input" in capsys.readouterr().err


def test_a_file_given_twice_is_done_once(capsys):
    create("in/a.png")
    assert denoise("in", "in/a.png", "-o", "out.d/") == 0
    assert capsys.readouterr().out == "in/a.png -> out.d/a.png\n"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("a.png -o out.gif", "extension"),
        ("a.png b.png -o out.png", "folder"),
        ("empty -o out", "no image files"),
        ("a.png -o b.png/out.png", "cannot write"),
        ("a.png b.png -o out --method nonesuch", "nonesuch"),
        ("a.png -o out --strength nan", "--strength"),
        ("a.png -o out --noise gain=2", "not both"),
        ("a.png -o out --dtype complex64", "--dtype"),
        ("a.png -o out --dtype float32", "cannot hold float32"),
        ("a.png -o out --figure b.png", "--overwrite"),
        ("a.png -o out --figure a.png --overwrite", "name of its own"),
        ("a.png -o out --figure figure.txt", "--figure"),
        ("a.png b.png -o out --figure figure.png", "one file"),
        ("a.png -o out --spacing 1 0 1", "--spacing"),
        ("a.png -o out --axes ZYX", "--axes"),
        ("a.png -o out --axes YY", "--axes"),
        ("a.png -o out --max-pixels 100", "--max-pixels"),
        ("three-pages.tif -o out.png", "stack"),
    ],
)
def test_a_refusal_is_one_line_and_writes_nothing(arguments, cause, tmp_path, capsys):
    create("a.png", "b.png")
    BY_NAME["three-pages.tif"].create(tmp_path)
    (tmp_path / "empty").mkdir()
    before = contents(tmp_path)
    assert denoise(*arguments.split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert contents(tmp_path) == before


def test_an_oversized_file_is_refused_before_jax_loads():
    create("a.png")
    script = (
        "import sys; from jdenoise.cli import main;"
        "print(main('denoise a.png -o b.png --max-pixels 9'.split()), 'jax' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == ["1", "False"]
