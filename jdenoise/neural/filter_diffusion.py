"""Reaction-diffusion with a learned filter bank and coupled conductances."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdenoise.core.denoiser import Spacing
from jdenoise.core.module import constant, parameter, static
from jdenoise.neural import overshoot
from jdenoise.neural.blocks import FILTER_SIZE
from jdenoise.neural.stage import Stage
from jdenoise.neural.staged import StagedDiffusion
from jdenoise.neural.starting import check_sizes, cosine_bank, random_weights

ByStage = Array | tuple[Array, ...]


class FilterDiffusion(StagedDiffusion):
    """Explicit stages of `u_t + K^T (c K u) + mu (u - f) = 0`, each with its own filters `K`.

    The conductances of all filters and colours come from one small network, whose state `h` passes from
    stage to stage and between neighbouring blocks:

        h = relu(response_weights log(1 + (K u / noise_level)^2) + recurrent_weights exchange(h) + bias)
        c = sigmoid(gate h + gate_bias)

    The filters are 6x6 with stride 2, and a stage of level `l` sees the image halved `l` times.
    Weights are stacked along a leading axis of stages. Make a new model with `create`.

    >>> model = FilterDiffusion.create(levels=[1, 0], filters=8, width=8)
    >>> model(jnp.ones((5, 7))).shape
    (5, 7)
    """

    filters: ByStage
    response_weights: ByStage
    recurrent_weights: ByStage
    bias: ByStage
    gate: ByStage
    gate_bias: ByStage
    mu: Any = parameter(allow_zero=True)
    levels: tuple[int, ...] = static()
    noise_level: float = constant(25.0)

    former_names: ClassVar[dict[str, str]] = {"sense": "response_weights", "recall": "recurrent_weights"}
    # Needed by weights that have not seen very weak noise. See `overshoot`.
    limits_overshoot: ClassVar[bool] = True

    @classmethod
    def create(
        cls,
        *,
        levels: Sequence[int] = (0, 0, 0, 0),
        filters: int = 24,
        width: int = 24,
        channels: int = 1,
        seed: int = 0,
    ) -> Self:
        """An untrained model, with one stage for each entry of `levels` and a state of `width` features."""
        stages = len(levels)
        check_sizes(levels, [filters], [width], channels)
        rng = np.random.default_rng(seed)
        bank = cosine_bank(filters, channels, FILTER_SIZE, rng).reshape(filters, -1)
        return cls(
            filters=jnp.asarray(np.tile(bank, (stages, 1, 1)), jnp.float32),
            response_weights=random_weights(rng, 0.7, stages, width, filters),
            recurrent_weights=random_weights(rng, 0.7, stages - 1, width, width),
            bias=jnp.zeros((stages, width, 1), jnp.float32),
            gate=random_weights(rng, 0.3, stages, filters, width),
            gate_bias=jnp.full((stages, filters, 1), -1, jnp.float32),
            mu=jnp.full(stages, 0.02, jnp.float32),
            levels=tuple(levels),
        )

    def stage(self, index: int) -> Stage:
        filters = self.filters[index].reshape(-1, self.channels, FILTER_SIZE, FILTER_SIZE)
        return Stage(
            filters - filters.mean((-2, -1), keepdims=True),
            self.response_weights[index],
            self.recurrent_weights[index - 1] if index else None,
            self.bias[index].reshape(-1, 1),
            self.gate[index],
            self.gate_bias[index].reshape(-1, 1),
            self.mu[index] if np.ndim(self.mu) else self.mu,
        )

    @property
    def channels(self) -> int:
        return jax.tree.leaves(self.filters)[0].shape[-1] // FILTER_SIZE**2

    def overlap(self, spacing: Spacing | None = None) -> int:
        return self.reach + self.limits_overshoot * overshoot.REACH

    def apply(self, picture: Any, spacing: Spacing | None) -> Any:
        denoised = super().apply(picture, spacing)
        return overshoot.limited(picture, denoised, self.noise_level) if self.limits_overshoot else denoised
