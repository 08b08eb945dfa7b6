"""The errors and warnings that the command line shows as one line."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """An image, parameter, file or config cannot be used. The message is one line and names the cause."""


class TrainingError(RuntimeError):
    """A training run could not go on."""


class JdenoiseWarning(UserWarning):
    """The work was done, with a caveat: something was skipped, dropped or left unconverged."""


def unknown_name(kind: str, name: str, known: Iterable[str], *, prefix: str = "") -> InputError:
    """The error for a misspelt key or choice, with the nearest right one."""
    nearest = difflib.get_close_matches(name, list(known), n=1, cutoff=0)
    hint = f"; did you mean {prefix + nearest[0]!r}?" if nearest else ""
    return InputError(f"unknown {kind} {prefix + name!r}{hint}")
