"""Files whose pixels are not all alike: holes, masks, maps of the picture, and pages of different things."""

import io

import nibabel
import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image
from skimage import data

import jdenoise as jd
from jdenoise.cli import main
from jdenoise.imaging.files.depth import is_volume
from jdenoise.imaging.files.missing import clear_of_codes
from jdenoise.imaging.overflow import kept_finite
from tests.cli.test_denoise import denoised
from tests.cli.test_denoise_zarr import QUICK, denoise
from tests.imaging.files import samples
from tests.imaging.files.samples import GEO_TAGS, GREY, HEIGHT, RGB, WIDTH, assert_same_pixels, noisy
from tests.pictures import gain_db

HOLE = np.zeros((HEIGHT, WIDTH), bool)
HOLE[6:15, 14:24] = True
CLEAN = np.where(np.arange(WIDTH) < WIDTH // 3, 70, 170) + np.arange(HEIGHT)[:, None]
LOWEST = np.finfo(np.float32).min


def geotiff(path, pixels, nodata):
    tifffile.imwrite(path, pixels, metadata=None, extratags=[*GEO_TAGS, (42113, "s", 0, nodata)])
    return path


@pytest.mark.parametrize(
    ("dtype", "value", "tag"),
    [
        ("i2", -32768, "-32768"),
        ("u1", 0, "0"),
        ("f4", LOWEST, "-3.4028234663852886e+38"),
        ("f4", LOWEST, "-3.40282e+38"),
        ("f4", np.nan, "nan"),
    ],
)
def test_holes_stay_holes_and_do_not_bleed(dtype, value, tag, tmp_path, capsys):
    pixels = np.where(HOLE, value, GREY.astype(dtype)).astype(dtype)
    target = denoised(geotiff(tmp_path / "a.tif", pixels, tag), "--sigma", "12")
    result = tifffile.imread(target)
    np.testing.assert_array_equal(result[HOLE], pixels[HOLE])
    assert gain_db(result[~HOLE], GREY[~HOLE], CLEAN[~HOLE]) > 6
    assert tag.encode() in target.read_bytes() and capsys.readouterr().err == ""


def test_data_never_becomes_nodata(tmp_path):
    pixels = np.where(GREY == 180, 181, GREY)
    assert (jd.denoise(pixels, sigma=12) == 180).any()
    result = tifffile.imread(denoised(geotiff(tmp_path / "a.tif", pixels, "180"), "--sigma", "12"))
    assert not (result == 180).any()
    assert np.abs(result.astype(int) - jd.denoise(pixels, sigma=12)).max() == 1


@pytest.mark.parametrize(
    ("dtype", "nodata"), [("u1", 0), ("u1", 255), ("u8", 2**64 - 1), ("f4", 0), ("f4", -9999)]
)
def test_the_step_off_the_nodata_value_is_small_and_stays_in_range(dtype, nodata):
    moved = clear_of_codes(np.full(2, nodata, dtype), np.array([nodata, 7], dtype), [nodata], None)
    assert moved.dtype == dtype and moved[0] == nodata
    assert 0 < (moved[1].item() - nodata) * np.sign(7.0 - nodata) <= 1


def test_a_dtype_that_cannot_hold_the_nodata_value_is_refused(tmp_path, capsys):
    source = geotiff(tmp_path / "a.tif", GREY.astype("i2"), "-9999")
    assert main(["denoise", str(source), "-o", str(tmp_path / "b.tif"), "--dtype", "uint8"]) == 1
    assert "nodata" in capsys.readouterr().err


def test_a_mask_page_is_obeyed_and_kept(tmp_path, capsys):
    pixels = RGB * ~HOLE[..., None]
    with tifffile.TiffWriter(tmp_path / "a.tif") as tiff:
        tiff.write(pixels, metadata=None)
        tiff.write(~HOLE, subfiletype=4, photometric="mask", metadata=None)
    with tifffile.TiffFile(denoised(tmp_path / "a.tif", "--sigma", "12")) as tiff:
        picture, mask = tiff.pages
        assert_same_pixels(picture.asarray(), jd.denoise(pixels, sigma=12, valid=~HOLE))
        assert_same_pixels(mask.asarray(), ~HOLE)
        assert mask.is_mask and capsys.readouterr().err == ""


def test_the_transparent_part_of_a_map_has_no_data(tmp_path):
    pixels = np.dstack([RGB, np.full_like(GREY, 255)]) * ~HOLE[..., None]
    tifffile.imwrite(
        tmp_path / "a.tif", pixels, extrasamples=["unassalpha"], metadata=None, extratags=GEO_TAGS
    )
    result = tifffile.imread(denoised(tmp_path / "a.tif", "--sigma", "12"))
    assert_same_pixels(result, jd.denoise(pixels, sigma=12, valid=~HOLE))


def test_a_picture_is_denoised_and_its_gain_map_is_not(tmp_path):
    gain_map = io.BytesIO()
    Image.fromarray(GREY).save(gain_map, "JPEG", xmp=b'<x hdrgm:Version="1.0"/>')
    source = samples.with_gain_map(tmp_path / "a.jpg", gain_map.getvalue())
    target = denoised(source, "--sigma", "12")
    assert target.read_bytes().endswith(gain_map.getvalue())
    before, after = (np.array(Image.open(path)) for path in (source, target))
    assert gain_db(after, before, CLEAN[..., None]) > 6


def test_twelve_bit_values_stay_in_twelve_bits(tmp_path):
    samples.twelve_bit_tiff(tmp_path / "a.tif", noisy(dtype="u2", scale=23).clip(max=4095))
    assert tifffile.imread(denoised(tmp_path / "a.tif", "--sigma", "276")).max() <= 4095


@pytest.mark.parametrize("intent", ["label", "neuroname"])
def test_labels_are_copied_with_a_warning(intent, tmp_path, capsys):
    atlas = nibabel.Nifti1Image(noisy(3).T // 16, np.eye(4))
    atlas.header.set_intent(intent)
    nibabel.save(atlas, tmp_path / "a.nii")
    assert denoised(tmp_path / "a.nii").read_bytes() == (tmp_path / "a.nii").read_bytes()
    assert "labels" in capsys.readouterr().err


@pytest.mark.parametrize(("name", "save"), [("a.npy", np.save), ("a.zarr", zarr.save)])
def test_values_beyond_float16_are_refused(name, save, tmp_path, capsys):
    save(tmp_path / name, GREY.astype("f4") * 1000)
    assert denoise(tmp_path / name, tmp_path / "out", *QUICK, "--dtype", "float16") == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "float16 holds values up to 65504" in line and not any(tmp_path.glob("out/*"))


def test_a_result_that_overshoots_float16_is_clipped_and_an_infinite_source_is_kept():
    result = kept_finite(np.array([np.inf, -np.inf, np.inf, 1], "f2"), np.array([65500, -65500, np.inf, 1]))
    assert_same_pixels(result, np.array([65504, -65504, np.inf, 1], "f2"))


def test_unrelated_pages_each_gain_as_they_would_alone(tmp_path, capsys):
    scenes = [data.camera()[100::4, 150::4], data.coins()[20::4, 20::4], data.text()[40::2, ::2]]
    pages = [
        jd.add_noise(scene[:HEIGHT, :WIDTH].astype("f4"), 12, seed=seed) for seed, scene in enumerate(scenes)
    ]
    tifffile.imwrite(tmp_path / "a.tif", np.stack(pages), photometric="minisblack", metadata=None)
    result = tifffile.imread(denoised(tmp_path / "a.tif", "--sigma", "12"))
    assert_same_pixels(result, np.stack([jd.denoise(page, sigma=12) for page in pages]))
    assert "--axes ZYX" in capsys.readouterr().err


@pytest.mark.parametrize("sigma", [0, 5, 40])
def test_slices_of_one_object_are_a_volume_even_with_empty_ends(sigma):
    z, y, x = np.mgrid[-20:20, -32:32, -32:32]
    ball = 100.0 * (4 * z**2 + y**2 + x**2 < 26**2)
    assert is_volume(ball + np.random.default_rng(0).normal(0, sigma, ball.shape))
