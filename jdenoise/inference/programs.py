"""Compiling a step of the core once for each shape, and starting it in a new process without tracing it.

JAX's persistent cache saves compiling a program, but finds it only by its trace, and tracing takes longer
than denoising a picture. So where that cache is on, the traces are kept beside it.
"""

import ctypes
import functools
import hashlib
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from jdenoise.core.atomic import atomic_path
from jdenoise.core.backends import Settings, platform, policy
from jdenoise.core.checks import is_traced
from jdenoise.errors import InputError, warn

Result = TypeVar("Result")

_CHECKSUM_BYTES = hashlib.sha256().digest_size
_NUMBERS = (jax.Array, np.ndarray, np.generic, int, float)
# By the step's name, so that threads do not each compile the same program, but can compile different ones.
_COMPILING: dict[str, threading.Lock] = {}


def run(step: Callable[..., Result], *arguments: Any, is_large: bool = False) -> Result:
    """`step(*arguments)`: as part of a trace, or else compiled if all the arguments are this package's.

    Other code may be NumPy, or read values that change between calls. It is called as it is, on NumPy arrays.
    A step that `is_large` has many small operations, and is compiled with less effort.
    """
    leaves, structure = jax.tree.flatten(arguments)
    if is_traced(leaves):
        return (jax.jit(step) if is_large else step)(*arguments)
    if not _can_compile(leaves, structure):
        return step(*(np.array(part) if isinstance(part, jax.Array) else part for part in arguments))
    with jax.core.eval_context():  # a plain array may be worked on inside someone else's trace
        return _program_for(step, leaves, structure, is_large)(*leaves)


def compiled_for(step: Callable[..., Any], *arguments: Any, is_large: bool = False) -> Any:
    """The program that `run` calls on the leaves of arguments like these."""
    return _program_for(step, *jax.tree.flatten(arguments), is_large)


def _program_for(step: Callable[..., Any], leaves: list[Any], structure: Any, is_large: bool) -> Any:
    with _COMPILING.setdefault(step.__name__, threading.Lock()):
        return _program(step, structure, tuple(map(jax.typeof, leaves)), Settings.current(), is_large)


def run_in_full_precision(step: Callable[..., Result], *arguments: Any) -> Result:
    """Like `run`, for a step that sees a picture's own units, whose digits float32 may not hold.

    Such steps do little for each pixel, so compiling them with more effort would gain nothing.
    """
    if is_traced(arguments):
        return step(*arguments)
    with jax.enable_x64(True):
        results = run(step, *arguments, is_large=True)
    return jax.tree.map(lambda x: np.asarray(x) if x.dtype == np.float64 else x, results)


def run_on_host_numbers(step: Callable[..., Result], *arguments: Any) -> Result:
    """Like `run_in_full_precision`, for a few numbers that the edge decides by."""
    results = run_in_full_precision(step, *arguments)
    return results if is_traced(results) else jax.device_get(results)


def is_compilable(tree: Any) -> bool:
    return _can_compile(*jax.tree.flatten(tree))


def _can_compile(leaves: list[Any], structure: Any) -> bool:
    return _is_ours(structure) and all(isinstance(leaf, _NUMBERS) for leaf in leaves)


@functools.lru_cache(256)
def _is_ours(structure: Any) -> bool:
    if (node := structure.node_data()) is None:
        return True
    cls, choices = node
    is_plain = all(isinstance(choice, str | int | float) for choice in jax.tree.leaves(choices))
    is_known = cls.__module__.startswith(("jdenoise.", "builtins"))
    return is_plain and is_known and all(map(_is_ours, structure.children()))


@functools.lru_cache(256)
def _program(step: Callable[..., Any], structure: Any, types: Any, settings: Settings, is_large: bool) -> Any:
    def flat(*leaves: Any) -> Any:
        return step(*jax.tree.unflatten(structure, leaves))

    def exported() -> bytearray:
        platforms = ["cpu"] if platform() == "cpu" else None  # the CPU need not be the default back end
        return jax.export.export(jax.jit(flat), platforms=platforms)(*types).serialize()

    def stored(*leaves: Any) -> Any:
        key = repr((_sources(), jax.__version__, platform(), policy(), settings, structure, types))
        path = Path(folder, f"{step.__name__}-{hashlib.sha256(key.encode()).hexdigest()}-trace")
        return jax.export.deserialize(bytearray(_read_or_make(path, exported))).call(*leaves)

    folder = jax.config.values["jax_compilation_cache_dir"]
    has_cache = folder and jax.config.values["jax_enable_compilation_cache"] and Path(folder).is_dir()
    function = stored if has_cache else flat
    function.__name__ = step.__name__
    options = {**policy().compiler_options, **(policy().quick_options if is_large else {})}
    program = _compiled(jax.jit(function).lower(*types), options)
    return_free_memory()
    return program


def _compiled(lowered: jax.stages.Lowered, options: dict[str, Any]) -> jax.stages.Compiled:
    """XLA's options come and go. They change only the speed, so a release that lacks one still works."""
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        if (refused := next((name for name in options if name in str(error)), None)) is None:
            raise
        warn(f"this JAX refuses the compiler option {refused}, so denoising may be slower")
        return _compiled(lowered, {name: value for name, value in options.items() if name != refused})


def return_free_memory() -> None:
    """glibc keeps hundreds of freed megabytes, in small pieces or for threads that no longer need them."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def _read_or_make(path: Path, make: Callable[[], bytearray]) -> bytes:
    with suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(content := stored[_CHECKSUM_BYTES:]).digest() == stored[:_CHECKSUM_BYTES]:
            return content
    content = bytes(make())
    with suppress(InputError), atomic_path(path) as scratch:  # a cache that cannot be written fails nothing
        scratch.write_bytes(hashlib.sha256(content).digest() + content)
    return content


@functools.cache
def _sources() -> str:
    """A digest of the package's code, so that no edit or upgrade can meet an old trace."""
    paths = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()
