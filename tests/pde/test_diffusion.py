"""The model as users call it."""

import jax
import numpy as np
import pytest

from jdenoise.core.module import Module
from jdenoise.errors import InputError, JdenoiseWarning
from jdenoise.pde import AOS, ROF, Diffusion, Explicit, Implicit, PeronaMalik
from jdenoise.pde.conductance import Coefficients, face_conductances
from jdenoise.pde.scheme import Failure, Report, Scheme
from tests.pde.helpers import reach_of

pytestmark = pytest.mark.filterwarnings("error::jdenoise.errors.JdenoiseWarning")

COLOUR = np.random.default_rng(0).uniform(0, 255, (10, 12, 3)).astype(np.float32)
GREY = COLOUR[..., 0]
MODEL = Diffusion(PeronaMalik(60.0), Explicit(), tau=0.15, steps=3)


def numpy_step(u, noisy, *, lam, tau, mu=0.0, spacing=(1, 1)):
    rate = mu * (noisy - u)
    for axis, h in enumerate(spacing):
        slope = np.diff(u, axis=axis) / h
        rate += np.diff(slope / (1 + (slope / lam) ** 2), axis=axis, prepend=0, append=0) / h
    return u + tau * rate


@pytest.mark.parametrize("steps", [0, 3, 37])
def test_trajectory_follows_per_step_parameters_in_a_spaced_volume(steps):
    lams, taus = np.linspace(80, 30, steps), np.linspace(0.05, 0.1, steps)
    spacing, states = (1.0, 2.0, 0.8), [COLOUR]
    for lam, tau in zip(lams, taus, strict=True):
        states.append(numpy_step(states[-1], COLOUR, lam=lam, tau=tau, mu=0.2, spacing=spacing))
    model = Diffusion(
        PeronaMalik(lams if steps else 1), Explicit(), tau=taus if steps else 1, steps=steps, mu=0.2
    )
    np.testing.assert_allclose(model.trajectory(COLOUR, spacing=spacing), states, atol=2e-3)


def test_colour_is_diffused_as_y_cr_cb():
    to_ycrcb = np.array([[0.299, 0.587, 0.114], [0.5, -0.418688, -0.081312], [-0.168736, -0.331264, 0.5]])
    planes = [MODEL(plane) for plane in np.moveaxis(COLOUR @ to_ycrcb.T, -1, 0)]
    expected = np.stack(planes, axis=-1) @ np.linalg.inv(to_ycrcb).T
    np.testing.assert_allclose(MODEL(COLOUR, channel_axis=-1), expected, atol=1e-3)


def test_other_channel_counts_are_used_as_they_are():
    result = MODEL(np.stack([GREY, 255 - GREY], axis=1), channel_axis=1)
    np.testing.assert_allclose(result[:, 1], MODEL(255 - GREY), atol=1e-3)


def test_coupled_channels_share_their_edges():
    edge = np.broadcast_to(np.arange(12) < 6, (10, 12))
    image = np.stack([1000.0 * edge, 1.0 * edge])
    model = Diffusion(PeronaMalik(10.0), tau=3.0, steps=1, colour="coupled")
    np.testing.assert_allclose(model(image, channel_axis=0)[1], edge, atol=1e-3)
    assert np.abs(MODEL(image[1]) - edge).max() > 0.1


def test_a_plain_function_is_a_diffusivity():
    model = MODEL.replace(diffusivity=lambda gradient: 1 / (1 + (gradient / 60) ** 2))
    np.testing.assert_allclose(model(GREY), MODEL(GREY), atol=1e-3)
    gradient = jax.jit(jax.grad(lambda model: model(GREY).var()))(model)
    assert gradient.tau < 0
    with pytest.warns(JdenoiseWarning, match="2 times its stability limit"):
        Diffusion(lambda gradient: 0.5, Explicit(), tau=1.0, steps=1)(GREY)


class Anchored(Module):
    """A non-local diffusivity. Its weights are as many as the steps, yet are not one a step."""

    weights: jax.Array

    def coefficients(self, u, noisy, spacing):
        faces = face_conductances(PeronaMalik(self.weights.sum()), u, spacing)
        return Coefficients(faces, fidelity=noisy / 255)


def test_a_non_local_diffusivity_adds_its_fidelity_to_mu():
    expected = GREY
    for _ in range(3):
        expected = numpy_step(expected, GREY, lam=60, tau=0.15, mu=0.1 + GREY / 255)
    model = MODEL.replace(diffusivity=Anchored(np.array([10.0, 20.0, 30.0])), mu=0.1)
    np.testing.assert_allclose(model(GREY), expected, atol=1e-3)


class Halving(Scheme):
    def start(self, noisy):
        return noisy / 2, Report.unless(False, Failure.NOT_CONVERGED, 0.5)

    def start_report(self, workspace):
        return workspace

    def advance(self, u, equation, state):
        return u, state, Report.exact()


def test_a_scheme_can_prepare_the_state_and_report_on_it():
    solution = MODEL.replace(scheme=Halving(), steps=0).solve(GREY)
    np.testing.assert_array_equal(solution.image, GREY / 2)
    assert (solution.converged, solution.residual) == (False, 0.5)


@pytest.mark.parametrize("scheme", [Explicit(), Implicit(), AOS()], ids=type)
def test_constant_negative_and_degenerate_images(scheme):
    model = MODEL.replace(scheme=scheme)
    assert model([[7]]) == 7
    np.testing.assert_allclose(model(np.full((1, 12), -40.0)), -40, rtol=1e-6)
    np.testing.assert_allclose(model(-GREY[:1]), -model(GREY[:1]), rtol=1e-6)


def test_integers_do_not_wrap_and_float32_stays_float32(float64):
    result = MODEL(GREY.astype(np.uint8))
    assert result.dtype == np.float32
    np.testing.assert_allclose(result, MODEL(np.floor(GREY, dtype=float)), atol=1e-3)


def test_an_unstable_step_warns_eagerly_and_when_traced():
    assert MODEL.replace(tau=0.25).solve(GREY).converged
    unstable = MODEL.replace(tau=[0.1, 0.5, 0.1])
    solution = unstable.solve(GREY)._replace(image=None)
    assert (solution.failure, solution.residual) == (Failure.UNSTABLE, 1.0)
    traced = jax.jit(jax.vmap(jax.grad(lambda image: unstable(image).sum())))
    for run, image in ((unstable, GREY), (unstable.trajectory, GREY), (traced, GREY[None])):
        with pytest.warns(JdenoiseWarning, match="2 times its stability limit"):
            run(image)
            jax.effects_barrier()


def test_an_unconverged_solve_warns():
    model = Diffusion(ROF(1.0), Implicit(max_iterations=2), tau=300.0, steps=1)
    assert not model.solve(GREY).converged
    with pytest.warns(JdenoiseWarning, match="did not converge"):
        model(GREY)


def test_a_model_with_array_parameters_can_be_jitted_directly():
    np.testing.assert_allclose(jax.jit(MODEL.replace(tau=[0.15] * 3))(GREY), MODEL(GREY), atol=1e-3)


def test_solve_has_no_callback():
    assert "callback" not in str(jax.make_jaxpr(MODEL.solve)(GREY))


def test_a_non_finite_result_warns():
    with pytest.warns(JdenoiseWarning, match="not finite"):
        Diffusion(lambda gradient: 1 / gradient, AOS(), tau=1.0, steps=1)(np.zeros((2, 2)))


@pytest.mark.parametrize("options", [{}, {"gradient": "cell", "smoothing": 3.0}])
def test_explicit_reach_is_exact(float64, options):
    model = MODEL.replace(steps=2, **options)
    row = np.random.default_rng(1).uniform(0, 255, (1, 41))
    changed = np.flatnonzero(model(row + 50 * (np.arange(41) == 20)) != model(row))
    assert (changed.min(), changed.max()) == (20 - reach_of(model), 20 + reach_of(model))
    assert model.footprint(row.shape).alignment == 1


def test_a_diffusivity_that_states_no_reach_keeps_the_image_whole():
    assert MODEL.replace(diffusivity=Anchored(np.ones(3))).footprint((8, 8)) is None


def test_implicit_reach_bounds_the_spread_of_an_impulse():
    model = Diffusion(lambda gradient: 2.0, AOS(), tau=[1.0, 4.0, 2.0], steps=3)
    spread = np.asarray(model(np.eye(1, 301, 150)))[0]
    assert spread[151 + reach_of(model) :].sum() < 1e-3 < spread[151 + reach_of(model) // 3 :].sum()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MODEL([[np.nan, np.inf], [1, 2]]), "2 NaN or infinite"),
        (lambda: MODEL(np.zeros((0, 4))), "empty"),
        (lambda: MODEL(np.zeros(4)), "2 or 3 spatial axes"),
        (lambda: MODEL(GREY, channel_axis=-1), "2 or 3 spatial axes"),
        (lambda: MODEL(COLOUR, channel_axis=3), "channel_axis"),
        (lambda: MODEL(GREY + 1j), "real numbers"),
        (lambda: MODEL(GREY, spacing=(1, 1, 1)), "spacing"),
        (lambda: MODEL(GREY, spacing=(1, 0)), "spacing"),
        (lambda: PeronaMalik(0), "lam must be positive"),
        (lambda: ROF(-1), "beta must be positive"),
        (lambda: MODEL.replace(tau=0), "tau must be positive"),
        (lambda: MODEL.replace(steps=-1), "steps"),
        (lambda: MODEL.replace(diffusivity=ROF([1, 2])), r"diffusivity.beta must be one number, or 3"),
        (lambda: MODEL.replace(diffusivity=ROF), "diffusivity must be"),
        (lambda: MODEL.replace(scheme="implicit"), "scheme must be"),
        (lambda: MODEL.replace(gradient="central"), "'face' or 'cell'"),
        (lambda: Implicit(theta=2), "theta"),
        (lambda: Implicit(tol=0), "tol"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
