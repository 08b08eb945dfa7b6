import subprocess
import sys
import warnings
from dataclasses import replace

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

from jdenoise.errors import JdenoiseWarning
from jdenoise.imaging.files import ImageFile, Metadata, read_image, write_image
from tests.imaging.files import samples
from tests.imaging.files.samples import BY_NAME, RGB, SAMPLES, assert_same_pixels, deep, inspect, noisy

pytestmark = pytest.mark.filterwarnings("error::jdenoise.errors.JdenoiseWarning")


def copy(source):
    target = source.with_name(f"copy-{source.name}")
    write_image(target, read_image(source))
    return target


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda sample: sample.name)
def test_pixels_axes_and_metadata_survive(sample, tmp_path):
    source = sample.create(tmp_path)
    assert read_image(source).axes == sample.axes
    with pytest.warns(JdenoiseWarning, match=sample.warning) if sample.warning else warnings.catch_warnings():
        target = copy(source)
    (before, facts_before), (after, facts_after) = inspect(source), inspect(target)
    assert_same_pixels(after, before, is_lossy=sample.is_lossy)
    assert facts_after == facts_before


@pytest.mark.parametrize(
    ("name", "spacing", "unit"),
    [
        ("imagej.tif", {"X": 0.5, "Y": 0.5, "Z": 2}, "µm"),
        ("stack.ome.tif", {"X": 0.5, "Y": 0.5, "Z": 2}, "µm"),
        ("ct.nii.gz", {"X": 0.75, "Y": 0.5, "Z": 2}, "mm"),
        ("photo.tif", {}, None),
    ],
)
def test_spacing_is_in_one_unit(name, spacing, unit, tmp_path):
    image = read_image(BY_NAME[name].create(tmp_path))
    assert (image.spacing, image.unit) == (spacing, unit)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("extension", ["png", "jpg", "webp", "tif"])
def test_pixels_are_upright_and_are_not_turned_twice(extension, orientation, tmp_path):
    source = tmp_path / f"turned.{extension}"
    Image.fromarray(RGB).save(
        source, exif=samples.camera_exif(orientation).tobytes(), lossless=True, dpi=(300, 150)
    )
    with Image.open(source) as opened:
        shown = np.array(ImageOps.exif_transpose(opened))
    assert_same_pixels(read_image(source).pixels, shown)
    with Image.open(copy(source)) as written:
        assert written.getexif().get(274, 1) == 1
        details = written.getexif().get_ifd(0x8769)
        assert (details[40962], details[40963], details[34855]) == (*written.size, 3200)
        assert_same_pixels(np.array(written), shown, is_lossy=extension == "jpg")
        if extension != "webp":
            assert written.info["dpi"] == pytest.approx(
                (150, 300) if orientation > 4 else (300, 150), abs=0.1
            )


def test_turning_resets_xmp_and_unlinks_the_thumbnail(tmp_path):
    orientation, thumbnail = bytes.fromhex("0001 011200030000000100060000 0000001a"), bytes(6)
    exif = b"Exif\0\0MM\0*\0\0\0\x08" + orientation + thumbnail + b"maker's note"
    Image.fromarray(RGB).save(tmp_path / "a.jpg", exif=exif, xmp=b'<x tiff:Orientation="6"/>')
    with Image.open(copy(tmp_path / "a.jpg")) as written:
        assert written.info["xmp"] == b'<x tiff:Orientation="1"/>'
        assert written.info["exif"] == exif.replace(b"\0\x06", b"\0\x01").replace(b"\x1a", b"\0")


@pytest.mark.parametrize("extension", ["png", "bmp", "tif"])
def test_one_bit_images_stay_one_bit(extension, tmp_path):
    mask = noisy()[:, :29] > 120
    Image.fromarray(mask).save(tmp_path / f"mask.{extension}")
    with Image.open(copy(tmp_path / f"mask.{extension}")) as written:
        assert_same_pixels(np.array(written), mask)


def test_a_16_bit_animation_keeps_its_depth_and_repeated_frames(tmp_path):
    frames = deep(2, samples=3)[[0, 0, 1]]
    (tmp_path / "a.png").write_bytes(imagecodecs.apng_encode(frames))
    assert_same_pixels(imagecodecs.apng_decode(copy(tmp_path / "a.png").read_bytes()), frames)


def test_jpeg_keeps_iptc_and_finer_quantisation(tmp_path):
    iptc = b"Photoshop 3.0\0" + b"8BIM\x04\x04\0\0\0\0\0\x08\x1c\x02\x78\0\x03cat"
    Image.fromarray(RGB).save(
        tmp_path / "a.jpg", quality=100, extra=b"\xff\xed\0" + bytes([len(iptc) + 2]) + iptc
    )
    with Image.open(copy(tmp_path / "a.jpg")) as written:
        assert ("APP13", iptc) in written.applist
        assert set(written.quantization[0]) == {1}


def test_lossy_webp_stays_lossy(tmp_path):
    assert b"VP8 " in copy(BY_NAME["lossy.webp"].create(tmp_path)).read_bytes()


def test_bmp_holds_a_profile(tmp_path):
    write_image(tmp_path / "a.bmp", ImageFile(RGB, "YXS", metadata=Metadata(icc_profile=samples.ICC)))
    assert read_image(tmp_path / "a.bmp").metadata.icc_profile == samples.ICC
    assert_same_pixels(inspect(tmp_path / "a.bmp")[0], RGB)


@pytest.mark.parametrize("metadata", [None, {}], ids=["plain", "shaped"])
def test_unlike_pages_all_survive_in_order(metadata, tmp_path):
    pages = [deep(), deep()[::2, ::2], RGB, deep() + 1, noisy(dtype="f4"), deep()[:, :1]]
    with tifffile.TiffWriter(tmp_path / "a.tif") as tiff:
        for page in pages:
            tiff.write(page, metadata=metadata)
    with tifffile.TiffFile(copy(tmp_path / "a.tif")) as tiff:
        for written, page in zip(tiff.pages, pages, strict=True):
            assert_same_pixels(written.asarray(), page)


def test_pages_written_in_a_loop_are_one_stack(tmp_path):
    for page in deep(3):
        tifffile.imwrite(tmp_path / "a.tif", page, append=True)
    assert read_image(tmp_path / "a.tif").axes == "ZYX"
    assert inspect(copy(tmp_path / "a.tif"))[1] == inspect(tmp_path / "a.tif")[1]


def test_an_undeclared_fourth_sample_is_alpha(tmp_path):
    Image.fromarray(samples.RGBA).save(tmp_path / "a.tif")
    data = (tmp_path / "a.tif").read_bytes()
    extra_samples, unassigned = (code.to_bytes(2, "little") + b"\3\0\1\0" for code in (338, 337))
    assert extra_samples in data
    (tmp_path / "a.tif").write_bytes(data.replace(extra_samples, unassigned, 1))
    assert read_image(tmp_path / "a.tif").bands == "RGBA"


def test_every_ome_series_survives_under_a_new_name(tmp_path):
    source, stacks = tmp_path / "a.ome.tif", [deep(2), noisy(5)[:, :8]]
    with tifffile.TiffWriter(source) as tiff:
        for size, stack in enumerate(stacks, 1):
            tiff.write(stack, metadata={"axes": "ZYX", "PhysicalSizeZ": size})
    xml = tifffile.tiffcomment(source)
    uuid = xml.split('UUID="')[1].split('"')[0]
    named = f'PlaneCount="2"><UUID FileName="a.ome.tif">{uuid}</UUID></TiffData>'
    tifffile.tiffcomment(source, xml.replace('PlaneCount="2"/>', named))
    assert [series.spacing for series in read_image(source).series] == [{"Z": 1}, {"Z": 2}]
    with tifffile.TiffFile(copy(source)) as tiff:
        assert "a.ome.tif" not in tiff.ome_metadata
        for series, stack in zip(tiff.series, stacks, strict=True):
            assert series.kind == "ome"
            assert_same_pixels(series.asarray(), stack)


def test_a_file_of_an_ome_set_keeps_its_own_pages_and_its_xml(tmp_path):
    source = tmp_path / "a.ome.tif"
    tifffile.imwrite(source, deep(2), metadata={"axes": "CYX"})
    elsewhere = '<TiffData FirstT="1"><UUID FileName="b.ome.tif">urn:uuid:b</UUID></TiffData></Pixels>'
    xml = tifffile.tiffcomment(source).replace('SizeT="1"', 'SizeT="2"').replace("</Pixels>", elsewhere)
    tifffile.tiffcomment(source, xml)
    with pytest.warns(JdenoiseWarning, match="OME set"):
        target = copy(source)
    assert tifffile.tiffcomment(target) == xml
    assert_same_pixels(tifffile.imread(target, is_ome=False), deep(2))


@pytest.mark.parametrize("imagej", [True, False])
def test_a_stack_stored_under_one_page_survives(imagej, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", deep(5), imagej=imagej, truncate=True, metadata={"axes": "ZYX"})
    assert_same_pixels(tifffile.imread(copy(tmp_path / "a.tif")), deep(5))


def test_a_pyramid_keeps_its_full_level_and_says_so(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as tiff:
        tiff.write(deep(), subifds=1)
        tiff.write(deep()[::2, ::2], subfiletype=1)
    with pytest.warns(JdenoiseWarning, match="pyramid"):
        assert_same_pixels(tifffile.imread(copy(tmp_path / "a.ome.tif")), deep())


def test_a_palette_tiff_becomes_rgb(tmp_path):
    picture = Image.fromarray(RGB).convert("P")
    picture.save(tmp_path / "a.tif")
    with pytest.warns(JdenoiseWarning, match="palette"):
        assert_same_pixels(tifffile.imread(copy(tmp_path / "a.tif")), np.array(picture.convert("RGB")))


def test_a_jpeg_compressed_tiff_is_not_compressed_lossily_again(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", RGB, compression="jpeg")
    assert_same_pixels(tifffile.imread(copy(tmp_path / "a.tif")), tifffile.imread(tmp_path / "a.tif"))


def test_new_pixels_are_what_is_written(tmp_path):
    image = read_image(BY_NAME["imagej.tif"].create(tmp_path))
    write_image(tmp_path / "b.tif", replace(image, pixels=image.pixels // 2))
    assert_same_pixels(tifffile.imread(tmp_path / "b.tif"), deep(3, 2) // 2)


def test_a_png_needs_no_other_formats_library(tmp_path):
    script = (
        "import sys; from jdenoise.imaging.files import *;"
        "write_image(sys.argv[2], read_image(sys.argv[1]));"
        "print(sorted({'jax', 'nibabel', 'tifffile', 'PIL'} & set(sys.modules)))"
    )
    arguments = [sys.executable, "-c", script, BY_NAME["rgb.png"].create(tmp_path), tmp_path / "b.png"]
    assert subprocess.check_output(arguments, text=True).strip() == "[]"
