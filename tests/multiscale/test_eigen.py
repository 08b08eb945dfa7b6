import functools

import jax
import numpy as np
import pytest
import scipy.linalg

from jdenoise.multiscale.eigen import lowest_eigenpairs
from tests.multiscale import dense

SIDE, COUNT = 16, 3
solve = dense.quick_jit(functools.partial(lowest_eigenpairs, count=COUNT))

Y, X = np.indices((SIDE, SIDE))
PATCHES = {
    "flat": np.zeros((SIDE, SIDE)),
    "noise": dense.scene((SIDE, SIDE), sigma=30.0),
    "strong edges": dense.scene((SIDE, SIDE), sigma=0.0) + 200 * (Y > X + 5),
    "small islands": 255.0 * ((np.hypot(Y - 3, X - 4) < 2) | (np.hypot(Y - 11, X - 12) < 1.5)) + 0.1 * X * Y,
    "border": dense.scene((7, SIDE)),
    "sliver": dense.scene((1, 5)),
}


def eigenproblem(patch, dtype):
    """The library's eigenpairs, on a patch padded to one shape, and the dense operator."""
    weights = [1 / (1 + (np.diff(patch, axis=axis) / 2) ** 2) for axis in (0, 1)]
    shapes = (SIDE - 1, SIDE), (SIDE, SIDE - 1)
    padded = tuple(
        np.pad(w, [(0, n - m) for n, m in zip(shape, w.shape, strict=True)]).astype(dtype)
        for w, shape in zip(weights, shapes, strict=True)
    )
    guesses = np.random.default_rng(0).standard_normal((COUNT + 4, SIDE, SIDE)).astype(dtype)
    with jax.enable_x64(dtype == np.float64):
        values, vectors, _ = map(np.asarray, solve(padded, guesses))
    vectors = vectors[:, : patch.shape[0], : patch.shape[1]].reshape(COUNT, -1)
    return values, vectors, dense.operator(patch.shape, np.concatenate([w.ravel() for w in weights]))


@pytest.mark.parametrize("name", PATCHES)
@pytest.mark.parametrize(("dtype", "rtol", "angle"), [(np.float64, 1e-7, 1e-7), (np.float32, 1e-2, 3e-2)])
def test_eigenvalues_and_span_match_scipy(name, dtype, rtol, angle):
    values, vectors, stiffness = eigenproblem(PATCHES[name], dtype)
    diagonal = np.diag(stiffness)
    expected_values, expected = scipy.linalg.eigh(stiffness, np.diag(diagonal), subset_by_index=(1, COUNT))
    np.testing.assert_allclose(values, expected_values, rtol=rtol)
    root = np.sqrt(diagonal)[:, None]
    assert scipy.linalg.subspace_angles(root * vectors.T, root * expected).max() < angle
    np.testing.assert_allclose(vectors * diagonal @ vectors.T, np.eye(COUNT), atol=1e-4)


@pytest.mark.parametrize("pixels", [1, 2, 3])
def test_a_patch_with_too_few_pixels_ends_in_zero_vectors(pixels):
    _, vectors, _ = eigenproblem(dense.scene((1, pixels)), np.float32)
    assert [bool(vector.any()) for vector in vectors] == [k < pixels - 1 for k in range(COUNT)]
