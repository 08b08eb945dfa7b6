"""The span of local functions times the partition of unity: the paper's `R`, without a global matrix."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jdenoise.core.module import Module, static
from jdenoise.linear.solve import LinearMap
from jdenoise.multiscale.grid import (
    add_patches,
    einsum,
    forward_difference,
    partition_of_unity,
    to_cells,
    to_patches,
)
from jdenoise.multiscale.preconditioners import preconditioner_for
from jdenoise.multiscale.system import from_cell_matrices
from jdenoise.pde.grid import Faces


class Space(Module):
    """A coarse space for one channel of an image. `system` describes its coefficients and matrices."""

    shape: tuple[int, ...] = static()
    cell: int = static()

    def restrict(self, image: Array) -> Array:
        """`R image`."""
        raise NotImplementedError

    def prolong(self, coefficients: Array) -> Array:
        """`R' coefficients`."""
        raise NotImplementedError

    def mass(self, density: Array) -> Array:
        """`R diag(density) R'`."""
        raise NotImplementedError

    def stiffness(self, weights: Faces) -> Array:
        """`R L R'`, for the operator `L` of these face weights."""
        raise NotImplementedError

    def preconditioner(self, matrix: Array, time: Array) -> LinearMap:
        """An approximate inverse of `matrix`, which resembles a step of linear diffusion for this `time`."""
        return preconditioner_for(matrix)


class PatchSpace(Space):
    """Any local `functions`, as `(node rows, node columns, size, 2 cell, 2 cell)`."""

    _: dataclasses.KW_ONLY
    functions: Array

    def restrict(self, image: Array) -> Array:
        patches = self._hat * to_patches(image, self.cell)
        sums = einsum("ijmp,ijp->ijm", lax.collapse(self.functions, 3), lax.collapse(patches, 2))
        return sums.transpose(2, 0, 1)

    def prolong(self, coefficients: Array) -> Array:
        return add_patches(self._hat * einsum("mij,ijmyx->ijyx", coefficients, self.functions), self.shape)

    def mass(self, density: Array) -> Array:
        return from_cell_matrices(self._cell_matrices(density, lambda values: values))

    def stiffness(self, weights: Faces) -> Array:
        vertical = self._cell_matrices(weights[0], lambda values: forward_difference(values, -2))
        horizontal = self._cell_matrices(weights[1], lambda values: forward_difference(values, -1))
        return from_cell_matrices(vertical + horizontal)

    @property
    def _hat(self) -> Array:
        return partition_of_unity(self.cell, self.functions.dtype)[None, None]

    def _cell_matrices(self, weight: Array, operator: Callable[[Array], Array]) -> Array:
        """In each cell, the weighted products of `operator(function)` over the functions of its corners.

        It walks down the rows of nodes, so that its temporaries stay in the cache at any image size.
        """
        cell, hat = self.cell, self._hat

        def cell_row(above: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            functions, weight = row
            # Without the barriers, XLA fuses all of this into one loop that it cannot vectorise.
            below = lax.optimization_barrier(operator(hat * functions))
            halves = above[..., cell:, :], below[..., :cell, :]
            corners = [part for half in halves for part in (half[:-1, ..., cell:], half[1:, ..., :cell])]
            values = lax.optimization_barrier(lax.collapse(jnp.concatenate(corners, axis=1), 2))
            weight = weight.swapaxes(0, 1).reshape(-1, 1, cell**2)
            return below, einsum("jmp,jnp->jmn", weight * values, values)

        # The first row of nodes has no cells above it.
        weights = jnp.pad(to_cells(weight, cell, self.shape), ((1, 0), (0, 0), (0, 0), (0, 0)))
        return lax.scan(cell_row, jnp.zeros_like(self.functions[0]), (self.functions, weights))[1][1:]
