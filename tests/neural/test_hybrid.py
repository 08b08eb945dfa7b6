import jax
import numpy as np
import pytest
from flax import nnx
from scipy import ndimage
from scipy.signal import correlate

import jdenoise as jd
from jdenoise.neural.networks import _convolve
from tests import pictures

CLEAN = pictures.grey(16, 16)
NOISY = jd.add_noise(CLEAN, 25)
SCHEMES = [jd.Explicit(), jd.Implicit(), jd.Multiscale(jd.CosineBasis(4), cell=4)]


def wild_network(seed=0):
    """Large random weights, so that the conductances span their whole range."""
    rng = np.random.default_rng(seed)
    return jax.tree.map(lambda leaf: rng.normal(size=leaf.shape).astype("f4"), jd.SmallCNN(width=4, depth=3))


@pytest.mark.parametrize(("scheme", "tau"), [(jd.Explicit(), 0.25), (jd.Implicit(), 6.0)])
def test_any_weights_conserve_the_mean_and_obey_the_maximum_principle(scheme, tau):
    for seed in range(10):
        model = jd.Diffusion(jd.NeuralConductance(wild_network(seed)), scheme, tau=tau, steps=2)
        result = np.asarray(model(NOISY))
        assert pictures.rms(result, NOISY) > 5
        assert result.mean() == pytest.approx(NOISY.mean(), rel=1e-5)
        assert NOISY.min() - 0.01 <= result.min() < result.max() <= NOISY.max() + 0.01


def test_parameter_maps_of_a_silent_network_are_perona_malik():
    silent = jax.tree.map(np.zeros_like, jd.SmallCNN(width=4, depth=2))
    hybrid = jd.Diffusion(jd.ParameterMaps(silent, lam=15.0, mu=0.3), jd.Explicit(), tau=0.2, steps=3)
    np.testing.assert_allclose(
        hybrid(NOISY), hybrid.replace(diffusivity=jd.PeronaMalik(15.0), mu=0.3)(NOISY), atol=1e-3
    )


@pytest.mark.parametrize("part", [jd.NeuralConductance, jd.ParameterMaps])
def test_weight_gradients_match_finite_differences(part):
    with jax.enable_x64():
        rng = np.random.default_rng(0)
        network = jax.tree.map(lambda leaf: 0.2 * leaf.astype(float), wild_network())
        way = jax.tree.map(lambda leaf: rng.normal(size=leaf.shape), network)

        @jax.jit
        @jax.value_and_grad
        def loss(step):
            moved = jax.tree.map(lambda leaf, w: leaf + step * w, network, way)
            model = jd.Diffusion(part(moved), jd.Implicit(tol=1e-12), tau=2.0, steps=1)
            return ((model(NOISY.astype(float)) - CLEAN) ** 2).mean()

        assert loss(0.0)[1] == pytest.approx(float(loss(1e-7)[0] - loss(-1e-7)[0]) / 2e-7, rel=1e-4)


@pytest.mark.parametrize("scheme", SCHEMES, ids=lambda scheme: type(scheme).__name__)
def test_fit_trains_any_nnx_module_in_every_scheme_and_leaves_its_statistics(scheme):
    rngs = nnx.Rngs(0)
    network = nnx.Sequential(
        nnx.Conv(1, 2, (3, 3), rngs=rngs), nnx.BatchNorm(2, use_running_average=True, rngs=rngs)
    )
    model = jd.Diffusion(jd.NeuralConductance(network), scheme, tau=0.2, steps=1)
    fitted = jd.fit(model, [CLEAN], sigma=25, loss="mse", steps=5, batch_size=1, frozen=["tau"]).model
    convolution, norm = fitted.diffusivity.network.layers
    assert np.abs(convolution.kernel[...] - network.layers[0].kernel[...]).min() > 0
    np.testing.assert_array_equal(norm.var[...], 1)


def test_the_convolution_agrees_with_scipy():
    rng = np.random.default_rng(0)
    features, kernel = rng.normal(size=(2, 7, 8)), rng.normal(size=(3, 3, 2))
    dilated = np.zeros((2, 5, 5))
    dilated[:, ::2, ::2] = kernel.transpose(2, 0, 1)
    expected = correlate(features, dilated, "valid")
    np.testing.assert_allclose(_convolve(features, kernel.reshape(-1, 1), 2), expected, atol=1e-5)


def test_a_network_of_the_wrong_shape_is_named():
    model = jd.Diffusion(jd.NeuralConductance(jd.SmallCNN(outputs=1, depth=2)), tau=1.0, steps=1)
    with pytest.raises(jd.InputError, match=r"must return the shape \(16, 16, 2\)"):
        model(NOISY)
    with pytest.raises(jd.InputError, match="takes 1 channel"):
        model(np.zeros((4, 4, 3)), channel_axis=-1)


def test_a_small_cnn_correlates_as_scipy_does_with_and_without_a_derivative():
    network = jd.SmallCNN(channels=2, outputs=2, width=3, depth=3)
    image = np.random.default_rng(0).normal(size=(9, 11, 2)).astype(np.float32)
    expected = image
    for index, (layer, dilation) in enumerate(zip(network.layers, (1, 2, 1), strict=True)):
        taps = np.asarray(layer.kernel[...]).reshape(3, 3, expected.shape[-1], -1)
        spread = np.zeros((2 * dilation + 1, 2 * dilation + 1, *taps.shape[2:]))
        spread[::dilation, ::dilation] = taps if index else taps - taps.mean((0, 1))
        inputs, mode = (expected.clip(0), "constant") if index else (expected, "nearest")
        expected = np.zeros((9, 11, taps.shape[-1]))
        for i, o in np.ndindex(taps.shape[2:]):
            expected[..., o] += ndimage.correlate(inputs[..., i], spread[..., i, o], mode=mode)
    for result in (network(image), jax.jvp(network, (image,), (image,))[0]):
        np.testing.assert_allclose(result, expected, atol=1e-5)
