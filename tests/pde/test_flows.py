"""Tensor and fourth-order diffusion, against dense matrices assembled from their energies."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage

import jdenoise as jd
from jdenoise.core.report import Failure
from jdenoise.pde.operators import HessianOperator, TensorOperator, axis_pairs
from jdenoise.pde.scheme import Problem
from tests.pde.helpers import linear_step, reach_of

pytestmark = pytest.mark.filterwarnings("error::jdenoise.errors.JdenoiseWarning")
SHAPES = [(5, 6), (3, 4, 3), (1, 5)]


def dense_tensor(shape, tensors):
    """Add up the energy corner by corner. One on the border sees a mirror, and counts half."""
    d, pixels = len(shape), np.eye(np.prod(shape)).reshape(*shape, -1)
    matrix = 0
    for corner in np.ndindex(tensors.shape[:-2]):
        around = {
            o: pixels[tuple(np.clip(np.add(corner, o) - 1, 0, np.subtract(shape, 1)))]
            for o in np.ndindex((2,) * d)
        }
        haar = {
            axes: sum(np.prod([2 * o[k] - 1 for k in axes]) * row for o, row in around.items()) / 2 ** (d - 1)
            for count in range(1, d + 1)
            for axes in itertools.combinations(range(d), count)
        }
        gradient, tensor = np.array([haar.pop((k,)) for k in range(d)]), tensors[corner]
        energy = gradient.T @ tensor @ gradient
        energy += sum(np.diag(tensor)[list(axes)].mean() * np.outer(row, row) for axes, row in haar.items())
        matrix += energy * np.prod([0.5 if c in (0, n) else 1 for c, n in zip(corner, shape, strict=True)])
    return matrix


def dense_hessian(conductance, spacing):
    shape = conductance.shape
    pixels, matrix = np.eye(conductance.size).reshape(*shape, -1), 0
    for k, j in itertools.product(range(len(shape)), repeat=2):
        rows = np.diff(np.diff(pixels, axis=k), axis=j).reshape(-1, conductance.size) / (
            spacing[k] * spacing[j]
        )
        for row in rows:
            # The pixel in the middle of three, or the four around a corner.
            where = row < 0 if k == j else row != 0
            matrix += conductance.ravel()[where].mean() * np.outer(row, row)
    return matrix


def random_operator(kind, shape):
    rng, d = np.random.default_rng(0), len(shape)
    if kind == "hessian":
        conductance, spacing = rng.random(shape), np.array([1.0, 0.7, 2.0][:d])
        return HessianOperator(conductance[None], tuple(spacing**-2)), dense_hessian(conductance, spacing)
    factors = rng.normal(size=(*np.add(shape, 1), d, d))
    tensors = factors @ factors.mT
    entries = {(k, j): tensors[None, ..., k, j] for k, j in axis_pairs(d)}
    return TensorOperator(entries, np.linalg.eigvalsh(tensors).max()), dense_tensor(shape, tensors)


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("kind", ["tensor", "hessian"])
def test_an_operator_is_its_dense_matrix_and_is_symmetric_semi_definite_and_conservative(
    float64, kind, shape
):
    operator, dense = random_operator(kind, shape)
    impulses = np.eye(len(dense)).reshape(-1, *shape)
    matrix = np.reshape(jax.jit(lambda operator, u: operator(u))(operator, impulses), dense.shape)
    np.testing.assert_allclose(matrix, dense, atol=1e-12)
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-12)
    np.testing.assert_allclose(matrix.sum(1), 0, atol=1e-12)
    eigenvalues = np.linalg.eigvalsh(matrix)
    assert -1e-12 < eigenvalues[0] < eigenvalues[-1] <= operator.largest_eigenvalue()
    # Nothing else is at rest: no chessboard for the tensor, and only ramps for the Hessian.
    assert np.sum(eigenvalues < 1e-9) == 1 + (kind == "hessian") * sum(side > 1 for side in shape)


@pytest.mark.parametrize("kind", ["tensor", "hessian"])
def test_an_implicit_step_is_a_dense_solve(float64, kind):
    operator, dense = random_operator(kind, SHAPES[0])
    u, noisy = np.random.default_rng(1).random((2, 2, *SHAPES[0]))
    result, report = jax.jit(linear_step)(jd.Implicit(), u, Problem(operator, 3.0, 0.1, noisy))
    expected = np.linalg.solve(1.3 * np.eye(len(dense)) + 3 * dense, (u + 0.3 * noisy).reshape(2, -1).T)
    np.testing.assert_allclose(result, expected.T.reshape(u.shape), atol=1e-7)
    assert report.converged


# In a volume few corners have three distinct eigenvalues, so it must be large enough to hold ten.
@pytest.mark.parametrize("shape", [SHAPES[0], (11, 12, 10)], ids=str)
def test_edge_enhancing_follows_the_eigenvectors_of_a_mirrored_structure_tensor(float64, shape):
    d, u = len(shape), np.random.default_rng(2).uniform(0, 99, shape)
    smoothed = ndimage.gaussian_filter(np.pad(u, 7, "symmetric"), 0.6, radius=4)
    slopes = []
    for k in range(d):
        slope = smoothed
        for axis in range(d):
            slope = (
                np.diff(slope, axis=axis)
                if axis == k
                else (np.delete(slope, 0, axis) + np.delete(slope, -1, axis)) / 2
            )
        slopes.append(slope)
    products = np.einsum("k...,j...->...kj", slopes, slopes)
    structure = ndimage.gaussian_filter(products, 0.8, radius=2, axes=range(d))[(slice(6, -6),) * d]
    values, vectors = np.linalg.eigh(structure)
    exact = (vectors / (1 + values / np.array([81, 9, 9][:d]))[..., None, :]) @ vectors.mT

    flow = jd.EdgeEnhancing(
        jd.PeronaMalik(3.0), jd.PeronaMalik(9.0), smoothing=0.6, integration=0.8, window=2
    )
    tensor = jax.jit(lambda u: flow.freeze(u, u, (1.0,) * d, coupled=False).weights.tensor)(u[None])
    distinct = (values[..., 1:] > 2.5 * values[..., :-1] + 1e-3 * values[..., -1:]).all(-1)
    assert distinct.sum() >= 10
    for (k, j), entry in tensor.items():
        np.testing.assert_allclose(entry[0][distinct], exact[..., k, j][distinct], atol=3e-3)


def network():
    layer = jax.tree_util.Partial(lambda w, image: jnp.tanh(image * w - 1), np.array([0.3, -0.2]))
    return jd.NeuralConductance(layer)


SHORT = {"window": 1, "integration": 0.8}
MODELS = {
    "edges": lambda: (jd.EdgeEnhancing(along=jd.PeronaMalik(9.0), **SHORT), jd.Implicit(), 2.0),
    "stripes": lambda: (jd.CoherenceEnhancing(**SHORT), jd.Explicit(), 0.3),
    "ramps": lambda: (jd.FourthOrder(jd.ROF(2.0)), jd.SDIRK(), 2.0),
    "learned edges": lambda: (jd.EdgeEnhancing(network(), **SHORT), jd.Explicit(), 0.3),
    "learned ramps": lambda: (jd.FourthOrder(network()), jd.FED(max_substeps=9), 0.3),
    "adaptive": lambda: (jd.PeronaMalik(30.0), jd.Adaptive(tol=1e-8, max_steps=2500), 0.2),
}


@pytest.mark.parametrize("name", MODELS)
def test_gradients_match_finite_differences_and_are_finite_on_a_flat_image(float64, name):
    flow, scheme, tau = MODELS[name]()
    rng = np.random.default_rng(3)
    image, target = rng.uniform(0, 50, (2, 5, 6))
    leaves, structure = jax.tree.flatten((jd.Diffusion(flow, scheme, tau=tau, steps=1, mu=0.1), image))
    leaves = [np.asarray(leaf) for leaf in leaves]

    @jax.jit
    @jax.value_and_grad
    def loss(leaves):
        model, image = structure.unflatten(leaves)
        return jnp.mean((model.solve(image).image - target) ** 2)

    for index, gradient in enumerate(loss(leaves)[1]):
        nudge = 1e-4 * leaves[index] * rng.uniform(0.5, 1, leaves[index].shape)
        up, down = (
            loss([*leaves[:index], leaves[index] + s * nudge, *leaves[index + 1 :]])[0] for s in (1, -1)
        )
        assert np.vdot(gradient, nudge) == pytest.approx(float(up - down) / 2, rel=1e-4, abs=1e-9)
    for level in (0.0, 100.0):
        assert all(np.isfinite(leaf).all() for leaf in loss([*leaves[:-1], np.full_like(image, level)])[1])


@pytest.mark.slow
def test_float32_gradients_are_finite_beside_a_huge_edge_in_a_flat_volume():
    model = jd.Diffusion(jd.EdgeEnhancing(window=0), jd.Explicit(), tau=0.5, steps=1)
    gradient = jax.jit(jax.grad(lambda u: model.rate(u).var() + model.rate(u)[0, 0, 0]))
    step = np.zeros((2, 2, 12), np.float32)
    step[..., -1] = 6e4
    assert np.isfinite(gradient(step)).all()
    assert np.isfinite(gradient(0 * step)).all()


@pytest.mark.parametrize(
    ("flow", "limit"),
    [(jd.EdgeEnhancing(jd.PeronaMalik(1e6), window=0), 0.5), (jd.FourthOrder(jd.PeronaMalik(1e6)), 1 / 32)],
    ids=type,
)
def test_the_stability_limit_is_sharp_and_is_reported(flow, limit):
    noise = np.random.default_rng(4).normal(size=(16, 16)).astype(np.float32)
    model = jd.Diffusion(flow, jd.Explicit(), tau=limit, steps=30)
    assert model(noise).std() < noise.std()
    with pytest.warns(jd.JdenoiseWarning, match="1.2 times its stability limit"):
        assert model.replace(tau=1.2 * limit)(noise).std() > 10 * noise.std()
    assert model.replace(tau=1.2 * limit).solve(noise).failure == Failure.UNSTABLE


@pytest.mark.parametrize(
    ("flow", "scheme", "tau"),
    [
        (jd.EdgeEnhancing(smoothing=3.0, window=2), jd.FED(frozen=True), 1.0),
        (jd.FourthOrder(jd.PeronaMalik(90.0)), jd.Heun(), 0.03),
    ],
    ids=["tensor", "fourth order"],
)
def test_reach_and_mirror_symmetry_are_as_declared(float64, flow, scheme, tau):
    model = jd.Diffusion(flow, scheme, tau=tau, steps=1)
    image = np.random.default_rng(5).uniform(0, 255, (3, 15))
    doubled = np.hstack([image, image[:, ::-1]])
    result = model(doubled)
    changed = np.flatnonzero((model(doubled + 50 * (np.arange(30) == 15)) != result).any(0))
    assert reach_of(model) - 1 <= np.abs(changed - 15).max() <= reach_of(model)
    may_be_mirrored = model.footprint(image.shape).padding is not None
    assert np.allclose(result[:, :15], model(image), atol=1e-8) == may_be_mirrored


def test_coherence_enhancing_smooths_along_stripes_and_keeps_them():
    y, x = np.indices((24, 24))
    stripes = (50 * np.sin(0.5 * x + 0.3 * y)).astype(np.float32)
    noisy = stripes + 15 * np.random.default_rng(6).standard_normal(stripes.shape, np.float32)
    result = jd.Diffusion(jd.CoherenceEnhancing(), jd.Explicit(), tau=0.4, steps=10)(noisy)
    assert np.std(result - stripes) < 7


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: jd.EdgeEnhancing(3.0), "diffusivity must be a function"),
        (lambda: jd.EdgeEnhancing(along=network()), "along must be a function"),
        (lambda: jd.FourthOrder(jd.EdgeEnhancing()), "diffusivity must be a function"),
        (lambda: jd.CoherenceEnhancing(integration=0.0), "integration must be positive"),
        (
            lambda: jd.Diffusion(jd.FourthOrder(), jd.AOS(), tau=1.0, steps=1)(np.eye(3)),
            "one weight for each face",
        ),
    ],
)
def test_bad_input_is_named(attempt, message):
    with pytest.raises(jd.InputError, match=message):
        attempt()
