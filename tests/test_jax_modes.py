"""Models, metrics and noise under JAX's stricter modes. A fault shows before anything is compiled."""

import functools
from contextlib import contextmanager

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jdenoise as jd

EDGES = jd.PeronaMalik(20.0)
GREY, COLOUR = (jax.ShapeDtypeStruct(shape, np.float32) for shape in ((8, 9), (8, 9, 3)))


def diffusion(diffusivity, scheme, **options):
    return jd.Diffusion(diffusivity, scheme, tau=[0.1, 0.2], steps=2, mu=0.1, noise_level=25.0, **options)


def multiscale(basis, diffusivity=EDGES):
    return diffusion(diffusivity, jd.Multiscale(basis, 4))


def network(outputs):
    return jd.SmallCNN(outputs=outputs, width=2, depth=2, stride=2)


# A schedule is a NumPy array of float64, the hardest case for a float32 image.
SCHEDULE = [20.0, 10.0]
MODELS = {
    "explicit": lambda: diffusion(jd.PeronaMalik(SCHEDULE), jd.Explicit()),
    "heun cells": lambda: diffusion(
        jd.PeronaMalikExp(SCHEDULE), jd.Heun(), gradient="cell", smoothing=[1.0, 0.5]
    ),
    "implicit": lambda: diffusion(jd.ROF(SCHEDULE), jd.Implicit(theta=0.7, tol=1e-4)),
    "aos maps": lambda: diffusion(jd.ParameterMaps(network(2)), jd.AOS()),
    "explicit hybrid": lambda: diffusion(jd.NeuralConductance(network(2)), jd.Explicit()),
    "fed": lambda: diffusion(jd.ROF(SCHEDULE), jd.FED()),
    "fed edges": lambda: diffusion(
        jd.EdgeEnhancing(along=jd.ROF(SCHEDULE), integration=[1.0, 2.0], window=1), jd.FED(frozen=True)
    ),
    "coherence": lambda: diffusion(jd.CoherenceEnhancing(alpha=[0.1, 0.2], window=1), jd.Explicit()),
    "sdirk fourth order": lambda: diffusion(jd.FourthOrder(jd.ROF(SCHEDULE)), jd.SDIRK()),
    "adaptive": lambda: diffusion(lambda gradient: 1, jd.Adaptive()),
    "cosine basis": lambda: multiscale(jd.CosineBasis(4)),
    "spectral basis": lambda: multiscale(jd.SpectralBasis(5)),
    "image basis": lambda: multiscale(jd.ImageBasis(lam=5.0)),
    "smoothed basis": lambda: multiscale(jd.ImageBasis()),
    "neural basis": lambda: multiscale(jd.NeuralBasis(network(1), 2)),
    "fixed basis": lambda: multiscale(jd.FixedBasis(np.ones((3, 4, 1, 8, 8))), jd.FourthOrder()),
    "staged": lambda: jd.StagedDiffusion.create(levels=[0, 1, 0], filters=[4, 4], widths=[4, 4], matches=5),
    "filters": lambda: jd.StagedDiffusion.create(levels=[1, 0], filters=[4, 4], widths=[4, 4]),
}
# Those with a derivative rule that the others lack.
OWN_DERIVATIVES = ("explicit", "heun cells", "implicit", "fed", "spectral basis", "staged")
RICH_NOISE = jd.NoiseModel(
    [4, 5, 6], gain=1.5, speckle=0.05, tone_curve=[[0, 255], [1, 0.7]], variation=[[0.7, 1.3]], low=0
).blurred(0.5)
FUNCTIONS = {
    "psnr": lambda image: jd.psnr(image, 1 - image, data_range=255),
    "ssim": lambda image: jd.ssim(image, 1 - image, data_range=255, channel_axis=-1),
    "rrmse": lambda image: jd.rrmse(image, 1 - image),
    "batch": lambda image: jd.psnr(image, np.ones(image.shape, np.uint8), data_range=1.0, batch_axis=0),
    "gradient": jax.grad(lambda image: jd.ssim(image, 1 - image, data_range=1, channel_axis=-1)),
    "noise": lambda image: jd.add_noise(image, image.std()),
    "colour": lambda image: diffusion(EDGES, jd.Explicit(), colour="coupled")(image, channel_axis=-1),
    "spaced": lambda image: diffusion(jd.FourthOrder(), jd.Implicit())(image, spacing=(1, 2, 3)),
    "colour basis": lambda image: multiscale(jd.SpectralBasis(2, colour="coupled"))(image, channel_axis=-1),
    "volume": lambda image: diffusion(jd.EdgeEnhancing(window=1), jd.Explicit())(image, spacing=(1, 2, 3)),
    "learned volume": lambda image: jd.VolumeDiffusion.create(
        blocks=[1], filters=[4], widths=[4], planar=MODELS["staged"]()
    )(image),
    "denoise": lambda image: jd.denoise(
        image, MODELS["explicit"](), sigma=image.std(), strength=np.float64(0.9)
    ),
    "denoise filters": lambda image: jd.denoise(image[..., 0], MODELS["filters"](), sigma=25),
    "denoise any noise": lambda image: jd.denoise(
        image, MODELS["explicit"](), noise=RICH_NOISE, valid=image > 0
    ),
    "denoise blind": lambda image: jd.denoise(jnp.tile(image[..., 0], (2, 2)), MODELS["explicit"]()),
    "measure": lambda image: jd.estimate_noise(jnp.tile(image, (2, 2, 1)), expect=["outliers", "rows"]).sigma,
    "denoise in windows": lambda image: jd.denoise(jnp.tile(image[..., 0], (40, 1)), "fast", sigma=25),
    "denoise bytes": lambda image: jd.denoise(image[..., 0].astype("u1"), "ex-pm", sigma=25, dtype="f4"),
}


@contextmanager
def strictest_modes():
    """All at once, as each only adds ways to fail: strict promotion also exposes a stray float64."""
    with jax.enable_x64(True), jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


def exported_result(function, image):
    """The shape and dtype of the results for a batch of any size."""
    batch = jax.ShapeDtypeStruct((*jax.export.symbolic_shape("count"), *image.shape), image.dtype)
    with strictest_modes():
        (result,) = jax.export.export(jax.jit(jax.vmap(function)))(batch).out_avals
    return tuple(map(str, result.shape)), result.dtype


@pytest.mark.parametrize("kind", MODELS)
def test_a_model_keeps_float32_and_is_exported_for_any_batch_size(kind):
    assert exported_result(MODELS[kind](), GREY) == (("count", "8", "9"), np.float32)


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.slow
def test_a_function_keeps_float32_and_is_exported_for_any_batch_size(name):
    shape, dtype = exported_result(FUNCTIONS[name], COLOUR)
    assert (shape[0], dtype) == ("count", np.float32)


@pytest.mark.parametrize("kind", OWN_DERIVATIVES)
def test_a_learnable_model_and_its_gradient_keep_float32(kind):
    with strictest_modes():
        params, rebuild = jd.learnable(MODELS[kind]())
        loss = jax.value_and_grad(lambda image, params: rebuild(params)(image).var(), (0, 1))
        value, (slope, _) = jax.eval_shape(loss, GREY, params)
    assert value.dtype == slope.dtype == np.float32


def test_a_seed_gives_the_same_noise_under_jit():
    clean = np.arange(6, dtype=np.uint8).reshape(2, 3)
    expected = clean + 2 * np.random.default_rng(3).standard_normal((2, 3), np.float32)
    for image in (clean, jnp.asarray(clean)):
        plain = jd.add_noise(image, 2, seed=3)
        assert isinstance(plain, np.ndarray)
        np.testing.assert_array_equal(plain, expected)
    add = functools.partial(jd.add_noise, seed=3)
    np.testing.assert_allclose(jax.jit(add)(clean, 2), expected, atol=1e-6)
    np.testing.assert_allclose(jax.jit(lambda sigma: add(clean, sigma))(2.0), expected, atol=1e-6)


@pytest.mark.slow
def test_a_plain_call_and_a_batch_axis_of_any_size_work_in_those_modes():
    noisy = RICH_NOISE.sample(np.full(COLOUR.shape, 50, np.float32), 0)
    denoise = functools.partial(jd.denoise, method="ex-pm", noise=RICH_NOISE)
    expected, batch = (
        denoise(noisy),
        jax.ShapeDtypeStruct((*jax.export.symbolic_shape("count"), *COLOUR.shape), "f4"),
    )
    with strictest_modes():
        np.testing.assert_allclose(denoise(noisy), expected, atol=1e-3)
        exported = jax.export.export(jax.jit(functools.partial(denoise, batch_axis=0)))(batch)
        np.testing.assert_allclose(exported.call(np.stack([noisy] * 2))[1], expected, atol=0.02)


@pytest.mark.slow
def test_a_blind_stack_keeps_float32_and_is_exported_for_any_batch_size():
    def stack(image):
        return jd.denoise(jnp.tile(image, (2, 2, 1)), MODELS["explicit"](), stack_axis=-1)

    assert exported_result(stack, COLOUR) == (("count", "16", "18", "3"), np.float32)
