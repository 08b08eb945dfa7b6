"""The plain functions against dense matrices, and under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jdenoise as jd
from jdenoise import functional as F
from tests.multiscale import dense

IMAGE = dense.scene((7, 10))
CELL, SIZE = 4, 3


@pytest.fixture(autouse=True)
def _float64():
    with jax.enable_x64(True):
        yield


def edges(slope):
    return 1 / (1 + (slope / 20) ** 2)


def dense_operator(u):
    pixels = np.eye(u.size).reshape(*u.shape, -1)
    gradient = np.concatenate([np.diff(pixels, axis=k).reshape(-1, u.size) for k in range(u.ndim)])
    return gradient.T @ (edges(gradient @ u.ravel())[:, None] * gradient)


@pytest.mark.parametrize("shape", [(7, 10), (1, 6), (3, 4, 5)])
def test_the_operator_its_matrix_and_the_step_are_the_dense_ones(shape):
    u = np.random.default_rng(0).uniform(0, 100, shape)
    c, exact = F.conductances(u, jd.PeronaMalik(20.0)), dense_operator(u)
    np.testing.assert_allclose(F.operator_matrix(c).toarray(), exact, atol=1e-12)
    np.testing.assert_allclose(F.apply_operator(c, u).ravel(), exact @ u.ravel(), atol=1e-10)
    solved = np.linalg.solve(np.eye(u.size) + 3 * exact, u.ravel())
    np.testing.assert_allclose(F.implicit_step(c, u, 3.0).ravel(), solved, atol=1e-6)


def test_the_eigenpairs_and_the_projection_are_the_dense_ones():
    def eigenpairs(patch):
        stiffness = dense.operator(patch.shape, edges(dense.slopes(patch)) + 1e-6)
        values, vectors = scipy.linalg.eigh(stiffness, np.diag(np.diag(stiffness)))
        return values[:SIZE], vectors.T[:SIZE]

    values, functions = F.local_eigenpairs(F.conductances(IMAGE, edges), CELL, SIZE)
    for i, j in np.ndindex(values.shape[:2]):
        patch = IMAGE[*(slice(max(k * CELL - CELL, 0), k * CELL + CELL) for k in (i, j))]
        np.testing.assert_allclose(values[i, j], eigenpairs(patch)[0], atol=1e-5)
    rows = F.projection_matrix(functions, CELL, IMAGE.shape).toarray()
    exact = dense.projection(IMAGE, CELL, lambda patch: eigenpairs(patch)[1])
    cosines = abs((rows * exact).sum(1)) / np.linalg.norm(rows, axis=1) / np.linalg.norm(exact, axis=1)
    np.testing.assert_allclose(cosines, 1, atol=1e-3)


def span(functions):
    """The projector onto each patch's functions, which does not depend on their signs or their mixing."""
    rows = functions.reshape(*functions.shape[:3], -1)
    return rows.mT @ jnp.linalg.solve(rows @ rows.mT, rows)


CALLS = {
    "conductances": lambda c, u: jnp.concatenate([face.ravel() for face in c]),
    "apply_operator": F.apply_operator,
    "implicit_step": lambda c, u: F.implicit_step(c, u, u.mean() / 40),
    "eigenvalues": lambda c, u: F.local_eigenpairs(c, CELL, SIZE)[0],
    "eigenfunctions": lambda c, u: span(F.local_eigenpairs(c, CELL, SIZE)[1]),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_function_works_under_jit_vmap_and_grad(name):
    def total(u):
        values = CALLS[name](F.conductances(u, edges), u)
        return jnp.vdot(values, np.random.default_rng(1).standard_normal(values.shape))

    direction = np.random.default_rng(2).standard_normal(IMAGE.shape)
    batch = IMAGE + np.multiply.outer([0, 1e-2, -1e-2], direction)
    values, slopes = dense.quick_jit(jax.vmap(jax.value_and_grad(total)))(batch)
    assert values[0] == pytest.approx(float(total(IMAGE)), rel=1e-5)
    assert np.vdot(slopes[0], direction) == pytest.approx(float(values[1] - values[2]) / 2e-2, rel=0.01)


def test_a_step_that_does_not_converge_warns_also_under_jit():
    def step(u):
        return F.implicit_step(F.conductances(u, edges), u, 50.0, max_iterations=1)

    for run in (step, jax.jit(step)):
        with pytest.warns(jd.JdenoiseWarning, match="did not converge"):
            run(IMAGE).block_until_ready()
            jax.effects_barrier()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda c: F.apply_operator(c, IMAGE.T), "the faces of an image"),
        (lambda c: F.operator_matrix(c[0]), "one array for each"),
        (lambda c: F.implicit_step(c, IMAGE, -1.0), "tau"),
        (lambda c: F.local_eigenpairs(F.conductances(np.ones((3, 3, 3)), edges)), "volume"),
        (lambda c: F.projection_matrix(np.ones((2, 2, 1, 8, 8)), CELL, IMAGE.shape), "must have the shape"),
    ],
)
def test_a_bad_argument_is_named(call, cause):
    with pytest.raises(jd.InputError, match=cause):
        call(F.conductances(IMAGE, edges))
