"""The system `(mass + L) x = rhs` on a flat array whose neighbours lie at fixed offsets, and its solver."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jdenoise.linear.solve import LinearMap, iterate_cg

# Links above each of these weights tie entries into clusters.
_CLUSTER_THRESHOLDS = (1e1, 3e2, 1e4, 3e5)
# A level of clusters repays its cost only if some link is this many times its threshold.
_WORTHWHILE_CONTRAST = 10
_VALID_INDICES: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Graph(NamedTuple):
    """`links[offset][k]` is the weight between entries `k` and `k + offset`.

    Every array has a margin at both ends, as wide as the largest offset, that is linked to nothing.
    Neighbours are then plain slices, which XLA vectorises; it often fails to when it has to pad.
    """

    mass: Array
    links: dict[int, Array]

    @property
    def margin(self) -> int:
        return max(self.links)

    def inner(self, values: Array, offset: int = 0) -> Array:
        """`values` without the margins, read `offset` entries further on."""
        return values[self.margin + offset : len(values) - self.margin + offset]

    def with_inner(self, values: Array, inner: Array) -> Array:
        return jnp.concatenate([values[: self.margin], inner, values[-self.margin :]])

    def neighbours(self) -> Iterator[tuple[int, Array]]:
        """The offset of each neighbour of the inner entries, and the weight of the link to it."""
        for offset, weight in self.links.items():
            yield offset, self.inner(weight)
            yield -offset, self.inner(weight, -offset)

    def matvec(self, x: Array) -> Array:
        outflow = sum(
            weight * (self.inner(x) - self.inner(x, offset)) for offset, weight in self.neighbours()
        )
        return self.with_inner(x, self.inner(self.mass * x) + outflow)


def solve_graph(graph: Graph, rhs: Array, atol: Array, max_iterations: int) -> Array:
    """Run preconditioned conjugate gradients until the residual's norm is below `atol`."""
    return iterate_cg(graph.matvec, rhs, _cluster_preconditioner(graph), 0.0, max_iterations, atol=atol)


def _cluster_preconditioner(graph: Graph) -> LinearMap:
    """Jacobi on single entries, plus Jacobi on clusters of strongly linked entries, at several strengths.

    ROF with a small beta ties each plateau together with weights of `tau / beta`. Jacobi alone can barely
    move a plateau as a whole, and takes thousands of iterations. Without such weights no level is used: the
    levels are a loop that then runs zero times, which, unlike a `cond`, is still skipped under `vmap`.
    """
    thresholds = jnp.array(_CLUSTER_THRESHOLDS, graph.mass.dtype)
    diagonal = graph.with_inner(graph.mass, graph.inner(graph.mass) + sum(w for _, w in graph.neighbours()))
    levels = jnp.sum(jnp.max(diagonal) / 2 > _WORTHWHILE_CONTRAST * thresholds)

    def add_level(level: Array, built: tuple[Array, Array]) -> tuple[Array, Array]:
        labels = _label_clusters(graph, thresholds[level])
        leaks = sum(
            jnp.where(graph.inner(labels) != graph.inner(labels, k), w, 0) for k, w in graph.neighbours()
        )
        cluster_diagonal = _cluster_sums(
            graph.with_inner(graph.mass, graph.inner(graph.mass) + leaks), labels
        )
        return built[0].at[level].set(labels), built[1].at[level].set(1 / cluster_diagonal)

    shape = (len(thresholds), len(diagonal))
    blank = (jnp.zeros_like(diagonal, jnp.int32, shape), jnp.zeros_like(diagonal, shape=shape))
    labels, inverses = lax.fori_loop(0, levels, add_level, blank)

    def precondition(residual: Array) -> Array:
        def add_correction(level: Array, total: Array) -> Array:
            return total + inverses[level] * _cluster_sums(residual, labels[level])

        return lax.fori_loop(0, levels, add_correction, residual / diagonal)

    return precondition


def _label_clusters(graph: Graph, threshold: Array) -> Array:
    """Give each entry the lowest index that it can reach along links above `threshold`."""

    def merge(state: tuple[Array, Array]) -> tuple[Array, Array]:
        labels, _ = state
        lowest = graph.inner(labels)
        for offset, weight in graph.neighbours():
            lowest = jnp.where(weight > threshold, jnp.minimum(lowest, graph.inner(labels, offset)), lowest)
        # Relabelling a cluster's root, then following labels, crosses a cluster in a few rounds.
        merged = labels.at[graph.inner(labels)].min(lowest, **_VALID_INDICES)
        merged = _take(merged, _take(merged, labels))
        return merged, jnp.any(merged != labels)

    # Made like the weights, so that under `shard_map` they vary between devices from the start.
    zeros = jnp.zeros_like(graph.links[graph.margin], jnp.int32)
    start = (zeros + jnp.arange(len(zeros), dtype=jnp.int32), zeros[0] == 0)
    return lax.while_loop(lambda state: state[1], merge, start)[0]


def _cluster_sums(values: Array, labels: Array) -> Array:
    """For each entry, the sum of `values` over its cluster."""
    return _take(jnp.zeros_like(values).at[labels].add(values, **_VALID_INDICES), labels)


def _take(values: Array, indices: Array) -> Array:
    return values.at[indices].get(**_VALID_INDICES)
