"""Filter-bank diffusion with wide coarse levels, and flux between similar patches."""

from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jdenoise.core.checks import require_count
from jdenoise.core.module import constant, static
from jdenoise.errors import InputError
from jdenoise.neural import blocks, matching
from jdenoise.neural.blocks import FILTER_SIZE
from jdenoise.neural.matching import OVERHANG, PATCH, SQUARE
from jdenoise.neural.stage import Stage
from jdenoise.neural.staged import StagedDiffusion
from jdenoise.neural.starting import check_sizes, cosine_bank, random_weights

Weights = dict[str, Array]


class PyramidDiffusion(StagedDiffusion):
    """The stages of `FilterDiffusion`, each level with its own size, and one non-local stage among them.

    A level has a quarter of the blocks of the one below, so its memory can be twice as wide for the same
    time. The non-local stage follows the last stage of level 1. It matches patches of the estimate so far,
    and lets flux pass between them. Make a new model with `create`, or add that stage with `with_non_local`.

    Attributes:
        stages: the weights of each local stage.
        non_local: those of the non-local stage, or None.
        levels: how many times the image is halved for each local stage.
        matches: how many similar patches each patch draws on.

    >>> model = PyramidDiffusion.create(levels=[0, 1, 0], filters=[8, 8], widths=[8, 16])
    >>> model.with_non_local(width=8)(jnp.ones((5, 7))).shape
    (5, 7)
    """

    stages: tuple[Weights, ...]
    non_local: Weights | None = None
    levels: tuple[int, ...] = static(())
    matches: int = static(11)
    noise_level: float = constant(25.0)

    @classmethod
    def create(
        cls,
        *,
        levels: Sequence[int] = (1, 0, 1, 0, 0),
        filters: Sequence[int] = (32, 32, 32),
        widths: Sequence[int] = (32, 64, 128),
        matches: int = 0,
        channels: int = 1,
        seed: int = 0,
    ) -> Self:
        """An untrained model, with a local stage for each of `levels`.

        `filters` and `widths` go by level. With no `matches` there is no non-local stage.
        """
        check_sizes(levels, filters, widths, channels)
        if min(len(filters), len(widths)) <= max(levels) or list(widths) != sorted(widths):
            raise InputError(
                f"filters and widths need an entry for each level up to {max(levels)}, and widths must not "
                f"fall, got {list(filters)} and {list(widths)}"
            )
        rng = np.random.default_rng(seed)
        stages = []
        for index, level in enumerate(levels):
            count, width = filters[level], widths[level]
            stage = {
                "filters": _bank(count, channels, FILTER_SIZE, rng),
                "response_weights": random_weights(rng, 0.7, width, count),
                "bias": jnp.zeros(width, jnp.float32),
                "gate": random_weights(rng, 0.3, count, width),
                "gate_bias": jnp.full(count, -2, jnp.float32),
                "mu": jnp.array(0.02, jnp.float32),
            }
            if index:
                arriving = widths[min(level, levels[index - 1])]
                stage["recurrent_weights"] = random_weights(rng, 0.7, width, arriving)
            stages.append(stage)
        model = cls(stages=tuple(stages), levels=tuple(levels))
        return model.with_non_local(matches=matches, seed=seed) if matches else model

    def with_non_local(self, *, filters: int = 64, width: int = 64, matches: int = 11, seed: int = 0) -> Self:
        """A copy with a new non-local stage. It starts nearly shut, so a trained model keeps its quality."""
        check_sizes(self.levels, [filters], [width], self.channels)
        require_count("matches", matches, least=1)
        if 1 not in self.levels:
            raise InputError(f"the non-local stage follows a stage of level 1, got levels {self.levels}")
        rng, memory = np.random.default_rng(seed), len(self.stages[self._last_of_level_1]["bias"])
        weights = {
            "filters": _bank(filters, self.channels, PATCH, rng),
            "kernel": jnp.zeros((2, memory), jnp.float32),
            "kernel_bias": jnp.array([-2, 2], jnp.float32),
            "response_weights": random_weights(rng, 0.5, width, 3 * filters + 2 + memory),
            "bias": jnp.zeros(width, jnp.float32),
            "gate": random_weights(rng, 0.1, 2 * filters, width),
            "gate_bias": jnp.full(2 * filters, -3, jnp.float32),
            "report": jnp.zeros((memory, width), jnp.float32),
        }
        return self.replace(non_local=weights, matches=matches)

    def stage(self, index: int) -> Stage:
        weights = self.stages[index]
        filters = weights["filters"].reshape(-1, self.channels, FILTER_SIZE, FILTER_SIZE)
        return Stage(
            filters - filters.mean((-2, -1), keepdims=True),
            weights["response_weights"],
            weights.get("recurrent_weights"),
            weights["bias"][:, None],
            weights["gate"],
            weights["gate_bias"][:, None],
            weights["mu"],
        )

    @property
    def channels(self) -> int:
        return self.stages[0]["filters"].shape[-1] // FILTER_SIZE**2

    @property
    def alignment(self) -> int:
        return super().alignment if self.non_local is None else max(super().alignment, SQUARE)

    @property
    def reach(self) -> int:
        return super().reach + (0 if self.non_local is None else matching.REACH)

    @property
    def _last_of_level_1(self) -> int:
        return max(index for index, level in enumerate(self.levels) if level == 1)

    def _after_stage(
        self, index: int, u: Any, noisy: Any, memory: Any, between_patches: Any
    ) -> tuple[Any, Any]:
        if self.non_local is None or index != self._last_of_level_1:
            return u, memory
        xp = u.__array_namespace__()
        images = xp.stack([blocks.from_blocks(u), blocks.from_blocks(noisy)])
        height, width = images.shape[2:]
        margins = [(matching.BEFORE, matching.AFTER + -side % SQUARE) for side in (height, width)]
        bounds = matching.BEFORE + np.array([[0, 0], [height, width]])
        divergence, memory = between_patches(
            self.non_local, xp.pad(images, [(0, 0), (0, 0), *margins]), memory, bounds, self.matches
        )
        return u - blocks.to_blocks(divergence[:, OVERHANG:-OVERHANG, OVERHANG:-OVERHANG]), memory


def _bank(count: int, channels: int, size: int, rng: np.random.Generator) -> Array:
    return jnp.asarray(cosine_bank(count, channels, size, rng).reshape(count, -1), jnp.float32)
