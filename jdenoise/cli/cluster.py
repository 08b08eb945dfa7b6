"""Where Dask does the work on a Zarr store: in this process, or on a cluster that is already running."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from jdenoise.cli.console import show_warning
from jdenoise.errors import InputError

CONNECT_SECONDS = 10


@contextmanager
def joined(address: str) -> Iterator[None]:
    """Send what is computed inside the block to the scheduler at `address`. The cluster is left running."""
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("--scheduler needs the extra jdenoise[dask]") from error
    if not address:  # Dask would start a cluster of its own
        raise InputError("--scheduler needs an address, such as tcp://localhost:8786")
    try:
        # A default client stays the default even if it fails to connect, and later work waits for it forever.
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except Exception as error:  # a bad address fails in many ways
        raise InputError(f"cannot join a Dask scheduler at {address}: {error}") from error
    with client, client.as_current():
        if not client.nthreads():
            show_warning(f"the scheduler at {address} has no workers yet, and the work will wait for one")
        yield


@contextmanager
def reporting(progress: Callable[[float, float], None]) -> Iterator[None]:
    """Report the share of tasks that is done in this process. A cluster has its own dashboard."""
    from dask.callbacks import Callback

    def after_task(key: Any, result: Any, graph: Any, state: dict[str, Any], worker: Any) -> None:
        progress(
            len(state["finished"]),
            sum(len(state[kind]) for kind in ("waiting", "ready", "running", "finished")),
        )

    with Callback(posttask=after_task):
        yield
