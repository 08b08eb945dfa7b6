import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jdenoise.linear.solve import conjugate_gradient

rng = np.random.default_rng(0)
FACTOR = rng.normal(size=(20, 20))
MATRIX = (FACTOR @ FACTOR.T + 5 * np.eye(20)).astype(np.float32)
RHS = rng.normal(size=20).astype(np.float32)


@jax.jit
def solve(rhs, max_iterations=200):
    return conjugate_gradient(lambda x: MATRIX @ x, rhs, lambda r: r / np.diag(MATRIX), 1e-5, max_iterations)


@pytest.mark.parametrize("scale", [0.0, 1e-25, 1.0, 1e25])
def test_solution_and_gradient_hold_at_any_scale(scale):
    expected = scale * np.linalg.solve(MATRIX, RHS)
    x, report = solve(scale * RHS)
    gradient = jax.grad(lambda b: jnp.vdot(solve(b)[0], scale * RHS))(np.ones_like(RHS))
    assert report.converged
    np.testing.assert_allclose(x, expected, atol=1e-4 * scale)
    np.testing.assert_allclose(gradient, expected, atol=1e-4 * scale)


def test_an_early_stop_reports_its_true_residual():
    x, report = solve(RHS, 2)
    assert not report.converged
    assert report.residual == pytest.approx(np.linalg.norm(RHS - MATRIX @ x) / np.linalg.norm(RHS), rel=1e-4)


def test_nan_is_not_converged():
    assert not solve(np.where(np.arange(20) == 3, np.nan, RHS))[1].converged
