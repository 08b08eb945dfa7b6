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
from typing import Any

import jax
import numpy as np

from jdenoise.core.atomic import atomic_path
from jdenoise.errors import InputError

# AVX-512 where there is any, and the order of work that needs least memory, since fresh pages cost a tenth of
# the time. Leave matrix products to XLA's default library: where `xla_cpu_experimental_ynn_fusion_type` gives
# them to Eigen, JAX 0.10.2 returns wrong rows from windows that run at once.
COMPILER_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}
# For a program of many small steps. The older code generator with fewer passes takes a third of the time, and
# runs them as fast.
QUICKLY_COMPILED = (("xla_cpu_use_fusion_emitters", False), ("xla_backend_optimization_level", 1))
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_NUMBERS = (jax.Array, np.ndarray, np.generic, int, float)
_COMPILING = threading.Lock()  # so that threads do not each compile the same program


def call_compiled(step: Callable[..., Any], *arguments: Any, options: Any = ()) -> Any:
    """`step(*arguments)`, compiled if every part of the arguments is this package's.

    Other code may be NumPy, or read values that change between calls. It is called as it is, on NumPy arrays.
    """
    leaves, structure = jax.tree.flatten(arguments)
    if not (_is_ours(structure) and all(isinstance(leaf, _NUMBERS) for leaf in leaves)):
        return step(*(np.array(part) if isinstance(part, jax.Array) else part for part in arguments))
    settings = jax.config.jax_enable_x64, jax.config.jax_default_device  # type: ignore[attr-defined]
    with _COMPILING:
        program = _program(step, structure, tuple(map(jax.typeof, leaves)), settings, options)
    return program(*leaves)


@functools.lru_cache(256)
def _is_ours(structure: Any) -> bool:
    if (node := structure.node_data()) is None:
        return True
    cls, choices = node
    is_plain = all(isinstance(choice, str | int | float) for choice in jax.tree.leaves(choices))
    is_known = cls.__module__.startswith(("jdenoise.", "builtins"))
    return is_plain and is_known and all(map(_is_ours, structure.children()))


@functools.lru_cache(256)
def _program(step: Callable[..., Any], structure: Any, types: Any, settings: Any, options: Any) -> Any:
    def flat(*leaves: Any) -> Any:
        return step(*jax.tree.unflatten(structure, leaves))

    def stored(*leaves: Any) -> Any:
        key = repr((_sources(), jax.__version__, jax.default_backend(), settings, structure, types))
        path = Path(folder, f"{step.__name__}-{hashlib.sha256(key.encode()).hexdigest()}-trace")
        trace = _read_or_make(path, lambda: jax.export.export(jax.jit(flat))(*types).serialize())
        return jax.export.deserialize(bytearray(trace)).call(*leaves)

    folder = jax.config.values["jax_compilation_cache_dir"]
    has_cache = folder and jax.config.values["jax_enable_compilation_cache"] and Path(folder).is_dir()
    function = stored if has_cache else flat
    function.__name__ = step.__name__
    lowered = jax.jit(function).lower(*types)
    # XLA's options come and go. They change only the speed, so a version that lacks one gets none.
    try:
        program = lowered.compile(COMPILER_OPTIONS | dict(options))
    except jax.errors.JaxRuntimeError:
        program = lowered.compile()
    return_free_memory()
    return program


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
