import warnings

import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image

from jdenoise.errors import InputError, JdenoiseWarning
from jdenoise.imaging.files import ImageFile, Metadata, read_image, read_picture, write_image
from jdenoise.imaging.files.image import Animation
from tests.imaging.files import samples
from tests.imaging.files.samples import BY_NAME, GREY, RGB, RGBA, SAMPLES, assert_same_pixels, deep, inspect

pytestmark = pytest.mark.filterwarnings("error::jdenoise.errors.JdenoiseWarning")


def convert(name, extension, folder):
    target = folder / f"converted.{extension}"
    write_image(target, read_image(BY_NAME[name].create(folder)))
    return target


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda sample: sample.name)
def test_every_conversion_keeps_every_plane_or_is_refused_up_front(sample, tmp_path):
    image = read_image(sample.create(tmp_path))
    for extension in ("png", "jpg", "webp", "bmp", "tif", "npy", "nii.gz"):
        target = tmp_path / f"converted.{extension}"
        try:
            with warnings.catch_warnings(action="ignore", category=JdenoiseWarning):
                write_image(target, image)
        except InputError as error:
            assert extension != "tif" and "cannot hold" in str(error) and not target.exists()
            continue
        written = read_image(target)
        if extension in ("tif", "npy", "nii.gz"):
            assert sum(series.pixels.size for series in written.series) == sum(
                s.pixels.size for s in image.series
            )
        else:
            assert sum(series.planes for series in written.series) == sum(s.planes for s in image.series)


@pytest.mark.parametrize("name", ["rgb.png", "photo.tif", "rgb.jpg"])
@pytest.mark.parametrize("extension", ["png", "jpg", "tif"])
def test_photo_metadata_crosses_formats(name, extension, tmp_path):
    with Image.open(convert(name, extension, tmp_path)) as written:
        exif = written.getexif()
        assert (exif[271], exif.get_ifd(0x8769)[34855], exif.get_ifd(0x8825)[2]) == (
            "Maker",
            3200,
            (52, 30, 0),
        )
        assert written.info["icc_profile"] == samples.ICC
        assert written.info["dpi"] == pytest.approx((300, 150), abs=0.1)


@pytest.mark.parametrize(
    ("name", "extension", "warning", "expected"),
    [
        ("rgba.png", "jpg", "alpha", RGBA[..., :3]),
        ("lzw16.tif", "jpg", "16 bits", np.rint(deep() / 257).astype(np.uint8)),
        ("rgb.png", "bmp", "EXIF", RGB),
        ("rgb.png", "npy", "ICC profile, the EXIF data, the resolution", RGB),
        ("grey.bmp", "webp", "grey is stored as RGB|resolution", np.dstack([GREY] * 3)),
        ("rgb16.png", "tif", "gAMA", deep(samples=3)),
        ("imagej.tif", "npy", "voxel spacing, the axis names ZCYX, the ImageJ", deep(3, 2)),
        ("animated.png", "tif", "timing", samples.noisy(3, samples=3)),
    ],
)
def test_what_is_lost_is_named(name, extension, warning, expected, tmp_path):
    with pytest.warns(JdenoiseWarning, match=warning):
        target = convert(name, extension, tmp_path)
    if extension == "jpg":
        Image.fromarray(expected).save(tmp_path / "expected.jpg", quality=95, subsampling="4:4:4")
        expected = inspect(tmp_path / "expected.jpg")[0]
    assert_same_pixels(inspect(target)[0], expected)


@pytest.mark.parametrize(
    ("image", "extension", "warning"),
    [
        (ImageFile(RGB, "YXS", metadata=Metadata(xmp=b"x" * 70_000)), "jpg", "XMP"),
        (ImageFile(RGB, "YXS", metadata=Metadata(exif=b"garbage")), "tif", "EXIF"),
        (
            ImageFile(np.stack([RGB, RGB]), "TYXS", metadata=Metadata(animation=Animation((9, 9)))),
            "webp",
            "joins",
        ),
    ],
)
def test_what_an_encoder_cannot_take_is_a_warning(image, extension, warning, tmp_path):
    with pytest.warns(JdenoiseWarning, match=warning):
        write_image(tmp_path / f"a.{extension}", image)
    assert read_picture(tmp_path / f"a.{extension}").shape == RGB.shape


@pytest.mark.parametrize(
    ("name", "extension", "cause"),
    [
        ("three-pages.tif", "png", "stack of 3"),
        ("animated.png", "jpg", "stack of 3"),
        ("stereo.mpo", "png", "2 series"),
        ("float.tif", "png", "float32"),
        ("signed.tif", "png", "int16"),
        ("bands.tif", "png", "5 bands"),
        ("rgb.png", "gif", "extension"),
    ],
)
def test_losing_pages_or_values_is_refused(name, extension, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        convert(name, extension, tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_the_preview_in_a_camera_jpeg_does_not_block_conversion(tmp_path):
    samples.by_pillow_frames([RGB, RGB[::2, ::2]], format="MPO")(tmp_path / "a.jpg")
    with pytest.warns(JdenoiseWarning, match="previews"):
        write_image(tmp_path / "a.png", read_image(tmp_path / "a.jpg"))
    assert read_picture(tmp_path / "a.jpg").shape == RGB.shape


def test_nifti_becomes_an_imagej_stack_in_real_units(tmp_path):
    with pytest.warns(JdenoiseWarning, match="affine|rescaled"):
        target = convert("ct.nii.gz", "tif", tmp_path)
    with tifffile.TiffFile(target) as tiff:
        assert_same_pixels(tiff.asarray(), deep(3).astype("f4") / 2 - 1024)
        assert (tiff.series[0].axes, tiff.imagej_metadata["spacing"], tiff.imagej_metadata["unit"]) == (
            "ZYX",
            2,
            "mm",
        )
        assert tiff.pages.first.resolution == pytest.approx((1 / 0.75, 2))


def test_an_ome_stack_becomes_nifti_with_its_spacing(tmp_path):
    with pytest.warns(JdenoiseWarning, match="OME"):
        written = nibabel.load(convert("stack.ome.tif", "nii", tmp_path))
    assert_same_pixels(np.asarray(written.dataobj), deep(2, 3).T)
    assert (written.header.get_zooms()[:3], written.header.get_xyzt_units()[0]) == ((0.5, 0.5, 2), "micron")


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("rgba.png", RGBA[..., :3]),
        ("grey-alpha.png", samples.noisy(samples=2)[..., 0]),
        ("rgb16.png", deep(samples=3)),
        ("planar.tif", np.moveaxis(deep(3), 0, -1)),
        ("white-is-zero.tif", 255 - GREY),
        ("cmyk.tif", np.array(samples.CMYK.convert("RGB"))),
    ],
)
def test_a_picture_is_grey_or_rgb(name, expected, tmp_path):
    assert_same_pixels(read_picture(BY_NAME[name].create(tmp_path)), expected)


@pytest.mark.parametrize("name", ["three-pages.tif", "animated.webp", "stereo.mpo", "ct.nii.gz"])
def test_a_stack_is_not_a_picture(name, tmp_path):
    with pytest.raises(InputError, match="stack"):
        read_picture(BY_NAME[name].create(tmp_path))
