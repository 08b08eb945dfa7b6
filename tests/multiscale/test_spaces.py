import itertools

import jax
import numpy as np
import pytest

from jdenoise.multiscale import CosineBasis, FixedBasis
from jdenoise.multiscale.grid import add_patches, partition_of_unity, to_patches
from jdenoise.multiscale.preconditioners import banded_cholesky
from jdenoise.multiscale.system import multiply
from tests.multiscale import dense

SHAPE, CELL, NODES = (11, 14), 4, (4, 5)


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64():
        yield


def as_dense(stencil):
    """Rows and columns run over nodes, then functions."""
    size, rows, columns = stencil.shape[-3:]
    matrix = np.zeros((rows, columns, size, rows + 2, columns + 2, size))
    for a, b, i, j in np.ndindex(3, 3, rows, columns):
        matrix[i, j, :, i + a, j + b] = stencil[a, b, :, :, i, j]
    inside = matrix[:, :, :, 1:-1, 1:-1]
    assert np.count_nonzero(inside) == np.count_nonzero(matrix), "a node is coupled to one beyond the grid"
    return inside.reshape(rows * columns * size, -1)


def as_vector(coefficients):
    return np.moveaxis(coefficients, 0, -1).ravel()


def random_basis(rng):
    functions = rng.standard_normal((*NODES, 3, 2 * CELL, 2 * CELL))
    nodes = itertools.product(*map(range, NODES))

    def next_patch(patch):
        i, j = next(nodes)
        return functions[i, j, :, CELL * (i == 0) :, CELL * (j == 0) :][:, : patch.shape[0], : patch.shape[1]]

    return FixedBasis(functions), dense.projection(np.zeros(SHAPE), CELL, next_patch)


def cosine_basis(_):
    def unit_cosines(patch):
        return [wave / (np.sqrt(np.mean(wave**2)) or 1) for wave in dense.cosines(patch, 6)]

    return CosineBasis(6), dense.projection(np.zeros(SHAPE), CELL, unit_cosines)


@pytest.mark.parametrize("make_basis", [random_basis, cosine_basis])
def test_coarse_matrices_match_the_global_projection(make_basis):
    rng = np.random.default_rng(0)
    basis, restrict = make_basis(rng)
    image, density = rng.random((2, *SHAPE))
    weights = rng.random((SHAPE[0] - 1, SHAPE[1])), rng.random((SHAPE[0], SHAPE[1] - 1))

    @dense.quick_jit
    def compute(basis, image, density, weights):
        space = basis.space(image, CELL)
        sums, stiffness = space.restrict(image), space.stiffness(weights)
        return sums, space.prolong(sums), space.mass(density), stiffness, multiply(stiffness, sums)

    sums, back, mass, stiffness, product = map(np.asarray, compute(basis, image, density, weights))
    expected = restrict @ dense.operator(SHAPE, np.concatenate([w.ravel() for w in weights])) @ restrict.T
    np.testing.assert_allclose(as_vector(sums), restrict @ image.ravel(), atol=1e-11)
    np.testing.assert_allclose(back.ravel(), restrict.T @ as_vector(sums), atol=1e-11)
    np.testing.assert_allclose(as_dense(mass), restrict * density.ravel() @ restrict.T, atol=1e-11)
    np.testing.assert_allclose(as_dense(stiffness), expected, atol=1e-11)
    np.testing.assert_allclose(as_vector(product), expected @ as_vector(sums), atol=1e-11)


def test_banded_cholesky_solves_the_system():
    rng = np.random.default_rng(1)
    basis, restrict = random_basis(rng)
    load = np.moveaxis((restrict @ rng.standard_normal(restrict.shape[1])).reshape(*NODES, 3), -1, 0)
    solve = dense.quick_jit(lambda ones, load: banded_cholesky(basis.space(ones, CELL).mass(ones))(load))
    x = np.asarray(solve(np.ones(SHAPE), load))
    np.testing.assert_allclose(restrict @ restrict.T @ as_vector(x), as_vector(load), atol=1e-5)


def test_the_cosine_preconditioner_nearly_inverts_linear_diffusion():
    @dense.quick_jit
    def round_trip(image):
        space, ones = CosineBasis(2).space(image, 2), 1 + 0 * image
        matrix = space.mass(ones) + 3 * space.stiffness((ones[1:], ones[:, 1:]))
        x = space.preconditioner(matrix, 3.0)(multiply(matrix, space.restrict(image)))
        return space.prolong(x), space.prolong(space.restrict(image))

    np.testing.assert_allclose(*round_trip(dense.scene(SHAPE)), rtol=2e-2)


@pytest.mark.parametrize("seed", range(6))
def test_the_partition_of_unity_sums_to_one(seed):
    rng = np.random.default_rng(seed)
    cell, image = int(rng.integers(2, 12)), rng.random(rng.integers(1, 30, size=2))
    blend = dense.quick_jit(
        lambda u: add_patches(partition_of_unity(cell, u.dtype) * to_patches(u, cell), u.shape)
    )
    np.testing.assert_allclose(blend(image), image, rtol=1e-13)
