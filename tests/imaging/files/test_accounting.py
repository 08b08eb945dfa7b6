"""Every page, tag, chunk, segment and trailing byte is kept, updated, or dropped with a warning."""

import io
import struct
import zlib

import imagecodecs
import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

from jdenoise.errors import InputError, JdenoiseWarning
from jdenoise.imaging.files import ImageFile, Metadata, png, read_image, read_picture, write_image
from tests.imaging.files import samples
from tests.imaging.files.samples import (
    BY_NAME,
    GEO_TAGS,
    GREY,
    HEIGHT,
    RGB,
    WIDTH,
    assert_same_pixels,
    deep,
    png_chunk,
)

pytestmark = pytest.mark.filterwarnings("error::jdenoise.errors.JdenoiseWarning")

VIDEO = b"MotionPhoto_Data\0\0\0\x14ftypmp42 frames \xff\xd9 SEFT"
MOTION_XMP = (
    b'<rdf:Description GCamera:MotionPhoto="1" dc:title="Harbour"><Container:Directory>'
    b'<Container:Item Item:Mime="video/mp4"/></Container:Directory></rdf:Description>'
)


def copy(source, extension=None):
    target = source.with_name(f"copy.{extension}" if extension else f"copy-{source.name}")
    write_image(target, read_image(source))
    return target


def append(path, data):
    path.write_bytes(path.read_bytes() + data)
    return path


def tags_of(path):
    with tifffile.TiffFile(path) as tiff:
        return {tag.code: tag.value for tag in tiff.pages.first.tags}


def test_a_lone_page_has_no_axis_of_pages(tmp_path):
    Image.fromarray(GREY).save(tmp_path / "a.tif")
    image = read_image(tmp_path / "a.tif")
    assert (image.axes, image.pixels.shape) == ("YX", GREY.shape)


def thumbnail_first(path, pixels, **options):
    with tifffile.TiffWriter(path) as tiff:
        maker = [(271, "s", 0, "Maker"), (274, "H", 1, 6)]
        tiff.write(
            RGB[::4, ::4], subfiletype=1, subifds=1, metadata=None, iccprofile=samples.ICC, extratags=maker
        )
        tiff.write(pixels, metadata=None, **options)
    return path


def test_a_picture_under_its_thumbnail_is_found_with_the_thumbnails_metadata(tmp_path):
    with pytest.warns(JdenoiseWarning, match="thumbnail"):
        target = copy(thumbnail_first(tmp_path / "a.tif", RGB))
    assert_same_pixels(tifffile.imread(target), np.rot90(RGB, -1))
    assert (tags_of(target)[271], tags_of(target)[34675]) == ("Maker", samples.ICC)


def test_raw_sensor_data_under_a_thumbnail_is_refused(tmp_path):
    with pytest.raises(InputError, match="raw sensor"):
        read_image(thumbnail_first(tmp_path / "a.tif", deep(), photometric="cfa"))


def test_a_thumbnail_on_the_page_before_is_not_the_picture(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as tiff:
        tiff.write(RGB[::4, ::4], subfiletype=1, metadata=None)
        tiff.write(RGB, metadata=None)
    assert_same_pixels(read_picture(tmp_path / "a.tif"), RGB)


@pytest.mark.parametrize("metadata", [None, {}], ids=["plain", "shaped"])
def test_a_second_picture_in_a_sub_directory_survives(metadata, tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as tiff:
        tiff.write(RGB, subifds=1, metadata=metadata)
        tiff.write(deep(), metadata=metadata)
    with tifffile.TiffFile(copy(tmp_path / "a.tif")) as tiff:
        for page, expected in zip(tiff.pages, [RGB, deep()], strict=True):
            assert_same_pixels(page.asarray(), expected)


def test_photoshop_layers_are_dropped(tmp_path):
    layers = b"Adobe Photoshop Document Data Block\0" + RGB.tobytes()
    tifffile.imwrite(tmp_path / "a.tif", RGB, extratags=[(37724, 7, len(layers), layers)])
    with pytest.warns(JdenoiseWarning, match="layers"):
        assert 37724 not in tags_of(copy(tmp_path / "a.tif"))


@pytest.mark.parametrize("bigtiff", [False, True])
@pytest.mark.parametrize("code", [37706, 65100])
def test_a_tag_that_points_to_a_block_goes_with_the_block_and_a_number_stays(code, bigtiff, tmp_path):
    path = tmp_path / "a.tif"
    for offset in (0, None):
        extratags = [(code, "I", 1, path.stat().st_size if offset is None else 0), (65200, "I", 1, 300)]
        tifffile.imwrite(path, GREY, extratags=extratags, bigtiff=bigtiff, metadata=None)
    append(path, struct.pack("<i", 1) + b"exposure" * 800)
    with pytest.warns(JdenoiseWarning) as caught:
        tags = tags_of(copy(path))
    assert any(f"tag {code}" in str(warning.message) for warning in caught)
    assert code not in tags and tags[65200] == 300


def test_tags_on_the_later_pages_of_a_stack_are_named(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as tiff:
        for number, page in enumerate(deep(3)):
            description = None if number else tifffile.imagej_description((3, HEIGHT, WIDTH), "ZYX")
            tiff.write(page, description=description, metadata=None, extratags=[(65000, "H", 1, number)])
    with pytest.warns(JdenoiseWarning, match="pages after the first"):
        copy(tmp_path / "a.tif")


def test_a_second_description_is_named(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", GREY, description="one", software="two", metadata=None)
    software, description = (struct.pack("<HH", code, 2) for code in (305, 270))
    (tmp_path / "a.tif").write_bytes((tmp_path / "a.tif").read_bytes().replace(software, description, 1))
    with pytest.warns(JdenoiseWarning, match="second description"):
        assert tags_of(copy(tmp_path / "a.tif"))[270] == "one"


@pytest.mark.parametrize("extension", ["png", "npy"])
def test_georeferencing_and_private_tags_are_named_when_they_cannot_follow(extension, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", GREY, extratags=[*GEO_TAGS, (65000, "H", 1, 7)])
    with pytest.warns(JdenoiseWarning, match="the georeferencing, the TIFF tag 65000"):
        copy(tmp_path / "a.tif", extension)


def test_a_map_is_not_turned_under_its_georeferencing_and_loses_stale_statistics(tmp_path):
    unit, mean = '<Item name="UNITTYPE">m</Item>', '<Item name="STATISTICS_MEAN" sample="0">7</Item>'
    extratags = [*GEO_TAGS, (274, "H", 1, 4), (42112, "s", 0, f"<GDALMetadata>{unit}{mean}</GDALMetadata>")]
    tifffile.imwrite(tmp_path / "a.tif", GREY, extratags=extratags)
    target = copy(tmp_path / "a.tif")
    assert_same_pixels(tifffile.imread(target), GREY)
    assert (tags_of(target)[274], tags_of(target)[42112]) == (4, f"<GDALMetadata>{unit}</GDALMetadata>")


def test_a_moved_makers_note_is_kept_with_a_warning(tmp_path):
    exif = samples.camera_exif()
    exif[0x8769] = {37500: b"a note with offsets"}
    Image.fromarray(RGB).save(tmp_path / "a.jpg", exif=exif)
    with pytest.warns(JdenoiseWarning, match="maker's note"):
        assert b"a note with offsets" in copy(tmp_path / "a.jpg", "tif").read_bytes()


@pytest.mark.parametrize(
    "name", ["rgb.png", "lossless.webp", "rgb.bmp", "photo.tif", "imagej.tif", "rgb.npy", "series.nii"]
)
def test_bytes_after_the_image_are_named_unless_they_are_padding(name, tmp_path):
    copy(append(BY_NAME[name].create(tmp_path), bytes(40))).unlink()
    with pytest.warns(JdenoiseWarning, match="40 bytes after the end"):
        copy(append(BY_NAME[name].create(tmp_path), b"more" * 10))


def jpeg_bytes(pixels, **options):
    encoded = io.BytesIO()
    Image.fromarray(pixels).save(encoded, "JPEG", quality=95, **options)
    return encoded.getvalue()


@pytest.mark.parametrize("orientation", [1, 6, 7])
@pytest.mark.parametrize("mark", [b"<apdi:AuxiliaryImageType/>", b'<x hdrgm:Version="1.0"/>'])
def test_a_gain_map_keeps_its_bytes_and_its_picture_keeps_lying_as_it_does(mark, orientation, tmp_path):
    gain_map = jpeg_bytes(RGB[::2, ::2], xmp=mark)
    exif = samples.camera_exif(orientation)
    source = samples.with_gain_map(
        tmp_path / "a.jpg", gain_map, xmp=samples.XMP, icc_profile=samples.ICC, exif=exif
    )
    assert [series.metadata.xmp for series in read_image(source).series] == [samples.XMP, mark]
    target = copy(append(source, VIDEO))
    assert target.read_bytes().endswith(gain_map + VIDEO)
    with Image.open(target) as written:
        assert (written.info["xmp"], written.info["icc_profile"]) == (samples.XMP, samples.ICC)
        assert written.getexif()[274] == orientation
        assert written.getexif().get_ifd(0x8769)[40962] == WIDTH
        assert_same_pixels(np.array(written), np.array(Image.open(source)), is_lossy=True)
    with Image.open(target) as written:
        written.seek(1)
        assert_same_pixels(np.array(written), np.array(Image.open(io.BytesIO(gain_map))))
    with pytest.warns(JdenoiseWarning, match="gain map"):
        converted = copy(source, "png")
    assert_same_pixels(np.array(Image.open(converted)), np.array(ImageOps.exif_transpose(Image.open(source))))


def test_a_picture_whose_companions_were_cut_off_is_read_with_a_warning(tmp_path):
    gain_map = jpeg_bytes(GREY)
    source = samples.with_gain_map(tmp_path / "a.jpg", gain_map)
    source.write_bytes(source.read_bytes().removesuffix(gain_map))
    with pytest.warns(JdenoiseWarning, match="lacks 1 of the pictures"):
        copy(source)


@pytest.mark.parametrize("progressive", [False, True])
def test_a_video_stays_in_a_jpeg_and_takes_its_claims_along_when_it_goes(progressive, tmp_path):
    source = tmp_path / "a.jpg"
    source.write_bytes(jpeg_bytes(RGB, xmp=MOTION_XMP, progressive=progressive) + VIDEO)
    written = copy(source).read_bytes()
    assert written.endswith(b"\xff\xd9" + VIDEO) and MOTION_XMP in written
    with pytest.warns(JdenoiseWarning, match="video"):
        target = copy(source, "png")
    assert read_image(target).metadata.xmp == b'<rdf:Description dc:title="Harbour"></rdf:Description>'


def test_finely_coded_noise_fits_a_progressive_jpeg(tmp_path):
    noise = np.random.default_rng(0).integers(0, 256, (256, 256, 3), np.uint8)
    Image.new("RGB", (256, 256)).save(tmp_path / "a.jpg", quality=100, progressive=True, subsampling=0)
    image = read_image(tmp_path / "a.jpg")
    image.pixels[...] = noise
    write_image(tmp_path / "b.jpg", image)
    assert_same_pixels(np.array(Image.open(tmp_path / "b.jpg")), noise, is_lossy=True)


def test_wide_pixels_stay_wide_in_every_format_that_can_say_so(tmp_path):
    data = bytearray(jpeg_bytes(GREY, dpi=(2, 1)))
    data[13] = 0  # no unit
    (tmp_path / "a.jpg").write_bytes(data)
    as_jpeg, as_png, as_tiff = (copy(tmp_path / "a.jpg", extension) for extension in ("jpg", "png", "tif"))
    assert (Image.open(as_jpeg).info["jfif_unit"], Image.open(as_jpeg).info["jfif_density"]) == (0, (2, 1))
    assert Image.open(as_png).info["aspect"] == (2, 1)
    assert [tags_of(as_tiff)[code] for code in (282, 283, 296)] == [(2, 1), (1, 1), 1]
    assert read_image(as_png).metadata.aspect == read_image(as_tiff).metadata.aspect == (2, 1)
    with pytest.warns(JdenoiseWarning, match="aspect"):
        copy(tmp_path / "a.jpg", "bmp")


@pytest.mark.parametrize(
    ("extension", "dpi"), [("jpg", 101_600), ("jpg", 0.3), ("png", 2.54e8), ("bmp", 2.54e8)]
)
def test_a_resolution_out_of_range_is_dropped_with_a_warning(extension, dpi, tmp_path):
    with pytest.warns(JdenoiseWarning, match="resolution"):
        write_image(tmp_path / f"a.{extension}", ImageFile(GREY, "YX", metadata=Metadata(dpi=(dpi, dpi))))
    assert read_image(tmp_path / f"a.{extension}").metadata.dpi is None


def test_calibration_chunks_stay_and_chunks_about_the_old_pixels_are_named(tmp_path):
    kept = [png_chunk(b"sCAL", b"\x011e-6\x001e-6"), png_chunk(b"sTER", b"\0")]
    kept.append(png_chunk(b"pCAL", b"h\0" + struct.pack(">iiBB", 0, 255, 0, 2) + b"m\x000\x00100"))
    data = imagecodecs.png_encode(GREY)
    others = png_chunk(b"caBX", b"jumb") + png_chunk(b"prIV", b"sum")
    (tmp_path / "a.png").write_bytes(data[:33] + b"".join(kept) + others + data[33:])
    with pytest.warns(JdenoiseWarning) as caught:
        written = copy(tmp_path / "a.png").read_bytes()
    assert all(chunk in written for chunk in kept) and b"caBX" not in written and b"prIV" not in written
    assert ["credentials" in str(caught[0].message), "prIV" in str(caught[1].message)] == [True, True]


def test_an_unknown_webp_chunk_is_named(tmp_path):
    data = BY_NAME["lossless.webp"].create(tmp_path).read_bytes() + b"C2PA\4\0\0\0sign"
    (tmp_path / "a.webp").write_bytes(b"RIFF" + struct.pack("<I", len(data) - 8) + data[8:])
    with pytest.warns(JdenoiseWarning, match="C2PA"):
        copy(tmp_path / "a.webp")


@pytest.mark.parametrize(
    ("disposal", "left_behind"), [(0, [127, 0, 128, 255]), (1, [0] * 4), (2, [255, 0, 0, 255])]
)
def test_frames_are_blended_and_disposed_of_as_the_standard_says(disposal, left_behind, tmp_path):
    def frame(number, side, start, colour, disposal):
        control = struct.pack(">5I2H2B", number, side, side, start, start, 1, 10, disposal, 1)
        rows = zlib.compress((b"\0" + bytes(colour) * side) * side)
        data = (
            png_chunk(b"fdAT", struct.pack(">I", number + 1) + rows) if number else png_chunk(b"IDAT", rows)
        )
        return png_chunk(b"fcTL", control) + data

    header = png_chunk(b"IHDR", struct.pack(">IIBB3x", 8, 8, 8, 6)) + png_chunk(
        b"acTL", struct.pack(">II", 3, 0)
    )
    frames = (
        frame(0, 8, 0, [255, 0, 0, 255], 0)
        + frame(1, 4, 2, [0, 0, 255, 128], disposal)
        + frame(3, 1, 0, [0] * 4, 0)
    )
    (tmp_path / "a.png").write_bytes(png.SIGNATURE + header + frames + png_chunk(b"IEND", b""))
    pixels = read_image(tmp_path / "a.png").pixels
    assert pixels[:, 3, 3].tolist() == [[255, 0, 0, 255], [127, 0, 128, 255], left_behind]
    assert pixels[:, 0, 0].tolist() == [[255, 0, 0, 255]] * 3


@pytest.mark.parametrize(("bits", "greys"), [(8, [0, 255]), (4, [0, 255]), (4, range(16))])
def test_a_bmp_has_the_depth_of_its_header_whatever_its_palette(bits, greys, tmp_path):
    indices = GREY % len(greys)
    rows = (indices if bits == 8 else indices[:, ::2] << 4 | indices[:, 1::2])[::-1].tobytes()
    palette = b"".join(bytes([grey] * 3 + [0]) for grey in greys)
    header = struct.pack("<IiiHH16xI4x", 40, WIDTH, HEIGHT, 1, bits, len(greys)) + palette
    start = 14 + len(header)
    (tmp_path / "a.bmp").write_bytes(struct.pack("<2sI4xI", b"BM", start + len(rows), start) + header + rows)
    assert_same_pixels(read_picture(tmp_path / "a.bmp"), np.array(greys, np.uint8)[indices])


@pytest.mark.parametrize(
    ("unit", "name", "factor"), [("nm", "micron", 1e-3), ("cm", "mm", 10), ("m", "meter", 1)]
)
def test_nifti_gets_the_spacing_in_one_of_its_own_units(unit, name, factor, tmp_path):
    write_image(tmp_path / "a.nii", ImageFile(deep(3), "ZYX", spacing={"X": 4, "Y": 4, "Z": 30}, unit=unit))
    header = nibabel.load(tmp_path / "a.nii").header
    assert header.get_xyzt_units()[0] == name
    assert header.get_zooms() == pytest.approx(np.array([4, 4, 30]) * factor)


def test_a_nifti_with_an_undefined_unit_keeps_it(tmp_path):
    image = nibabel.Nifti1Image(deep(3), np.eye(4))
    image.header["xyzt_units"] = 56
    nibabel.save(image, tmp_path / "a.nii")
    assert nibabel.load(copy(tmp_path / "a.nii")).header["xyzt_units"] == 56


def test_twelve_bits_are_scaled_from_their_own_white(tmp_path):
    values = np.rint(GREY * (4095 / 255)).astype(np.uint16)
    samples.twelve_bit_tiff(tmp_path / "a.tif", values)
    with pytest.warns(JdenoiseWarning, match="12.bit"):
        assert_same_pixels(np.array(Image.open(copy(tmp_path / "a.tif", "bmp"))), GREY)
