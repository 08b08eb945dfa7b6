import math
import tracemalloc

import numpy as np
import pytest

import jdenoise as jd
from jdenoise.imaging.folders import image_paths, paired_paths
from jdenoise.training import holdout, sources
from jdenoise.training.batches import CleanCrops, NoisyCrops
from jdenoise.training.corruption import Corruption, Levels
from jdenoise.training.real_noise import with_targets
from tests import pictures
from tests.pictures import write_folder


def batches(found, **options):
    defaults = {"sigma": 10, "kind": "gaussian", "crop": 8, "size": 4, "steps": 40, "seed": 0}
    return CleanCrops(training=found, **{"validation": None} | defaults | options)


def from_folder(folder):
    return sources.from_files(zip(image_paths(folder)), "grey")


def noise_of(kind, value, sigma=20):
    clean = np.full((300, 300, 1), value, np.float32)
    return (Corruption(kind, Levels.of(sigma), (0, 255)).add(clean, np.random.default_rng(0))[0] - clean)[
        ..., 0
    ]


@pytest.mark.parametrize("kind", ["gaussian", "clipped", "poisson-gaussian", "correlated"])
def test_every_noise_has_its_sigma_at_mid_grey(kind):
    noise = noise_of(kind, 127.5)
    assert noise.std() == pytest.approx(20, rel=0.03)
    assert abs(noise.mean()) < 0.6
    assert (np.corrcoef(noise[1:].ravel(), noise[:-1].ravel())[0, 1] > 0.2) == (kind == "correlated")


def test_clipped_and_shot_noise_depend_on_brightness():
    assert noise_of("clipped", 0).min() == 0
    assert noise_of("poisson-gaussian", 255).var() / noise_of("poisson-gaussian", 0).var() == pytest.approx(
        9, rel=0.05
    )


@pytest.mark.parametrize("kind", ["gaussian", "clipped", "poisson-gaussian", "correlated"])
def test_a_named_noise_tells_the_core_what_to_undo(kind):
    batch = batches(sources.from_arrays(pictures.crops(), "auto"), kind=kind).batch(0, range(4))
    steps, noise = batch.steps, batch.noise
    assert steps.unclips == (kind == "clipped")
    assert (steps.whitens and noise.depends_on_brightness.all()) == (kind == "poisson-gaussian")
    assert (steps.whitens and noise.has_spectrum.all()) == (kind == "correlated")


def test_a_batch_depends_on_seed_and_step_alone_and_hosts_share_it():
    found = sources.from_arrays(pictures.crops(), "auto")
    whole = batches(found, sigma=(5, 75)).batch(7, range(4))
    np.testing.assert_array_equal(batches(found, sigma=(5, 75)).batch(7, [2, 3]).noisy, whole.noisy[2:])
    assert not np.array_equal(batches(found, seed=1).batch(7, range(4)).clean, whole.clean)
    assert len(set(whole.sigma)) == 4
    assert 5 <= whole.sigma.min() < whole.sigma.max() <= 75


def test_crops_take_all_eight_flips_and_turns():
    square = np.arange(4.0).reshape(2, 2)
    seen = {
        tuple(crop.ravel())
        for crop in batches(sources.from_arrays([square], "auto")).batch(0, range(99)).clean
    }
    assert seen == {tuple(np.rot90(side, k).ravel()) for side in (square, square.T) for k in range(4)}


def test_the_split_is_disjoint():
    training, validation = holdout.split(sources.from_arrays(pictures.crops(10), "auto"), 0.2, 0, crop=8)
    assert (len(training), len(validation), len({s.name for s in training + validation})) == (8, 2, 10)


def test_a_folder_larger_than_the_budget_is_seen_whole_in_bounded_memory(tmp_path):
    images = [np.full((1000, 1000), k, np.uint8) for k in range(40)]
    folder = write_folder(tmp_path / "many", images)
    from_folder(folder)  # so that imports are not counted
    tracemalloc.start()
    stream = batches(from_folder(folder), memory=4e6)
    seen = {crop.max() for step in range(40) for crop in stream.batch(step, range(16)).clean}
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(seen) == 40
    assert peak < 0.3 * sum(image.nbytes for image in images)


def test_pairs_are_cropped_and_turned_together(tmp_path):
    clean = [crop // 2 + 3 for crop in pictures.crops()]
    write_folder(tmp_path / "clean", clean)
    write_folder(tmp_path / "noisy", [np.where(crop % 2, crop + 3, crop - 3) for crop in clean])
    found, levels, _ = with_targets(
        sources.from_files(paired_paths(tmp_path), "grey"), None, are_repeats=False
    )
    feed = NoisyCrops(training=found, validation=None, levels=levels, crop=8, size=4, steps=1, seed=0)
    batch = feed.batch(0, range(4))
    np.testing.assert_array_equal(batch.noisy - batch.clean, np.where(batch.clean % 2, 3, -3))
    assert levels == (3, 3)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("shapes", [[(128, 40)], [(60, 300), (90, 150), (70, 500)]], ids=["one", "three"])
def test_of_a_few_pictures_a_band_of_each_is_held_out_and_never_trained_on(shapes, seed):
    numbered = [1e5 * k + np.arange(math.prod(shape)).reshape(shape) for k, shape in enumerate(shapes)]
    training, validation = holdout.split(sources.from_arrays(numbered, None), 0.1, seed, crop=24)
    feed = batches(training, validation=validation, crop=24)
    trained, held_out = set(feed.batch(0, range(900)).clean.flat), set(feed.validation_examples().clean.flat)
    assert not trained & held_out
    assert {number // 1e5 for number in held_out} == set(range(len(shapes)))
    assert len(trained) > 0.65 * sum(picture.size for picture in numbered)


def test_axes_of_different_spacing_are_never_swapped():
    found = sources.from_arrays([np.arange(4.0)[:, None, None] * np.ones((4, 4, 4))], None)
    assert not np.ptp(batches(found, is_isotropic=False).batch(0, range(20)).clean, (2, 3)).any()
    assert np.ptp(batches(found).batch(0, range(20)).clean, (2, 3)).any()


def test_pairs_that_do_not_match_are_named(tmp_path):
    write_folder(tmp_path / "clean", pictures.crops(3))
    write_folder(tmp_path / "noisy", pictures.crops(2, side=20))
    with pytest.raises(jd.InputError, match=r"no partner.*clean.2\.png"):
        sources.from_files(paired_paths(tmp_path), "grey")
    (tmp_path / "clean" / "2.png").unlink()
    with pytest.raises(jd.InputError, match=r"noisy.0\.png is uint8 \(20, 20\) but .*\(32, 32\)"):
        sources.from_files(paired_paths(tmp_path), "grey")


def test_stray_files_are_skipped_with_a_notice_and_a_broken_image_is_an_error(tmp_path):
    folder = write_folder(tmp_path / "data", pictures.crops(2))
    for name in ("Thumbs.db", "._0.png"):
        (folder / name).write_text("stray")
    with pytest.warns(jd.JdenoiseWarning, match=r"2 file.*\._0\.png, Thumbs\.db"):
        assert len(from_folder(folder)) == 2
    (folder / "1.png").write_bytes(b"broken")
    with pytest.raises(jd.InputError, match=r"1\.png"), pytest.warns(jd.JdenoiseWarning):
        from_folder(folder)


def test_mixed_depths_are_refused(tmp_path):
    folder = write_folder(tmp_path / "data", [np.zeros((4, 4), dtype) for dtype in (np.uint8, np.uint16)])
    with pytest.raises(jd.InputError, match=r"uint8 .* uint16"):
        from_folder(folder)
