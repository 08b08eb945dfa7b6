"""Control flow where JAX's own falls short, as under `vmap`, where a plain `lax.cond` runs both branches."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from jdenoise.core.backends import map_batched
from jdenoise.core.checks import is_traced


@custom_vmap
def any_in_batch(flag: Array) -> Array:
    """`flag`, or under `vmap` one flag for the whole batch: whether it holds for any member."""
    return flag


@any_in_batch.def_vmap
def _reduce_over_batch(axis_size: int, in_batched: Any, flags: Array) -> tuple[Array, bool]:
    return any_in_batch(jnp.any(flags)), False


def rarely(needed: Array, alternative: Callable[[], Any], usual: Any) -> Any:
    """`alternative() if needed else usual`, for a traced flag and any pytree."""

    def chosen() -> Any:
        return jax.tree.map(lambda one, other: jnp.where(needed, one, other), alternative(), usual)

    return jax.lax.cond(any_in_batch(needed), chosen, lambda: usual)


def when(needed: Any, alternative: Callable[[], Any], usual: Any) -> Any:
    """Like `rarely`. Outside a trace it is a plain `if`, so `alternative` need not be traceable."""
    if is_traced(needed):
        return rarely(needed, alternative, usual)
    return alternative() if needed else usual


def only_if(flag: Any, function: Callable[[Any], Any], value: Any) -> Any:
    """`function(value) if flag else value`. Behind a plain False, the function is not even compiled."""
    if isinstance(flag, bool):
        return function(value) if flag else value
    return jax.lax.cond(flag, function, lambda same: same, value)


def factorised(factorise: Callable[[Array], Any], matrices: Array) -> Any:
    """`factorise` on a stack of matrices, which a CPU takes in turn.

    Given a batch, jaxlib 0.10 has a thread of XLA's pool wait for the others. Once all of them wait, as with
    two batches on two cores, the process hangs for ever.
    """
    if matrices.ndim == 2:
        return factorise(matrices)
    return map_batched(lambda inner: factorised(factorise, inner), matrices)
