"""From deviations at some brightnesses to the fields of a `NoiseModel` that describe them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

TONES = 9  # knots of a tone curve
# The offsets to try, as shares of the way from the darkest tone down to the darkest pixel.
_DROPS = np.array([1, 0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1, 0.03, 0], np.float32)
# Each choice among read noise, shot noise and speckle.
_CHOICES = np.array(list(np.ndindex(2, 2, 2))[1:], np.float32)
# As a share of the deviation: the misfit that one more term of the law must remove, and that a curve must.
_TERM_PENALTY, _CURVE_PENALTY = 0.01, 0.03
# Speckle counts as so many terms. Taken wrongly for shot noise it is harmless, but its logarithm magnifies
# dark pixels.
_SPECKLE_TERMS = 3


def fitted_law(tones: Array, deviations: Array, shares: Array, darkest: Array) -> dict[str, Array]:
    """The simplest sum of read noise, shot noise and speckle that fits, and a curve for what it misses.

    The tones rise, and the deviations are near 1. Read noise and offset trade against each other, so the
    lowest offset that fits is taken, though none below the `darkest` pixel.
    """
    weights = shares**0.25 / jnp.linalg.norm(shares**0.25)

    def fit(rank: Any, choice: Any) -> tuple[Array, ...]:
        offset = darkest + (1 - jnp.asarray(_DROPS)[rank]) * (tones[0] - darkest)
        signal = jnp.maximum(tones - offset, 0)
        terms = jnp.stack([jnp.ones_like(signal), signal, signal**2], 1) / deviations[:, None] ** 2
        scales = jnp.linalg.norm(terms * weights[:, None], axis=0) + 1e-12
        sizes = ridge_regression(choice * terms * weights[:, None] / scales, weights, 1e-6) / scales
        misfit = -jnp.log((terms * sizes).sum(1)) / 2
        cost = jnp.linalg.norm(weights * misfit) + _TERM_PENALTY * (
            choice[1] + _SPECKLE_TERMS * choice[2] + rank / 20
        )
        return jnp.where((sizes.min() >= 0) & jnp.isfinite(cost), cost, np.inf), offset, sizes, misfit

    ranks, choices = np.indices((len(_DROPS), len(_CHOICES)), np.int32).reshape(2, -1)
    costs, *candidates = jax.vmap(fit)(ranks, _CHOICES[choices])
    offset, (read, shot, speckle), misfit = (values[costs.argmin()] for values in candidates)
    factors = jnp.where(jnp.linalg.norm(weights * misfit) > _CURVE_PENALTY, jnp.exp(misfit), 1)
    step = 1e-2 + 1e-6 * abs(tones).max()  # so that equal tones rise, however faint the noise
    return {
        "sigma": read**0.5,
        "gain": shot,
        "offset": offset,
        "speckle": speckle**0.5,
        "tone_curve": jnp.stack([tones + step * jnp.arange(TONES), factors]),
    }


def ridge_regression(design: Array, values: Array, ridge: Any) -> Array:
    """By Gauss-Jordan elimination: LAPACK's solver would add the import of SciPy to every command."""
    count = design.shape[1]
    system = design.T @ jnp.column_stack([design, values])

    def eliminate(k: Array, system: Array) -> Array:
        row = system[k] / system[k, k]
        return jnp.where(jnp.arange(count)[:, None] == k, row, system - system[:, k, None] * row)

    return jax.lax.fori_loop(0, count, eliminate, system + (ridge * jnp.eye(count + 1, count)).T)[:, -1]
