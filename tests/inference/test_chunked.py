import time

import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from dask.callbacks import Callback
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import jdenoise as jd
from jdenoise.inference import chunked
from tests.pictures import colour, gain_db, grey


class Blur(jd.Denoiser):
    """A box filter whose strength alternates every `alignment` pixels, so a misplaced window shows."""

    noise_level = 10.0

    def footprint(self, shape, spacing=None):
        return jd.Footprint(3, alignment=4, window=40 if len(shape) == 3 else 72)

    def __call__(self, image, channel_axis=None):
        axes = range(image.ndim - (channel_axis is not None))
        is_odd = np.indices(image.shape)[axes].sum(0) % 4 == 0
        return np.where(is_odd, image, ndimage.uniform_filter(image, 7, axes=axes))


def cut_into(sizes):
    return st.lists(st.integers(1, 45), min_size=1, max_size=sizes).map(tuple)


@pytest.mark.filterwarnings("ignore:the image is unchanged")  # of a single pixel
@settings(max_examples=30, deadline=None, derandomize=True)
@given(rows=cut_into(5), columns=cut_into(3), tile=st.sampled_from([None, 1]))
def test_any_chunks_give_the_result_in_memory_and_are_kept(rows, columns, tile):
    image = np.random.default_rng(0).normal(100, 10, (sum(rows), sum(columns)))
    result = jd.denoise(da.from_array(image, (rows, columns)), Blur(), sigma=10, tile=tile)
    assert result.chunks == (rows, columns)
    np.testing.assert_allclose(result.compute(), jd.denoise(image, Blur(), sigma=10), atol=1e-6)


def test_a_block_reads_only_its_neighbours_and_only_when_asked():
    reads = []

    def make(block_id):
        reads.append(block_id)
        return np.random.default_rng(block_id).integers(0, 256, (40, 40))

    image = da.map_blocks(make, chunks=((40,) * 7,) * 2, meta=np.empty((0, 0), int))
    result = jd.denoise(image, Blur(), sigma=10)
    reads.clear()
    result[80:120, 80:120].compute()
    assert sorted(reads) == [(row, column) for row in (1, 2, 3) for column in (1, 2, 3)]


def test_a_stored_array_is_never_in_memory_beyond_a_window(tmp_path):
    stored = zarr.create_array(
        tmp_path / "in",
        data=np.random.default_rng(0).integers(0, 256, (168, 168, 40), np.uint8),
        chunks=(24, 24, 24),
    )
    result, held = jd.denoise(da.from_zarr(stored), Blur(), sigma=10, channel_axis=None), []

    def weigh(key, value, graph, state, worker):
        held.append(sum(kept.nbytes for kept in state["cache"].values() if isinstance(kept, np.ndarray)))

    target = zarr.create_array(tmp_path / "out", shape=stored.shape, dtype="u1", chunks=stored.chunks)
    with Callback(posttask=weigh):
        da.store(result, target, lock=False, scheduler="synchronous")
    assert len(held) >= 64 and max(held) < 3 * 32**3
    np.testing.assert_array_equal(target[:], jd.denoise(stored[:], Blur(), sigma=10, channel_axis=None))


@pytest.mark.parametrize("chunks", [(1, 48, 48), (48, 48, 48), (12, 12, 12)])
def test_the_work_in_memory_is_bounded_for_any_chunks_and_threads(chunks, monkeypatch):
    most, in_work, totals = 2 * 32**3, [], []
    monkeypatch.setattr(chunked, "MOST_VALUES", most)

    class Watched(Blur):
        def __call__(self, picture):
            in_work.append(picture.size)
            time.sleep(0.002)
            totals.append(sum(in_work))
            in_work.remove(picture.size)
            return super().__call__(picture)

    volume, options = (
        np.random.default_rng(0).integers(0, 256, (48, 48, 48), np.uint8),
        {"sigma": 10, "channel_axis": None},
    )
    result = jd.denoise(da.from_array(volume, chunks), Watched(), **options).compute(num_workers=8)
    assert len(totals) >= 8 and max(totals) <= most
    np.testing.assert_array_equal(result, jd.denoise(volume, Blur(), **options))


@pytest.mark.filterwarnings("ignore:.*too extreme")
@pytest.mark.parametrize("gap", [np.nan, -3e38, "masked"])
def test_gaps_in_a_store_are_filled_as_in_memory(gap):
    image, valid = np.random.default_rng(0).normal(100, 10, (240, 192)), np.ones((240, 192), bool)
    (valid if gap == "masked" else image)[36:70, 40:58] = 0 if gap == "masked" else gap
    stored, mask = (da.from_array(zarr.array(array, chunks=(48, 48)), 48) for array in (image, valid))
    result = jd.denoise(stored, Blur(), sigma=10, valid=mask if gap == "masked" else None).compute()
    np.testing.assert_allclose(result, jd.denoise(image, Blur(), sigma=10, valid=valid), atol=1e-6)


def test_the_noise_is_measured_once_for_the_whole_image():
    clean = grey(128, 192)
    noisy = (clean + np.random.default_rng(0).normal(0, 15, clean.shape)).astype(np.float32)
    result = jd.denoise(da.from_array(noisy, (128, 96)), "fast").compute()
    assert np.abs(result - jd.denoise(noisy, "fast")).max() < 0.5
    assert gain_db(result, noisy, clean) > 4


def test_alpha_missing_pixels_batches_and_dtype_work_as_in_memory():
    image = np.dstack([colour(48, 64), grey(48, 64)]) + np.random.default_rng(0).normal(0, 10, (2, 48, 64, 4))
    image[0, 20:30, 28:40] = np.nan
    valid = np.ones((48, 64), bool)
    valid[:9, 30:] = False
    options = {"sigma": 10, "batch_axis": 0, "dtype": "float32"}
    expected = jd.denoise(image, Blur(), valid=valid, **options)
    for mask in (valid, da.from_array(valid, 10)):
        result = jd.denoise(da.from_array(image, (1, 24, 32, 1)), Blur(), valid=mask, **options)
        assert result.dtype == np.float32
        np.testing.assert_allclose(result.compute(), expected, atol=1e-3)


def test_a_masked_array_keeps_its_mask_out_of_the_result():
    image = np.ma.masked_greater(np.random.default_rng(0).normal(100, 10, (40, 40)), 115)
    result, expected = (
        jd.denoise(da.from_array(image, 20), Blur(), sigma=10).compute(),
        jd.denoise(image, Blur(), sigma=10),
    )
    np.testing.assert_array_equal(result.mask, image.mask)
    np.testing.assert_allclose(result.data, expected.data, atol=1e-6)


def test_a_model_without_a_footprint_gets_the_whole_image_and_says_so():
    image = np.random.default_rng(0).normal(0, 1, (20, 20))
    with pytest.warns(jd.JdenoiseWarning, match="whole"):
        result = jd.denoise(da.from_array(image, 10), lambda picture: picture - picture.max())
    np.testing.assert_allclose(result.compute(), image - image.max(), atol=1e-5)


def test_a_block_gives_its_warning_when_it_is_computed():
    result = jd.denoise(da.full((40, 40), 900.0, chunks=20), Blur(), sigma=0.5, dtype="uint8")
    with pytest.warns(jd.JdenoiseWarning, match="do not fit"), dask.config.set(scheduler="synchronous"):
        result.compute()
