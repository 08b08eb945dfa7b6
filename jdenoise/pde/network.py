"""How a user's network is called, wherever one stands in for a physical part. This imports no Flax.

A network is a callable pytree from `(*spatial, channels)` to `(*spatial, outputs)`. It may state the
`channels` that it takes, its `reach` in pixels, and the `alignment` of its strides.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jdenoise.errors import InputError


def check_network(network: Any) -> None:
    if not callable(network) or jax.tree_util.all_leaves([network]):
        raise InputError(f"network must be a callable pytree, such as an NNX module, got {network!r}")


def run_network(network: Any, u: Array, counts: Sequence[int]) -> Array:
    """From `(channels, *spatial)` to `(outputs, *spatial)`, where `outputs` must be one of `counts`."""
    channels = getattr(network, "channels", None)
    if channels not in (None, len(u)):
        raise InputError(f"the network takes {channels} channel(s), and the image has {len(u)}")
    # A copy belongs to the current trace, so layers may update their state, though to no effect.
    maps = jax.tree.map(lambda leaf: leaf, network)(jnp.moveaxis(u, 0, -1))
    shapes = [(*u.shape[1:], count) for count in counts]
    if maps.shape not in shapes:
        raise InputError(
            f"the network must return the shape {' or '.join(map(str, shapes))}, got {maps.shape}"
        )
    return jnp.moveaxis(maps, -1, 0)
