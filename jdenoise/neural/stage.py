"""One stage of filter-bank diffusion: responses, conductances, flux and divergence."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jdenoise.neural import blocks
from jdenoise.neural.blocks import Extent, mix

# A pixel lies under nine patches, so orthonormal filters with conductances of 1/2 remove all detail at once.
_TIME_STEP = 2 / 9
# Patches look one block away, and so does their transpose.
REACH_IN_BLOCKS = 2


class Stage(NamedTuple):
    filters: Array  # (filters, channels, 6, 6), zero-mean
    response_weights: Array
    recurrent_weights: Array | None  # the first stage has no earlier state
    bias: Array
    gate: Array
    gate_bias: Array
    mu: Array


class Flow(NamedTuple):
    divergence: Any
    memory: Any
    conductance: Any


def diffuse(stage: Stage, u: Array, memory: Array | None, extent: Extent | None = None) -> Flow:
    """`K^T (c K u)`, with the new memory and `c`. Blocks beyond `extent` are padding, and take no part."""

    def patches(u: Array) -> Array:
        return blocks.patches(u, extent or (u.shape[1], u.shape[2]))

    bank = blocks.as_patch_rows(stage.filters).astype(u.dtype)
    responses = mix(bank, patches(u))
    drive = mix(stage.response_weights, jnp.log(1 + responses**2)) + stage.bias[..., None]
    if stage.recurrent_weights is not None and memory is not None:
        drive += mix(stage.recurrent_weights, blocks.exchange(memory))
    memory = blocks.without_padding(jax.nn.relu(drive), extent)
    conductance = jax.nn.sigmoid(mix(stage.gate, memory) + stage.gate_bias[..., None])
    flux = blocks.without_padding(conductance * responses, extent).astype(u.dtype)
    (divergence,) = jax.linear_transpose(patches, u)(mix(_TIME_STEP * bank.T, flux))
    return Flow(divergence, memory, conductance)
