"""Bases from a network, bases that see colour, and operators that have no coarse matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jdenoise as jd
from tests.multiscale import dense
from tests.pde.test_flows import dense_hessian

SHAPE, CELL = (11, 9), 4


def pointwise(weights):
    return jax.tree_util.Partial(lambda w, image: jnp.sin(image @ w), jnp.asarray(weights))


def rof(basis, steps=1, flow=None):
    return jd.Diffusion(flow or jd.ROF(1.0), jd.Multiscale(basis, CELL), tau=3.0, steps=steps)


def test_each_channel_is_solved_in_the_span_of_its_own_maps_and_gradients_reach_the_network():
    noisy, weights = dense.scene((*SHAPE, 2)), np.array([[0.5, -0.3], [0.2, 0.4]])

    @dense.quick_jit
    def run(weights):
        def loss(weights):
            result = rof(jd.NeuralBasis(pointwise(weights), size=2)).solve(noisy, channel_axis=-1).image
            return result.var(), result

        return jax.value_and_grad(loss, has_aux=True)(weights)

    with jax.enable_x64():
        ((_, result), gradient), ((up, _), _), ((down, _), _) = (
            jax.device_get(run(weights * s)) for s in (1, 1 + 1e-4, 1 - 1e-4)
        )
    assert np.vdot(gradient, weights) == pytest.approx((up - down) / 2e-4, rel=1e-4)
    maps = noisy / 25 + np.sin(noisy / 25 @ weights)
    for k in range(2):
        restrict = dense.projection(maps[..., k], CELL, lambda patch: [np.ones_like(patch), patch])
        expected = dense.trajectory(noisy[..., k], restrict, lambda s: 1 / np.hypot(s, 1), tau=3.0, steps=1)
        np.testing.assert_allclose(result[..., k], expected[-1], atol=2e-3)


def test_fourth_order_is_the_dense_galerkin_step():
    noisy = dense.scene(SHAPE)
    span = scipy.linalg.orth(dense.projection(noisy, CELL, lambda patch: dense.cosines(patch, 2)).T, 1e-10)
    matrix = np.eye(noisy.size) + 3 * dense_hessian(np.full(SHAPE, 0.5), (1, 1))
    expected = span @ np.linalg.solve(span.T @ matrix @ span, span.T @ noisy.ravel())
    with jax.enable_x64():
        solution = jax.device_get(rof(jd.CosineBasis(2), flow=jd.FourthOrder(lambda g: 0.5)).solve(noisy))
    assert solution.converged
    np.testing.assert_allclose(solution.image.ravel(), expected, atol=2e-3)


def test_a_coupled_spectral_basis_keeps_an_edge_that_the_first_channel_lacks():
    image = np.stack([np.zeros(SHAPE), 100.0 * (np.indices(SHAPE).sum(0) > 8)]).astype(np.float32)
    errors = {}
    for colour in ("grey", "coupled"):
        model = rof(jd.SpectralBasis(2, smoothing_time=0.0, colour=colour), steps=0)
        errors[colour] = np.abs(model(image, channel_axis=0) - image).max()
        assert model.couples_channels == (colour == "coupled")
    assert errors["coupled"] < 3 < 20 < errors["grey"]


def test_the_model_declares_what_its_network_does():
    grey = rof(jd.NeuralBasis(jd.SmallCNN(outputs=1, width=2, depth=2, stride=3), size=2))
    footprint = grey.footprint((8, 8))
    assert (footprint.alignment, footprint.padding, grey.channels, grey.couples_channels) == (
        12,
        None,
        None,
        False,
    )
    colour = rof(jd.NeuralBasis(jd.SmallCNN(channels=3, outputs=4, width=2, depth=2)))
    assert (colour.channels, colour.couples_channels) == (3, True)
    assert jax.eval_shape(
        lambda x: colour.scheme.local_functions(x, channel_axis=-1), np.ones((8, 8, 3))
    ).shape == (3, 3, 3, 4, 8, 8)
    unbounded = rof(jd.NeuralBasis(pointwise([[1.0]]), size=2))
    assert unbounded.footprint((8, 8)) is None
    with pytest.raises(jd.InputError, match=r"must return the shape \(8, 8, 3\) or \(8, 8, 4\)"):
        rof(jd.NeuralBasis(pointwise([[1.0]])))(np.ones((8, 8)))
