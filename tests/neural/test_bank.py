"""A filter bank against dense matrices that are built from its definition, and against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import jdenoise as jd
from jdenoise import methods
from tests import pictures
from tests.pictures import gain_db

RNG = np.random.default_rng(0)
LAM, TAU, MU = 30.0, 2.0, 0.3


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


def random_bank(channels, diffusivity=None):
    filters = tuple(np.random.default_rng(count).normal(size=(count, 36 * channels)) for count in (5, 3))
    return jd.FilterBank(diffusivity or jd.PeronaMalik(LAM), filters)


def dense(bank, shape):
    """`K`, and the fraction of each row's block that lies within the image."""
    channels, height, width = shape
    images = np.eye(np.prod(shape)).reshape(-1, *shape)
    images = np.pad(images, [(0, 0), (0, 0), (0, -height % 4), (0, -width % 4)], "symmetric")
    rows, fractions = [], []
    for level, filters in enumerate(bank.filters):
        taps = filters.reshape(-1, channels, 6, 6)
        taps = taps - taps.mean((2, 3), keepdims=True)
        taps /= np.sqrt((taps**2).sum((1, 2, 3), keepdims=True))
        framed, block = np.pad(images, [(0, 0), (0, 0), (2, 2), (2, 2)], "symmetric"), 2 << level
        for y, x in np.ndindex(images.shape[2] // 2, images.shape[3] // 2):
            rows.append(np.einsum("kcij,ncij->kn", taps, framed[..., 2 * y : 2 * y + 6, 2 * x : 2 * x + 6]))
            fractions += [np.clip([height / block - y, width / block - x], 0, 1).prod()] * len(taps)
        images = sum(images[..., i::2, j::2] for i, j in np.ndindex(2, 2)) / 2
    return np.concatenate(rows), np.array(fractions)


def dense_operator(bank, u):
    K, fractions = dense(bank, u.shape)
    return K.T @ ((fractions / (1 + (K @ u.ravel() / LAM) ** 2))[:, None] * K)


@pytest.mark.parametrize("shape", [(1, 8, 12), (3, 7, 5), (1, 1, 3)])
def test_the_operator_and_its_bound_are_those_of_the_dense_matrix(shape, float64):
    bank, (u, x) = random_bank(shape[0]), RNG.normal(0, 30, (2, *shape))
    L = dense_operator(bank, u)

    @jax.jit
    def frozen(u, x):
        operator = bank.freeze(u, u, (1, 1), coupled=False).weights
        return operator(x), operator.largest_eigenvalue()

    applied, bound = frozen(u, x)
    np.testing.assert_allclose(applied.ravel(), L @ x.ravel(), atol=1e-9)
    assert np.linalg.eigvalsh(L)[-1] <= bound


def test_an_implicit_step_is_a_dense_solve_in_rgb(float64):
    bank, (f, kept) = random_bank(3), (RNG.normal(0, 30, (3, 6, 7)), RNG.random((3, 6, 7)) < 0.7)
    start, model = f + 5, jd.Diffusion(bank, jd.Implicit(), tau=TAU, steps=1, mu=MU)
    for operator, weights in ((None, np.ones(f.size)), (jd.Mask(kept), kept.ravel())):
        matrix = np.diag(1 + TAU * MU * weights) + TAU * dense_operator(bank, start)
        expected = np.linalg.solve(matrix, start.ravel() + TAU * MU * weights * f.ravel())
        result = model(f, channel_axis=0, operator=operator, start=start)
        np.testing.assert_allclose(result.ravel(), expected, atol=1e-6)


def test_with_a_formula_it_is_the_gradient_flow_of_its_energy(float64):
    bank, (u, f) = random_bank(1), RNG.normal(0, 300, (2, 6, 7))
    model, (K, fractions) = jd.Diffusion(bank, tau=TAU, steps=1, mu=MU), dense(bank, (1, 6, 7))
    potentials = LAM**2 / 2 * np.log1p((K @ u.ravel() / LAM) ** 2)
    assert model.energy(u, f) == pytest.approx(fractions @ potentials + MU / 2 * ((u - f) ** 2).sum(), 1e-8)
    blur = jd.Blur.gaussian(1.0)
    slope = jax.grad(model.energy)(u, f, operator=blur)
    np.testing.assert_allclose(-slope, model.rate(u, f, operator=blur), atol=1e-5)


@pytest.mark.slow
def test_every_scheme_lowers_the_energy_and_keeps_the_mean():
    bank, f = jd.FilterBank.create(jd.ROF(10.0), filters=[8, 4]), jd.add_noise(pictures.grey(16, 16), 20)
    multiscale = jd.Multiscale(jd.CosineBasis(4), cell=4)
    schemes = {jd.Explicit(): 0.5, jd.Implicit(): 20.0, jd.SteadyState(): 20.0, multiscale: 20.0}
    for scheme, tau in schemes.items():
        model = jd.Diffusion(bank, scheme, tau=tau, steps=3, mu=0.1)
        states = model.trajectory(f)
        energies = [model.energy(u, f) for u in states]
        assert np.diff(energies).max() < 1e-4 * energies[0] and energies[-1] < energies[0], scheme
        assert states[-1].mean() == pytest.approx(f.mean(), abs=0.02)


@pytest.mark.slow
def test_gradients_match_finite_differences(float64):
    model = jd.Diffusion(jd.FilterBank.create(filters=[4, 2], widths=[4, 8]), tau=TAU, steps=2, mu=MU)
    params, rebuild = jd.learnable(model)
    params = {name: RNG.normal(value, 0.1) for name, value in params.items()}
    f, weights = RNG.normal(0, 30, (2, 9, 8))
    loss = jax.jit(lambda params: jnp.sum(weights * rebuild(params)(f)))
    for name, slope in jax.grad(loss)(params).items():
        step = 1e-6 * RNG.normal(size=slope.shape)
        above, below = (loss(params | {name: params[name] + sign * step}) for sign in (1, -1))
        np.testing.assert_allclose((above - below) / 2, np.sum(slope * step), 1e-3, 1e-9, err_msg=name)


@pytest.mark.slow
def test_a_flax_network_gives_the_conductances_and_learns():
    network = jd.NeuralConductance(nnx.Conv(12, 12, (3, 3), rngs=nnx.Rngs(0)))
    model = jd.Diffusion(jd.FilterBank.create(network, filters=[8, 4]), tau=4.0, steps=1)
    clean = pictures.grey(32, 32)
    learned, noisy = jd.fit(model, [clean], sigma=20, steps=40, loss="mse").model, jd.add_noise(clean, 20)
    assert gain_db(learned(noisy), model(noisy), clean) > 0.5


def test_a_model_is_saved_whole(tmp_path):
    model = jd.Diffusion(jd.FilterBank.create(filters=[4, 2], widths=[4, 8], depth=2), tau=1.0, steps=1)
    jd.save(model, tmp_path / "bank.npz")
    jax.tree.map(np.testing.assert_array_equal, jd.load(tmp_path / "bank.npz"), model)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jd.FilterBank(jd.ROF(1.0), (np.ones((2, 35)),)), "channels \\* 36"),
        (lambda: jd.FilterBank.create(filters=[4, 4], widths=[4]), "each of 2 level"),
        (lambda: jd.Diffusion(random_bank(3), tau=1.0, steps=1)(np.eye(8)), "of 3 channel"),
        (lambda: jd.Diffusion(random_bank(1), jd.AOS(), tau=1.0, steps=1)(np.eye(8)), "each face"),
        (lambda: jd.denoise(np.ones((8, 8, 8)), "implicit", sigma=1, channel_axis=None), "2-D images"),
        (lambda: methods.get("implicit").energy(np.eye(8)), "no energy"),
    ],
)
def test_what_does_not_fit_is_refused(make, message):
    with pytest.raises(jd.InputError, match=message):
        make()


@pytest.mark.slow
def test_the_shipped_model_settles_and_restores():
    clean, model = pictures.grey(64, 64), methods.get("implicit")
    noisy, blur = jd.add_noise(clean, 25), jd.Blur.gaussian(1.5)
    result = model(noisy)
    assert gain_db(result, noisy, clean) > 6
    assert abs(gain_db(model.replace(steps=60)(noisy), result, clean)) < 0.15
    blurred, kept = jd.add_noise(np.asarray(blur(clean)), 2), RNG.random(clean.shape) < 0.3
    sharp = jd.restore(blurred, blur, "implicit", sigma=2)
    assert gain_db(sharp, blurred, clean) > 2
    traced = jax.jit(lambda f: jd.restore(f, blur, "implicit", sigma=2))(blurred)
    assert pictures.rms(traced, sharp) < 0.2
    whole = jd.restore(clean * kept, jd.Mask(kept), "implicit", sigma=0)
    np.testing.assert_allclose(whole[kept], clean[kept], atol=1e-3)
    assert gain_db(whole, jd.restore(clean * kept, jd.Mask(kept), "ex-pm", sigma=0), clean) > 0
