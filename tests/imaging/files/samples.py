"""A file of every kind, written and inspected by the formats' own libraries rather than by jdenoise."""

import io
import struct
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import imagecodecs
import nibabel
import numpy as np
import tifffile
from PIL import Image, ImageCms, ImageOps, ImageSequence, PngImagePlugin

HEIGHT, WIDTH = 24, 32
ICC = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
XMP = b'<x:xmpmeta xmlns:x="adobe:ns:meta/"><dc:title>Harbour</dc:title></x:xmpmeta>'
GEO_TAGS = [
    (33550, "d", 3, (30, 30, 0)),
    (33922, "d", 6, (0, 0, 0, 5e5, 4e6, 0)),
    (34735, "H", 8, (1, 1, 0, 1, 3072, 0, 1, 32633)),
]
AFFINE = np.array([[0, -0.5, 0, 10], [0.75, 0, 0, -20], [0, 0, 2, 30], [0, 0, 0, 1]])


def noisy(*leading, samples=0, dtype=np.uint8, scale=1, offset=0):
    """A step edge under noise of sigma 12, in units of `scale`."""
    shape = (*leading, HEIGHT, WIDTH, samples or 1)
    clean = np.where(np.arange(WIDTH) < WIDTH // 3, 70, 170)[:, None] + np.arange(HEIGHT)[:, None, None]
    values = (clean + np.random.default_rng(0).normal(0, 12, shape)).clip(0, 255) * scale + offset
    return (values if samples else values[..., 0]).astype(dtype)


def deep(*leading, samples=0, dtype=np.uint16):
    return noisy(*leading, samples=samples, dtype=dtype, scale=64)


def camera_exif(orientation=1):
    exif = Image.Exif()
    exif.update({271: "Maker", 272: "Model 7", 274: orientation})
    exif[0x8769] = {36867: "2020:01:02 03:04:05", 34855: 3200, 40962: WIDTH, 40963: HEIGHT}
    exif[0x8825] = {1: "N", 2: (52.0, 30.0, 0.0)}
    return exif


def photo(**more):
    return {"icc_profile": ICC, "exif": camera_exif().tobytes(), "dpi": (300, 150), **more}


def png_chunk(kind, body):
    return struct.pack(">I4s", len(body), kind) + body + struct.pack(">I", zlib.crc32(kind + body))


def by_pillow(pixels, mode=None, **options):
    return lambda path: Image.fromarray(pixels).convert(mode).save(path, **options)


def by_pillow_frames(frames, **options):
    first, *others = map(Image.fromarray, frames)
    return lambda path: first.save(path, save_all=True, append_images=others, **options)


def by_tifffile(pixels, **options):
    return lambda path: tifffile.imwrite(path, pixels, **options)


def by_numpy(pixels):
    return lambda path: np.save(path, pixels)


def by_nibabel(pixels, kind=nibabel.Nifti1Image, rescale=(1, 0)):
    def write(path):
        image = kind(pixels, AFFINE)
        image.set_qform(AFFINE, code=1)
        image.header.set_slope_inter(*rescale)
        image.header.set_xyzt_units("mm", "sec")
        image.header["descrip"] = b"a scan"
        image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"a remark"))
        nibabel.save(image, path)

    return write


def by_libpng(pixels):
    chunks = [
        png_chunk(b"iCCP", b"sRGB\0\0" + zlib.compress(ICC)),
        png_chunk(b"pHYs", struct.pack(">IIB", 11811, 5906, 1)),
        png_chunk(b"gAMA", struct.pack(">I", 45455)),
        png_chunk(b"eXIf", camera_exif().tobytes()[6:]),
        png_chunk(b"zTXt", b"Author\0\0" + zlib.compress("Zoë".encode("latin-1"))),
    ]
    data = imagecodecs.png_encode(pixels)
    return lambda path: path.write_bytes(data[:33] + b"".join(chunks) + data[33:])


def png_text():
    text = PngImagePlugin.PngInfo()
    text.add_text("Title", "Harbour")
    text.add_itxt("Place", "東京", zip=True)
    text.add_itxt("XML:com.adobe.xmp", XMP.decode())
    return text


def bmp_with_alpha(path):
    rows = noisy(samples=4)[::-1, :, [2, 1, 0, 3]].tobytes()
    masks = (0xFF0000, 0xFF00, 0xFF, 0xFF000000)
    header = struct.pack("<IiiHHIIii8x4I52x", 108, WIDTH, HEIGHT, 1, 32, 3, len(rows), 3780, 3780, *masks)
    path.write_bytes(struct.pack("<2sI4xI", b"BM", 122 + len(rows), 122) + header + rows)


def plain_pages(path):
    with tifffile.TiffWriter(path) as tiff:
        for number, page in enumerate(deep(3)):
            tiff.write(
                page, description=f"page {number}", metadata=None, extratags=[(285, "s", 0, f"p{number}")]
            )


def twelve_bit_tiff(path, values):
    bits = np.unpackbits(values.astype(">u2").view(np.uint8).reshape(-1, 2), axis=1)[:, 4:]
    tifffile.imwrite(path, np.packbits(bits).reshape(len(values), -1), metadata=None)
    with tifffile.TiffFile(path, mode="r+") as tiff:
        tiff.pages.first.tags["ImageWidth"].overwrite(values.shape[1])
        tiff.pages.first.tags["BitsPerSample"].overwrite(12)


def with_gain_map(path, gain_map, **options):
    """Pillow writes the index for a second picture, which `gain_map` then replaces."""
    encoded = io.BytesIO()
    by_pillow_frames([RGB, GREY], format="MPO", quality=95, **options)(encoded)
    data = encoded.getvalue()
    path.write_bytes(data[: data.rindex(b"\xff\xd8\xff")] + gain_map)
    return path


@dataclass(frozen=True)
class Sample:
    """`cut` says how the array that `inspect` returns is denoised, given `jd.denoise`."""

    name: str
    write: Callable[[Path], object]
    axes: str
    cut: Callable = lambda denoise, pixels: denoise(pixels)
    is_lossy: bool = False
    warning: str | None = None

    def create(self, folder):
        self.write(folder / self.name)
        return folder / self.name


def each(cut):
    return lambda denoise, pixels: np.stack([cut(denoise, plane) for plane in pixels])


def volume(spacing=None):
    return lambda denoise, pixels: denoise(pixels, channel_axis=None, spacing=spacing)


def along(axis, cut):
    return lambda denoise, pixels: np.moveaxis(each(cut)(denoise, np.moveaxis(pixels, axis, 0)), 0, axis)


def picture(denoise, pixels):
    return denoise(pixels)


def inks(denoise, pixels):
    return np.dstack([denoise(pixels[..., :3]), denoise(pixels[..., 3])])


def planar(denoise, pixels):
    return np.moveaxis(denoise(np.moveaxis(pixels, 0, -1)), -1, 0)


GREY, RGB, RGBA = noisy(), noisy(samples=3), noisy(samples=4)
CMYK = Image.frombytes("CMYK", (WIDTH, HEIGHT), RGBA.tobytes())
LUT = np.stack([np.arange(256), np.zeros(256), np.zeros(256)]).astype(np.uint8)
IMAGEJ = {"axes": "ZCYX", "spacing": 2.0, "unit": "um", "Info": "lens 63x", "LUTs": [LUT, LUT]}
OME = {
    "axes": "TZYX",
    "PhysicalSizeX": 0.5,
    "PhysicalSizeY": 0.5,
    "PhysicalSizeZ": 2000,
    "Name": "Zellkern µ",
}
TIMING = {"duration": [40, 100, 1500], "loop": 2}

SAMPLES = [
    Sample("grey.png", by_pillow(GREY, pnginfo=png_text(), dpi=(72, 72)), "YX"),
    Sample("grey-alpha.png", by_pillow(noisy(samples=2)), "YXS"),
    Sample("rgb.png", by_pillow(RGB, **photo()), "YXS"),
    Sample("rgba.png", by_pillow(RGBA, **photo()), "YXS"),
    Sample("palette.png", by_pillow(RGB, "P"), "YXS", warning="palette"),
    Sample("palette-alpha.png", by_pillow(RGBA, "P"), "YXS", warning="palette"),
    Sample("keyed.png", by_pillow(RGB, transparency=tuple(RGB[0, 0].tolist())), "YXS", warning="alpha"),
    Sample("grey16.png", by_libpng(deep()), "YX"),
    Sample("rgb16.png", by_libpng(deep(samples=3)), "YXS"),
    Sample("rgba16.png", by_libpng(deep(samples=4)), "YXS"),
    Sample("animated.png", by_pillow_frames(noisy(3, samples=3), **TIMING), "TYXS", each(picture)),
    Sample(
        "poster.png",
        by_pillow_frames(noisy(3, samples=3), default_image=True, duration=[40, 70]),
        "TYXS",
        each(picture),
    ),
    Sample("grey.jpg", by_pillow(GREY, quality=95), "YX", is_lossy=True),
    Sample("rgb.jpg", by_pillow(RGB, **photo(quality=92, xmp=XMP, comment="hello")), "YXS", is_lossy=True),
    Sample("progressive.jpg", by_pillow(RGB, quality=98, progressive=True), "YXS", is_lossy=True),
    Sample("cmyk.jpg", lambda path: CMYK.save(path, quality=95), "YXS", inks, is_lossy=True),
    Sample("stereo.mpo", by_pillow_frames(noisy(2, samples=3), quality=95), "YXS", each(picture), True),
    Sample("lossless.webp", by_pillow(RGBA, **photo(lossless=True, xmp=XMP)), "YXS"),
    Sample("lossy.webp", by_pillow(RGB, **photo(quality=95)), "YXS", is_lossy=True),
    Sample(
        "animated.webp", by_pillow_frames(noisy(3, samples=3), lossless=True, **TIMING), "TYXS", each(picture)
    ),
    Sample("grey.bmp", by_pillow(GREY), "YX"),
    Sample("rgb.bmp", by_pillow(RGB, dpi=(300, 150)), "YXS"),
    Sample("palette.bmp", by_pillow(RGB, "P"), "YXS", warning="palette"),
    Sample("rgba.bmp", bmp_with_alpha, "YXS"),
    Sample("photo.tif", by_pillow(RGB, **photo()), "YXS"),
    Sample("rgba.tif", by_pillow(RGBA, compression="packbits"), "YXS"),
    Sample("cmyk.tif", CMYK.save, "YXS", inks),
    Sample("lzw16.tif", by_tifffile(deep(), compression="lzw", predictor=True, description="mine"), "YX"),
    Sample("signed.tif", by_tifffile(noisy(dtype=np.int16, scale=8, offset=-1000)), "YX"),
    Sample("float.tif", by_tifffile(noisy(dtype="f4", scale=1e-3), compression="zlib", predictor=True), "YX"),
    Sample("big-endian.tif", by_tifffile(deep(), byteorder=">", resolution=(40, 20), resolutionunit=3), "YX"),
    Sample("big-tiled.tif", by_tifffile(deep(), bigtiff=True, tile=(16, 16)), "YX"),
    Sample("map.tif", by_tifffile(deep(), extratags=GEO_TAGS, metadata=None), "YX"),
    Sample("white-is-zero.tif", by_tifffile(GREY, photometric="miniswhite"), "YX"),
    Sample("planar.tif", by_tifffile(deep(3), photometric="rgb", planarconfig="separate"), "SYX", planar),
    Sample(
        "bands.tif",
        by_tifffile(deep(samples=5), photometric="minisblack", planarconfig="contig"),
        "YXS",
        along(2, picture),
    ),
    Sample("three-pages.tif", plain_pages, "ZYX", volume()),
    Sample("colour-pages.tif", by_tifffile(noisy(2, samples=3), metadata=None), "ZYXS", each(picture)),
    Sample("shaped.tif", by_tifffile(deep(2), metadata={"axes": "TYX", "note": 1}), "TYX", each(picture)),
    Sample(
        "imagej.tif",
        by_tifffile(deep(3, 2), imagej=True, resolution=(2, 2), metadata=IMAGEJ),
        "ZCYX",
        along(1, volume((2, 0.5, 0.5))),
    ),
    Sample("imagej-lut.tif", by_tifffile(GREY, imagej=True, colormap=LUT.astype("u2") * 257), "YX"),
    Sample(
        "stack.ome.tif",
        by_tifffile(deep(2, 3), photometric="minisblack", metadata=OME | {"PhysicalSizeZUnit": "nm"}),
        "TZYX",
        each(volume((2, 0.5, 0.5))),
    ),
    Sample("grey.npy", by_numpy(noisy(dtype=">f8")), "YX"),
    Sample("rgb.npy", by_numpy(np.asfortranarray(RGB)), "YXS"),
    Sample("volume.npy", by_numpy(deep(5)), "ZYX", volume()),
    Sample(
        "ct.nii.gz", by_nibabel(deep(3, dtype="i2").T, rescale=(0.5, -1024)), "XYZ", volume((0.75, 0.5, 2))
    ),
    Sample(
        "series.nii",
        by_nibabel(noisy(2, 3, dtype="f4").T, nibabel.Nifti2Image),
        "XYZT",
        along(3, volume((0.75, 0.5, 2))),
    ),
]
BY_NAME = {sample.name: sample for sample in SAMPLES}


def inspect(path):
    """The pixels of a file, and everything else about it that has to survive."""
    if path.suffix == ".npy":
        return np.load(path), {}
    if path.suffix == ".tif":
        return _inspect_tiff(path)
    if path.suffix in (".nii", ".gz"):
        image = nibabel.load(path)
        facts = {
            "header": image.header.binaryblock,
            "extensions": [e.get_content() for e in image.header.extensions],
        }
        return np.array(image.dataobj.get_unscaled()), facts | {
            "scale": (image.dataobj.slope, image.dataobj.inter)
        }
    return _inspect_photo(path)


def _exif_facts(exif):
    return {
        "make": exif.get(271),
        "model": exif.get(272),
        "exif": exif.get_ifd(0x8769),
        "gps": exif.get_ifd(0x8825),
    }


def _inspect_photo(path):
    with Image.open(path) as opened:
        frames, durations = [], []
        for frame in ImageSequence.Iterator(opened):
            shown = ImageOps.exif_transpose(frame)
            if frame.mode == "P" or "transparency" in frame.info:
                shown = shown.convert("RGBA" if frame.has_transparency_data else "RGB")
            frames.append(np.array(shown))
            durations.append(frame.info.get("duration"))
        opened.seek(0)
        keys = ("icc_profile", "dpi", "xmp", "comment", "progressive", "gamma", "loop", "default_image")
        facts = {key: opened.info.get(key) for key in keys} | _exif_facts(opened.getexif())
        facts |= {"format": opened.format, "text": getattr(opened, "text", None), "durations": durations}
    if path.suffix == ".png" and path.read_bytes()[24] == 16:
        return imagecodecs.png_decode(path.read_bytes()), facts
    return (np.stack(frames) if len(frames) > 1 else frames[0]), facts


def _inspect_tiff(path):
    keys = "photometric compression predictor planarconfig extrasamples resolution resolutionunit tile"
    keys += " iccprofile description description1 software"
    with tifffile.TiffFile(path) as tiff:
        first = tiff.pages.first
        facts = {key: getattr(first, key) for key in keys.split()}
        facts |= {key: first.tags.valueof(key) for key in ("Make", "Model", "ExifTag", "GPSTag", 34735)}
        if "XResolution" not in first.tags:  # the same as the 1 by 1 without a unit that tifffile writes
            facts["resolutionunit"] = tifffile.RESUNIT.NONE
        facts["pages"] = [(page.description, page.tags.valueof(285)) for page in tiff.pages]
        facts |= {
            "order": tiff.byteorder,
            "big": tiff.is_bigtiff,
            "colours": np.array(first.colormap).tolist(),
        }
        facts |= {"imagej": repr(tiff.imagej_metadata), "series": [(s.kind, s.axes) for s in tiff.series]}
        return tiff.asarray(), facts


def assert_same_pixels(actual, expected, *, is_lossy=False):
    assert (actual.shape, actual.dtype) == (expected.shape, expected.dtype)
    if is_lossy:  # quality 95 quantises by about 2 levels; the noise is 12
        assert np.abs(actual.astype(float) - expected).mean() < 3
    else:
        np.testing.assert_array_equal(actual, expected)
