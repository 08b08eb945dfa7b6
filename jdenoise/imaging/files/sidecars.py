"""The files beside a TIFF in which GDAL keeps its mask, its place on the map and its overviews."""

import os
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from jdenoise.core.atomic import atomic_path
from jdenoise.errors import InputError, warn

MASK, PROPERTIES, OVERVIEWS = ".msk", ".aux.xml", ".ovr"
AFTER_NAME = (MASK, PROPERTIES, OVERVIEWS, "w")
AFTER_STEM = (".tfw", ".wld", ".prj", ".tab", ".rpb")
PLACING = ("w", *AFTER_STEM)
STATISTICS = re.compile(
    rb'\s*(<MDI key="STATISTICS_(?!VALID)[^>]*>[^<]*</MDI>|<Histograms>.*?</Histograms>)', re.S
)


def beside(path: Path) -> dict[str, Path]:
    """The sidecars that `path` has, by their endings."""
    found: dict[str, Path] = {}
    for ending in (*AFTER_NAME, *AFTER_STEM):
        # Unlike `Path.is_file`, `lexists` takes a name that is too long for the file system.
        places = {name: _place(path, name) for name in (ending, ending.upper())}
        if spellings := [name for name, file in places.items() if os.path.lexists(file) and file.is_file()]:
            found[spellings[0]] = places[spellings[0]]
    return found


def read(path: Path) -> dict[str, bytes]:
    """Those that stay true of denoised pixels. GDAL computes statistics again where they are absent."""
    kept = {ending: file.read_bytes() for ending, file in beside(path).items() if ending.lower() != OVERVIEWS}
    return {
        ending: STATISTICS.sub(b"", content) if ending.lower() == PROPERTIES else content
        for ending, content in kept.items()
    }


def check_vacant(path: Path, contents: Mapping[str, bytes]) -> None:
    if taken := next(filter(os.path.lexists, _changes(path, contents)), None):
        raise InputError(f"its sidecar {taken.name} exists; --overwrite replaces it")


@contextmanager
def written(path: Path, contents: Mapping[str, bytes]) -> Iterator[Callable[[], None]]:
    """Yield a function that writes them, for the block to call last. If the block fails, that is undone."""
    is_replaced, aside = path.exists(), {}

    def write() -> None:
        for place, content in _changes(path, contents).items():
            if place.is_dir():
                raise InputError(f"its sidecar {place.name} is a folder")
            with atomic_path(place) as scratch:
                scratch.write_bytes(content)
                aside[place] = scratch.with_name(f"{scratch.name}-old")
                with suppress(FileNotFoundError):
                    place.rename(aside[place])

    try:
        yield write
    except BaseException:
        for place, old in aside.items():
            if os.path.lexists(old):
                old.replace(place)
            else:
                place.unlink(missing_ok=True)
        raise
    for old in aside.values():
        old.unlink(missing_ok=True)
    for ending, file in beside(path).items():
        if is_replaced and ending.lower() == OVERVIEWS:
            file.unlink()
            warn(f"{path}: {file.name} was deleted, since it showed the pixels that were replaced")
        elif ending not in contents:
            warn(f"{path}: GDAL will apply {file.name} to it, which was made for other pixels")


def _changes(path: Path, contents: Mapping[str, bytes]) -> dict[Path, bytes]:
    wanted = {_place(path, ending): content for ending, content in contents.items()}
    return {file: new for file, new in wanted.items() if not (file.is_file() and file.read_bytes() == new)}


def _place(path: Path, ending: str) -> Path:
    return path.with_name((path.name if ending.lower() in AFTER_NAME else path.stem) + ending)
