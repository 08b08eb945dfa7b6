"""One stage of filter-bank diffusion: responses, conductances, flux and divergence."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jdenoise.neural import blocks
from jdenoise.neural.blocks import mix

# A pixel lies under nine patches, so orthonormal filters with conductances of 1/2 remove all detail at once.
_TIME_STEP = 2 / 9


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


def diffuse(stage: Stage, u: Array, memory: Array | None) -> Flow:
    """`K^T (c K u)`, with the new memory and `c`."""
    rows, spare = u.shape[1], blocks.spare_rows(u)
    arriving = None if memory is None else blocks.exchange(memory, spare)
    flow = Flow(*(part[:, :rows] for part in diffuse_patches(stage, blocks.patches(u, spare), arriving)))
    return flow._replace(divergence=jax.linear_transpose(blocks.patches, u)(flow.divergence)[0])


def diffuse_patches(stage: Stage, patches: Array, arriving: Array | None) -> Flow:
    """The part of a stage that treats each block alone. Its divergence is still one patch a block."""
    bank = blocks.as_patch_rows(stage.filters).astype(patches.dtype)
    responses = mix(bank, patches)
    drive = mix(stage.response_weights, jnp.log(1 + responses**2)) + stage.bias[..., None]
    if stage.recurrent_weights is not None and arriving is not None:
        drive += mix(stage.recurrent_weights, arriving)
    memory = jax.nn.relu(drive)
    conductance = jax.nn.sigmoid(mix(stage.gate, memory) + stage.gate_bias[..., None])
    flux = (conductance * responses).astype(patches.dtype)
    return Flow(mix(_TIME_STEP * bank.T, flux), memory, conductance)


def regridded(memory: Array, skipped: Array | None, *, levels: int, width: int) -> Array:
    """The first `width` features on a grid that is coarser by `levels`, with those that `skipped` it."""
    moved = blocks.resampled(memory[:width], levels)
    return moved if skipped is None else moved + skipped
