"""Batches fast enough for an accelerator, which learns from a crop sooner than a core can draw one."""

import math
import multiprocessing
import signal
from collections.abc import Iterable
from concurrent.futures import Future, ProcessPoolExecutor

import jax
import jax.numpy as jnp

from jdenoise.training.config import Config
from jdenoise.training.examples import Example
from jdenoise.training.experiment import photographs
from jdenoise.training.trainer import Batches

# The most new crops in a batch: about what a dozen cores draw during a step on a GPU.
FRESH_CROPS = {"grey": 32, "colour": 16}
# Steps between an example's echoes: longer than the optimiser's momentum lasts.
LAG = 32
_worker_batches: Batches


class Echoed:
    """In a large batch, crops serve again, flipped and turned anew: data echoing (Choi et al., 2019).

    So many `workers` draw the config's crops ahead of time. The batches do not depend on their number.
    """

    def __init__(self, config: Config, workers: int) -> None:
        self.size, self.steps, self._ahead = config.data.batch, config.training.steps, 3 * workers
        self._echoes = math.ceil(self.size / FRESH_CROPS[config.data.layout])
        spawn = multiprocessing.get_context("spawn")  # JAX's threads do not survive a fork
        self._pool = ProcessPoolExecutor(workers, spawn, _start_worker, (config,))
        self._drawing: dict[int, Future[Example]] = {}
        self._drawn: dict[int, Example] = {}

    def batch(self, step: int, rows: Iterable[int]) -> Example:
        wanted = range(step, step + self._echoes * LAG, LAG)
        for index in (first + later for later in range(self._ahead) for first in wanted):
            if index not in self._drawing and index not in self._drawn:
                self._drawing[index] = self._pool.submit(_draw, index, math.ceil(self.size / self._echoes))
        for index in set(wanted) & set(self._drawing):
            self._drawn[index] = jax.device_put(self._drawing.pop(index).result())
        batch = _joined([self._drawn[index] for index in wanted], tuple(rows))
        del self._drawn[step]
        return batch


def _start_worker(config: Config) -> None:
    global _worker_batches
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # after Ctrl-C, the run still ends its step and saves it
    jax.config.update("jax_platforms", "cpu")
    _worker_batches = photographs(config).feed


def _draw(index: int, count: int) -> Example:
    return _worker_batches.batch(index, range(count))


@jax.jit(static_argnums=1)
def _joined(parts: list[Example], rows: tuple[int, ...]) -> Example:
    def join(*echoes: jax.Array) -> jax.Array:
        if echoes[0].ndim > 1:
            echoes = tuple(
                jnp.rot90(x[:, ::-1] if k % 2 else x, k // 2, (1, 2)) for k, x in enumerate(echoes)
            )
        return jnp.concatenate(echoes)[rows[0] : rows[-1] + 1]

    return jax.tree.map(join, *parts)
