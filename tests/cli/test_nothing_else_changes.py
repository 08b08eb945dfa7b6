"""Files that their own libraries write. After `--strength 0` they read back the same, or were refused."""

import mrcfile
import nibabel
import numpy as np
import pytest
import rasterio
import tifffile
import xarray
import zarr
from astropy.io import fits
from PIL import Image, ImageSequence

from jdenoise.cli import main

SHAPE = (20, 24)
pytestmark = pytest.mark.filterwarnings("ignore")


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def values(rng, dtype, shape=SHAPE):
    if np.dtype(dtype).kind == "f":
        return rng.normal(50, 20, shape).astype(dtype)
    limits = np.iinfo(dtype)
    return rng.integers(max(limits.min, -(2**40)), min(limits.max, 2**40), shape).astype(dtype)


def write_photo(rng, path):
    modes = {".jpg": ("L", "RGB", "CMYK"), ".bmp": ("1", "L", "P", "RGB"), ".webp": ("RGB", "RGBA")}
    mode = pick(rng, *modes.get(path.suffix, ("1", "L", "LA", "P", "RGB", "RGBA")))
    count = pick(rng, 1, 3) if path.suffix in (".png", ".webp") and mode in ("RGB", "RGBA") else 1
    first, *others = (Image.fromarray(values(rng, "u1", (*SHAPE, 4))).convert(mode) for _ in range(count))
    options = {"save_all": True, "append_images": others, "duration": 40} if others else {}
    (exif := Image.Exif())[271] = "a maker"
    first.save(
        path, exif=exif, lossless=pick(rng, True, False), progressive=pick(rng, True, False), **options
    )


def read_photo(path):
    with Image.open(path) as file:
        frames = [
            (np.array(frame.convert("RGBA")), frame.info.get("duration"))
            for frame in ImageSequence.Iterator(file)
        ]
        return frames, dict(file.getexif())


def write_tiff(rng, path):
    kind, axes = pick(rng, "plain", "imagej", "ome"), pick(rng, "YX", "ZYX", "TCYX")
    dtype = pick(rng, "u1", "u2", "f4") if kind == "imagej" else pick(rng, "u1", "i2", "u4", "f4", "f8")
    metadata = {"axes": axes} | {"imagej": {"spacing": 2.5, "unit": "um"}, "ome": {"PhysicalSizeX": 0.3}}.get(
        kind, {}
    )
    if kind == "imagej" and dtype == "u2":
        metadata |= {"cf": 0, "c0": -32768.0, "c1": 1.0}
    options = {
        "compression": pick(rng, None, "zlib", "lzw"),
        "byteorder": pick(rng, "<", ">"),
        "photometric": "minisblack",
    }
    pixels = values(rng, dtype, (3, 2, *SHAPE)[-len(axes) :])
    tifffile.imwrite(
        path,
        pixels,
        imagej=kind == "imagej",
        ome=kind == "ome",
        metadata=metadata,
        resolution=(2, 3),
        **options,
    )


def read_tiff(path):
    with tifffile.TiffFile(path) as file:
        series = [(series.axes, series.dtype, series.asarray()) for series in file.series]
        return series, file.imagej_metadata, file.ome_metadata, file.pages.first.resolution


def write_geotiff(rng, path):
    dtype, count, holes = (
        pick(rng, "u1", "i2", "i8", "f4"),
        pick(rng, 1, 3, 6),
        pick(rng, "nodata", "mask", "sidecar", "nbits", None),
    )
    options = {"compress": pick(rng, "deflate", "lzw", "zstd"), "interleave": pick(rng, "band", "pixel")}
    options |= {"predictor": pick(rng, 1, 2)} if holes != "nbits" else {"nbits": 7} if dtype == "u1" else {}
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 4e6)}
    bands, is_hole = values(rng, dtype, (count, *SHAPE)) % 100, rng.random(SHAPE) < 0.1
    nodata = 127 if holes in ("nodata", "nbits") else None
    with (
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=holes != "sidecar"),
        rasterio.open(
            path, "w", "GTiff", *SHAPE[::-1], count, dtype=bands.dtype, nodata=nodata, **place, **options
        ) as file,
    ):
        file.write(np.where(is_hole, 127, bands).astype(dtype))
        file.scales = [0.5] * count
        if holes in ("mask", "sidecar"):
            file.write_mask(~is_hole)
        if pick(rng, True, False):
            file.build_overviews([2])


def read_geotiff(path):
    with rasterio.open(path) as file:
        half = file.read(out_shape=(file.count, 10, 12))
        return (
            file.read(),
            half,
            file.read_masks(),
            file.nodata,
            file.scales,
            file.transform,
            str(file.crs),
            file.dtypes,
        )


def write_npy(rng, path):
    pixels = values(
        rng,
        pick(rng, "u1", ">i2", "i8", "f2", ">f8"),
        pick(rng, SHAPE, (*SHAPE, 4), (6, *SHAPE), (2, 2, *SHAPE)),
    )
    np.save(path, pick(rng, pixels, np.asfortranarray(pixels)))


def read_npy(path):
    return np.load(path), np.load(path).dtype


def write_nifti(rng, path):
    pixels = values(rng, pick(rng, "u1", "i2", "f4"), (*SHAPE, *pick(rng, (), (5,), (5, 2))))
    affine = np.vstack([rng.normal(size=(3, 4)), [0, 0, 0, 1]])
    image = pick(rng, nibabel.Nifti1Image, nibabel.Nifti2Image)(pixels, affine)
    image.header.set_slope_inter(*pick(rng, (1, 0), (0.5, -1024), (-2, 3)))
    image.header.set_intent(pick(rng, "none", "none", "label", "vector"))
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"a remark"))
    image.to_filename(path)


def read_nifti(path):
    image = nibabel.load(path)
    return (
        image.get_fdata(),
        image.affine,
        image.header.binaryblock,
        [part.content for part in image.header.extensions],
    )


def write_fits(rng, path):
    shape, cards = pick(
        rng,
        (SHAPE, {}),
        (SHAPE, {"BAYERPAT": "GRBG"}),
        ((1, 6, *SHAPE), {"CTYPE3": "FREQ", "CTYPE4": "STOKES"}),
        ((*SHAPE, 6), {"CTYPE1": "WAVE", "CTYPE2": "RA---TAN", "CTYPE3": "DEC--TAN"}),
    )
    kind = pick(rng, fits.ImageHDU, fits.CompImageHDU)
    science = kind(
        values(rng, pick(rng, "u1", "i2", "u2", "f4"), shape),
        fits.Header(cards),
        pick(rng, "SCI", "CCD1", None),
    )
    table = fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1.5])])
    flags = fits.ImageHDU(values(rng, "i2"), name=pick(rng, "DQ", "COVERAGE"))
    fits.HDUList([fits.PrimaryHDU(), science, table, flags]).writeto(path, checksum=pick(rng, True, False))


def read_fits(path):
    with fits.open(path, checksum=True) as units:
        headers = [
            {key: value for key, value in unit.header.items() if not key.endswith("SUM")} for unit in units
        ]
        return headers, [None if unit.data is None else np.array(unit.data) for unit in units]


def write_mrc(rng, path):
    pixels = values(
        rng, pick(rng, "i1", "i2", "u2", "f2", ">f4"), pick(rng, SHAPE, (4, *SHAPE), (20, 20, 20))
    )
    with mrcfile.new(path, pixels) as file:
        file.voxel_size, file.header.origin, file.header.ispg = (1.1, 1.1, 3), (1, 2, 3), pick(rng, 0, 1)
        file.header.mapc, file.header.mapr = pick(rng, (1, 2), (2, 1))


def read_mrc(path):
    with mrcfile.open(path) as file:
        return file.data.copy(), file.header.tobytes()


def write_zarr(rng, path):
    dims, shape = pick(
        rng,
        (("lat", "lon"), SHAPE),
        (("lat", "lon", "level"), (*SHAPE, 2)),
        (("time", "lat", "lon"), (2, *SHAPE)),
    )
    field = np.where(rng.random(shape) < 0.1, np.nan, values(rng, "f4", shape))
    attributes = pick(rng, {}, {"valid_range": [20, 80]}) | {"ancillary_variables": "quality"}
    variables = {"v": (dims, field, attributes), "quality": (dims, values(rng, "u1", shape))}
    dataset = xarray.Dataset(variables, {"lat": np.arange(20.0)[::-1], "lon": np.arange(24.0)})
    encoding = pick(rng, {}, {"_FillValue": -9999.0}, {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -1})
    dataset.to_zarr(
        path, zarr_format=pick(rng, 2, 3), encoding={"v": encoding | {"chunks": (8,) * len(dims)}}
    )


def read_zarr(path):
    return xarray.open_zarr(path).load().to_dict("array"), zarr.open_array(path / "v")[...]


FORMATS = {
    **dict.fromkeys(("a.png", "a.jpg", "a.webp", "a.bmp"), (write_photo, read_photo)),
    "a.tif": (write_tiff, read_tiff),
    "map.tif": (write_geotiff, read_geotiff),
    "a.npy": (write_npy, read_npy),
    "a.nii.gz": (write_nifti, read_nifti),
    "a.fits": (write_fits, read_fits),
    "a.mrc": (write_mrc, read_mrc),
    "a.zarr": (write_zarr, read_zarr),
}


@pytest.mark.parametrize("name", FORMATS)
def test_the_formats_own_library_reads_back_the_same(name, tmp_path):
    (write, read), written = FORMATS[name], 0
    for seed in range(16):
        source, target = tmp_path / f"{seed}{name}", tmp_path / f"out{seed}{name}"
        write(np.random.default_rng(seed), source)
        code = main(
            ["denoise", str(source), "-o", str(target), "--strength=0", "--sigma=5", "--method=ex-pm"]
        )
        assert code == int(not target.exists())
        if target.exists():
            np.testing.assert_equal(read(target), read(source), f"seed {seed}")
            written += 1
    assert written >= 10
