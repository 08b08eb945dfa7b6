import jax
import numpy as np
import pytest
from scipy.signal import correlate

import jdenoise as jd
from jdenoise.neural import blocks
from tests import pictures

MODEL = jd.StagedDiffusion.create(levels=[0, 1, 0], filters=[6, 6], widths=[4, 8])
IMAGE = jd.add_noise(pictures.grey(12, 16), 25)


def shaken(model):
    """With no weight left at zero."""
    rng = np.random.default_rng(0)
    return model.replace(stages=jax.tree.map(lambda w: np.float32(rng.normal(w, 0.05)), model.stages))


def dense_bank(filters, shape, stride, shift):
    """The matrix of a strided correlation with mirrored borders, by filters less their means."""
    size = stride + 4
    filters = filters.reshape(len(filters), -1, size, size)
    filters = filters - filters.mean((2, 3), keepdims=True)
    margins = [(0, 0), (0, 0), *[(2 - shift, 2 + shift)] * 2]
    images = np.pad(np.eye(np.prod(shape)).reshape(-1, *shape), margins, "symmetric")
    rows = [correlate(images, bank[None], "valid")[:, 0, ::stride, ::stride] for bank in filters]
    return np.stack(rows, 1).reshape(len(images), -1).T


@pytest.mark.parametrize(("stride", "shift"), [(2, 0), (4, 1), (4, -1)])
def test_filtering_blocks_equals_a_strided_correlation_with_mirrored_borders(stride, shift):
    rng = np.random.default_rng(0)
    image, filters = rng.normal(size=(3, 12, 20)), rng.normal(size=(2, 3 * (stride + 4) ** 2))
    patches = blocks.patches(jax.numpy.array(image), (8, 12), stride, shift)[:, : 8 // stride, : 12 // stride]
    responses = blocks.mix(blocks.as_patch_rows(filters, stride), patches)
    expected = dense_bank(filters, (3, 8, 12), stride, shift) @ image[:, :8, :12].ravel()
    np.testing.assert_allclose(responses.ravel(), expected, atol=1e-4)


def test_a_skewed_stage_is_its_formula_in_dense_matrices():
    model = shaken(
        jd.StagedDiffusion.create(levels=[1], strides=[4], filters=[6, 6], widths=[4, 4], skewed=True)
    )
    (stage,), u = model.stages, np.asarray(IMAGE)
    K, D = (dense_bank(bank, (1, *u.shape), 4, stage.shift) for bank in (stage.filters, stage.skew))
    flux = model.conductances(u)[0].ravel() * (K @ u.ravel())
    np.testing.assert_allclose(model(u).ravel(), u.ravel() - (K + D).T @ flux / 2, atol=1e-3)
    assert model(u).mean() == pytest.approx(u.mean(), rel=1e-5)


@pytest.mark.parametrize("levels", [1, 2])
def test_repeating_is_the_transpose_of_summing(levels):
    rng = np.random.default_rng(0)
    fine, coarse = rng.normal(size=(3, 2 << levels, 3 << levels)), rng.normal(size=(3, 2, 3))
    sums, repeats = 4**levels * blocks.resampled(fine, levels), blocks.resampled(coarse, -levels)
    assert np.vdot(sums, coarse) == pytest.approx(np.vdot(fine, repeats), rel=1e-4)


def test_each_stage_is_a_flux_that_conserves_the_mean_and_dissipates_energy():
    states = np.asarray(
        MODEL.replace(stages=tuple(stage.replace(mu=0.0) for stage in MODEL.stages)).trajectory(IMAGE)
    )
    np.testing.assert_array_equal(states[0], IMAGE)
    np.testing.assert_allclose(states.mean((1, 2)), IMAGE.mean(), rtol=1e-5)
    for before, after in zip(states[:-1], states[1:], strict=True):  # noqa: RUF007
        assert np.vdot(before - after, before - before.mean()) > 0
    assert [maps.shape for maps in MODEL.conductances(IMAGE)] == [(6, 6, 8), (6, 3, 4), (6, 6, 8)]


def test_gradients_and_tangents_match_finite_differences():
    rng = np.random.default_rng(0)
    with jax.enable_x64():
        point = jax.tree.map(lambda leaf: np.asarray(leaf, float), (MODEL, IMAGE))
        way = jax.tree.map(lambda leaf: rng.normal(size=leaf.shape), point)
        loss = jax.jit(lambda pair: (pair[0](pair[1]) ** 2).mean())
        ahead, behind = (loss(jax.tree.map(lambda p, w, h=h: p + h * w, point, way)) for h in (1e-7, -1e-7))
        slope = sum(jax.tree.leaves(jax.tree.map(np.vdot, jax.grad(loss)(point), way)))
        assert slope == pytest.approx(float(ahead - behind) / 2e-7, rel=1e-4)
        assert jax.jvp(loss, (point,), (way,))[1] == pytest.approx(float(slope), rel=1e-8)


def test_vmap_agrees_and_new_numbers_do_not_recompile():
    traces = []
    run = jax.jit(lambda model, images: traces.append(1) or jax.vmap(model)(images))
    batch = np.stack([IMAGE, IMAGE[::-1]])
    run(jax.tree.map(lambda leaf: 2 * leaf, MODEL), batch)
    np.testing.assert_allclose(run(MODEL, batch)[1], MODEL(batch[1]), atol=1e-3)
    assert len(traces) == 1


@pytest.mark.parametrize("shape", [(1, 1), (3, 70), (53, 41)])
def test_a_padded_window_gives_the_picture_of_the_plain_call(shape):
    picture = jd.add_noise(np.zeros(shape), 25)
    np.testing.assert_allclose(jd.denoise(picture, MODEL, sigma=25), MODEL(picture), atol=1e-3)


def test_wrong_shapes_and_sizes_are_named():
    with pytest.raises(jd.InputError, match="1 channel"):
        MODEL(np.zeros((4, 4, 3)), channel_axis=-1)
    with pytest.raises(jd.InputError, match="reads 8 features of the one before, which has 4"):
        MODEL.replace(stages=(*MODEL.stages, jd.NonLocalStage.create(inherited=8)))(IMAGE)
    with pytest.raises(jd.InputError, match="multiple of 4"):
        jd.StagedDiffusion.create(widths=[6, 8])
    with pytest.raises(jd.InputError, match="each level up to 2"):
        jd.StagedDiffusion.create(levels=[2, 0], widths=[8, 8])
    with pytest.raises(jd.InputError, match="got level 0, stride 4"):
        jd.StagedDiffusion.create(levels=[1, 0], strides=[4, 4])
    with pytest.raises(jd.InputError, match="non_local_at=2"):
        jd.StagedDiffusion.create(levels=[1, 0], matches=5, non_local_at=2)
    with pytest.raises(jd.InputError, match="level 1"):
        jd.StagedDiffusion.create(levels=[0], widths=[8], matches=5)
