"""The expected error, against the true one."""

import dask.array as da
import jax
import mrcfile
import nibabel
import numpy as np
import pytest
import rasterio
import tifffile
import xarray
import zarr
from astropy.io import fits
from scipy import ndimage
from skimage import data

import jdenoise as jd
from jdenoise.cli import main
from tests.pictures import rms

CLEAN = data.camera()[60:188, 160:288].astype(np.float32)
NOISY = jd.add_noise(CLEAN, 20)


def decibels_off(bars, result):
    return abs(20 * np.log10(rms(bars, 0) / rms(result, CLEAN)))


@pytest.mark.parametrize(
    "noise",
    [
        jd.NoiseModel(20),
        pytest.param(jd.NoiseModel(2, gain=3), marks=pytest.mark.slow),
        pytest.param(jd.NoiseModel(15).blurred(0.7), marks=pytest.mark.slow),
        pytest.param(jd.NoiseModel(15, salt_and_pepper=0.05, low=-99, high=355), marks=pytest.mark.slow),
    ],
    ids=["white", "shot", "correlated", "impulses"],
)
def test_it_has_the_size_and_the_places_of_the_true_error(noise):
    def scores(seed):
        noisy = noise.sample(CLEAN, seed)
        result, bars = (way(noisy, "fast", noise=noise) for way in (jd.denoise, jd.estimate_error))
        local = [ndimage.gaussian_filter(x**2, 3).ravel() for x in (bars, result - CLEAN)]
        return decibels_off(bars, result), np.mean(abs(result - CLEAN) < 2 * bars), np.corrcoef(*local)[0, 1]

    off, covered, correlation = np.mean([scores(seed) for seed in range(4)], 0)
    assert off < 1.5 and covered > 0.88 and correlation > 0.6


def test_it_sees_the_detail_that_a_poor_method_loses():
    def blur(image):
        return ndimage.gaussian_filter(image, 3)

    assert decibels_off(jd.estimate_error(NOISY, blur, sigma=20), blur(NOISY)) < 1.5


@pytest.mark.slow
def test_every_kind_of_array_gets_the_same():
    def error(image):
        return jd.estimate_error(image, "ex-pm", sigma=20)

    plain, labelled = error(NOISY), error(xarray.DataArray(NOISY, attrs={"units": "K", "valid_min": -999}))
    assert labelled.attrs == {"units": "K"}
    for other in (jax.jit(error)(NOISY), error(da.from_array(NOISY)).compute(), labelled):
        np.testing.assert_allclose(other, plain, rtol=0.02)


@pytest.mark.slow
def test_missing_pixels_have_none_and_alpha_has_zero():
    image, valid = np.dstack([NOISY.clip(0, 255), 0 * NOISY + 200]).astype(np.uint8), CLEAN < 200
    bars = jd.estimate_error(image, "ex-pm", sigma=20, valid=valid)
    assert bars.dtype == np.float32 and not bars[..., 1].any()
    assert np.isnan(bars[~valid, 0]).all() and (bars[valid, 0] > 0).all()


@pytest.mark.slow
def test_a_stack_is_surer_than_its_frames():
    clean = np.stack([CLEAN[:64, :64]] * 8)
    noisy = jd.add_noise(clean, 20)
    result, bars = (way(noisy, "fast", sigma=20, stack_axis=0) for way in (jd.denoise, jd.estimate_error))
    assert 0.7 < rms(bars, 0) / rms(result, clean) < 1.4
    assert rms(bars, 0) < 0.7 * rms(jd.estimate_error(noisy, "fast", sigma=20, batch_axis=0), 0)


def test_the_command_writes_it_and_still_denoises_the_input(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("in.tif", NOISY)
    command = ["denoise", "in.tif", "-o", "out.tif", "--method", "fast", "--sigma", "20", "--error"]
    for name, cause in (("out.tif", "a name of its own"), ("error.png", "float")):
        assert main([*command, name]) and cause in capsys.readouterr().err
    assert main([*command, "error.tif"]) == 0
    for name, way in (("out.tif", jd.denoise), ("error.tif", jd.estimate_error)):
        np.testing.assert_array_equal(tifffile.imread(name), way(NOISY, "fast", sigma=20))


def _nifti(path, pixels=None):
    if pixels is not None:
        nibabel.save(
            nibabel.Nifti1Image(pixels, [[0, -2, 0, 9], [3, 0, 0, 4], [0, 0, 1, 7], [0, 0, 0, 1]]), path
        )
    return nibabel.load(path).get_fdata(), nibabel.load(path).affine.tolist()


def _fits(path, pixels=None):
    if pixels is not None:
        fits.HDUList(
            [fits.PrimaryHDU(), fits.ImageHDU(pixels, fits.Header({"CRVAL1": 83.6}), "SCI")]
        ).writeto(path)
    data, header = fits.getdata(path, header=True)
    return data, header["CRVAL1"]


def _geotiff(path, pixels=None):
    if pixels is not None:
        place = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 500, 0, -10, 900), "nodata": 0}
        with rasterio.open(path, "w", "GTiff", *pixels.shape[::-1], 2, dtype=pixels.dtype, **place) as file:
            file.write(np.stack([pixels, pixels[::-1]]))
    with rasterio.open(path) as file:
        return file.read(1), (file.crs, file.transform, file.count)


def _mrc(path, pixels=None):
    with mrcfile.open(path) if pixels is None else mrcfile.new(path, pixels) as file:
        if pixels is not None:
            file.header.origin = 1, 2, 3
        return file.data.copy(), file.header.origin.item()


def _zarr(path, pixels=None):
    if pixels is not None:
        zarr.create_array(path, data=pixels)
    return zarr.open(path)[:], None


@pytest.mark.parametrize(
    ("ending", "stored"), {"nii": _nifti, "fits": _fits, "tif": _geotiff, "mrc": _mrc, "zarr": _zarr}.items()
)
def test_the_file_of_errors_lies_over_its_picture(ending, stored, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pixels, place = stored(f"in.{ending}", (NOISY + 500).astype(np.uint16))
    command = (
        f"denoise in.{ending} -o out.{ending} --error error.{ending} --method fast --sigma 20 --strength 0"
    )
    assert main(command.split()) == 0
    error, own_place = stored(f"error.{ending}")
    assert own_place == place and error.shape == pixels.shape
    np.testing.assert_allclose(error.mean(), 20, rtol=0.1)
