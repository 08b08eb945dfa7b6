"""Nothing that `restore --mask` removed stays behind in another copy of the picture."""

import base64
import io
import struct
from pathlib import Path

import numpy as np
import pytest
import rasterio
import tifffile
from PIL import Image

from jdenoise.cli import main
from jdenoise.imaging.files import mpo, read_image, write_image
from tests import pictures

SQUARE = np.pad(np.ones((8, 8), bool), 12)
PHOTO = np.where(SQUARE[..., None], (255, 0, 255), pictures.colour(32, 32) / 2).astype(np.uint8)


def jpeg(pixels, **options):
    Image.fromarray(pixels).save(file := io.BytesIO(), "JPEG", **options)
    return file.getvalue()


SMALL = jpeg(PHOTO[::2, ::2])
SECRET = SMALL[-60:-12]  # of its coded pixels
IPTC = b"8BIM\x04\x04\0\0" + struct.pack(">I", 8) + b"\x1c\x02\x78\0\x03sea"
RESOURCES = b"8BIM\x04\x0c\0\0" + struct.pack(">I", len(SMALL)) + SMALL + bytes(len(SMALL) % 2) + IPTC


def exif(tags=(513, 514), thumbnail=SMALL, orientation=1):
    first = struct.pack("<IHHHIHHI", 8, 1, 274, 3, 1, orientation, 0, 26)
    second = struct.pack("<HHHIIHHIII", 2, tags[0], 4, 1, 56, tags[1], 4, 1, len(thumbnail), 0)
    return b"Exif\0\0II*\0" + first + second + thumbnail


def with_maker_note():
    data = Image.Exif()
    data.get_ifd(34665)[37500] = b"Nikon\0" + SMALL
    return data.tobytes()


@pytest.fixture
def restored(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(SQUARE).save("mask.png")

    def run(source, target):
        assert (
            main(["restore", source, "-o", target, "--mask", "mask.png", "--method", "ex-pm", "--overwrite"])
            == 0
        )
        assert "pixels" in " ".join(capsys.readouterr().err.split()).partition("warning")[2]
        return Path(target).read_bytes()

    return run


JPEGS = {
    "thumbnail": lambda: jpeg(PHOTO, exif=exif()),
    "uncompressed thumbnail": lambda: jpeg(PHOTO, exif=exif((273, 279), SECRET)),
    "maker's note": lambda: jpeg(PHOTO, exif=with_maker_note()),
    "JFXX": lambda: jpeg(PHOTO, extra=mpo.segment(0xE0, b"JFXX\0\x10" + SMALL)),
    "Photoshop": lambda: jpeg(PHOTO, extra=mpo.segment(0xED, b"Photoshop 3.0\0" + RESOURCES)),
    "XMP": lambda: jpeg(PHOTO, xmp=b"<x><xmp:Thumbnails>%b</xmp:Thumbnails></x>" % base64.b64encode(SECRET)),
    "video": lambda: jpeg(PHOTO) + b"\0\0\0\x18ftypmp42" + SECRET,
}


@pytest.mark.parametrize("target", ["b.jpg", "b.png", "b.tif"])
@pytest.mark.parametrize("kind", JPEGS)
def test_no_copy_inside_a_jpeg_is_written(kind, target, restored):
    Path("a.jpg").write_bytes(JPEGS[kind]())
    written = restored("a.jpg", target)
    assert SECRET not in written and base64.b64encode(SECRET) not in written
    assert (IPTC in written) == ((kind, target) == ("Photoshop", "b.jpg"))


@pytest.mark.parametrize("other", [PHOTO[::2, ::2], PHOTO[..., 0]], ids=["preview", "gain map"])
def test_the_other_pictures_of_an_mpo_are_dropped(other, restored):
    Image.fromarray(PHOTO).save("a.jpg", "MPO", save_all=True, append_images=[Image.fromarray(other)])
    assert restored("a.jpg", "b.jpg").count(b"\xff\xd8\xff") == 1


def test_photoshops_thumbnail_leaves_a_tiff(restored):
    tifffile.imwrite("a.tif", PHOTO, extratags=[(34377, "B", len(RESOURCES), RESOURCES, True)])
    written = restored("a.tif", "b.tif")
    assert SECRET not in written and IPTC in written


@pytest.mark.parametrize("is_beside", [False, True])
def test_no_overview_of_a_geotiff_shows_it_and_its_mask_stays(is_beside, restored):
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(1, 0, 5, 0, -1, 5)}
    with rasterio.open("a.tif", "w", "GTiff", 32, 32, 1, dtype="uint8", **place) as file:
        file.write(PHOTO[..., 0], 1)
        file.write_mask(~np.eye(32, k=28, dtype=bool))
    with rasterio.Env(TIFF_USE_OVR=is_beside), rasterio.open("a.tif", "r+") as file:
        file.build_overviews([2])
    restored("a.tif", "a.tif")
    with rasterio.open("a.tif") as file:
        assert file.read(1, out_shape=(16, 16)).max() < 200
        assert (file.crs, np.sum(file.dataset_mask() == 0)) == (place["crs"], 4)


def test_a_thumbnail_that_turning_unlinks_loses_its_bytes(tmp_path):
    (tmp_path / "a.jpg").write_bytes(jpeg(PHOTO, exif=exif(orientation=6)))
    write_image(tmp_path / "b.jpg", read_image(tmp_path / "a.jpg"))
    assert SECRET not in (tmp_path / "b.jpg").read_bytes()
