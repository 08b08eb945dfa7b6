"""Parts of a user's own: an operator with weights of any shape, and leaves that are no arrays."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jdenoise as jd
from jdenoise.pde.flow import Flow, Terms
from jdenoise.pde.operators import Operator

RNG = np.random.default_rng(0)


class Dense(Operator):
    rows: jax.Array

    def __call__(self, u):
        return (u.reshape(len(u), -1) @ self.rows.T @ self.rows).reshape(u.shape)

    def diagonal(self):
        return (self.rows**2).sum(0).mean()

    def largest_eigenvalue(self):
        return (self.rows**2).sum()


class Linear(Flow):
    rows: jax.Array

    def freeze(self, u, noisy, spacing, *, coupled):
        return Terms(Dense(self.rows))


@pytest.mark.parametrize("channels", [1, 2])
def test_an_operator_may_hold_weights_of_any_shape(channels, float64):
    rows, f = RNG.normal(size=(7, 20)), RNG.normal(size=(channels, 4, 5))
    rows -= rows.mean(1, keepdims=True)
    result = jd.Diffusion(Linear(None, rows), tau=2.0, steps=1)(f, channel_axis=0)
    expected = np.linalg.solve(np.eye(20) + 2 * rows.T @ rows, f.reshape(channels, -1).T)
    np.testing.assert_allclose(result.reshape(channels, -1), expected.T, atol=1e-7)


class Gate(jd.Module):
    weight: float
    activation: object = jax.nn.sigmoid
    name: str = "gate"

    def __call__(self, gradient):
        return self.activation(self.weight * gradient) * (self.name == "gate")


def test_a_part_may_hold_a_function_and_a_string():
    image, schedule = RNG.normal(size=(5, 6)), {"scheme": jd.Explicit(), "tau": 0.2, "steps": 2}
    params, rebuild = jd.learnable(jd.Diffusion(Gate(-0.5), **schedule), frozen=["tau", "mu"])
    assert list(params) == ["diffusivity.weight"]
    expected = jd.Diffusion(lambda gradient: 1 / (1 + jnp.exp(gradient / 2)), **schedule)(image)
    np.testing.assert_allclose(jax.jit(lambda params: rebuild(params)(image))(params), expected, atol=1e-6)
