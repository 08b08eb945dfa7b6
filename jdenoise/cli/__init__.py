"""The `jdenoise` command. A command's module is imported when it runs, and JAX later still."""

import atexit
import gc
import importlib
import os
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from jdenoise.errors import InputError, JdenoiseWarning, TrainingError

COMMANDS = {
    "demo": "Learn a denoiser, apply it and draw a before/after figure.",
    "denoise": "Remove the noise from image files, and keep everything else.",
    "restore": "Fill in or deblur image files, and keep everything else.",
    "train": "Train a model from a TOML config.",
    "evaluate": "Score methods on a folder of clean images, or of real pairs.",
}
FAILED, MISUSED, INTERRUPTED, TERMINATED = 1, 2, 130, 143
_IMPORT_HELP = (
    "Every command takes `--import MODULE`, a module's name or a .py file, which it runs first. "
    "Configs and model files may then name the parts that the module passes to `jd.register`."
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code. An expected failure is one line on stderr."""
    if argv is None:  # the process is ours
        _collect_garbage_rarely()
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(TERMINATED))  # so that scratch files are removed
        # Or JAX would take three quarters of a GPU's memory, which a Dask worker on this host may need.
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    from cyclopts import App, CycloptsError

    from jdenoise.cli.console import describe, show_error

    app = App(
        name="jdenoise",
        help="Image denoising by nonlinear diffusion.",
        help_epilogue=_IMPORT_HELP,
        version=_version,
        result_action="return_int_as_exit_code_else_zero",
        suppress_keyboard_interrupt=False,
    )
    for name, summary in COMMANDS.items():
        app.command(f"jdenoise.cli.{name}:{name}", name=name, help=summary)
    try:
        with _warnings_as_lines():
            modules, arguments = _split_imports(sys.argv[1:] if argv is None else argv)
            for module in modules:
                _import(module)
            return app(arguments, exit_on_error=False, print_error=False)
    except CycloptsError as error:
        show_error(" ".join(str(error).split()))
        return MISUSED
    except (InputError, TrainingError, OSError, MemoryError) as error:
        show_error(describe(error))
        return FAILED
    except KeyboardInterrupt:
        show_error("interrupted")
        return INTERRUPTED


def _split_imports(argv: Sequence[str]) -> tuple[list[str], list[str]]:
    """The values of `--import`, wherever they stand before a `--`, and the other arguments."""
    modules, arguments, words = [], [], iter(argv)
    for word in words:
        flag, equals, value = word.partition("=")
        if flag == "--import":
            modules.append(value if equals else next(words, ""))
        else:
            arguments += [word, *words] if word == "--" else [word]
    return modules, arguments


def _import(module: str) -> None:
    path = Path(module)
    folder, name = (path.parent, path.stem) if path.suffix == ".py" else (Path(), module)
    if not name or name.startswith("-"):
        raise InputError("--import needs a module's name or a .py file")
    # Last, so that a stray file in that folder cannot stand in for a library.
    sys.path.append(str(folder.resolve()))
    try:
        found = importlib.import_module(name)
    except Exception as error:  # whatever the user's own code raises
        raise InputError(f"cannot import {module}: {type(error).__name__}: {error}") from error
    if path.suffix == ".py" and Path(found.__file__ or "").resolve() != path.resolve():
        raise InputError(
            f"cannot import {module}: the name {name} belongs to another module, so rename the file"
        )


def _collect_garbage_rarely() -> None:
    """Importing JAX makes many lasting objects. Scanning them, then and at exit, slows a short run."""
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)


def _version() -> str:
    from importlib.metadata import version

    return version("jdenoise")


@contextmanager
def _warnings_as_lines() -> Iterator[None]:
    from jdenoise.cli.console import show_warning

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        show_warning(" ".join(str(message).splitlines()))

    with warnings.catch_warnings():
        warnings.simplefilter("always", JdenoiseWarning)
        warnings.showwarning = show
        yield
