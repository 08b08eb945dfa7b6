"""The steps of a filter-bank diffusion that touch its memory, which is most of its data."""

from collections.abc import Callable
from typing import Any

from jdenoise.neural.non_local import diffuse_between_patches
from jdenoise.neural.stage import Flow, Stage, diffuse, regridded


class Runner:
    """Takes each step on the whole picture, in JAX. A subclass may hold the memory in any form."""

    def __init__(self, local_step: Callable[..., Flow] = diffuse) -> None:
        self._local_step = local_step

    def diffuse(self, stage: Stage, u: Any, memory: Any, level: int) -> Flow:
        return self._local_step(stage, u, memory)

    def regridded(self, memory: Any, skipped: Any, *, levels: int, width: int) -> Any:
        return regridded(memory, skipped, levels=levels, width=width)

    def between_patches(
        self, weights: Any, frames: Any, memory: Any, bounds: Any, matches: int
    ) -> tuple[Any, Any]:
        return diffuse_between_patches(weights, frames, memory, bounds, matches)
