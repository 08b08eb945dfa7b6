"""FITS files that astropy writes, and reads back."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from astropy.wcs import WCS

from jdenoise.errors import InputError
from jdenoise.imaging.files import ImageFile, read_image, write_image
from tests.cli.test_denoise_zarr import QUICK, denoise, quickly
from tests.imaging.files.samples import GREY, RGB, assert_same_pixels, noisy

FIELD = noisy(dtype="f4")
HOLED = FIELD.round()
HOLED[6:15, 14:24] = np.nan


@pytest.fixture(autouse=True)
def workspace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def cards(header, *, but=()):
    return sorted(
        (card.keyword, str(card.value), card.comment) for card in header.cards if card.keyword not in but
    )


@pytest.mark.filterwarnings("error:.*verification failed")
@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz"])
def test_pictures_are_denoised_and_the_rest_is_kept(name, capsys):
    sky = WCS({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 83.6, "CRVAL2": 22.0}).to_header()
    sky.update(
        DATAMIN=-1.0, DATAMAX=999.0, EXTNAME="CCD1", OBJECT=("M1", "the target"), HISTORY="flat-fielded"
    )
    table = fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1.5, 2.5])], name="STARS")
    others = [fits.ImageHDU(GREY, name=name) for name in ("MASK", "UNCERT", "VAR_POISSON", "GROUPDQ")]
    units = [fits.PrimaryHDU(FIELD, sky), *others, fits.ImageHDU(FIELD[::-1], name="CCD2"), table]
    fits.HDUList(units).writeto(name, checksum=True)
    assert denoise(name, "out/", *QUICK) == 0 and capsys.readouterr().err == ""
    with fits.open(name) as before, fits.open(f"out/{name}") as after:
        assert [(unit.verify_checksum(), unit.verify_datasum()) for unit in after] == [(1, 1)] * 7
        for old, new in zip(before, after, strict=True):
            renewed = ("CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX")
            assert cards(new.header, but=renewed) == cards(old.header, but=renewed)
            is_picture = old.name in ("CCD1", "CCD2")
            np.testing.assert_array_equal(new.data, quickly(old.data) if is_picture else old.data)
        extremes = after[0].header["DATAMIN"], after[0].header["DATAMAX"]
        assert extremes == pytest.approx((after[0].data.min(), after[0].data.max()))


def test_beside_science_images_nothing_else_is_a_picture():
    images = [fits.ImageHDU(GREY, name=name) for name in ("SCI", "BARSHADOW", "SCI")]
    fits.HDUList([fits.PrimaryHDU(), *images]).writeto("a.fits")
    assert len(read_image("a.fits").series) == 2


@pytest.mark.parametrize("options", [[], ["--dtype", "float32"]])
@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
def test_scaled_integers_are_denoised_in_real_units_around_their_blanks(kind, options):
    unit = kind(np.nan_to_num((HOLED - 100) * 50, nan=-32768).astype("i2"))
    unit.header.update(BSCALE=0.02, BZERO=100, BLANK=-32768)
    fits.HDUList([fits.PrimaryHDU(), unit]).writeto("a.fits")
    np.testing.assert_allclose(fits.getdata("a.fits"), HOLED, atol=1e-4)
    assert denoise("a.fits", "b.fits", *QUICK, *options) == denoise("a.fits", "b.tif", *QUICK, *options) == 0
    for result in (fits.getdata("b.fits"), tifffile.imread("b.tif")):
        np.testing.assert_allclose(result, quickly(HOLED), atol=0.05)
    assert fits.getval("b.fits", "BITPIX", 1) == (-32 if options else 16)


@pytest.mark.filterwarnings("error:.*verification failed")
@pytest.mark.parametrize(
    ("pixels", "options", "error"),
    [
        (GREY.astype("u2") * 250, {"compression_type": "RICE_1"}, 0),
        (GREY.astype("i4"), {"compression_type": "HCOMPRESS_1"}, 0),
        (HOLED / 7, {"compression_type": "GZIP_1", "quantize_level": 0}, 0),
        (HOLED, {"compression_type": "RICE_1", "quantize_method": 1}, 1),
    ],
)
def test_tile_compression_is_kept_and_loses_no_more_than_it_did(pixels, options, error):
    fits.CompImageHDU(pixels, name="SKY", tile_shape=(12, 16), **options).writeto("a.fits.fz", checksum=True)
    write_image("b.fits.fz", read_image("a.fits.fz"))
    with fits.open("b.fits.fz") as units:
        np.testing.assert_allclose(units["SKY"].data, fits.getdata("a.fits.fz"), rtol=0, atol=error)
        assert (units[1].compression_type, *units[1].tile_shape) == (options["compression_type"], 12, 16)
    with fits.open("b.fits.fz", disable_image_compression=True) as units:
        assert [unit.verify_checksum() for unit in units] == [1, 1]


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "u4", "i8", "u8", ">u2"])
def test_integers_of_either_sign_keep_their_values(dtype):
    pixels = np.array([[np.iinfo(dtype).min, 1], [7, np.iinfo(dtype).max]], dtype)
    fits.writeto("a.fits", pixels)
    write_image("b.fits", ImageFile(pixels, "YX"))
    assert read_image("a.fits").pixels.tolist() == fits.getdata("b.fits").tolist() == pixels.tolist()


def test_colours_become_planes():
    write_image("a.fits", ImageFile(RGB, "YXS"))
    assert_same_pixels(fits.getdata("a.fits"), np.moveaxis(RGB, -1, 0))


@pytest.mark.parametrize(
    ("header", "axes"), [({}, "ZYX"), ({"CTYPE3": "FREQ"}, "CYX"), ({"CTYPE3": "TIME"}, "TYX")]
)
def test_a_spectral_cube_is_no_volume(header, axes):
    fits.writeto("a.fits", noisy(5), fits.Header(header))
    assert read_image("a.fits").axes == axes


@pytest.mark.parametrize("length", [100, 3000, 5770, 7000, 8700])
def test_a_file_cut_in_any_of_its_parts_is_refused(length):
    fits.HDUList([fits.PrimaryHDU(GREY), fits.ImageHDU(GREY, name="MASK")]).writeto("a.fits")
    Path("a.fits").write_bytes(Path("a.fits").read_bytes()[:length])
    with pytest.raises(InputError, match=r"truncated|corrupt"):
        read_image("a.fits")
