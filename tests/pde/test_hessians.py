"""Second derivatives of every scheme and basis, against differences of the gradient."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jdenoise as jd
from tests import pictures

pytestmark = pytest.mark.slow
CLEAN = pictures.grey(12, 10).astype(float)
NOISY = CLEAN + np.random.default_rng(0).normal(0, 20, CLEAN.shape)


def multiscale(basis):
    return jd.Multiscale(basis, cell=4)


SCHEMES = {
    "Explicit": lambda _: jd.Explicit(),
    "Heun": lambda _: jd.Heun(),
    "Implicit": lambda _: jd.Implicit(),
    "SDIRK": lambda _: jd.SDIRK(),
    "AOS": lambda _: jd.AOS(),
    "FED": lambda _: jd.FED(),
    "Adaptive": lambda _: jd.Adaptive(),
    "SteadyState": lambda _: jd.SteadyState(),
    "CosineBasis": lambda _: multiscale(jd.CosineBasis(2)),
    "FixedBasis": lambda _: multiscale(jd.FixedBasis(multiscale(jd.CosineBasis(2)).local_functions(CLEAN))),
    "ImageBasis": lambda factor: multiscale(jd.ImageBasis(2 * factor, lam=20.0)),
    "SpectralBasis": lambda factor: multiscale(jd.SpectralBasis(3, 2 * factor, 4.0)),
    "NeuralBasis": lambda _: multiscale(jd.NeuralBasis(jd.SmallCNN(width=4, depth=2, outputs=3))),
}


@pytest.mark.parametrize("name", SCHEMES)
def test_the_hessian_is_the_derivative_of_the_gradient(name, float64):
    def loss(logarithms):
        beta, mu = jnp.exp(logarithms)
        model = jd.Diffusion(jd.ROF(5 * beta), SCHEMES[name](beta), tau=1.0, steps=2, mu=0.08 * mu)
        return jnp.mean((model.solve(NOISY + mu * CLEAN / 10).image - CLEAN) ** 2)

    along = jax.jit(lambda at, direction: jax.jvp(jax.grad(loss), (at,), (direction,)))
    for direction in np.eye(2):
        above, below = (along(sign * 1e-4 * direction, direction)[0] for sign in (1, -1))
        expected = (above - below) / 2e-4
        np.testing.assert_allclose(
            along(np.zeros(2), direction)[1], expected, atol=2e-3 * abs(expected).max()
        )
