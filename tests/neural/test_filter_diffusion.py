from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.signal import correlate

import jdenoise as jd
from jdenoise.neural import blocks
from jdenoise.neural.cache_tiles import run_in_cache_tiles, run_side_by_side
from tests import pictures

MODEL = jd.FilterDiffusion.create(levels=[1, 0], filters=6, width=4)
RNG = np.random.default_rng(0)
IMAGE = jd.add_noise(pictures.grey(12, 16), 25)


def test_filtering_blocks_equals_a_strided_correlation_with_mirrored_borders():
    image, filters = RNG.normal(size=(3, 8, 10)), RNG.normal(size=(2, 3, 6, 6))
    responses = blocks.mix(blocks.as_patch_rows(filters), blocks.patches(blocks.to_blocks(image)))
    padded = np.pad(image, ((0, 0), (2, 2), (2, 2)), "symmetric")
    expected = [correlate(padded, bank, "valid")[0, ::2, ::2] for bank in filters]
    np.testing.assert_allclose(responses, expected, atol=1e-4)


def test_doubling_is_the_transpose_of_halving():
    fine, coarse = RNG.normal(size=(12, 4, 6)), RNG.normal(size=(12, 2, 3))
    assert np.vdot(blocks.halved(fine), coarse) == pytest.approx(np.vdot(fine, blocks.doubled(coarse)))


def test_each_stage_is_a_flux_that_conserves_the_mean_and_dissipates_energy():
    states = np.asarray(MODEL.replace(mu=0.0).trajectory(IMAGE))
    np.testing.assert_array_equal(states[0], IMAGE)
    np.testing.assert_allclose(states.mean((1, 2)), IMAGE.mean(), rtol=1e-5)
    for before, after in zip(states[:-1], states[1:], strict=True):  # noqa: RUF007
        assert np.vdot(before - after, before - before.mean()) > 0
    assert [maps.shape for maps in MODEL.conductances(IMAGE)] == [(6, 3, 4), (6, 6, 8)]


def test_gradients_and_tangents_match_finite_differences():
    with jax.enable_x64():
        point = jax.tree.map(lambda leaf: np.asarray(leaf, float), (MODEL, IMAGE))
        way = jax.tree.map(lambda leaf: RNG.normal(size=leaf.shape), point)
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


@pytest.mark.parametrize(("kind", "shape"), [("grey", (1, 301, 283)), ("colour", (3, 3, 300))])
def test_the_fast_path_equals_the_plain_one(kind, shape):
    model = (
        MODEL if kind == "grey" else jd.FilterDiffusion.create(levels=[0, 0], filters=6, width=4, channels=3)
    )
    picture = (100 + 25 * RNG.normal(size=shape)).astype(np.float32)
    np.testing.assert_allclose(run_in_cache_tiles(model, picture), model(picture, channel_axis=0), atol=1e-3)


def test_spare_rows_change_neither_the_picture_nor_the_conductances(monkeypatch):
    picture = (25 * RNG.normal(size=(1, 64, 64))).astype(np.float32)
    assert blocks.spare_rows(blocks.halved(blocks.to_blocks(picture)))

    def outputs():
        return jax.jit(lambda: [(state(), maps) for state, maps in MODEL.evolve(jax.numpy.array(picture))])()

    spared = outputs()
    monkeypatch.setattr(blocks, "spare_rows", lambda _: 0)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-3), spared, outputs())


def test_many_small_pictures_side_by_side_equal_each_alone():
    stack = (100 + 25 * RNG.normal(size=(27, 12, 16, 1))).astype(np.float32)
    expected = [MODEL.at_noise(picture, 20.0) for picture in stack]
    np.testing.assert_allclose(run_side_by_side(MODEL, stack, 20.0), expected, atol=1e-3)


def test_no_pixel_matters_beyond_the_stated_reach():
    image = (25 * RNG.normal(size=(1, 8, 80))).astype(np.float32)
    nudged = image.copy()
    nudged[:, :, 40] += 50
    changed = np.flatnonzero(
        (run_in_cache_tiles(MODEL, nudged) != run_in_cache_tiles(MODEL, image)).any((0, 1))
    )
    assert MODEL.reach / 2 < np.abs(changed - 40).max() <= MODEL.reach


def test_wrong_shapes_and_sizes_are_named():
    with pytest.raises(jd.InputError, match="1 channel"):
        MODEL(np.zeros((4, 4, 3)), channel_axis=-1)
    with pytest.raises(jd.InputError, match="multiple of 4"):
        jd.FilterDiffusion.create(width=6)


def test_the_released_field_names_still_work():
    assert MODEL.sense is MODEL.response_weights
    assert not MODEL.replace(recall=0 * MODEL.recall).recurrent_weights.any()


@pytest.mark.parametrize("name", ["best", "fast"])
def test_the_first_releases_files_give_the_pictures_that_it_gave(name):
    folder = Path(__file__).parent / "released"
    with np.load(folder / "pictures.npz") as saved:
        result = jd.denoise(saved["noisy"], folder / f"{name}-grey.npz", sigma=25)
        np.testing.assert_allclose(result, saved[name], atol=1e-3)
