"""Decide which output each input gets, before anything is read or written."""

import os
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from jdenoise.errors import InputError, warn
from jdenoise.imaging.files import foreign, is_image_name, sidecars
from jdenoise.imaging.files.formats import NAMES, TIFF, ZARR, is_store

STRAYS_NAMED = 5


@dataclass(frozen=True)
class Job:
    source: Path
    target: Path
    refusal: str | None = None  # why it must not run


def plan(inputs: Sequence[Path], output: str, *, overwrite: bool) -> list[Job]:
    """`output` is a string because a slash at its end, which a `Path` drops, makes it a folder."""
    target = Path(output)
    if not output:
        raise InputError("the output name is empty")
    is_one_file = len(inputs) == 1 and not _is_folder(inputs[0])
    is_named_store = target.suffix.lower() in ZARR.extensions
    if not is_named_store and (
        target.is_dir() or output.endswith(("/", os.sep)) or not (target.suffix or target.exists())
    ):
        jobs = _jobs_into(target, inputs)
    elif is_one_file and is_image_name(target):
        jobs = [Job(inputs[0], target)]
    elif is_one_file and (name := foreign.by_name(target)):
        raise InputError(f"the extension of {target} names {name}, which is not supported; {foreign.ADVICE}")
    elif is_one_file:
        raise InputError(f"the extension of {target} names none of {NAMES}; for a folder, end it with /")
    elif is_image_name(target):
        raise InputError(f"several inputs need a folder as the output, not {target}")
    else:
        jobs = _jobs_into(target, inputs)
    if not jobs:
        raise InputError(f"no image files in {', '.join(map(str, inputs))}")
    repeats_merged = {(os.path.realpath(job.source), job.target): job for job in jobs}
    return _with_refusals(list(repeats_merged.values()), overwrite)


def _jobs_into(folder: Path, inputs: Sequence[Path]) -> list[Job]:
    if folder.exists() and not _is_folder(folder):
        raise InputError(f"{folder} is not a folder" + ", but a Zarr store" * is_store(folder))
    jobs, strays = [], []
    for source in inputs:
        if not _is_folder(source):
            jobs.append(Job(source, _named_for(source, folder / source.name)))
            continue
        for path, error in _walk(source, leave_out=_identity(folder)):
            if error or is_store(path) or (is_image_name(path) and not _is_folder(path)):
                jobs.append(Job(path, _named_for(path, folder / path.relative_to(source)), error))
            else:
                strays.append(str(path))
    tiffs = (job.source for job in jobs if strays and job.source.suffix.lower() in TIFF.extensions)
    carried = {str(file) for source in tiffs for file in sidecars.beside(source).values()}
    if strays := [stray for stray in strays if stray not in carried]:
        more = f" and {len(strays) - STRAYS_NAMED} more" if len(strays) > STRAYS_NAMED else ""
        message = f"skipped, as not image files: {', '.join(strays[:STRAYS_NAMED])}{more}"
        found = sorted({name for stray in strays if (name := foreign.by_name(Path(stray)))})
        warn(message + f". For {', '.join(found)}, {foreign.ADVICE}" * bool(found))
    return jobs


def _is_folder(path: Path) -> bool:
    """A Zarr store is one image, even if it is damaged."""
    return path.is_dir() and not is_store(path) and path.suffix.lower() not in ZARR.extensions


def _named_for(source: Path, target: Path) -> Path:
    """An array inside a store has no extension to pass on."""
    return (
        target.with_name(f"{target.name}.zarr") if is_store(source) and not is_image_name(target) else target
    )


def _walk(folder: Path, leave_out: tuple[int, int] | None) -> Iterator[tuple[Path, str | None]]:
    """Yield what is not hidden, and a folder that cannot be listed with its error. No link is entered."""
    try:
        paths = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    except OSError as error:
        yield folder, f"cannot list {folder}: {error.strerror}"
        return
    for path in paths:
        if path.is_symlink() or not _is_folder(path):
            yield path, None
        elif _identity(path) != leave_out:
            yield from _walk(path, leave_out)


def _with_refusals(jobs: list[Job], overwrite: bool) -> list[Job]:
    writers, readers = defaultdict(list), defaultdict(list)
    for job in jobs:
        writers[_place(job.target)].append(job)
        readers[_identity(job.source)].append(job)
    holders = {
        _identity(outer): job for job in jobs if is_store(job.source) for outer in _folders_above(job.source)
    }

    def refusal(job: Job) -> str | None:
        if rivals := [other for other in writers[_place(job.target)] if other is not job]:
            return f"{job.source} and {rivals[0].source} would both be written to {job.target}"
        if store := next(
            (outer for outer in _folders_above(job.target) if readers.get(_identity(outer))), None
        ):
            return f"{job.target} would lie inside the input {store}"
        if inner := holders.get(_identity(job.target)):
            return f"{job.target} holds the input {inner.source}"
        if not os.path.lexists(job.target):
            return None
        existing = _identity(job.target)
        if existing and (others := [other for other in readers[existing] if other is not job]):
            return f"the output of {job.source} would replace another input, {others[0].source}"
        if overwrite:
            return None
        state = "is the input itself" if existing and readers[existing] else "exists"
        return f"{job.target} {state}; --overwrite replaces it"

    return [replace(job, refusal=job.refusal or refusal(job)) for job in jobs]


def _folders_above(path: Path) -> list[Path]:
    return [folder for folder in Path(os.path.realpath(path)).parents if os.path.lexists(folder)]


def _place(target: Path) -> str:
    """Equal for names that some file systems take for one: through links, in any case or Unicode form."""
    return unicodedata.normalize("NFC", os.path.realpath(target)).casefold()


def _identity(path: Path) -> tuple[int, int] | None:
    try:
        found = path.stat()
    except OSError:
        return None
    return found.st_dev, found.st_ino
