"""All that differs between a CPU and an accelerator. Importing it loads no JAX."""

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from importlib.metadata import version
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

Result = TypeVar("Result")


class Policy(NamedTuple):
    """How work is arranged on one kind of device.

    Attributes:
        shares_memory: whether NumPy can read its arrays in place, so that threads run their windows.
        batch_values: how many values `vmap` takes at once. With 0, like work runs in a loop.
        compiler_options: for the steps of a plain call.
        quick_options: further ones for a program of many small operations, which is slow to compile.
    """

    shares_memory: bool
    batch_values: int
    compiler_options: Mapping[str, Any]
    quick_options: Mapping[str, Any]


# These compile faster, and later releases no longer have them.
_OLD_EMITTERS = {"xla_cpu_use_fusion_emitters": False} if version("jaxlib").startswith("0.10.") else {}
# A loop keeps each member in the cache, and lets each solver stop on its own.
# The options ask for AVX-512 where there is any, and for the order of work that needs least memory, since
# fresh pages cost a tenth of the time. Leave matrix products to XLA's default library: where
# `xla_cpu_experimental_ynn_fusion_type` gives them to Eigen, JAX 0.10.2 returns wrong rows from two threads.
CPU = Policy(
    shares_memory=True,
    batch_values=0,
    compiler_options={
        "xla_cpu_prefer_vector_width": 512,
        "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    },
    quick_options={"xla_backend_optimization_level": 1, "xla_cpu_prefer_vector_width": 256} | _OLD_EMITTERS,
)
# A batch is about a dozen grey windows.
ACCELERATOR = Policy(shares_memory=False, batch_values=2**22, compiler_options={}, quick_options={})


def platform() -> str:
    """Of the device that new work runs on."""
    import jax

    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.default_backend() if device is None else getattr(device, "platform", device)


def policy(name: str | None = None) -> Policy:
    """That of a platform, by default the one that new work runs on."""
    return CPU if (name or platform()) == "cpu" else ACCELERATOR


def map_batched(function: Callable[[Any], Result], stacks: Any) -> Result:
    """`lax.map`: in a loop on a CPU, and elsewhere under `vmap`, in batches of bounded size."""
    import jax

    leaves = jax.tree.leaves(stacks)
    count, values = len(leaves[0]), max(np.prod(leaf.shape[1:], dtype=int) for leaf in leaves)
    size = min(policy().batch_values // max(int(values), 1), count)
    return jax.lax.map(function, stacks, batch_size=size if size > 1 else None)


def is_on_device(array: object) -> bool:
    """Whether it is a JAX array that NumPy cannot read in place: a traced one, or one on an accelerator."""
    jax = sys.modules.get("jax")
    if jax is None or not isinstance(array, jax.Array):
        return False
    return (
        isinstance(array, jax.core.Tracer) or not policy(next(iter(array.devices())).platform).shares_memory
    )


@contextmanager
def on_its_device(array: Any) -> Iterator[Any]:
    """Make a JAX array's device the default, and yield the array, gathered there if it lies on several."""
    import jax

    if not isinstance(array, jax.Array) or isinstance(array, jax.core.Tracer):
        yield array
        return
    device = min(array.devices(), key=lambda device: device.id)
    with jax.default_device(device):
        yield jax.device_put(array, device) if is_on_device(array) else array


def namespace(*arrays: object) -> Any:
    """For slicing and joining at the edge: `jax.numpy` if any array is on a device, and otherwise NumPy."""
    return sys.modules["jax.numpy"] if any(map(is_on_device, arrays)) else np


class Settings(NamedTuple):
    """The caller's settings, which another thread or process does not inherit. It can be pickled."""

    has_x64: bool
    device: tuple[str, int] | None  # the default one's platform, and its place among the local devices

    @classmethod
    def current(cls) -> Self:
        import jax

        device, has_x64 = jax.config.jax_default_device, jax.config.jax_enable_x64  # type: ignore[attr-defined]
        if device is None:
            return cls(has_x64, None)
        local = jax.local_devices(backend=platform())
        return cls(has_x64, (platform(), local.index(device) if device in local else 0))

    @contextmanager
    def applied(self) -> Iterator[None]:
        import jax

        device = self.device and jax.local_devices(backend=self.device[0])[self.device[1]]
        with jax.default_device(device), jax.enable_x64(self.has_x64):
            yield
