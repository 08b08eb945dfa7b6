import jax
import numpy as np
import pytest
from jax.sharding import PartitionSpec
from numpy.lib.stride_tricks import sliding_window_view

import jdenoise as jd
from jdenoise.neural import matching
from jdenoise.neural.cache_tiles import run_in_cache_tiles
from jdenoise.neural.matching import AFTER, BEFORE

RNG = np.random.default_rng(0)
LOCAL = jd.PyramidDiffusion.create(levels=[0, 1, 0], filters=[4, 6], widths=[4, 8])


def opened(model):
    """With a non-local stage in which every weight matters."""
    model = model.with_non_local(filters=8, width=4, matches=5)
    rng = np.random.default_rng(2)
    weights = {
        name: w + 0.2 * rng.standard_normal(w.shape, np.float32) for name, w in model.non_local.items()
    }
    return model.replace(non_local=weights | {"gate_bias": 0 * weights["gate_bias"]})


MODEL = opened(LOCAL)
IMAGE = 100 + 25 * RNG.standard_normal((20, 28), np.float32)


def matches_in(image, count):
    frame = np.pad(image, [(BEFORE, AFTER + -side % 32) for side in image.shape])
    bounds = BEFORE + np.array([[0, 0], image.shape])
    corners, _ = jax.jit(matching.similar_patches, static_argnums=2)(frame, bounds, count)
    return frame, np.asarray(corners).reshape(count, -1, 2)


def test_the_nearest_patch_is_the_one_that_brute_force_finds():
    image = RNG.standard_normal((30, 32), np.float32)
    frame, found = matches_in(image, 7)
    sums = sliding_window_view(frame, (8, 8)).reshape(64, 64, 4, 2, 4, 2).sum((3, 5)).reshape(64, 64, 16)
    corners = BEFORE + np.indices((23, 25)).reshape(2, -1).T
    for own, best in zip(matching.own_corners(8, 8), found.transpose(1, 0, 2), strict=True):
        allowed = corners[np.abs(corners - own).max(1) >= 3]
        assert set(map(tuple, best)) <= set(map(tuple, allowed))
        least, of_found = ((sums[*places.T] - sums[*own]).var(1).min() for places in (allowed, best))
        assert of_found == pytest.approx(least, rel=1e-3)


@pytest.mark.parametrize("count", [11, 70])
def test_the_last_candidate_of_a_window_is_found(count):
    frame = RNG.standard_normal((BEFORE + 32 + AFTER,) * 2, np.float32)
    top, left = matching.own_corners(8, 8)[0]
    frame[-8:, -8:] = frame[top : top + 8, left : left + 8]
    bounds = np.array([[0, 0], frame.shape])
    corners, _ = jax.jit(matching.similar_patches, static_argnums=2)(frame, bounds, count)
    assert [len(frame) - 8] * 2 in np.asarray(corners)[:, 0, 0].tolist()


def test_a_period_of_odd_pixels_is_found_across_squares_and_under_changing_light():
    image = np.tile(RNG.standard_normal((7, 9), np.float32), (10, 8))[:64, :64] + np.arange(64) / 4
    offsets = (matches_in(image, 5)[1] - matching.own_corners(16, 16)).reshape(5, 16, 16, 2)
    assert (offsets[:, 1:-1, 1:-1] % (7, 9) == 0).all(-1).mean() > 0.95


def test_local_stages_of_one_size_are_those_of_filter_diffusion():
    same = jd.FilterDiffusion.create(levels=[1, 0], filters=4, width=4)
    by_stage = {name: tuple(value) for name, value in vars(same).items() if np.ndim(value) > 1}
    np.testing.assert_allclose(
        jd.PyramidDiffusion(**by_stage, mu=same.mu, levels=(1, 0))(IMAGE), same(IMAGE), atol=1e-3
    )


def test_the_non_local_stage_acts_conserves_the_mean_and_starts_nearly_shut():
    local, result = LOCAL(IMAGE), MODEL(IMAGE)
    assert np.std(result - local) > 0.3
    assert result.mean() == pytest.approx(IMAGE.mean(), rel=1e-5)
    np.testing.assert_allclose(MODEL(IMAGE + 1000), result + 1000, atol=0.01)
    assert np.std(LOCAL.with_non_local(filters=8, width=4, matches=5)(IMAGE) - local) < 0.3


@pytest.mark.parametrize(("channels", "shape"), [(1, (150, 141)), (3, (3, 70))])
def test_the_fast_path_equals_the_plain_one(channels, shape):
    colour = jd.PyramidDiffusion.create(levels=[1], filters=[6, 6], widths=[4, 4], channels=3)
    model = MODEL if channels == 1 else opened(colour)
    picture = 25 * np.random.default_rng(1).standard_normal((channels, *shape), np.float32)
    gaps = np.abs(run_in_cache_tiles(model, picture) - model(picture, channel_axis=0))
    assert gaps.max() < 5e-3 and np.quantile(gaps, 0.99) < 1e-3


def test_no_pixel_matters_beyond_the_stated_reach():
    image = 25 * RNG.standard_normal((1, 24, 256), np.float32)
    nudged = image.copy()
    nudged[:, :, 112:116] += 50
    changed = (run_in_cache_tiles(MODEL, nudged) != run_in_cache_tiles(MODEL, image)).any((0, 1))
    assert LOCAL.reach < np.flatnonzero(changed).max() - 115 <= MODEL.reach


def test_the_result_does_not_jump_where_matches_change():
    start, way = 25 * np.random.default_rng(3).standard_normal((2, 1, 24, 32), np.float32)
    ends = (0, 0.01)
    for _ in range(3):  # close in on the sharpest bend, where a jump would stay as large as it is
        steps = np.linspace(*ends, 41, dtype=np.float32)
        results = np.stack([run_in_cache_tiles(MODEL, start + step * way) for step in steps])
        bends = np.abs(np.diff(results, 2, axis=0)).max((1, 2, 3))
        ends = steps[bends.argmax() :][[0, 2]]
    assert bends.max() < 0.02  # an unfaded tie jumps by 8


def test_gradients_match_finite_differences_while_the_matches_are_held(monkeypatch):
    frame = np.pad(IMAGE, [(BEFORE, AFTER + -side % 32) for side in IMAGE.shape])
    bounds = BEFORE + np.array([[0, 0], IMAGE.shape])
    held = jax.device_get(jax.jit(matching.similar_patches, static_argnums=2)(frame, bounds, MODEL.matches))
    monkeypatch.setattr(matching, "similar_patches", lambda *_: held)
    with jax.enable_x64():
        point = jax.tree.map(lambda leaf: np.asarray(leaf, float), (MODEL, IMAGE))
        way = jax.tree.map(lambda leaf: RNG.normal(size=leaf.shape), point)
        loss = jax.jit(jax.value_and_grad(lambda pair: pair[0](pair[1]).var()))
        ahead, behind = (
            loss(jax.tree.map(lambda p, w, h=h: p + h * w, point, way))[0] for h in (1e-7, -1e-7)
        )
        slope = sum(jax.tree.leaves(jax.tree.map(np.vdot, loss(point)[1], way)))
        assert slope == pytest.approx(float(ahead - behind) / 2e-7, rel=1e-4)


@pytest.mark.parametrize("model", [MODEL, jd.FilterDiffusion.create(levels=[1, 0], filters=4, width=4)])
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


def test_wrong_sizes_are_named():
    with pytest.raises(jd.InputError, match="each level up to 2"):
        jd.PyramidDiffusion.create(levels=[2, 0], widths=[8, 8])
    with pytest.raises(jd.InputError, match="level 1"):
        jd.PyramidDiffusion.create(levels=[0]).with_non_local()
