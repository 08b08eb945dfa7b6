"""What the commands show. File names and other user text are never read as rich markup."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.text import Text

console = Console(markup=False, emoji=False, highlight=False, soft_wrap=True)
error_console = Console(stderr=True, markup=False, emoji=False, highlight=False, soft_wrap=True)

# Control characters, and the surrogates that stand for bytes of a file name that are not UTF-8.
UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]")


def one_line(message: object, encoding: str = "utf-8") -> str:
    escaped = UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], str(message))
    return escaped.encode(encoding, "backslashreplace").decode(encoding)


def show(message: object) -> None:
    console.print(one_line(message, console.encoding))


def show_warning(message: object) -> None:
    error_console.print(Text.assemble(("warning: ", "yellow"), one_line(message)))


def show_error(message: object) -> None:
    error_console.print(Text.assemble(("error: ", "bold red"), one_line(message)))


def describe(error: BaseException) -> str:
    if isinstance(error, MemoryError):
        return f"out of memory. {error}".strip()
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error)


@contextmanager
def progress_bar(description: str) -> Iterator[Callable[..., None]]:
    """Yield `update(done, total, note="")`. The bar is on stderr, only on a terminal, and leaves no trace."""
    if not error_console.is_terminal:
        yield lambda done, total, note="": None
        return

    from rich import progress

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(),
        progress.TextColumn("{task.fields[note]}", markup=False),
    )
    bar = progress.Progress(
        *columns, console=error_console, transient=True, redirect_stdout=console.is_terminal
    )
    with bar:
        task = bar.add_task(one_line(description), total=None, note="")
        yield lambda done, total, note="": bar.update(task, completed=done, total=total, note=note)
