"""Filter-bank diffusion with wide coarse levels, and flux between similar patches."""

import itertools
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jdenoise.core.checks import require_count
from jdenoise.core.module import static
from jdenoise.errors import InputError
from jdenoise.neural import blocks, matching
from jdenoise.neural.blocks import FILTER_SIZE
from jdenoise.neural.filter_diffusion import FilterDiffusion
from jdenoise.neural.matching import OVERHANG, PATCH, SQUARE
from jdenoise.neural.runner import Runner
from jdenoise.neural.starting import check_sizes, cosine_bank, random_weights

Weights = dict[str, Array]


class PyramidDiffusion(FilterDiffusion):
    """The stages of `FilterDiffusion`, each level with its own size, and one non-local stage among them.

    A level has a quarter of the blocks of the one below, so its memory can be twice as wide for the same
    time. The non-local stage follows the last stage of level 1. It matches patches of the estimate so far,
    and lets flux pass between them. Make a new model with `create`, or add that stage with `with_non_local`.

    The fields of `FilterDiffusion` are tuples here, with an array for each local stage.

    Attributes:
        non_local: the weights of the non-local stage, or None.
        matches: how many similar patches each patch draws on.

    >>> model = PyramidDiffusion.create(levels=[0, 1, 0], filters=[8, 8], widths=[8, 16])
    >>> model.with_non_local(width=8)(jnp.ones((5, 7))).shape
    (5, 7)
    """

    mu: Array  # a weight of either sign
    non_local: Weights | None = None
    matches: int = static(11)

    limits_overshoot: ClassVar[bool] = False

    @classmethod
    def create(  # type: ignore[override]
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
        rng, sizes = np.random.default_rng(seed), [(widths[level], filters[level]) for level in levels]
        moves = itertools.pairwise(levels)
        model = cls(
            filters=tuple(_bank(count, channels, FILTER_SIZE, rng) for _, count in sizes),
            response_weights=tuple(random_weights(rng, 0.7, width, count) for width, count in sizes),
            recurrent_weights=tuple(random_weights(rng, 0.7, widths[b], widths[min(a, b)]) for a, b in moves),
            bias=tuple(jnp.zeros(width, jnp.float32) for width, _ in sizes),
            gate=tuple(random_weights(rng, 0.3, count, width) for width, count in sizes),
            gate_bias=tuple(jnp.full(count, -2, jnp.float32) for _, count in sizes),
            mu=jnp.full(len(levels), 0.02, jnp.float32),
            levels=tuple(levels),
        )
        count = 64 + 12 * (channels - 1)  # chroma has less detail
        return model.with_non_local(filters=count, matches=matches, seed=seed) if matches else model

    def with_non_local(self, *, filters: int = 64, width: int = 64, matches: int = 11, seed: int = 0) -> Self:
        """A copy with a new non-local stage. It starts nearly shut, so a trained model keeps its quality."""
        check_sizes(self.levels, [filters], [width], self.channels)
        require_count("matches", matches, least=1)
        if 1 not in self.levels:
            raise InputError(f"the non-local stage follows a stage of level 1, got levels {self.levels}")
        rng, memory = np.random.default_rng(seed), len(self.bias[self._last_of_level_1])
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

    @property
    def alignment(self) -> int:
        return super().alignment if self.non_local is None else max(super().alignment, SQUARE)

    @property
    def reach(self) -> int:
        return super().reach + (0 if self.non_local is None else matching.REACH)

    @property
    def _last_of_level_1(self) -> int:
        return max(index for index, level in enumerate(self.levels) if level == 1)

    def _after_stage(self, index: int, u: Any, noisy: Any, memory: Any, runner: Runner) -> tuple[Any, Any]:
        if self.non_local is None or index != self._last_of_level_1:
            return u, memory
        xp = u.__array_namespace__()
        images = xp.stack([blocks.from_blocks(u), blocks.from_blocks(noisy)])
        height, width = images.shape[2:]
        margins = [(matching.BEFORE, matching.AFTER + -side % SQUARE) for side in (height, width)]
        bounds = matching.BEFORE + np.array([[0, 0], [height, width]])
        divergence, memory = runner.between_patches(
            self.non_local, xp.pad(images, [(0, 0), (0, 0), *margins]), memory, bounds, self.matches
        )
        return u - blocks.to_blocks(divergence[:, OVERHANG:-OVERHANG, OVERHANG:-OVERHANG]), memory


def _bank(count: int, channels: int, size: int, rng: np.random.Generator) -> Array:
    return jnp.asarray(cosine_bank(count, channels, size, rng).reshape(count, -1), jnp.float32)
