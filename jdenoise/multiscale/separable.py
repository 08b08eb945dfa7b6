"""The cosine space, whose functions are products of 1-D ones, so that every sum runs one axis at a time."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.typing import DTypeLike

from jdenoise.core.backends import map_batched
from jdenoise.core.module import static
from jdenoise.linear.solve import LinearMap
from jdenoise.multiscale.cosines import lowest_modes, patch_cosines
from jdenoise.multiscale.grid import einsum, forward_difference, hat
from jdenoise.multiscale.space import Space
from jdenoise.pde.grid import Faces

# Beyond this many functions along an axis, their dense eigenvectors cost more than the iterations they save.
_LONGEST_DIAGONALISED_AXIS = 2048
_AXIS_SHIFT = 1e-3


class CosineSpace(Space):
    """Function `m` of node `(i, j)` is `outer(down[i, p], across[j, q])`, where `p, q = modes[m]`.

    The factors, `(nodes, frequencies, 2 cell)`, include the hat. `laplacian` holds each axis's eigenvalues
    and eigenvectors, if every product of factors is in the space.
    """

    _: dataclasses.KW_ONLY
    modes: tuple[tuple[int, ...], ...] = static()
    down: Array
    across: Array
    laplacian: tuple[tuple[Array, Array], ...] | None

    def restrict(self, image: Array) -> Array:
        sums = self._weighted_sums(image, self.down, self.across)
        return jnp.stack([sums[p, q] for p, q in self.modes])

    def prolong(self, coefficients: Array) -> Array:
        table = jnp.zeros((self.down.shape[1], self.across.shape[1], *coefficients.shape[1:]))
        table = table.astype(coefficients.dtype).at[*self._frequencies].set(coefficients)
        corners = jnp.concatenate([table[..., :-1], table[..., 1:]], axis=1)
        lines = einsum("pqij,jqx->ipjx", corners, _by_cell(self.across))
        corners = jnp.concatenate([lines[:-1], lines[1:]], axis=1)
        cells = einsum("ipy,ipjx->iyjx", _by_cell(self.down), corners)
        return cells.reshape(len(cells) * self.cell, -1)[: self.shape[0], : self.shape[1]]

    def mass(self, density: Array) -> Array:
        return self._stencil(self._weighted_sums(density, _overlaps(self.down), _overlaps(self.across)))

    def stiffness(self, weights: Faces) -> Array:
        down_slope, across_slope = forward_difference(self.down, -1), forward_difference(self.across, -1)
        vertical = self._weighted_sums(weights[0], _overlaps(down_slope), _overlaps(self.across))
        horizontal = self._weighted_sums(weights[1], _overlaps(self.down), _overlaps(across_slope))
        return self._stencil(vertical + horizontal)

    def preconditioner(self, matrix: Array, time: Array) -> LinearMap:
        """Linear diffusion solved exactly, by diagonalising each axis."""
        if self.laplacian is None:
            return super().preconditioner(matrix, time)
        (down_values, down), (across_values, across) = self.laplacian
        damping = 1 / (1 + time * (down_values[:, None] + across_values[None]))
        p, q = self.down.shape[1], self.across.shape[1]

        def solve(residual: Array) -> Array:
            _, rows, columns = residual.shape
            table = residual.reshape(p, q, rows, columns).swapaxes(1, 2).reshape(damping.shape)
            spectrum = damping * einsum("ak,ab,bl->kl", down, table, across)
            table = einsum("ak,kl,bl->ab", down, spectrum, across)
            return table.reshape(p, rows, q, columns).swapaxes(1, 2).reshape(residual.shape)

        return solve

    @property
    def _frequencies(self) -> tuple[Array, Array]:
        vertical, horizontal = jnp.array(self.modes).T
        return vertical, horizontal

    def _weighted_sums(self, weight: Array, down: Array, across: Array) -> Array:
        """`[k, l, i, j]` sums `weight * outer(down[i, k], across[j, l])` over the patch of node `(i, j)`."""
        lines = _sum_down_patches(weight, down)
        sums = _sum_down_patches(lax.collapse(lines, 0, 2).T, across)
        return sums.reshape(*across.shape[:2], *down.shape[:2]).transpose(3, 1, 2, 0)

    def _stencil(self, sums: Array) -> Array:
        p, q = self.down.shape[1], self.across.shape[1]
        table = sums.reshape(3, p, p, 3, q, q, *sums.shape[2:]).transpose(0, 3, 1, 4, 2, 5, 6, 7)
        vertical, horizontal = self._frequencies
        return table[:, :, vertical[:, None], horizontal[:, None], vertical, horizontal]


def cosine_space(shape: tuple[int, ...], cell: int, size: int, dtype: DTypeLike) -> CosineSpace:
    modes = lowest_modes(size)
    counts = [1 + max(frequencies) for frequencies in zip(*modes, strict=True)]
    factors = [
        hat(cell, dtype)[None, None] * patch_cosines(pixels, cell, count, dtype).values
        for pixels, count in zip(shape, counts, strict=True)
    ]
    longest_axis = max(len(factor) * count for factor, count in zip(factors, counts, strict=True))
    laplacian = None
    if (
        modes == sorted(modes)
        and size == counts[0] * counts[1]
        and longest_axis <= _LONGEST_DIAGONALISED_AXIS
    ):
        laplacian = tuple(map(_diagonalise_axis, factors, shape))
    return CosineSpace(
        shape, cell, modes=tuple(modes), down=factors[0], across=factors[1], laplacian=laplacian
    )


def _diagonalise_axis(factors: Array, pixels: int) -> tuple[Array, Array]:
    """The 1-D Laplacian's eigenvalues in the span of `factors`, and eigenvectors of unit mass."""
    nodes, count, width = factors.shape
    # Rows one cell longer than the result's shift each node's factors one cell further along.
    length = (nodes + 1) * width // 2
    rows = jnp.pad(factors.swapaxes(0, 1), ((0, 0), (0, 0), (0, length - width // 2)))
    functions = rows.reshape(count, -1)[:, : nodes * length].reshape(count * nodes, length)
    functions = functions[:, width // 2 : width // 2 + pixels]

    mass = einsum("ax,bx->ab", functions, functions)
    own = jnp.diag(mass)
    factor = jnp.linalg.cholesky(mass + jnp.diag(jnp.where(own > 0, _AXIS_SHIFT * own, 1)))
    slopes = solve_triangular(factor, jnp.diff(functions), lower=True)
    values, vectors = jnp.linalg.eigh(einsum("ax,bx->ab", slopes, slopes))
    return jnp.maximum(values, 0), solve_triangular(factor.T, vectors)


def _overlaps(factors: Array) -> Array:
    """On each patch, its factors times those of the node before, itself and the node after."""
    cell = factors.shape[-1] // 2
    zero = jnp.zeros((), factors.dtype)
    before, after = (
        lax.pad(factors, zero, [(k, -k, 0), (0, 0, 0), (-k * cell, k * cell, 0)]) for k in (1, -1)
    )
    products = einsum("ipx,diqx->idpqx", factors, jnp.stack([before, factors, after]))
    return products.reshape(len(factors), -1, 2 * cell)


def _by_cell(factors: Array) -> Array:
    """`(cells, 2 count, cell)`: on each cell, the factors of the node before it and of the node after it."""
    cell = factors.shape[-1] // 2
    return jnp.concatenate([factors[:-1, :, cell:], factors[1:, :, :cell]], axis=1)


def _sum_down_patches(values: Array, factors: Array) -> Array:
    """`(nodes, count, columns)`: each column of `values`, summed against each node's factors."""
    nodes, _, width = factors.shape
    cell = width // 2
    padded = jnp.pad(values, ((cell, nodes * cell - len(values)), (0, 0)))

    # One strip at a time stays in the cache at any image size.
    def strip(node: Array) -> Array:
        return einsum("ky,yx->kx", factors[node], lax.dynamic_slice_in_dim(padded, node * cell, width))

    return map_batched(strip, jnp.arange(nodes))
