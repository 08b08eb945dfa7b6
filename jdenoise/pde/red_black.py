"""Solve `(mass + L) x = rhs` by eliminating every other pixel, and running conjugate gradients on the rest.

Colour the pixels as a chessboard. A red pixel touches only black ones, so it can be removed exactly, by
linking its neighbours to each other. What remains has the same form, half the unknowns, and needs under
half the iterations.

The grid is flattened with odd strides. Red and black are then the even and odd entries in any dimension, and
each neighbour is a fixed offset away.
"""

import itertools
import math

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jdenoise.pde.graph import Graph, solve_graph
from jdenoise.pde.grid import Faces


def solve_red_black(mass: Array, weights: Faces, rhs: Array, tol: ArrayLike, max_iterations: int) -> Array:
    """Solve one channel to `|residual| <= tol |rhs|`. Wrap it in `differentiable_solve` for derivatives."""
    board = (rhs.shape[0] + rhs.shape[0] % 2, *(size | 1 for size in rhs.shape[1:]))
    strides = [math.prod(board[axis + 1 :]) for axis in range(len(board))]

    # Each stage reads its neighbours as slices of a longer array, and so uses up one margin.
    count, margin = math.prod(board) // 2, strides[0]
    black_size, red_size, padded_size = (count + 2 * margins * margin for margins in (1, 2, 3))

    def split(values: Array, fill: float = 0) -> tuple[Array, Array]:
        widths = [(0, full - size) for full, size in zip(board, values.shape, strict=True)]
        flat = jnp.pad(values, widths, constant_values=fill).ravel()
        pairs = jnp.pad(flat, padded_size - count, constant_values=fill).reshape(-1, 2)
        return _middle(pairs[:, 0], red_size), pairs[:, 1]

    # A spoke `(offset, weight)` joins red entry `k` to black entry `k + offset`.
    spokes = []
    for stride, weight in zip(strides, weights, strict=True):
        after_red, after_black = split(weight)
        forward, backward = stride // 2, -(stride // 2) - 1
        spokes += [(forward, after_red), (backward, _middle(after_black, red_size, backward))]
    red_mass, black_mass = split(mass, fill=1)
    red_rhs, black_rhs = split(rhs)
    red_diagonal = red_mass + sum(weight for _, weight in spokes)

    def absorb(black: Array, red: Array) -> Array:
        share = red / red_diagonal
        return _middle(black, black_size) + sum(_middle(w * share, black_size, -k) for k, w in spokes)

    # The star-mesh transform only adds and multiplies positive numbers, so no contrast can spoil it.
    links: dict[int, Array] = {}
    for (i, weight_i), (j, weight_j) in itertools.combinations(spokes, 2):
        link = _middle(weight_i * weight_j / red_diagonal, black_size, -min(i, j))
        links[abs(i - j)] = links.get(abs(i - j), 0) + link

    graph = Graph(absorb(black_mass, red_mass), links)
    black = solve_graph(graph, absorb(black_rhs, red_rhs), tol * jnp.linalg.norm(rhs), max_iterations)
    inflow = sum(_middle(weight, count) * _middle(black, count, offset) for offset, weight in spokes)
    red = (_middle(red_rhs, count) + inflow) / _middle(red_diagonal, count)
    return jnp.stack([red, _middle(black, count)], axis=-1).reshape(board)[tuple(map(slice, rhs.shape))]


def _middle(values: Array, size: int, offset: int = 0) -> Array:
    """The central `size` entries, read `offset` entries further on."""
    start = (len(values) - size) // 2 + offset
    return values[start : start + size]
