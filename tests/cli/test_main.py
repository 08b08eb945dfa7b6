import subprocess
import sys
import warnings

import pytest

from jdenoise.cli import COMMANDS, main
from jdenoise.cli import denoise as command
from jdenoise.cli.console import error_console, progress_bar
from jdenoise.errors import InputError, JdenoiseWarning, TrainingError

ARGUMENTS = ["denoise", "in.png", "-o", "out.png"]


def test_help_answers_without_jax():
    script = (
        "import sys; from jdenoise.cli import COMMANDS, main;"
        "codes = [main([*command, '--help']) for command in [[], *zip(COMMANDS)]];"
        "sys.exit(any(codes) or 'jax' in sys.modules)"
    )
    shown = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert all(f"Usage: jdenoise {name}" in shown for name in COMMANDS)
    assert "--overwrite" in shown


def test_the_package_runs_as_a_module_and_passes_on_its_exit_code(tmp_path):
    arguments = [
        sys.executable,
        "-m",
        "jdenoise",
        "denoise",
        tmp_path / "gone.png",
        "-o",
        tmp_path / "out.png",
    ]
    result = subprocess.run(arguments, capture_output=True, text=True)
    assert (result.returncode, result.stderr.count("\n")) == (1, 1)


@pytest.mark.parametrize(
    ("error", "code", "line"),
    [
        (InputError("bad [/red] :smile: name\n.png"), 1, "error: bad [/red] :smile: name\\n.png"),
        (InputError("not UTF-8: \udce9 \x1b[2J"), 1, "error: not UTF-8: \\udce9 \\x1b[2J"),
        (TrainingError("diverged " * 30 + "badly"), 1, "error: " + "diverged " * 30 + "badly"),
        (PermissionError(13, "Permission denied", "a.png"), 1, "error: a.png: Permission denied"),
        (MemoryError(), 1, "error: out of memory."),
        (KeyboardInterrupt(), 130, "error: interrupted"),
    ],
)
def test_an_expected_failure_is_one_line(error, code, line, monkeypatch, capsys):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(command, "plan", fail)
    assert main(ARGUMENTS) == code
    assert capsys.readouterr().err == line + "\n"


def test_a_warning_is_one_line(monkeypatch, capsys):
    monkeypatch.setattr(command, "plan", lambda *_, **__: warnings.warn("[b]odd", JdenoiseWarning, 1) or [])
    assert main(ARGUMENTS) == 0
    assert capsys.readouterr().err == "warning: [b]odd\n"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [(["denoize"], "denoize"), (ARGUMENTS[:2], "--output"), ([*ARGUMENTS, "--sigma", "much"], "much")],
)
def test_misuse_is_one_line(arguments, cause, capsys):
    assert main(arguments) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line


@pytest.mark.parametrize("is_terminal", [True, False])
def test_the_progress_bar_shows_only_on_a_terminal(is_terminal, monkeypatch, capsys):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(error_console, "_force_terminal", is_terminal)
    monkeypatch.setattr(error_console, "is_interactive", is_terminal)
    with progress_bar("[/a].png") as update:
        update(1, 2)
    shown = capsys.readouterr().err
    assert ("[/a].png" in shown and "50%" in shown) if is_terminal else shown == ""
