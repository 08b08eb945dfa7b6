"""A scheme written against the first release keeps working, and keeps its meaning."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jdenoise as jd
from jdenoise.pde.scheme import Problem, Report, Scheme

IMAGE = np.random.default_rng(0).uniform(0, 255, (6, 7)).astype(np.float32)


class FrozenHeun(Scheme):
    """It uses every member that the first release had."""

    warns_when_traced = True

    def start(self, noisy):
        return noisy + 1, {"half": jnp.array(0.5), "report": Report.exact()}

    def start_report(self, workspace):
        return workspace["report"]

    def step(self, u, problem, workspace):
        weights, tau, mu, noisy, bound = problem
        rebuilt = Problem(tuple(weights), tau, mu, noisy)._replace(weight_bound=bound)
        first = jax.jit(Problem.rate)(rebuilt, u)
        second = problem.rate(u + tau * first)
        converged, residual = problem.check_stability(theta=0).merge(Report.exact())
        return u + workspace["half"] * tau * (first + second), Report(converged=converged, residual=residual)

    def describe_failure(self, residual):
        return f"too long by {residual:.0%}"

    @property
    def alignment(self):
        return 2

    def reach(self, times):
        return 2 * len(times)


MODEL = jd.Diffusion(jd.PeronaMalik(50.0), FrozenHeun(), tau=0.2, steps=2, mu=0.1)


def test_it_gets_frozen_conductances_and_its_workspace():
    u = IMAGE + 1.0
    for _ in range(2):
        weights = [1 / (1 + (np.diff(u, axis=axis) / 50) ** 2) for axis in (0, 1)]

        def rate(v, weights=weights):
            fluxes = (
                np.diff(w * np.diff(v, axis=k), axis=k, prepend=0, append=0) for k, w in enumerate(weights)
            )
            return sum(fluxes) + 0.1 * (IMAGE - v)

        u = u + 0.1 * (rate(u) + rate(u + 0.2 * rate(u)))
    image, converged, residual = MODEL.solve(IMAGE)
    np.testing.assert_allclose(image, u, atol=1e-3)
    assert (converged, residual, MODEL.reach, MODEL.alignment) == (True, 0, 4, 2)


def test_it_words_its_own_warning():
    with pytest.warns(jd.JdenoiseWarning, match="too long by 105%"):
        MODEL.replace(tau=0.5)(IMAGE)


def test_it_is_told_when_there_are_no_face_weights():
    with pytest.raises(jd.InputError, match="one weight for each face"):
        MODEL.replace(diffusivity=jd.FourthOrder())(IMAGE)


def test_a_subclass_of_a_built_in_scheme_keeps_its_own_step():
    class Still(jd.Explicit):
        def step(self, u, problem, workspace):
            return u, super().step(u, problem, workspace)[1]

    np.testing.assert_array_equal(MODEL.replace(scheme=Still())(IMAGE), IMAGE)
