"""The non-local stage: flux from similar patches, under learned conductances.

For a patch `p` with matches `q`, weights `w` that fall with the distance, and a filter bank `K`:

    divergence = K^T (c K sum w (u_p - u_q) + c' K sum w (u_q - f_q))

The first term draws the patch towards its matches. The second returns what diffusion took from all of them
alike, which is detail and not noise.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jdenoise.neural import matching
from jdenoise.neural.blocks import mix
from jdenoise.neural.matching import CELL, PATCH

# A pixel lies under four patches.
_TIME_STEP = 1 / 4
# Differences between matches are a fraction of the noise. This brings them to where the logarithm bends.
_DIFFERENCE_GAIN = 4


def diffuse_between_patches(
    weights: dict[str, Array], frames: Array, memory: Array, bounds: Array, matches: int
) -> tuple[Array, Array]:
    """The divergence `(channels, 4 rows + 4, 4 columns + 4)`, which overhangs the cells, and the new memory.

    `frames` is `u` and `f` as `(2, channels, height, width)`, and `memory` is `(features, rows, columns)` on
    the cells that are wanted. `matching` says what frames and `bounds` are.
    """
    u, noisy = frames
    _, rows, columns = memory.shape
    brightness = u.sum(0) / len(u) ** 0.5
    found, sureness = (
        part[:, :rows, :columns] for part in matching.similar_patches(brightness, bounds, matches)
    )
    found, corners = found.reshape(matches, -1, 2), matching.own_corners(rows, columns)
    own = matching.patches_at(u, corners)
    others, removed = jnp.split(matching.patches_at(jnp.concatenate([u, u - noisy]), found), 2, -2)
    state = memory.reshape(len(memory), -1)

    differences = own - others
    distances = differences.var(-1).sum(-1)
    tolerance, sharpness = mix(weights["kernel"], state) + weights["kernel_bias"][:, None]
    likeness = -jax.nn.softplus(sharpness) * jnp.log(distances + _positive(tolerance))
    sureness = sureness.reshape(likeness.shape)
    shares = jax.nn.softmax(likeness + jnp.log(sureness + 1e-30), 0) * jnp.minimum(sureness.sum(0), 1)
    pooled = [_weighted_sum(shares, part) for part in (differences, removed)]

    bank = weights["filters"].reshape(len(weights["filters"]), len(u), -1)
    bank = (bank - bank.mean(-1, keepdims=True)).reshape(len(bank), -1)
    detail, *responses = (mix(bank, part.reshape(len(part), -1).T) for part in (own, *pooled))
    energies = [jnp.log(1 + r**2) for r in (detail, *(_DIFFERENCE_GAIN * r for r in responses))]
    trust = jnp.log(jnp.stack([(shares * distances).sum(0) + 0.01, (shares**2).sum(0) + 1e-3]))
    features = jnp.concatenate([*energies, trust, state])
    hidden = jax.nn.relu(mix(weights["response_weights"], features) + weights["bias"][:, None])
    conductances = jax.nn.sigmoid(mix(weights["gate"], hidden) + weights["gate_bias"][:, None])
    flux = sum(c * r for c, r in zip(jnp.split(conductances, 2), responses, strict=True))

    # Patches that cross the border take no part, so nothing flows through it.
    inside = matching.is_inside(corners, bounds)
    change = mix(_TIME_STEP * bank.T, jnp.where(inside, flux, 0)).reshape(len(u), PATCH, PATCH, rows, columns)
    news = mix(weights["report"], jnp.where(inside, hidden, 0))
    return _overlapped(change).astype(u.dtype), memory + news.reshape(memory.shape)


def _weighted_sum(shares: Array, patches: Array) -> Array:
    # Written out, since XLA's reduction over a leading axis is twenty times slower here.
    pairs = zip(jnp.unstack(shares), jnp.unstack(patches), strict=True)
    first, *others = (share[:, None, None] * patch for share, patch in pairs)
    return sum(others, first)


def _positive(number: Array) -> Array:
    return jax.nn.softplus(number) + 1e-3


def _overlapped(patches: Any) -> Array:
    """The sum of patches `(channels, 8, 8, rows, columns)` that lie a cell apart."""
    channels, _, _, rows, columns = patches.shape
    quarters, zero = patches.reshape(channels, 2, CELL, 2, CELL, rows, columns), jnp.zeros((), patches.dtype)
    first, *others = (
        lax.pad(quarters[:, i, :, j], zero, [(0, 0, 0)] * 3 + [(i, 1 - i, 0), (j, 1 - j, 0)])
        for i in range(2)
        for j in range(2)
    )
    return sum(others, first).transpose(0, 3, 1, 4, 2).reshape(channels, CELL * (rows + 1), -1)
