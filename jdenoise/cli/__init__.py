"""The `jdenoise` command. A command's module is imported when it runs, and JAX later still."""

import atexit
import gc
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from jdenoise.errors import InputError, JdenoiseWarning, TrainingError

COMMANDS = {
    "demo": "Learn a denoiser, apply it and draw a before/after figure.",
    "denoise": "Remove the noise from image files, and keep everything else.",
    "train": "Train a model from a TOML config.",
    "evaluate": "Score a method on a folder of clean images.",
}
FAILED, MISUSED, INTERRUPTED = 1, 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code. An expected failure is one line on stderr."""
    if argv is None:  # the process is ours
        _collect_garbage_rarely()
    from cyclopts import App, CycloptsError

    from jdenoise.cli.console import describe, show_error

    app = App(
        name="jdenoise",
        help="Image denoising by nonlinear diffusion.",
        version=_version,
        result_action="return_int_as_exit_code_else_zero",
        suppress_keyboard_interrupt=False,
    )
    for name, summary in COMMANDS.items():
        app.command(f"jdenoise.cli.{name}:{name}", name=name, help=summary)
    try:
        with _warnings_as_lines():
            return app(argv, exit_on_error=False, print_error=False)
    except CycloptsError as error:
        show_error(" ".join(str(error).split()))
        return MISUSED
    except (InputError, TrainingError, OSError, MemoryError) as error:
        show_error(describe(error))
        return FAILED
    except KeyboardInterrupt:
        show_error("interrupted")
        return INTERRUPTED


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
