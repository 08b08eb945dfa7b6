import functools
import gc
import os
import shutil
import tempfile
from importlib.metadata import version

import pytest

# Compilation is most of the suite's time, and its arrays are tiny. Child processes inherit these settings.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the workers have the other cores
if version("jaxlib").startswith("0.10."):
    # The older code generator takes a third of the time. A jaxlib that lacks the flag would abort.
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
# Tracing is most of the rest. It spends much on recording tracebacks and on collecting garbage.
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
gc.set_threshold(100_000)


def pytest_configure(config):
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        # Many tests compile the same program, and each worker would too. A size limit makes JAX take a lock.
        folder = tempfile.mkdtemp(prefix="jdenoise-tests-")
        os.environ.update(JAX_COMPILATION_CACHE_DIR=folder, JAX_COMPILATION_CACHE_MAX_SIZE=str(2**31))
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.3"
        config.add_cleanup(functools.partial(shutil.rmtree, folder, ignore_errors=True))

    from jdenoise.core import backends

    # These few programs serve hundreds of tests, and so are worth optimising.
    backends.CPU.compiler_options.update(
        xla_backend_optimization_level=2, xla_llvm_disable_expensive_passes=False
    )


@pytest.fixture(autouse=True)
def _no_cache_in_the_users_home(monkeypatch):
    monkeypatch.setenv("JDENOISE_CACHE_DIR", "off")
