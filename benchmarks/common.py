"""Timing, memory and tables, shared by the benchmarks."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

import jdenoise as jd

Item = TypeVar("Item")


class Timing(NamedTuple):
    """Seconds for the first call, which compiles, and for the fastest later one."""

    first: float
    warm: float
    result: Any

    @property
    def compile(self) -> float:
        return max(self.first - self.warm, 0.0)


def timed(function: Callable[[], Any], *, repeats: int = 3) -> Timing:
    """Time a call, then `repeats` more. Use `repeats=0` for slow code that compiles nothing."""
    seconds = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        result = jax.block_until_ready(function())
        seconds.append(time.perf_counter() - start)
    return Timing(seconds[0], min(seconds[1:] or seconds), result)


def peak_megabytes() -> float:
    """The most memory that this process has held, imports included."""
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, getrusage starts a child process at its parent's peak.
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e6
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The result of a module-level function, and the peak megabytes of a process that ran nothing else."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, arguments).result()


def _with_peak(function: Callable[..., Any], arguments: tuple[Any, ...]) -> tuple[Any, float]:
    return function(*arguments), peak_megabytes()


def read_grey(path: Path) -> np.ndarray:
    """An 8-bit image as grey float32, 0..255."""
    from PIL import Image  # here, so that `devices` runs without it

    if not path.is_file():
        sys.exit(f"error: {path} is missing")
    with Image.open(path) as image:
        return np.asarray(image.convert("L"), np.float32)


def paper_image(folder: Path, name: str) -> np.ndarray:
    """One of the paper's five, from the folder or its subfolder `paper`."""
    return read_grey((folder / "paper" if (folder / "paper").is_dir() else folder) / f"{name}.png")


def with_progress(items: Sequence[Item], description: str) -> Iterable[Item]:
    """On a terminal, a bar on stderr follows the items."""
    from rich import console, progress

    return progress.track(items, description, console=console.Console(stderr=True), transient=True)


def clipped_psnr(image: np.ndarray, clean: np.ndarray) -> float:
    """Of an 8-bit picture, as the standard protocol scores it."""
    return float(jd.psnr(np.clip(image, 0, 255), clean, data_range=255))


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, aligned so that it also reads in a terminal."""
    cells = [list(header), *([str(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    print(f"\n{title}\n")
    for row in cells:
        print("| " + " | ".join(map(str.ljust, row, widths)) + " |", flush=True)
