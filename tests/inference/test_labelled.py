import dask.array as da
import numpy as np
import pytest
import xarray

import jdenoise as jd
from tests import pictures

FRAMES = np.stack([jd.add_noise(pictures.grey(32, 40), 10, seed=k) for k in range(3)], -1)
OPTIONS = {"method": "ex-pm", "sigma": 10}


def labelled(*dims, data=FRAMES, **attributes):
    coordinates = {name: np.arange(side) / 2 for name, side in zip(dims, data.shape, strict=True)}
    return xarray.DataArray(data, coordinates, dims, "rain", {"units": "mm"} | attributes)


@pytest.mark.parametrize(
    ("dims", "by_name", "by_number"),
    [
        (("lat", "lon", "valid_time"), {}, {"batch_axis": 2}),
        (("y", "x", "band"), {}, {}),
        (("band", "y", "x"), {}, {"channel_axis": 0}),
        (("y", "x", "z"), {}, {"channel_axis": None}),
        (("y", "x", "time"), {"channel_axis": None}, {"channel_axis": None}),
        (("y", "x", "time"), {"channel_axis": "time"}, {}),
        (("a", "b", "repeat"), {"batch_axis": "repeat"}, {"batch_axis": 2}),
    ],
)
def test_it_keeps_its_labels_and_its_axes_are_read_by_name(dims, by_name, by_number):
    image = labelled(*dims)
    expected = image.copy(data=jd.denoise(FRAMES, **OPTIONS, **by_number))
    xarray.testing.assert_identical(jd.denoise(image, **OPTIONS, **by_name), expected)


def test_one_that_dask_backs_stays_lazy():
    image = labelled("y", "x", "time")
    result = jd.denoise(image.chunk(y=16), **OPTIONS)
    assert result.chunksizes["y"] == (16, 16)
    xarray.testing.assert_identical(result.compute(), jd.denoise(image, **OPTIONS))


def test_a_fill_value_and_a_labelled_mask_mark_missing_pixels():
    valid = ~np.eye(32, 40, dtype=bool)
    coded = np.where(valid[..., None], FRAMES, np.float32(-9999))
    expected = jd.denoise(coded, **OPTIONS, valid=valid, batch_axis=2)
    np.testing.assert_array_equal(
        jd.denoise(labelled("y", "x", "t", data=coded, _FillValue=-9999), **OPTIONS), expected
    )
    mask = xarray.DataArray(valid.T, dims=("x", "y"))
    np.testing.assert_array_equal(
        jd.denoise(labelled("y", "x", "t", data=coded), **OPTIONS, valid=mask), expected
    )


def test_its_noise_is_that_of_its_values():
    assert jd.estimate_noise(labelled("y", "x", "band").transpose("band", ...)) == jd.estimate_noise(FRAMES)


def test_a_dask_mask_serves_an_array_in_memory():
    valid = ~np.eye(32, 40, dtype=bool)
    lazily = jd.denoise(FRAMES, **OPTIONS, valid=da.from_array(valid, 16))
    np.testing.assert_array_equal(lazily, jd.denoise(FRAMES, **OPTIONS, valid=valid))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jd.denoise(labelled("y", "x", "band"), channel_axis="bands"), "did you mean 'band'"),
        (lambda: jd.denoise(labelled("y", "x", "band").to_dataset()), "one variable.*rain"),
        (lambda: jd.denoise(labelled("y", "x", "band"), valid=labelled("a", "b", "c") > 0), "dimensions"),
        (lambda: jd.estimate_sigma(labelled("y", "x", "time")), "select one along 'time'"),
        (lambda: jd.denoise(da.ones((9, 9))[da.ones(9) > 0]), "compute_chunk_sizes"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(jd.InputError, match=message):
        call()


def test_a_mask_and_sigmas_are_aligned_by_their_coordinates():
    image = labelled("y", "x", "time")
    valid, sigma = image.y > 4, 5 + 10 * image.time
    expected = jd.denoise(image, "ex-pm", sigma=sigma, valid=valid)
    xarray.testing.assert_identical(
        jd.denoise(image, "ex-pm", sigma=sigma[::-1], valid=valid[::-1]), expected
    )
    with pytest.raises(jd.InputError, match="coordinates along 'y'"):
        jd.denoise(image, "ex-pm", sigma=sigma, valid=valid.assign_coords(y=valid.y + 0.1))


def test_a_named_dimension_has_no_alpha():
    image = labelled("y", "x", "level", data=FRAMES[..., :2])
    np.testing.assert_array_equal(
        jd.denoise(image, **OPTIONS), jd.denoise(image.values, **OPTIONS, alpha=False)
    )


def test_a_stated_dtype_ends_the_packing_and_keeps_the_meaning_of_the_valid_range():
    image = labelled("y", "x", "time", valid_range=[0, 200])
    image.encoding = {"dtype": "int16", "scale_factor": 0.5, "chunks": (8, 8, 1)}
    result = jd.denoise(image, **OPTIONS, dtype="float32")
    assert result.encoding == {"chunks": (8, 8, 1)} and result.valid_range == [-0.25, 100.25]
    np.testing.assert_array_equal(result.values[FRAMES > 101], FRAMES[FRAMES > 101])
