"""Small programs for one core each, and a way to start them without tracing them again.

JAX's persistent cache saves compiling a program, but finds it only by its trace, and tracing these takes as
long as denoising a small picture. So where that cache is on, the traces are kept beside it.
"""

import functools
import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax

from jdenoise.core.atomic import atomic_path
from jdenoise.errors import InputError

# One core a program, AVX-512 where there is any, and the faster of XLA's two libraries for small products.
COMPILER_OPTIONS: dict[str, Any] = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "",
}
_CHECKSUM_BYTES = hashlib.sha256().digest_size


@functools.cache
def kernel(function: Callable[..., Any], *static: str) -> Callable[..., Any]:
    """`function`, compiled for a CPU. It must be one of this package's, and return an array or a tuple."""

    def run(*arguments: Any, **options: Any) -> Any:
        settings = jax.config.values
        folder = settings["jax_compilation_cache_dir"]
        if not (folder and settings["jax_enable_compilation_cache"] and Path(folder).is_dir()):
            return function(*arguments, **options)
        leaves, structure = jax.tree.flatten(arguments)
        types = list(map(jax.typeof, leaves))
        key = repr((_sources(), jax.__version__, settings["jax_enable_x64"], structure, types, options))
        path = Path(folder, f"{function.__name__}-{hashlib.sha256(key.encode()).hexdigest()}-trace")
        flat = jax.jit(lambda *leaves: function(*jax.tree.unflatten(structure, leaves), **options))
        stored = _read_or_make(path, lambda: jax.export.export(flat)(*leaves).serialize())
        return jax.export.deserialize(bytearray(stored)).call(*leaves)

    run.__name__ = function.__name__
    return on_one_core(run, *static)


@functools.cache
def on_one_core(function: Callable[..., Any], *static: str) -> jax.stages.Wrapped:
    """Like `kernel`, for any function. Its trace is not kept."""
    return jax.jit(function, static_argnames=static, compiler_options=_known_options())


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


@functools.cache
def _known_options() -> dict[str, Any]:
    """XLA's options come and go. They change only the speed, so a version that lacks one gets none."""
    try:
        jax.jit(lambda: None, compiler_options=COMPILER_OPTIONS).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return COMPILER_OPTIONS
