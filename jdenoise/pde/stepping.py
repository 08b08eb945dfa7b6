"""A loop over time steps whose gradient needs memory for about the square root of their number."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

# Up to here, one saved state a step costs no more than a few steps' temporaries.
_LONGEST_FLAT_LOOP = 32


def scan_steps(step: Callable[[Array, Array], tuple[Array, Any]], u: Array, steps: int) -> tuple[Array, Any]:
    """`lax.scan(step, u, arange(steps))`, rematerialised by step, and by block of steps where long."""
    step = jax.checkpoint(step, prevent_cse=False)
    if steps <= _LONGEST_FLAT_LOOP:
        return lax.scan(step, u, jnp.arange(steps))

    def block(u: Array, indices: Array) -> tuple[Array, Any]:
        return lax.scan(step, u, indices)

    length = _block_length(steps)
    in_blocks = steps - steps % length
    u, outputs = lax.scan(
        jax.checkpoint(block, prevent_cse=False), u, jnp.arange(in_blocks).reshape(-1, length)
    )
    outputs = jax.tree.map(lambda stacked: stacked.reshape(in_blocks, *stacked.shape[2:]), outputs)
    if in_blocks == steps:
        return u, outputs
    u, rest = block(u, jnp.arange(in_blocks, steps))
    return u, jax.tree.map(lambda *parts: jnp.concatenate(parts), outputs, rest)


def _block_length(steps: int) -> int:
    """Near the square root, and a divisor if there is one: leftover steps are compiled a second time."""
    root = math.isqrt(steps)
    return next((length for length in range(root, 2 * root // 3, -1) if steps % length == 0), root)
