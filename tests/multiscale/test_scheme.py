import functools

import jax
import numpy as np
import pytest

from jdenoise.errors import InputError, JdenoiseWarning
from jdenoise.multiscale import CosineBasis, FixedBasis, ImageBasis, Multiscale, SpectralBasis
from jdenoise.multiscale.grid import hat
from jdenoise.pde import ROF, Diffusion
from tests.multiscale import dense

# The last cells are partial, and the last column of them is one pixel wide.
SHAPE, CELL = (15, 13), 6
TIME, LAM = 2.0, 5.0
BASES = {
    "GMs": (SpectralBasis(3, TIME, LAM), lambda patch: dense.eigenvectors(patch, 3, TIME, LAM)),
    "AMs": (CosineBasis(4), lambda patch: dense.cosines(patch, 4)),
    "Ms": (ImageBasis(TIME), lambda patch: [dense.smoothed(patch, TIME)]),
}
TO_YCRCB = np.array([[0.299, 0.587, 0.114], [0.5, -0.418688, -0.081312], [-0.168736, -0.331264, 0.5]])

trajectory = dense.quick_jit(lambda model, image: model.trajectory(image, channel_axis=-1))
solve = dense.quick_jit(lambda model, image: model.solve(image))


def rof(basis, cell=CELL, steps=2, **options):
    return Diffusion(ROF(1.0), Multiscale(basis, cell, **options), tau=3.0, steps=steps, mu=0.1)


def dense_rof(noisy, restrict):
    return dense.trajectory(noisy, restrict, lambda slope: 1 / np.hypot(slope, 1), tau=3.0, steps=2, mu=0.1)


@pytest.mark.parametrize("name", BASES)
def test_colour_trajectory_matches_dense_solves_in_the_grey_basis(name):
    basis, local_functions = BASES[name]
    noisy = dense.scene((*SHAPE, 3))
    channels = np.moveaxis(noisy @ TO_YCRCB.T, -1, 0)
    restrict = dense.projection(channels[0], CELL, local_functions)
    expected = np.stack([dense_rof(channel, restrict) for channel in channels], axis=-1)
    with jax.enable_x64():
        states = np.asarray(trajectory(rof(basis), noisy))
    np.testing.assert_allclose(states @ TO_YCRCB.T, expected, atol=2e-3)


@pytest.mark.parametrize("copies", [2, 3])
def test_a_singular_basis_gives_the_image_of_its_span(copies):
    """Two copies take the iterative solver, and three the banded one."""
    noisy = dense.scene(SHAPE).astype(np.float32)
    functions = np.asarray(Multiscale(CosineBasis(2), CELL).local_functions(noisy))
    repeated = np.concatenate([functions] * (copies - 1) + [0.5 * functions], axis=2)
    solution = solve(rof(FixedBasis(repeated), tol=1e-5), noisy)
    expected = dense_rof(noisy, dense.projection(noisy, CELL, lambda patch: dense.cosines(patch, 2)))
    assert solution.converged
    np.testing.assert_allclose(solution.image, expected[-1], atol=0.05)


def test_gms1_is_ams1():
    noisy = dense.scene(SHAPE).astype(np.float32)
    spectral, cosine = (
        Multiscale(b, CELL).local_functions(noisy) for b in (SpectralBasis(1), CosineBasis(1))
    )
    np.testing.assert_array_equal(spectral, cosine)


def test_black_patches_under_the_image_basis_stay_black_and_keep_the_rest():
    noisy = dense.scene((*SHAPE, 3))
    noisy[: 2 * CELL] = 0
    with jax.enable_x64():
        states = np.asarray(trajectory(rof(BASES["Ms"][0]), noisy))
    assert np.abs(states[:, :3]).max() < 5
    np.testing.assert_allclose(states[:, -2:].mean(axis=(1, 2, 3)), noisy[-2:].mean(), rtol=0.25)


@pytest.mark.parametrize(("basis", "shape"), [(SpectralBasis(4), (2, 2)), (CosineBasis(4), (3, 1))])
def test_with_fewer_pixels_than_functions_it_is_the_fine_scheme(basis, shape):
    noisy = dense.scene(shape).astype(np.float32)
    solution = solve(rof(basis), noisy)
    assert solution.converged
    np.testing.assert_allclose(solution.image, dense_rof(noisy, np.eye(noisy.size))[-1], atol=0.05)


def test_vmap_matches_dense_solves_and_new_numbers_do_not_retrace():
    traces = []

    @dense.quick_jit
    def batched(model, images):
        traces.append(None)
        return jax.vmap(model)(images)

    images = np.stack([dense.scene(SHAPE, seed) for seed in range(2)])
    basis, local_functions = BASES["GMs"]
    with jax.enable_x64():
        batched(rof(SpectralBasis(3)).replace(tau=1.0), images)
        results = np.asarray(batched(rof(basis), images))
    for image, result in zip(images, results, strict=True):
        expected = dense_rof(image, dense.projection(image, CELL, local_functions))[-1]
        np.testing.assert_allclose(result, expected, atol=2e-3)
    assert len(traces) == 1


@pytest.mark.parametrize("cell", [3, 6, 7, 12])
def test_a_hat_ends_on_exactly_zero_in_optimised_code(cell):
    run = jax.jit(lambda x: x * hat(cell, x.dtype), compiler_options={"xla_backend_optimization_level": 2})
    assert run(np.ones(2 * cell, np.float32))[0] == 0


def test_an_unfinished_projection_is_reported():
    with pytest.warns(JdenoiseWarning, match="did not converge.*max_iterations"):
        rof(CosineBasis(3), steps=0, max_iterations=1)(dense.scene(SHAPE).astype(np.float32))


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (functools.partial(Multiscale, CosineBasis(1), cell=1), "cell must be .* at least 2"),
        (functools.partial(Multiscale, CosineBasis(5), cell=2), "size 5 is larger than a corner patch"),
        (functools.partial(Multiscale, SpectralBasis(17), cell=4), "size 17 is larger than a corner patch"),
        (functools.partial(Multiscale, CosineBasis), "basis must be a basis"),
        (functools.partial(Multiscale, ImageBasis(), tol=0.0), "tol must be between"),
        (
            functools.partial(Multiscale, FixedBasis(np.ones((2, 2, 1, 8, 8)))),
            "cell=16 needs a basis of shape",
        ),
        (functools.partial(SpectralBasis, size=0), "size must be"),
        (functools.partial(SpectralBasis, lam=[1.0, 2.0]), "lam must be one number"),
        (functools.partial(ImageBasis, smoothing_time=-1.0), "smoothing_time must be non-negative"),
        (lambda: rof(CosineBasis())(np.ones((8, 8, 8))), "2-D images, got a volume"),
        (lambda: rof(FixedBasis(np.ones((2, 2, 1, 12, 12))))(np.ones(SHAPE)), r"has \(2, 2\) nodes"),
    ],
)
def test_bad_input_names_its_cause(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt()
