"""Writes of a whole folder that leave either the old one or the new one."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from jdenoise.errors import InputError


@contextmanager
def atomic_folder(path: Path) -> Iterator[Path]:
    """Yield an empty folder, with the extensions of `path`, that becomes `path` if the block succeeds."""
    ending = secrets.token_hex(6) + "".join(path.suffixes[-2:])[-24:]
    scratch, old = path.with_name(f".partial-{ending}"), path.with_name(f".replaced-{ending}")
    try:
        scratch.mkdir(parents=True)
        yield scratch
        if os.path.lexists(path):  # no system call replaces a folder that has contents
            path.rename(old)
        scratch.rename(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        if os.path.lexists(old) and not os.path.lexists(path):
            old.rename(path)
        if old.is_symlink():
            old.unlink()
        for leftover in (old, scratch):
            shutil.rmtree(leftover, ignore_errors=True)
