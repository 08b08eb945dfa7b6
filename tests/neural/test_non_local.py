import functools

import jax
import numpy as np
import pytest
from jax.sharding import PartitionSpec
from numpy.lib.stride_tricks import sliding_window_view

import jdenoise as jd
from jdenoise.neural import matching
from jdenoise.neural.matching import BEFORE

LOCAL = jd.StagedDiffusion.create(levels=[0, 1, 0], filters=[4, 6], widths=[4, 8])


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def with_non_local(model, *, is_open):
    """If it is open, every weight of the new stage matters."""
    rng = np.random.default_rng(2)
    stage = jd.NonLocalStage.create(inherited=8, channels=model.channels, filters=8, width=4, matches=5)
    if is_open:
        stage = jax.tree.map(lambda w: w + 0.2 * rng.standard_normal(w.shape, np.float32), stage)
        stage = stage.replace(gate_bias=0 * stage.gate_bias)
    return model.replace(stages=(*model.stages[:2], stage, *model.stages[2:]))


MODEL = with_non_local(LOCAL, is_open=True)
IMAGE = 100 + 25 * normal(20, 28)


@functools.partial(jax.jit, static_argnums=1)
def matches_in(image, count):
    """The frame, and each square's corners and confidence."""
    frame = matching.framed(image[None])[0]
    descriptors = matching.descriptors(frame, np.array(image.shape), count)
    search = functools.partial(matching.similar_patches, descriptors, count=count)
    return frame, *jax.lax.map(search, matching.origins(image.shape))


def test_the_nearest_patch_is_the_one_that_brute_force_finds():
    frame, (found,), _ = jax.device_get(matches_in(normal(30, 32), 7))
    sums = sliding_window_view(frame, (8, 8)).reshape(64, 64, 4, 2, 4, 2).sum((3, 5)).reshape(64, 64, 16)
    corners = BEFORE + np.indices((23, 25)).reshape(2, -1).T
    for own, best in zip(matching.own_corners().T, found.transpose(1, 0, 2), strict=True):
        allowed = corners[np.abs(corners - own).max(1) >= 3]
        assert set(map(tuple, best)) <= set(map(tuple, allowed))
        least, of_found = ((sums[*places.T] - sums[*own]).var(1).min() for places in (allowed, best))
        assert of_found == pytest.approx(least, rel=1e-3)


@pytest.mark.parametrize("count", [11, 70])
def test_the_last_candidate_of_a_window_is_found(count):
    image, (top, left) = normal(64, 64), matching.own_corners()[:, -1] - BEFORE
    image[43:51, 43:51] = image[top : top + 8, left : left + 8]
    assert [63, 63] in np.asarray(matches_in(image, count)[1])[0, :, -1].tolist()


def test_a_period_of_odd_pixels_is_found_across_squares_and_under_changing_light():
    image = np.tile(normal(7, 9), (10, 8))[:64, :64] + np.arange(64) / 4
    offsets = (
        matches_in(image, 5)[1] - matching.origins(image.shape)[:, None, None] - matching.own_corners().T
    )
    is_periodic = matching.from_squares((offsets % np.array([7, 9]) == 0).all(-1).swapaxes(1, 2), (16, 16))
    assert is_periodic[:, 1:-1, 1:-1].mean() > 0.95


def test_the_non_local_stage_acts_conserves_the_mean_and_starts_nearly_shut():
    local, result = LOCAL(IMAGE), MODEL(IMAGE)
    assert np.std(result - local) > 0.3
    assert result.mean() == pytest.approx(IMAGE.mean(), rel=1e-5)
    np.testing.assert_allclose(MODEL(IMAGE + 1000), result + 1000, atol=0.01)
    assert np.std(with_non_local(LOCAL, is_open=False)(IMAGE) - local) < 0.3


@pytest.mark.parametrize(("channels", "shape"), [(1, (70, 91)), (3, (3, 70))])
def test_a_padded_window_gives_the_picture_of_the_plain_call(channels, shape):
    local = jd.StagedDiffusion.create(levels=[0, 1, 0], filters=[6, 6], widths=[4, 8], channels=channels)
    model, picture = with_non_local(local, is_open=True), 25 * normal(*shape, channels)
    gaps = np.abs(jd.denoise(picture, model, sigma=25) - model(picture, channel_axis=-1))
    assert gaps.max() < 5e-3 and np.quantile(gaps, 0.99) < 1e-3


def test_the_result_does_not_jump_where_matches_change():
    start, way = 25 * normal(2, 20, 28, seed=3)
    ends = (0, 0.01)
    for _ in range(3):  # close in on the sharpest bend, where a jump would stay as large as it is
        steps = np.linspace(*ends, 41, dtype=np.float32)
        results = np.stack([MODEL(start + step * way) for step in steps])
        bends = np.abs(np.diff(results, 2, axis=0)).max((1, 2))
        ends = steps[bends.argmax() :][[0, 2]]
    assert bends.max() < 0.02  # an unfaded tie jumps by 8


def test_gradients_match_finite_differences_while_the_matches_are_held(monkeypatch):
    _, (corners,), (confidence,) = jax.device_get(matches_in(IMAGE, 5))
    monkeypatch.setattr(matching, "similar_patches", lambda *_: (corners, confidence))
    rng = np.random.default_rng(0)
    with jax.enable_x64():
        point = jax.tree.map(lambda leaf: np.asarray(leaf, float), (MODEL, IMAGE))
        way = jax.tree.map(lambda leaf: rng.normal(size=leaf.shape), point)
        loss = jax.jit(jax.value_and_grad(lambda pair: pair[0](pair[1]).var()))
        ahead, behind = (
            loss(jax.tree.map(lambda p, w, h=h: p + h * w, point, way))[0] for h in (1e-7, -1e-7)
        )
        slope = sum(jax.tree.leaves(jax.tree.map(np.vdot, loss(point)[1], way)))
        assert slope == pytest.approx(float(ahead - behind) / 2e-7, rel=1e-4)


@pytest.mark.parametrize("model", [MODEL, LOCAL])
def test_it_runs_on_a_mesh_and_exports_with_exact_products(model):
    batch, expected = IMAGE[None], model(IMAGE)[None]
    mesh, split = jax.make_mesh((1,), ("images",)), PartitionSpec("images")
    with jax.set_mesh(mesh):
        sharded = jax.device_put(batch, split)
        for run in (jax.vmap(model), jax.shard_map(jax.vmap(model), in_specs=split, out_specs=split)):
            np.testing.assert_allclose(jax.jit(run)(sharded), expected, atol=1e-3)
    exported = jax.export.export(jax.jit(model))(IMAGE)
    np.testing.assert_allclose(exported.call(IMAGE), expected[0], atol=1e-3)
    products = [
        line for line in exported.mlir_module().splitlines() if "hlo.dot" in line or "hlo.convol" in line
    ]
    assert products
    assert all("HIGHEST" in line for line in products)


def test_a_saved_model_loads_whole(tmp_path):
    jd.save(MODEL, tmp_path / "model.npz")
    np.testing.assert_allclose(jd.load(tmp_path / "model.npz")(IMAGE), MODEL(IMAGE), atol=1e-4)
