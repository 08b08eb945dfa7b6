"""One step of each scheme, against dense linear algebra."""

import jax
import numpy as np
import pytest

from jdenoise.pde import AOS, Explicit, Implicit
from jdenoise.pde.scheme import Problem
from tests.pde.helpers import linear_step

SHAPE = (2, 9, 8)

step = jax.jit(linear_step)


def random_problem(seed, shape=SHAPE, *, tau=2.0, mu=0.5, decades=(-2, 0), dtype=np.float64):
    rng = np.random.default_rng(seed)
    u, noisy = rng.uniform(0, 255, (2, *shape))
    weights = tuple(10 ** rng.uniform(*decades, np.diff(u, axis=axis).shape) for axis in range(1, u.ndim))
    problem = Problem(weights, tau, mu * rng.random(shape), noisy)
    return jax.tree.map(lambda values: np.asarray(values, dtype), (u, problem))


def axis_matrices(problem):
    """The dense `L_k` of each axis, assembled face by face."""
    index = np.arange(problem.noisy.size).reshape(problem.noisy.shape)
    matrices = []
    for axis, weights in enumerate(problem.weights, start=1):
        matrix = np.zeros((index.size, index.size))
        for i, j, w in zip(
            np.delete(index, -1, axis).flat, np.delete(index, 0, axis).flat, weights.flat, strict=True
        ):
            matrix[np.ix_([i, j], [i, j])] += [[w, -w], [-w, w]]
        matrices.append(matrix)
    return matrices


def dense_theta_step(u, problem, theta):
    operator = problem.tau * (sum(axis_matrices(problem)) + np.diag(problem.mu.ravel()))
    identity, source = np.eye(u.size), (problem.tau * problem.mu * problem.noisy).ravel()
    rhs = (identity - (1 - theta) * operator) @ u.ravel() + source
    return np.linalg.solve(identity + theta * operator, rhs).reshape(u.shape)


@pytest.mark.parametrize("shape", [SHAPE, (1, 3, 4, 5), (1, 1, 6), (1, 5, 1)])
def test_implicit_matches_a_dense_solve(float64, shape):
    u, problem = random_problem(0, shape)
    for theta in (0.5, 0.8, 1.0):
        result, report = step(Implicit(theta=theta), u, problem)
        np.testing.assert_allclose(result, dense_theta_step(u, problem, theta), atol=1e-5)
        assert report.converged


@pytest.mark.parametrize("shape", [SHAPE, (1, 3, 4, 5)])
def test_explicit_and_aos_match_dense_formulas(float64, shape):
    u, problem = random_problem(1, shape)
    np.testing.assert_allclose(step(Explicit(), u, problem)[0], dense_theta_step(u, problem, 0), atol=1e-10)

    mass = np.diag(1 + problem.tau * problem.mu.ravel())
    rhs = (u + problem.tau * problem.mu * problem.noisy).ravel()
    sweeps = [np.linalg.solve(mass + (u.ndim - 1) * problem.tau * m, rhs) for m in axis_matrices(problem)]
    np.testing.assert_allclose(step(AOS(), u, problem)[0].ravel(), np.mean(sweeps, axis=0), atol=1e-10)


def test_theta_below_a_half_has_a_stability_limit(float64):
    for tau, stable in ((0.2, True), (20.0, False)):
        u, problem = random_problem(2, tau=tau)
        result, report = step(Implicit(theta=0.2), u, problem)
        np.testing.assert_allclose(result, dense_theta_step(u, problem, 0.2), atol=1e-4)
        assert report.converged == stable


def test_plateaus_tied_by_huge_weights_need_few_iterations(float64):
    """The Jacobi preconditioner alone needs over 400 iterations here."""
    u, problem = random_problem(3, (1, 32, 32), mu=0.0)
    rng = np.random.default_rng(3)
    problem = problem._replace(
        weights=tuple(np.where(rng.random(w.shape) < 0.35, 1e6 * w, w) for w in problem.weights)
    )
    u = dense_theta_step(u, problem, 1)
    result, report = step(Implicit(tol=1e-6, max_iterations=200), u, problem)
    assert report.converged
    np.testing.assert_allclose(result, dense_theta_step(u, problem, 1), atol=1e-3)


@pytest.mark.parametrize(
    ("scheme", "tau", "slack"),
    [
        (Explicit(), 0.25, 1e-4),
        (Implicit(tol=1e-5), 30.0, 0.02),
        (Implicit(), 30.0, 1e-4),
        (AOS(), 30.0, 1e-4),
    ],
)
def test_float32_steps_keep_the_mean_and_the_maximum_principle(scheme, tau, slack):
    for seed in range(20):
        u, problem = random_problem(seed, tau=tau, mu=0.0, decades=(-4, 0), dtype=np.float32)
        u = np.where(u > 128, np.float32(255), np.float32(0))  # every pixel starts on a bound
        result, report = step(scheme, u, problem)
        assert report.converged
        np.testing.assert_allclose(np.asarray(result, float).mean((1, 2)), u.mean((1, 2), float), rtol=1e-6)
        # The matrix is at least the identity, so a solve is off by no more than what it leaves unsolved.
        unsolved = report.residual * np.linalg.norm(tau * problem.rate(u), axis=(1, 2)).max()
        allowed = slack + (unsolved if scheme == Implicit() else 0)
        assert -allowed <= result.min() <= result.max() <= 255 + allowed


def test_float32_aos_survives_extreme_contrast():
    u, problem = random_problem(4, mu=0.0, decades=(-3, 9), dtype=np.float32)
    with jax.enable_x64(True):
        exact = np.asarray(step(AOS(), *random_problem(4, mu=0.0, decades=(-3, 9)))[0])
    np.testing.assert_allclose(step(AOS(), u, problem)[0], exact, rtol=1e-5)


@pytest.mark.parametrize("theta", [0.5, 0.75, 1.0])
def test_the_energy_never_grows(float64, theta):
    """The paper's Theorem 1: `|u'|_L <= |u|_L` for theta from a half, at any step."""
    for seed, tau in enumerate(np.geomspace(0.01, 1e4, 10)):
        u, problem = random_problem(seed, tau=tau, mu=0.0)
        matrix = sum(axis_matrices(problem))
        after = np.ravel(step(Implicit(theta=theta), u, problem)[0])
        assert after @ matrix @ after < u.ravel() @ matrix @ u.ravel()


@pytest.mark.parametrize(
    ("scheme", "order"), [(Explicit(), 1), (Implicit(), 1), (Implicit(theta=0.5), 2), (AOS(), 1)]
)
def test_order_in_time(float64, scheme, order):
    """Under unit weights a product of cosines decays at a known rate."""
    _, rows, columns = SHAPE
    y, x = np.mgrid[:rows, :columns] + 0.5
    mode = np.broadcast_to(np.cos(2 * np.pi * y / rows) * np.cos(np.pi * x / columns), SHAPE)
    rate = 4 * np.sin(np.pi / rows) ** 2 + 4 * np.sin(np.pi / 2 / columns) ** 2

    def error(steps):
        u, (_, problem) = mode, random_problem(0, tau=2 / steps, mu=0.0, decades=(0, 0))
        for _ in range(steps):
            u, _ = step(scheme, u, problem)
        return np.abs(u - np.exp(-2 * rate) * mode).max()

    assert np.log2(error(32) / error(64)) == pytest.approx(order, abs=0.05)


def test_a_faint_channel_gets_its_own_tolerance():
    u, problem = random_problem(5, tau=10.0, mu=0.0, dtype=np.float32)
    u[1] *= 1e-6
    result, _ = step(Implicit(), u, problem)
    np.testing.assert_allclose(result[1], dense_theta_step(u, problem, 1)[1], rtol=0.02)
