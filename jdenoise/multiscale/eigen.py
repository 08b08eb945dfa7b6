"""The smoothest eigenvectors of one patch's diffusion operator, `S psi = lambda D psi`, without matrices.

`S` is the operator of the face weights and `D` its diagonal, so the eigenvalues lie in [0, 2] and the first
eigenvector is constant. The others come from Chebyshev-filtered subspace iteration.
Vectors are stacked as `(count, height, width)`; a pixel with no weight around it is outside the patch.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jdenoise.linear.solve import conjugate_gradient, with_zero_value
from jdenoise.multiscale.grid import einsum
from jdenoise.pde.grid import Faces, around_cells, difference, outflow, total_weight

_SPECTRUM_END = 2.0
# One filter amplifies by at most cosh of this, so that the Gram matrix after it keeps its rank in float32.
_FILTER_GAIN = 5.0
_MAX_ROUNDS = 40
_MAX_DEGREE_PER_PIXEL = 8


class Eigenpairs(NamedTuple):
    """Ascending eigenvalues and D-orthonormal vectors. A patch with too few pixels ends in zero vectors."""

    values: Array
    vectors: Array
    residuals: Array


def smoothest_span(weights: Faces, guesses: Array, count: int) -> Array:
    """The `count` eigenvectors after the constant one, with the derivative of their span.

    A single eigenvector has no derivative where eigenvalues tie, as they do on every flat square patch.
    """
    pairs = lowest_eigenpairs(*lax.stop_gradient((weights, guesses)), count)
    return _follow_weights(_for_stack(weights), pairs.vectors)


def eigenvalues(weights: Faces, vectors: Array) -> Array:
    """Of `D`-orthonormal eigenvectors. A zero vector gets the end of the spectrum, so that it stays last."""
    # As a sum of squares, which rounding cannot make negative.
    energies = sum(
        (w[None] * difference(vectors, k) ** 2).sum((1, 2)) for k, w in enumerate(weights, start=1)
    )
    return jnp.where(vectors.any((1, 2)), energies, _SPECTRUM_END)


def lowest_eigenpairs(weights: Faces, guesses: Array, count: int) -> Eigenpairs:
    """The `count` eigenpairs after the constant one. More `guesses` than that speed up the last of them."""
    weights = _for_stack(weights)
    tol = 1e-10 if guesses.dtype == jnp.float64 else 2e-2
    rounding = 10 * jnp.finfo(guesses.dtype).eps

    def unfinished(state: tuple[Array, Eigenpairs]) -> Array:
        rounds, pairs = state
        # The span is then off by an angle near `tol`, and each eigenvalue by a fraction near its square.
        allowed = tol * jnp.sqrt(jnp.abs(pairs.values[:count] * pairs.values[-1])) + rounding
        accurate = jnp.all(pairs.residuals[:count] <= allowed)
        return (rounds == 0) | (~accurate & (rounds <= _MAX_ROUNDS))

    def improve(state: tuple[Array, Eigenpairs]) -> tuple[Array, Eigenpairs]:
        rounds, pairs = state
        return rounds + 1, _rayleigh_ritz(weights, _damp_above(pairs.values[-1], weights, pairs.vectors))

    _, pairs = lax.while_loop(unfinished, improve, (jnp.array(0), _rayleigh_ritz(weights, guesses)))
    return jax.tree.map(lambda stacked: stacked[:count], pairs)


def _damp_above(cut: Array, weights: Faces, vectors: Array) -> Array:
    """Apply the Chebyshev polynomial of `S / D` that stays within 1 above `cut` and grows fastest below."""
    max_degree = _MAX_DEGREE_PER_PIXEL * vectors.shape[-1]
    cut = jnp.clip(cut, 0.5 / max_degree**2, _SPECTRUM_END / 2)
    centre, radius = (_SPECTRUM_END + cut) / 2, (_SPECTRUM_END - cut) / 2
    degree = jnp.minimum(_FILTER_GAIN / jnp.arccosh(centre / radius), max_degree)

    scale = 2 / radius * _reciprocal(total_weight(weights))
    up, down, left, right = (scale * w for axis in (0, 1) for w in around_cells(weights[axis], axis + 1))
    own = 2 * (centre - 1) / radius

    def recur(previous: Array, current: Array) -> Array:
        padded = jnp.pad(current, ((0, 0), (1, 1), (1, 1)))
        vertical = up * padded[:, :-2, 1:-1] + down * padded[:, 2:, 1:-1]
        horizontal = left * padded[:, 1:-1, :-2] + right * padded[:, 1:-1, 2:]
        return vertical + horizontal + own * current - previous

    def two_degrees(_: Array, terms: tuple[Array, Array]) -> tuple[Array, Array]:
        # Two at a time, each term overwrites its own buffer, and XLA copies nothing.
        even = recur(*terms)
        return even, recur(terms[1], even)

    first_terms = vectors, recur(jnp.zeros_like(vectors), vectors) / 2
    return lax.fori_loop(0, (degree / 2).astype(int), two_degrees, first_terms)[1]


def _rayleigh_ritz(weights: Faces, vectors: Array) -> Eigenpairs:
    """The best eigenpairs within the span of `vectors`, once the constant is taken out."""
    diagonal = total_weight(weights)
    vectors = _without_constant(diagonal, vectors)
    gram = _inner(vectors, diagonal * vectors)
    unit = jnp.sqrt(_reciprocal(jnp.diag(gram)))
    spread, axes = jnp.linalg.eigh(unit[:, None] * gram * unit[None])
    independent = spread > 20 * jnp.finfo(spread.dtype).eps
    whiten = unit[:, None] * axes * jnp.sqrt(_reciprocal(jnp.where(independent, spread, 0)))[None]

    # Dependent directions are zero vectors now. An eigenvalue beyond the spectrum sorts them last.
    flow = outflow(weights, vectors)
    energy = einsum("ki,kl,lj->ij", whiten, _inner(vectors, flow), whiten)
    values, rotation = jnp.linalg.eigh(energy + jnp.diag(jnp.where(independent, 0, _SPECTRUM_END + 1)))
    mix = einsum("ki,ij->jk", whiten, rotation)
    vectors, flow = _combine(mix, vectors), _combine(mix, flow)
    misfit = flow - values[:, None, None] * diagonal * vectors
    return Eigenpairs(values, vectors, jnp.sqrt(jnp.sum(misfit**2 * _reciprocal(diagonal), axis=(1, 2))))


@jax.custom_jvp
def _follow_weights(weights: Faces, vectors: Array) -> Array:
    """`vectors` unchanged, with the derivative that keeps them an invariant subspace of `weights`."""
    return vectors


@jax.custom_jvp
def _follow_again(weights: Faces, vectors: Array) -> Array:
    """The same, with a body that a second derivative can go through."""
    return vectors + _span_change(lax.stop_gradient(weights), vectors, with_zero_value(weights))


def _span_derivative(primals: tuple[Faces, Array], tangents: tuple[Faces, Array]) -> tuple[Array, Array]:
    vectors = _follow_again(*primals)
    return vectors, _span_change(primals[0], vectors, tangents[0])


_follow_weights.defjvp(_span_derivative)
_follow_again.defjvp(_span_derivative)


def _span_change(weights: Faces, vectors: Array, weights_dot: Faces) -> Array:
    """Differentiate `S V = D V Lambda` outside the span, and `V' D V = 1` inside it."""
    diagonal, diagonal_dot = total_weight(weights), total_weight(weights_dot)
    values = _inner(vectors, outflow(weights, vectors))

    def outside_span(x: Array) -> Array:
        x = _without_constant(diagonal, x)
        return x - _combine(_inner(x, diagonal * vectors), vectors)

    def as_load(x: Array) -> Array:
        return jax.linear_transpose(outside_span, vectors)(x)[0]

    # Widening every gap by a sliver keeps the derivative finite where the cut splits a tie.
    eps = jnp.finfo(vectors.dtype).eps
    sliver = lax.stop_gradient(eps ** (1 / 3) * jnp.abs(values).max() + 10 * eps)

    def gaps(x: Array) -> Array:
        outer = outside_span(x)
        shifted = outflow(weights, outer) - diagonal * (_combine(values, outer) - sliver * outer)
        # The identity on the span and beyond the patch makes the operator definite.
        return as_load(shifted) + occupancy * (x - outer)

    occupancy = jnp.where(diagonal > 0, diagonal, 1)
    load = as_load(diagonal_dot * _combine(values, vectors) - outflow(weights_dot, vectors))
    tol, max_iterations = (1e-9, 4000) if vectors.dtype == jnp.float64 else (1e-2, 400)
    turn, _ = conjugate_gradient(gaps, load, lambda r: r / occupancy, tol, max_iterations)

    stretch = _combine(_inner(vectors, diagonal_dot * vectors), vectors) / 2
    drift = jnp.sum(diagonal_dot * vectors, axis=(1, 2), keepdims=True) * _reciprocal(diagonal.sum())
    return turn - stretch - jnp.where(diagonal > 0, drift, 0)


def _for_stack(weights: Faces) -> Faces:
    """With a leading axis, to serve every vector of a stack."""
    return tuple(weight[None] for weight in weights)


def _without_constant(diagonal: Array, vectors: Array) -> Array:
    mean = jnp.sum(diagonal * vectors, axis=(1, 2), keepdims=True) * _reciprocal(diagonal.sum())
    return jnp.where(diagonal > 0, vectors - mean, 0)


def _inner(a: Array, b: Array) -> Array:
    return einsum("kp,lp->kl", a.reshape(len(a), -1), b.reshape(len(b), -1))


def _combine(coefficients: Array, vectors: Array) -> Array:
    return einsum("kl,lyx->kyx", coefficients, vectors)


def _reciprocal(values: Array) -> Array:
    """One over the positive values, and zero elsewhere."""
    positive = values > 0
    return jnp.where(positive, 1 / jnp.where(positive, values, 1), 0)
