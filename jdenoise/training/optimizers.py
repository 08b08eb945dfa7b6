"""The default optimisers, and those that a config can name."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from jdenoise.core.branching import factorised
from jdenoise.errors import unknown_name


def make_optimizer(
    name: str,
    learning_rate: float,
    steps: int,
    *,
    warmup: int = 0,
    cooldown: int | None = None,
    clip: float | None = None,
    weight_decay: float = 0.0,
) -> optax.GradientTransformation:
    """An optimiser whose rate rises over `warmup` steps, holds, and falls to zero over the last `cooldown`.

    By default the fall begins where the rise ends. `weight_decay` acts on matrices, in step with the rate.
    """
    directions = {"adam": optax.scale_by_adam, "soap": scale_by_soap, "sgd": optax.identity}
    if name not in directions:
        raise unknown_name("optimizer", name, directions)

    def rate(step: Any) -> Array:
        rise, fall = (step + 1) / (warmup + 1), (steps - step) / (cooldown or max(steps - warmup, 1))
        return learning_rate * jnp.minimum(jnp.minimum(rise, 1), fall)

    clipping = optax.identity() if clip is None else optax.clip_by_global_norm(clip)
    decay = optax.add_decayed_weights(weight_decay, _which_are_matrices) if weight_decay else optax.identity()
    return optax.chain(clipping, directions[name](), decay, optax.scale_by_learning_rate(rate))


def _which_are_matrices(params: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.ndim >= 2, params)


def default_optimizer(
    positive: tuple[str, ...], steps: int, *, weights: int | None, is_trained: bool
) -> optax.GradientTransformation:
    """Adam, with long strides for the logarithms of physical parameters and short ones for weights.

    Adam moves every number by about the rate. So the rate falls with the root of the number of `weights`,
    which keeps the length of a step, and a model that `is_trained` gets a lower one that rises slowly.
    With None for that number, the rate is that of a large network.
    """
    physical_rate, least, stride, warmup = (
        (0.03, 1e-4, 0.2, steps // 5) if is_trained else (0.1, 3e-3, 0.4, 0)
    )
    weight_rate = min(max(stride / math.sqrt(weights) if weights else 0, least), physical_rate)
    # A short memory, since gradients shrink a hundredfold on the way from a poor start.
    nimble = optax.adam(optax.linear_schedule(physical_rate, 0, steps), b1=0.8, b2=0.95)
    return _by_role(positive, nimble, make_optimizer("adam", weight_rate, steps, warmup=warmup))


@functools.lru_cache  # the same object again, so that a step that was compiled for it can be reused
def calibration_optimizer(positive: tuple[str, ...], steps: int) -> optax.GradientTransformation:
    """Like `default_optimizer`, but it follows valleys, such as that along which `tau lam^2` is constant."""
    rate = optax.scale_by_learning_rate(optax.linear_schedule(0.15, 0, steps))
    return _by_role(positive, optax.chain(scale_by_whitening(), rate), make_optimizer("adam", 3e-3, steps))


def _by_role(positive: tuple[str, ...], physical: Any, weights: Any) -> optax.GradientTransformation:
    return optax.partition(
        {"physical": physical, "weight": weights},
        lambda params: {name: "physical" if name in positive else "weight" for name in params},
    )


def scale_by_whitening(b1: float = 0.8, b2: float = 0.95) -> optax.GradientTransformation:
    """Adam with the full matrix of second moments, for a few parameters whose effects are much alike."""

    def init(params: Any) -> tuple[Array, Array, Array]:
        zeros = jnp.zeros_like(ravel_pytree(params)[0], jnp.float32)
        return jnp.zeros((), jnp.int32), zeros, jnp.outer(zeros, zeros)

    def update(updates: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        gradient, unravel = ravel_pytree(updates)
        if not gradient.size:
            return updates, state
        count, mean = state[0] + 1, b1 * state[1] + (1 - b1) * gradient
        moments = b2 * state[2] + (1 - b2) * jnp.outer(gradient, gradient)
        squares, axes = jnp.linalg.eigh(moments / (1 - b2**count))
        floor = 1e-5 * squares[-1] + 1e-30  # above the rounding of the largest
        along_axes = (axes * mean[:, None]).sum(0) / (1 - b1**count) / jnp.sqrt(jnp.maximum(squares, floor))
        # A gradient that is alike in all parameters should move each by a whole step, as under Adam.
        step = (axes * along_axes).sum(1) * len(mean) ** 0.5
        return unravel(step / jnp.maximum(jnp.abs(step).max(), 1)), (count, mean, moments)

    return optax.GradientTransformation(init, update)


class _Moments(NamedTuple):
    mean: Array
    rotated_square: Array
    covariances: tuple[Array, ...]  # of rows and of columns; empty for vectors and scalars
    bases: tuple[Array, ...]


def scale_by_soap(
    b1: float = 0.95, b2: float = 0.99, refresh_every: int = 40
) -> optax.GradientTransformation:
    """SOAP (Vyas et al. 2024): Adam in the eigenbases of each weight matrix's gradient covariances.

    The last two axes of a leaf are the matrix. With the small matrices here it costs little more than Adam.
    """

    def init(params: Any) -> tuple[Array, Any]:
        def moments(leaf: Array) -> _Moments:
            sides = leaf.shape[-2:] if leaf.ndim >= 2 else ()
            eyes = tuple(jnp.tile(jnp.eye(n, dtype=leaf.dtype), (*leaf.shape[:-2], 1, 1)) for n in sides)
            return _Moments(jnp.zeros_like(leaf), jnp.zeros_like(leaf), tuple(0 * eye for eye in eyes), eyes)

        return jnp.zeros((), jnp.int32), jax.tree.map(moments, params)

    def observed(gradient: Array, old: _Moments) -> _Moments:
        fresh = (gradient @ gradient.mT, gradient.mT @ gradient) if old.bases else ()
        covariances = tuple(b2 * past + now for past, now in zip(old.covariances, fresh, strict=True))
        return old._replace(mean=b1 * old.mean + (1 - b1) * gradient, covariances=covariances)

    def direction(gradient: Array, old: _Moments, bases: Any, count: Array) -> tuple[Array, _Moments]:
        def rotate(matrix: Array) -> Array:
            return bases[0].mT @ matrix @ bases[1] if bases else matrix

        square = b2 * old.rotated_square + (1 - b2) * rotate(gradient) ** 2
        step = rotate(old.mean) / (1 - b1**count) / (jnp.sqrt(square / (1 - b2**count)) + 1e-12)
        step = jnp.clip(step, -1, 1)  # just after a change of basis, `square` may be far too small
        return bases[0] @ step @ bases[1].mT if bases else step, old._replace(
            rotated_square=square, bases=bases
        )

    @jax.default_matmul_precision("highest")  # rounded bases would not be orthogonal
    def update(updates: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        count, gradients = state[0] + 1, jax.tree.leaves(updates)
        structure: Any = jax.tree.structure(updates)
        moments = list(map(observed, gradients, structure.flatten_up_to(state[1])))
        bases = jax.lax.cond(
            count % refresh_every == 1,
            lambda: [tuple(map(_eigenbasis, leaf.covariances)) for leaf in moments],
            lambda: [leaf.bases for leaf in moments],
        )
        results = [direction(*leaf, count) for leaf in zip(gradients, moments, bases, strict=True)]
        steps, moments = (jax.tree.unflatten(structure, column) for column in zip(*results, strict=True))
        return steps, (count, moments)

    return optax.GradientTransformation(init, update)


def _eigenbasis(covariance: Array) -> Array:
    trace = jnp.trace(covariance, axis1=-2, axis2=-1)[..., None, None]
    return factorised(jnp.linalg.eigh, covariance / (trace + 1e-30))[1]
