"""Every kind of model under JAX's transformations, called directly and through `denoise`.

Most checks stop at tracing or lowering, which is where these fail. One runs on two devices, in a new process.
"""

import functools
import os
import subprocess
import sys
import warnings

import jax
import numpy as np
import pytest
from jax.sharding import AbstractMesh, AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jdenoise as jd
from jdenoise.core.report import Failure

pytestmark = pytest.mark.slow

EDGES = jd.PeronaMalik(20.0)
IMAGES = np.random.default_rng(0).uniform(0, 255, (4, 8, 8)).astype(np.float32)


def diffusion(diffusivity, scheme, tau=0.2):
    return jd.Diffusion(diffusivity, scheme, tau=tau, steps=1, noise_level=25.0)


def network(outputs):
    return jd.SmallCNN(outputs=outputs, width=2, depth=2, stride=2)


MODELS = {
    "explicit": lambda: diffusion(EDGES, jd.Explicit()),
    "implicit hybrid": lambda: diffusion(jd.NeuralConductance(network(2)), jd.Implicit()),
    "aos maps": lambda: diffusion(jd.ParameterMaps(network(2)), jd.AOS()),
    "fed tensor": lambda: diffusion(jd.EdgeEnhancing(window=1), jd.FED(frozen=True)),
    "sdirk fourth order": lambda: diffusion(jd.FourthOrder(), jd.SDIRK()),
    "adaptive": lambda: diffusion(EDGES, jd.Adaptive()),
    "cosine basis": lambda: diffusion(EDGES, jd.Multiscale(jd.CosineBasis(2), 4)),
    "spectral basis": lambda: diffusion(EDGES, jd.Multiscale(jd.SpectralBasis(5), 4)),
    "image basis": lambda: diffusion(EDGES, jd.Multiscale(jd.ImageBasis(lam=5.0), 4)),
    "neural basis": lambda: diffusion(EDGES, jd.Multiscale(jd.NeuralBasis(network(1), 2), 4)),
    "filters": lambda: jd.StagedDiffusion.create(levels=[0, 1], filters=[4, 4], widths=[4, 4]),
    "staged": lambda: jd.StagedDiffusion.create(levels=[1, 0], filters=[4, 4], widths=[4, 4], matches=5),
}
ROADS = {
    "direct": lambda model, image: model(image),
    "denoise": lambda model, image: jd.denoise(image, model, sigma=25.0),
}
every_road = pytest.mark.parametrize("road", ROADS)


def batch(count, sharding=None):
    return jax.ShapeDtypeStruct((count, *IMAGES.shape[1:]), np.float32, sharding=sharding)


@every_road
@pytest.mark.parametrize("kind", MODELS)
def test_a_model_can_be_sharded_batched_and_exported(kind, road):
    model = MODELS[kind]()
    run = jax.jit(functools.partial(ROADS[road], model))
    batched = jax.jit(jax.vmap(run))

    mesh = AbstractMesh((2,), ("images",), axis_types=(AxisType.Explicit,))
    split = NamedSharding(mesh, P("images"))
    assert batched.trace(batch(4, split)).out_info.sharding.spec[0] == "images"
    rows = jax.ShapeDtypeStruct(IMAGES.shape[1:], np.float32, sharding=split)
    assert run.trace(rows).out_info.sharding.spec[0] == "images"
    jax.jit(jax.shard_map(batched, mesh=mesh, in_specs=P("images"), out_specs=P("images"))).trace(
        batch(4, split)
    )

    few, many = (batched.lower(batch(count)).as_text().splitlines() for count in (2, 1024))
    assert len(many) <= 1.05 * len(few)
    can_fail = isinstance(model, jd.Diffusion) and not isinstance(model.scheme, jd.AOS)
    assert sum("custom_call" in line and "callback" in line for line in many) == can_fail
    products = [line for line in many if "stablehlo.dot_general" in line or "stablehlo.convolution" in line]
    assert [line for line in products if "HIGHEST" not in line] == []

    exported = jax.export.export(run)(IMAGES[0])
    assert "callback" not in jax.export.deserialize(exported.serialize()).mlir_module()


FAILING = {
    Failure.UNSTABLE: (diffusion(lambda g: g / 20, jd.FED(max_substeps=2), tau=9.0), "stability limit"),
    Failure.NOT_CONVERGED: (
        diffusion(EDGES, jd.Multiscale(jd.CosineBasis(1), 4, 1e-6, 1), tau=9.0),
        "did not converge",
    ),
    Failure.OUT_OF_STEPS: (diffusion(EDGES, jd.Adaptive(max_steps=3), tau=9.0), "steps ran out"),
}


@every_road
@pytest.mark.parametrize("failure", FAILING, ids=lambda failure: failure.name)
def test_one_failure_in_a_batch_gives_one_warning(failure, road):
    model, message = FAILING[failure]
    run = jax.jit(jax.vmap(functools.partial(ROADS[road], model)))
    with pytest.warns(jd.JdenoiseWarning, match=message) as caught:
        run(np.stack([0 * IMAGES[0], *IMAGES[:2]])).block_until_ready()
        jax.effects_barrier()
    assert len(caught) == 1


def test_an_exported_program_is_silent_and_its_solve_names_the_failure():
    model = diffusion(EDGES, jd.Explicit(), tau=0.5)
    exported = jax.export.export(jax.jit(lambda image: (model(image), model.solve(image))))(IMAGES[0])
    with warnings.catch_warnings(action="error"):
        image, solution = jax.export.deserialize(exported.serialize()).call(IMAGES[0])
    assert (solution.converged, solution.residual, solution.failure) == (False, 1, Failure.UNSTABLE)
    with pytest.warns(jd.JdenoiseWarning, match="2 times its stability limit"):
        np.testing.assert_allclose(image, model(IMAGES[0]), rtol=1e-5)


def test_a_rematerialised_gradient_still_warns():
    model = diffusion(EDGES, jd.Explicit(), tau=0.5)
    with pytest.warns(jd.JdenoiseWarning, match="stability limit"):
        jax.jit(jax.grad(jax.checkpoint(lambda image: model(image).sum())))(IMAGES[0]).block_until_ready()


def test_two_devices_give_the_results_gradients_and_warnings_of_one():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, __file__], env=environment, check=True)


def compare_on_two_devices():
    mesh = jax.make_mesh((2,), ("images",))
    split = jax.device_put(IMAGES, NamedSharding(mesh, P("images")))
    for placed in (jax.device_put(IMAGES, jax.devices()[1]), split):
        assert jd.denoise(placed, "ex-pm", sigma=25, batch_axis=0).sharding == placed.sharding
    model = diffusion(EDGES, jd.Explicit(), tau=0.5)

    def results(road, model, images):
        denoised, pull_back = jax.vjp(lambda model: jax.vmap(functools.partial(road, model))(images), model)
        return denoised, pull_back(denoised)[0].tau

    for road in ROADS.values():
        run = jax.jit(functools.partial(results, road))
        manual = jax.shard_map(run, mesh=mesh, in_specs=(P(), P("images")), out_specs=(P("images"), P()))
        outcomes = []
        for way, images in ((run, IMAGES), (run, split), (jax.jit(manual), split)):
            with pytest.warns(jd.JdenoiseWarning, match="stability limit"):
                outcomes.append(jax.device_get(way(model, images)))
        for denoised, slope in outcomes[1:]:
            np.testing.assert_allclose(denoised, outcomes[0][0], atol=1e-3)
            np.testing.assert_allclose(slope, outcomes[0][1], rtol=1e-3)


if __name__ == "__main__":
    compare_on_two_devices()
