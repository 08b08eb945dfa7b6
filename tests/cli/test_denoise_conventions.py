"""What gives a file's numbers their meaning is obeyed, or the file is refused."""

import signal
import subprocess
import sys
from pathlib import Path

import imagecodecs
import mrcfile
import nibabel
import numpy as np
import pytest
import rasterio
import tifffile
import xarray
import zarr
from astropy.io import fits
from PIL import Image

from jdenoise.errors import InputError
from jdenoise.imaging.files import ImageFile, read_image, write_image
from jdenoise.imaging.files.missing import valid_pixels
from tests.cli.test_denoise_zarr import QUICK, denoise, quickly
from tests.imaging.files.samples import GREY, HEIGHT, WIDTH, noisy

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")
FIELD = noisy(dtype="f4")
HOLE = np.pad(np.ones((5, 5), bool), [(3, HEIGHT - 8), (3, WIDTH - 8)])
PLACES = {"lat": np.arange(HEIGHT), "lon": np.arange(WIDTH)}


@pytest.fixture(autouse=True)
def workspace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def said(capsys):
    return " ".join("".join(capsys.readouterr()).split())


def geotiff(pixels, **options):
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(1, 0, 5, 0, -1, 5), "dtype": pixels.dtype}
    file = rasterio.open("a.tif", "w", "GTiff", WIDTH, HEIGHT, 1, **place, **options)
    file.write(pixels, 1)
    return file


@pytest.mark.parametrize(
    ("names", "option", "changed"),
    [
        (["CCD1", "COVERAGE", "CCD2"], [], "CCD1, CCD2"),
        (["A.BKG", "A.SCI", "A.FLG", "B.SCI"], [], "A.SCI, B.SCI"),
        (["", ""], [], "1"),
        (["SCI", "MODEL", "SKY"], ["--images", "model,3"], "MODEL, SKY"),
    ],
)
def test_only_the_science_images_of_a_fits_file_change(names, option, changed, capsys):
    fits.HDUList([fits.PrimaryHDU(), *(fits.ImageHDU(FIELD, name=name) for name in names)]).writeto("a.fits")
    assert denoise("a.fits", "b.fits", *QUICK, *option) == 0
    found = [name or str(k) for k, name in enumerate(names, 1) if (fits.getdata("b.fits", k) != FIELD).any()]
    assert ", ".join(found) == changed and f"denoised {changed}; copied" in said(capsys)
    assert denoise("a.fits", "c.fits", "--images", "NONE") == 1 and "has no image NONE" in said(capsys)


def test_a_mosaic_goes_plane_by_plane():
    fits.writeto("a.fits", FIELD, fits.Header({"BAYERPAT": "RGGB"}))
    assert denoise("a.fits", "b.fits", *QUICK) == 0
    for y, x in np.ndindex(2, 2):
        np.testing.assert_array_equal(fits.getdata("b.fits")[y::2, x::2], quickly(FIELD[y::2, x::2]))


def test_the_sky_is_the_picture_wherever_its_axes_stand():
    cards = {"CTYPE1": "WAVE", "CTYPE2": "GLON-CAR", "CTYPE3": "GLAT-CAR", "CTYPE4": "STOKES"}
    fits.writeto("a.fits", np.zeros((1, 8, 9, 10)), fits.Header(cards))
    assert read_image("a.fits").axes == "CYXC"


def test_quantised_tiles_keep_their_step():
    fits.CompImageHDU(FIELD, quantize_level=-1e-3).writeto("a.fits")
    assert denoise("a.fits", "b.fits", *QUICK) == 0
    np.testing.assert_allclose(fits.getdata("b.fits"), quickly(fits.getdata("a.fits")), atol=6e-4)


@pytest.mark.parametrize("statistics", [(0, 255), (0, 0)])
def test_unsigned_bytes_in_an_old_mrc_file_do_not_wrap(statistics):
    with mrcfile.new("a.mrc", GREY.view("i1")) as file:
        file.header.nversion, (file.header.dmin, file.header.dmax) = 0, statistics
    assert denoise("a.mrc", "b.mrc", *QUICK) == 0
    np.testing.assert_array_equal(mrcfile.read("b.mrc").view("u1"), quickly(GREY))


def test_codes_beyond_the_valid_range_stay_and_no_data_becomes_one():
    coded = np.where(HOLE, 250, GREY.clip(max=120)).astype("u1")
    image = xarray.DataArray(coded, PLACES, name="v", attrs={"valid_range": [0, 120]})
    image.to_zarr("a.zarr")
    assert denoise("a.zarr", "b.zarr", *QUICK) == 0
    for result in (xarray.open_zarr("b.zarr").v.values, quickly(image).values):
        np.testing.assert_array_equal(result, np.where(HOLE, 250, quickly(coded, valid=~HOLE).clip(max=120)))


def test_variables_are_chosen_by_path_or_by_name_and_keep_their_coordinates():
    xarray.Dataset(dict.fromkeys("uvw", (("lat", "lon"), FIELD)), PLACES).to_zarr("a.zarr")
    assert denoise("a.zarr/u", "b.zarr", *QUICK) == denoise("a.zarr", "c.zarr", "--images=u,w", *QUICK) == 0
    one, two = xarray.open_zarr("b.zarr"), xarray.open_zarr("c.zarr")
    assert set(one.variables) == {"u", "lat", "lon"}
    np.testing.assert_allclose(
        [one.u, two.u, two.v, two.w], [quickly(FIELD)] * 2 + [FIELD, quickly(FIELD)], atol=0.01
    )


@pytest.mark.parametrize(
    "target", ["b.npy", "b.nii", "b.fits", "b.mrc", "b.zarr", "b.ome.zarr", "b.png", "b.jpg"]
)
@pytest.mark.parametrize("mark", ["nodata", "mask"])
@pytest.mark.parametrize("dtype", ["u1", "f4"])
def test_missing_pixels_survive_every_conversion_that_is_not_refused(target, mark, dtype, capsys):
    with geotiff(
        np.where(HOLE, 255, GREY.clip(max=250)).astype(dtype), nodata=255 if mark == "nodata" else None
    ) as file:
        if mark == "mask":
            file.write_mask(~HOLE)
    if denoise("a.tif", target, *QUICK):
        assert dtype == "u1" or target in ("b.png", "b.jpg")
        assert "cannot" in said(capsys) and (target, dtype) != ("b.png", "u1")
        return
    image = read_image(target).loaded(np.inf)
    is_missing = image.pixels[..., 1] == 0 if image.bands == "LA" else np.isnan(image.pixels)
    is_missing |= False if (valid := valid_pixels(image)) is None else ~valid
    np.testing.assert_array_equal(is_missing.T if target == "b.nii" else is_missing, HOLE)


def with_palette():
    with geotiff(GREY % 2, photometric="palette") as file:
        file.write_colormap(1, {0: (0, 0, 0), 1: (9, 9, 9)})


def with_intent():
    image = nibabel.Nifti1Image(FIELD, np.eye(4))
    image.header.set_intent("vector")
    image.to_filename("a.nii")


@pytest.mark.parametrize(
    ("name", "write", "cause"),
    [
        ("a.tif", with_palette, "map of classes"),
        ("a.tif", lambda: geotiff(GREY % 16, nbits=4).close(), "4-bit values"),
        ("a.nii", with_intent, "intent is vector"),
        (
            "a.jpg",
            lambda: Path("a.jpg").write_bytes(imagecodecs.jpeg8_encode(GREY, lossless=True)),
            "lossless JPEG",
        ),
        ("a.zarr", lambda: zarr.create_array("a.zarr", data=GREY, attributes={"flag_masks": [1]}), "flags"),
        ("a.gif", lambda: Image.fromarray(GREY).save("a.gif"), "it is GIF"),
        ("a.avif", lambda: Path("a.avif").write_bytes(imagecodecs.avif_encode(GREY)), "it is AVIF"),
        ("scan", lambda: Path("scan").write_bytes(bytes(128) + b"DICM"), "it is DICOM"),
    ],
)
def test_a_refusal_names_what_it_found(name, write, cause, capsys):
    write()
    assert denoise(name, "b.tif", *QUICK) == 1 and cause in said(capsys)


def test_imagejs_calibration_is_applied_in_a_conversion_and_never_voided(capsys):
    tifffile.imwrite(
        "a.tif", GREY + np.uint16(32768), imagej=True, metadata={"cf": 0, "c0": -32768.0, "c1": 1.0}
    )
    assert denoise("a.tif", "b.npy", *QUICK) == 0
    np.testing.assert_allclose(np.load("b.npy"), quickly(GREY), atol=1)
    assert denoise("a.tif", "b.tif", "--dtype", "float32") == 1 and "calibration" in said(capsys)


def test_a_name_that_says_ome_gets_ome():
    image = ImageFile(noisy(3), "ZYX", spacing={"X": 200, "Y": 200, "Z": 500}, unit="nm").with_metadata(
        text={"Note": "a < b"}
    )
    write_image("a.ome.tif", image)
    with tifffile.TiffFile("a.ome.tif") as file:
        assert file.series[0].kind == "ome" and "a &lt; b" in file.ome_metadata
    again = read_image("a.ome.tif")
    assert (again.axes, again.spacing["Z"], again.unit) == ("ZYX", 0.5, "µm")
    np.testing.assert_array_equal(again.pixels, image.pixels)


def test_a_file_and_its_sidecars_appear_together_or_not_at_all(tmp_path):
    Path("a.tfw").write_bytes(b"old")
    Path("a.prj").mkdir()
    with pytest.raises(InputError, match=r"a\.prj"):
        write_image(
            "a.tif",
            ImageFile(GREY, "YX", sidecars={".tfw": b"new", ".wld": b"", ".prj": b""}),
            overwrite=True,
        )
    assert {path.name for path in tmp_path.iterdir()} == {"a.tfw", "a.prj"} and Path(
        "a.tfw"
    ).read_bytes() == b"old"


def test_sigterm_leaves_no_partial_file(tmp_path):
    np.save("a.npy", GREY)
    script = f"""
import os, sys
from jdenoise import cli
from jdenoise.cli.file_denoiser import FileDenoiser
from jdenoise.imaging.files import npy
FileDenoiser.apply = lambda self, image, *_: image
npy.write = lambda path, image: (path.touch(), os.kill(os.getpid(), {signal.SIGTERM}), input())
sys.argv[1:] = "denoise a.npy -o b.npy".split()
cli.main()
"""
    assert (
        subprocess.run([sys.executable, "-c", script], stdin=subprocess.DEVNULL, check=False).returncode
        == 143
    )
    assert [path.name for path in tmp_path.iterdir()] == ["a.npy"]
