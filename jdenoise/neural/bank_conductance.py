"""The network that gives a filter bank's conductances."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdenoise.core.checks import require_count
from jdenoise.core.module import Module, constant
from jdenoise.errors import InputError
from jdenoise.neural import blocks
from jdenoise.neural.starting import check_widths, random_weights


class BankConductance(Module):
    """The conductances of all the filters of a `FilterBank`, from all their responses nearby.

    It reads `log(1 + (response / scale)^2)`, and works down the bank's levels and back up, as a U-Net does.
    Each residual layer reads a quarter of its features from each neighbouring block. It sees only the
    current image and not the observation, so that it serves any operator.

    Attributes:
        levels: for each of the bank's levels, its matrices and biases by name.
        scale: the response below which detail hardly shows.
    """

    levels: tuple[dict[str, Any], ...]
    scale: float = constant(6.0)

    is_non_negative: ClassVar[bool] = True

    @classmethod
    def create(cls, filters: Sequence[int], widths: Sequence[int], depth: int = 1, seed: int = 0) -> Self:
        """An untrained one. A level has `depth` layers on the way up, and a coarse one as many before."""
        check_widths(widths)
        require_count("depth", depth, least=1)
        if len(widths) != len(filters):
            raise InputError(f"widths needs an entry for each of {len(filters)} level(s), got {list(widths)}")
        rng, levels = np.random.default_rng(seed), []
        for level, (count, width) in enumerate(zip(filters, widths, strict=True)):
            layers = 2 * depth if level else depth
            weights = {
                "response_weights": random_weights(rng, 0.35, width, count),
                "bias": jnp.zeros(width, jnp.float32),
                "layers": tuple(random_weights(rng, 0.5, width, width) for _ in range(layers)),
                "layer_biases": tuple(jnp.zeros(width, jnp.float32) for _ in range(layers)),
                "gate": random_weights(rng, 0.2, count, width),
                "gate_bias": jnp.full(count, -2, jnp.float32),
            }
            if level:
                weights["from_finer"] = random_weights(rng, 0.5, width, widths[level - 1])
                weights["to_finer"] = random_weights(rng, 0.5, widths[level - 1], width)
            levels.append(weights)
        return cls(tuple(levels))

    def of_responses(self, responses: Sequence[Array]) -> list[Array]:
        levels, scale = jax.tree.map(lambda x: jnp.asarray(x, responses[0].dtype), (self.levels, self.scale))
        counts, given = [len(level["gate"]) for level in levels], list(map(len, responses))
        if counts != given:
            raise InputError(f"this BankConductance is for {counts} filters, and the bank has {given}")
        depth, states = len(levels[0]["layers"]), list[Array]()
        for level, response in zip(levels, responses, strict=True):
            energies = blocks.with_spare_row(jnp.log(1 + (response / scale) ** 2))
            drive = blocks.affine(level["response_weights"], energies, level["bias"])
            if states:
                finer = blocks.with_spare_row(blocks.resampled(states[-1][:, :-1], 1))
                drive += blocks.mix(level["from_finer"], finer)
            states.append(_through_layers(level, slice(-depth), jax.nn.relu(drive)))
        conductances, from_coarser = [], jnp.zeros_like(states[-1])
        for level, state in zip(levels[::-1], states[::-1], strict=True):
            hidden = _through_layers(level, slice(-depth, None), state + from_coarser)
            conductances.append(jax.nn.sigmoid(blocks.affine(level["gate"], hidden, level["gate_bias"])))
            if "to_finer" in level:
                message = blocks.mix(level["to_finer"], hidden)[:, :-1]
                from_coarser = blocks.with_spare_row(blocks.resampled(message, -1))
        return [c[:, :-1] for c in conductances[::-1]]

    @property
    def reach(self) -> int:
        """In pixels. Its layers move a feature by a block each, as in a random walk."""
        return round(sum(len(level["layers"]) * 4 ** (k + 1) for k, level in enumerate(self.levels)) ** 0.5)


def _through_layers(level: dict[str, Any], part: slice, hidden: Array) -> Array:
    for weights, bias in zip(level["layers"][part], level["layer_biases"][part], strict=True):
        hidden += jax.nn.relu(blocks.affine(weights, blocks.exchange(hidden[:, :-1]), bias))
    return hidden
