"""The data term and the steady state, against dense solves, scikit-image and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage
from skimage.restoration import denoise_tv_chambolle

import jdenoise as jd
from jdenoise.linear.problem import checked_problem
from jdenoise.pde.scheme import Failure
from tests import pictures

RNG = np.random.default_rng(0)
SHAPE = (4, 6)
KERNEL, KEPT, START = RNG.random((2, 3)) / 3, RNG.random(SHAPE) < 0.6, RNG.normal(size=SHAPE)
OPERATORS = {
    "mask": jd.Mask(KEPT),
    "blur": jd.Blur(KERNEL),
    "binning": lambda u: u.reshape(2, 2, 3, 2, *u.shape[2:]).sum((1, 3)),
}


def unit(gradient):
    return 1.0


def dense_system(operator, observed, mu):
    """`M` and `b` of `u_t = b - M u`, at unit conductance."""
    pixels = np.eye(START.size).reshape(-1, *SHAPE)
    matrix = np.asarray(jax.vmap(operator)(pixels)).reshape(START.size, -1).T
    laplacian = np.stack([ndimage.laplace(pixel, mode="reflect").ravel() for pixel in pixels])
    weighted = matrix.T * np.ravel(mu)
    return weighted @ matrix - laplacian, weighted @ np.ravel(observed)


@pytest.mark.parametrize(
    ("shape", "size"), [((5, 7), (3, 4)), ((5, 7, 3), (5, 2)), ((4, 5, 6), (2, 3, 6))], ids=str
)
def test_blur_is_scipys_convolution_and_each_adjoint_passes_the_dot_product_test(shape, size):
    rng = np.random.default_rng(1)
    image, other, kernel = rng.normal(size=shape), rng.normal(size=shape), rng.normal(size=size)
    axis = -1 if len(size) < len(shape) else None
    expected = ndimage.convolve(image, kernel if axis is None else kernel[..., None], mode="reflect")
    np.testing.assert_allclose(jax.jit(jd.Blur(kernel))(image), expected, atol=2e-5)

    @jax.jit
    def both_products(data, u):
        forward, adjoint = data.maps()
        return jnp.vdot(forward(u), data.observed), jnp.vdot(u, adjoint(data.observed))

    for operator in (jd.Blur(kernel), jd.Mask(rng.random(shape[: len(size)]) < 0.5)):
        products = both_products(*checked_problem(other, operator, image, axis))
        np.testing.assert_allclose(products, np.vdot(jax.jit(operator)(image), other), rtol=1e-4)


@pytest.mark.parametrize("name", OPERATORS)
def test_an_implicit_step_is_the_dense_solve(name, float64):
    operator = OPERATORS[name]
    observed = np.random.default_rng(2).normal(size=jax.eval_shape(operator, START).shape)
    mu = 1 + 3 * KEPT[::-1] if name == "blur" else 2.0
    matrix, load = dense_system(operator, observed, mu)
    model = jd.Diffusion(unit, tau=3.0, steps=1, mu=jd.Map(mu) if name == "blur" else mu)
    expected = np.linalg.solve(np.eye(START.size) + 3 * matrix, START.ravel() + 3 * load)
    np.testing.assert_allclose(model(observed, operator=operator, start=START).ravel(), expected, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "name"),
    [
        *((scheme, "blur") for scheme in (jd.Explicit(), jd.Heun(), jd.FED(), jd.SDIRK(), jd.Adaptive())),
        *((scheme, "mask") for scheme in (jd.Explicit(), jd.AOS())),
    ],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_a_short_step_of_each_scheme_follows_the_equation(scheme, name, float64):
    observed, tau = START[::-1] + 1, 1e-4
    matrix, load = dense_system(OPERATORS[name], observed, 2.0)
    model = jd.Diffusion(jd.PeronaMalik(1e6), scheme, tau=tau, steps=1, mu=2.0)
    slope = (model(observed, operator=OPERATORS[name], start=START) - START) / tau
    np.testing.assert_allclose(slope.ravel(), load - matrix @ START.ravel(), atol=0.03)


@pytest.mark.parametrize("scheme", [jd.AOS(), jd.Multiscale(jd.CosineBasis(1), cell=2)])
def test_a_scheme_that_cannot_join_pixels_says_so(scheme):
    with pytest.raises(jd.InputError, match="data term that joins no two pixels"):
        jd.Diffusion(unit, scheme, tau=1.0, steps=1, mu=1.0)(START, operator=OPERATORS["blur"])


def test_the_explicit_limit_counts_the_operators_gain():
    model = jd.Diffusion(unit, jd.Explicit(), tau=0.1, steps=1, mu=1.0)
    failures = [model.solve(START, operator=jd.Blur([[gain]])).failure for gain in (1.0, 10.0)]
    assert failures == [Failure.NONE, Failure.UNSTABLE]


def test_in_colour_an_identity_of_ones_own_changes_nothing():
    image, model = pictures.colour(5, 6), jd.Diffusion(jd.PeronaMalik(20.0), tau=1.0, steps=1, mu=0.5)
    u = image[::-1]
    plain = model.rate(u, image, channel_axis=-1)
    np.testing.assert_allclose(model.rate(u, image, channel_axis=-1, operator=lambda x: x), plain, atol=1e-3)


@pytest.mark.parametrize("hole", [0.0, np.nan])
def test_a_mask_for_all_colours_suits_a_scheme_that_takes_one_at_a_time(hole):
    image = np.where(KEPT[..., None], pictures.colour(*SHAPE), hole)
    model = jd.Diffusion(unit, jd.AOS(), tau=0.1, steps=1, mu=1e4)
    result = model(image, channel_axis=-1, operator=OPERATORS["mask"], start=np.zeros(image.shape))
    np.testing.assert_allclose(result[KEPT], image[KEPT], rtol=2e-3)
    assert result[~KEPT].max() < image[KEPT].max() / 2


def rof(mu, beta=0.5, gradient="isotropic", **options):
    return jd.Diffusion(jd.ROF(beta), jd.SteadyState(**options), tau=200.0, steps=1, mu=mu, gradient=gradient)


@pytest.mark.slow
def test_the_isotropic_steady_state_is_chambolles_minimiser():
    noisy = jd.add_noise(pictures.grey(48, 48), 20)
    # Forward differences favour a diagonal, so the mirror images of one picture disagree among themselves.
    flips = [(), (0,), (1,), (0, 1)]
    theirs = [
        np.flip(denoise_tv_chambolle(np.flip(noisy, axes).astype(float), 20, 1e-8, 3000), axes)
        for axes in flips
    ]
    spread, mean = pictures.rms(theirs[0], theirs[1]), np.mean(theirs, 0)
    isotropic, by_faces = (rof(1 / 20, 0.05, gradient)(noisy) for gradient in ("isotropic", "face"))
    assert pictures.rms(isotropic, theirs[0]) < spread
    assert pictures.rms(isotropic, mean) < 0.4 * min(spread, pictures.rms(by_faces, mean))


@pytest.mark.slow
def test_the_gradients_of_the_steady_state_match_finite_differences(float64):
    """For a map, a number and a kernel, where smoothing leaves the Jacobian without symmetry."""
    rng = np.random.default_rng(3)

    def loss(beta, mu, kernel):
        model = rof(mu, jd.Map(beta), tol=1e-11).replace(smoothing=0.6)
        return jnp.sum(model(3 * START, operator=jd.Blur(kernel)) * START[::-1])

    point, evaluate = (1 + rng.random(SHAPE), 2.0, KERNEL), jax.jit(jax.value_and_grad(loss, (0, 1, 2)))
    _, slopes = evaluate(*point)
    for k, slope in enumerate(slopes):
        step = 1e-5 * rng.normal(size=np.shape(slope))
        ahead, behind = (evaluate(*point[:k], point[k] + s, *point[k + 1 :])[0] for s in (step, -step))
        np.testing.assert_allclose(np.vdot(slope, step), (ahead - behind) / 2, rtol=1e-4)


def test_a_steady_state_that_is_not_reached_is_reported_and_is_never_tiled():
    model = rof(0.05, max_iterations=2)
    with pytest.warns(jd.JdenoiseWarning, match="steady state was not reached"):
        model(50 * START)
    assert model.footprint((900, 900)) is None


@pytest.mark.parametrize("name", OPERATORS)
def test_each_measurement_counts_by_its_weight_and_nan_not_at_all_also_under_jit(name, float64):
    operator, rng = OPERATORS[name], np.random.default_rng(3)
    observed, weights = rng.random((2, *jax.eval_shape(operator, START).shape))
    with_nan, weights[0, 0] = np.where(weights == weights.max(), np.nan, observed), 0
    matrix, load = dense_system(operator, observed, 2 * weights * ~np.isnan(with_nan))
    expected = np.linalg.solve(np.eye(START.size) + 3 * matrix, START.ravel() + 3 * load)
    model = jd.Diffusion(unit, tau=3.0, steps=1, mu=2.0)
    result = jax.jit(lambda values: model(values, operator=operator, start=START, weights=weights))(with_nan)
    np.testing.assert_allclose(result.ravel(), expected, atol=1e-7)
