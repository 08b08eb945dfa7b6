"""An accelerator's way of working, run on the CPU and exported for CUDA and TPU."""

import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jdenoise as jd
from benchmarks.devices import CASES, MOST_DIFFERENCE
from jdenoise.core import backends
from jdenoise.inference import pipeline, programs
from tests import pictures


@contextmanager
def as_on_an_accelerator():
    def forget_programs():
        jax.clear_caches()
        programs._program.cache_clear()

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(backends, "CPU", backends.ACCELERATOR)
        patch.setattr(pipeline, "denoise_in_threads", None)  # which would copy the image to the host
        forget_programs()
        try:
            yield
        finally:
            forget_programs()


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_each_case_of_the_benchmark_exports_for_cuda_and_tpu(name):
    image = CASES[name].input(32)
    with as_on_an_accelerator():
        exported = jax.export.export(jax.jit(CASES[name].run), platforms=["cuda", "tpu"])(image)
    assert exported.out_avals[0].dtype == np.float32
    assert "lapack" not in exported.mlir_module()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["im-pm", "gms", "colour", "volume", "blind", "stack", "restoration"])
def test_batches_on_the_device_give_the_results_of_loops_on_the_host(name):
    image = CASES[name].input(32)
    expected = CASES[name].run(image)
    with as_on_an_accelerator():
        assert pictures.rms(CASES[name].run(jnp.asarray(image)), expected) < MOST_DIFFERENCE


@pytest.mark.slow
def test_windows_holes_and_rounding_are_the_same_on_the_device():
    image = jd.add_noise(pictures.colour(70, 150), 15).clip(0, 255).astype(np.uint8)
    options = {"method": "ex-pm", "sigma": 15, "tile": 64, "valid": ~np.eye(70, 150, dtype=bool)}
    expected = jd.denoise(image, **options)
    with as_on_an_accelerator():
        result = jd.denoise(jnp.asarray(image), **options)
        with pytest.warns(jd.JdenoiseWarning, match="stability limit"):
            jd.denoise(jnp.asarray(image), jd.Diffusion(jd.PeronaMalik(9.0), jd.Explicit(), tau=0.5, steps=1))
    assert result.dtype == np.uint8
    assert np.mean(result != expected) < 1e-3


@pytest.mark.slow
def test_the_benchmark_needs_none_of_the_libraries_for_files():
    script = """
import sys
sys.modules.update(dict.fromkeys("PIL skimage matplotlib tifffile imagecodecs msgspec cyclopts dask".split()))
import jax
from benchmarks.devices import CASES
for name in ("best", "nms", "stack", "restoration", "training"):
    jax.eval_shape(CASES[name].run, CASES[name].input(32))
"""
    subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[1], check=True)


def test_a_sound_solve_calls_no_host(monkeypatch):
    calls = []
    monkeypatch.setattr("jdenoise.pde.warning._warn", lambda *report, explain: calls.append(report))
    run = jax.jit(lambda model, image: model(image))
    for tau, expected in ((0.2, 0), (0.5, 1)):
        run(
            jd.Diffusion(jd.PeronaMalik(20.0), jd.Explicit(), tau=tau, steps=1), np.eye(4)
        ).block_until_ready()
        jax.effects_barrier()
        assert len(calls) == expected


def test_a_compiler_option_that_is_refused_is_named_and_the_others_stay():
    lowered = jax.jit(jnp.negative).lower(1.0)
    with pytest.warns(jd.JdenoiseWarning, match="xla_no_such_option") as caught:
        program = programs._compiled(lowered, {"xla_no_such_option": True, **backends.CPU.compiler_options})
    assert (len(caught), program(1.0)) == (1, -1)


@pytest.mark.parametrize("shape", ["height, 8", "8, width, 3", "8, 8, channels"])
def test_a_symbolic_side_is_refused_clearly(shape):
    image = jax.ShapeDtypeStruct(jax.export.symbolic_shape(shape), np.float32)
    axis = -1 if image.ndim == 3 else None
    model = jd.Diffusion(jd.ROF(1.0), tau=1.0, steps=1)
    for run in (model, jd.denoise, jd.estimate_noise):
        with pytest.raises(jd.InputError, match="symbolic"):
            jax.export.export(jax.jit(lambda image, run=run: run(image, channel_axis=axis)))(image)


@pytest.mark.filterwarnings("error")
def test_this_jax_takes_every_compiler_option():
    options = {**backends.CPU.compiler_options, **backends.CPU.quick_options}
    assert programs._compiled(jax.jit(abs).lower(-1.0), options)(-1.0) == 1
