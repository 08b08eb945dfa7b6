"""A scheme of a user's own, and subclasses of the library's schemes and model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jdenoise as jd
from jdenoise.pde.scheme import Problem, Report, Scheme

IMAGE = np.random.default_rng(0).uniform(0, 255, (6, 7)).astype(np.float32)


class FrozenHeun(Scheme):
    warns_when_traced = True

    def start(self, noisy):
        return noisy + 1, {"half": jnp.array(0.5), "report": Report.exact()}

    def start_report(self, workspace):
        return workspace["report"]

    def advance(self, u, equation, state):
        problem = equation.frozen_at(u)
        weights, tau, mu, noisy, bound = problem
        rebuilt = Problem(tuple(weights), tau, mu, noisy)._replace(weight_bound=bound)
        first = jax.jit(Problem.rate)(rebuilt, u)
        second = problem.rate(u + tau * first)
        return u + state["half"] * tau * (first + second), state, problem.check_stability(theta=0)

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
    solution = MODEL.solve(IMAGE)
    np.testing.assert_allclose(solution.image, u, atol=1e-3)
    assert (solution.converged, solution.residual) == (True, 0)
    assert MODEL.footprint(IMAGE.shape)[:2] == (4, 2)


def test_it_words_its_own_warning():
    with pytest.warns(jd.JdenoiseWarning, match="too long by 105%"):
        MODEL.replace(tau=0.5)(IMAGE)


def test_it_is_told_when_there_are_no_face_weights():
    with pytest.raises(jd.InputError, match="one weight for each face"):
        MODEL.replace(diffusivity=jd.FourthOrder())(IMAGE)


def test_the_state_of_a_subclass_evolves_although_that_of_its_base_is_fixed():
    class Counting(jd.Multiscale):
        def start(self, noisy):
            return noisy, jnp.array(1.0)

        def start_report(self, workspace):
            return Report.exact()

        def advance(self, u, equation, state):
            return u + state, 2 * state, Report.exact()

    model = MODEL.replace(scheme=Counting(jd.CosineBasis(1), 4))
    np.testing.assert_allclose(model(IMAGE), IMAGE + 3, atol=1e-4)


def test_denoise_goes_through_the_call_of_a_subclass():
    class Halfway(jd.Diffusion):
        def __call__(self, image, **options):
            return (image + super().__call__(image, **options)) / 2

    model = Halfway(jd.PeronaMalik(30.0), jd.Explicit(), tau=0.2, steps=2)
    np.testing.assert_allclose(jd.denoise(IMAGE, model), model(IMAGE), atol=1e-3)
