"""Finding the images of a data folder."""

import warnings
from pathlib import Path

from jdenoise.errors import InputError, JdenoiseWarning
from jdenoise.imaging.files import is_image_name


def image_paths(folder: Path) -> list[Path]:
    """The images in and below `folder`, sorted. Other files, and hidden ones, are skipped with a notice."""
    if not folder.is_dir():
        raise InputError(f"there is no folder {folder}")
    images, strays = [], []
    for path in sorted(filter(Path.is_file, folder.rglob("*"))):
        name = path.relative_to(folder)
        if is_image_name(path) and not any(part.startswith(".") for part in name.parts):
            images.append(path)
        else:
            strays.append(str(name))
    if not images:
        raise InputError(f"the folder {folder} holds no images")
    if strays:
        message = f"skipped {len(strays)} file(s) in {folder} that are not images: {_some(strays)}"
        warnings.warn(message, JdenoiseWarning, stacklevel=2)
    return images


def paired_paths(folder: Path) -> list[tuple[Path, ...]]:
    """`(noisy, clean)` for the files of the same name, extension aside, in those two subfolders."""
    noisy, clean = (_by_name(folder / side) for side in ("noisy", "clean"))
    if lonely := [str((noisy | clean)[name]) for name in sorted(noisy.keys() ^ clean.keys())]:
        raise InputError(f"{len(lonely)} image(s) have no partner of the same name: {_some(lonely)}")
    return [(noisy[name], clean[name]) for name in noisy]


def _by_name(folder: Path) -> dict[Path, Path]:
    paths: dict[Path, Path] = {}
    for path in image_paths(folder):
        if (twin := paths.setdefault(path.relative_to(folder).with_suffix(""), path)) != path:
            raise InputError(f"{twin} and {path} have the same name, so their partner is ambiguous")
    return paths


def _some(names: list[str], most: int = 10) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
