import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image
from skimage import data

import jdenoise as jd
from jdenoise.cli import main
from jdenoise.imaging.files import ImageFile, read_image, write_image
from jdenoise.inference import figure
from tests.imaging.files import samples
from tests.imaging.files.samples import (
    BY_NAME,
    SAMPLES,
    assert_same_pixels,
    deep,
    each,
    inspect,
    noisy,
    picture,
)


def denoised(source, *options):
    target = source.parent / "out" / source.name
    assert main(["denoise", str(source), "-o", str(target), *options]) == 0
    return target


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda sample: sample.name)
def test_a_file_keeps_everything_but_its_noise(sample, tmp_path, capsys):
    source = sample.create(tmp_path)
    (before, facts_before), (after, facts_after) = inspect(source), inspect(denoised(source, "--separately"))
    expected = sample.cut(jd.denoise, before).astype(before.dtype)  # stacking resets the byte order
    assert (expected != before).mean() > 0.3
    assert_same_pixels(after, expected, is_lossy=sample.is_lossy)
    assert facts_after == facts_before
    warned = capsys.readouterr().err
    # The samples' alpha is noisy, and a TIFF's may be a fourth band.
    warning = "taken for alpha" if sample.name == "rgba.tif" else sample.warning
    assert warning in warned if warning else warned == ""


def test_deep_and_hounsfield_files_gain_as_much_as_an_8_bit_one(tmp_path):
    clean = (
        np.where(np.arange(samples.WIDTH) < samples.WIDTH // 3, 70, 170) + np.arange(samples.HEIGHT)[:, None]
    )
    gains = []
    for name, dtype, scale, offset in [
        ("8.tif", "u1", 1, 0),
        ("14.tif", "u2", 64, 0),
        ("hu.tif", "f4", 8, -1000),
    ]:
        pixels = samples.GREY.astype(dtype) * scale + offset
        tifffile.imwrite(tmp_path / name, pixels)
        result = tifffile.imread(denoised(tmp_path / name))
        before, after = (np.mean((image - (clean * scale + offset)) ** 2) for image in (pixels, result))
        gains.append(10 * np.log10(before / after))
    assert min(gains) > 5
    assert max(gains) - min(gains) < 0.2


def test_method_sigma_and_strength_reach_the_denoiser(tmp_path):
    target = denoised(
        BY_NAME["grey.png"].create(tmp_path), "--method", "fast", "--sigma", "9", "--strength", "0.5"
    )
    assert_same_pixels(inspect(target)[0], jd.denoise(samples.GREY, "fast", sigma=9, strength=0.5))


@pytest.mark.parametrize(
    ("name", "options", "cut"),
    [
        ("three-pages.tif", "--slices", each(picture)),
        ("three-pages.tif", "--axes tyx --separately", each(picture)),
        ("three-pages.tif", "--axes SYX", samples.planar),
        ("three-pages.tif", "--spacing 2 0.5 0.5", samples.volume((2, 0.5, 0.5))),
        ("volume.npy", "--axes CYX --separately", each(picture)),
    ],
)
def test_options_choose_how_a_stack_is_cut(name, options, cut, tmp_path, capsys):
    source = BY_NAME[name].create(tmp_path)
    (before, facts_before), (after, facts_after) = (
        inspect(source),
        inspect(denoised(source, *options.split())),
    )
    assert_same_pixels(after, cut(jd.denoise, before))
    assert (facts_after, capsys.readouterr().err) == (facts_before, "")


def test_sigma_is_in_the_real_units_of_a_scaled_nifti(tmp_path):
    source = BY_NAME["ct.nii.gz"].create(tmp_path)
    expected = jd.denoise(inspect(source)[0], sigma=800, channel_axis=None, spacing=(0.75, 0.5, 2))
    np.testing.assert_array_equal(
        nibabel.load(denoised(source, "--sigma", "400")).get_fdata(), expected / 2 - 1024
    )


def test_unknown_axes_are_taken_apart_with_a_warning(tmp_path, capsys):
    np.save(tmp_path / "a.npy", deep(3))
    assert_same_pixels(np.load(denoised(tmp_path / "a.npy")), each(picture)(jd.denoise, deep(3)))
    assert "--axes" in capsys.readouterr().err


def test_unlike_pages_are_each_denoised(tmp_path):
    pages = [deep(), samples.RGB, noisy(dtype="f4")]
    with tifffile.TiffWriter(tmp_path / "a.tif") as tiff:
        for page in pages:
            tiff.write(page, metadata=None)
    with tifffile.TiffFile(denoised(tmp_path / "a.tif")) as tiff:
        for written, page in zip(tiff.pages, pages, strict=True):
            assert_same_pixels(written.asarray(), jd.denoise(page))


def test_a_turned_photo_comes_out_upright(tmp_path):
    Image.fromarray(np.rot90(samples.RGB)).save(tmp_path / "a.png", exif=samples.camera_exif(6))
    assert_same_pixels(inspect(denoised(tmp_path / "a.png"))[0], jd.denoise(samples.RGB))


def test_a_one_bit_image_is_copied_with_a_warning(tmp_path, capsys):
    Image.fromarray(samples.GREY > 80).save(tmp_path / "a.png")
    assert_same_pixels(inspect(denoised(tmp_path / "a.png"))[0], samples.GREY > 80)
    assert "1-bit" in capsys.readouterr().err


def test_premultiplied_colours_stay_below_alpha(tmp_path):
    pixels = np.minimum(samples.RGBA, samples.RGBA[..., 3:])
    tifffile.imwrite(tmp_path / "a.tif", pixels, photometric="rgb", extrasamples=["assocalpha"])
    expected = np.dstack([np.minimum(jd.denoise(pixels[..., :3]), pixels[..., 3:]), pixels[..., 3]])
    assert_same_pixels(tifffile.imread(denoised(tmp_path / "a.tif")), expected)


def test_the_noise_that_was_found_is_one_line(tmp_path, capsys):
    source = BY_NAME["grey.png"].create(tmp_path)
    target = denoised(source)
    found = f"{source}: found {jd.estimate_noise(samples.GREY)}"
    assert capsys.readouterr().out.splitlines() == [found, f"{source} -> {target}"]


def test_defects_are_named_and_go_when_expected(tmp_path, capsys):
    scan = jd.NoiseModel(3, rows=6, outliers=0.005).sample(np.full((128, 128), 100, "f4"), 0)
    np.save(source := tmp_path / "a.npy", scan)
    denoised(source)
    assert "--expect rows" in capsys.readouterr().err
    assert np.load(denoised(source, "--expect", "outliers,rows", "--overwrite")).std() < 2
    assert "between rows" in capsys.readouterr().out
    for options, message in (("--expect stars", "not 'stars'"), ("--expect rows --sigma 3", "is measured")):
        assert main(["denoise", str(source), "-o", str(tmp_path / "b.npy"), *options.split()])
        assert message in capsys.readouterr().err


@pytest.mark.parametrize(("slope", "intercept"), [(1, 0), (0.5, -1024)])
def test_a_stated_noise_is_in_real_units(slope, intercept, tmp_path):
    stored = noisy(dtype="f4")
    samples.by_nibabel(stored, rescale=(slope, intercept))(tmp_path / "a.nii")
    stated = f"sigma={3 * slope},gain={2 * slope},offset={50 * slope + intercept}"
    expected = jd.denoise(stored, noise=jd.NoiseModel(sigma=3, gain=2, offset=50))
    np.testing.assert_allclose(
        inspect(denoised(tmp_path / "a.nii", "--noise", stated))[0], expected, atol=0.01
    )


@pytest.mark.parametrize("name", ["lzw16.tif", "imagej.tif", "stack.ome.tif", "ct.nii.gz", "grey.npy"])
def test_dtype_keeps_the_units_and_the_axes(name, tmp_path):
    source = BY_NAME[name].create(tmp_path)
    target = denoised(source, "--dtype", "float32", "--sigma", "700", "--strength", "0")
    assert_same_pixels(inspect(target)[0], inspect(source)[0].astype(np.float32))
    before, after = read_image(source), read_image(target)
    assert (after.axes, after.spacing, after.metadata.rescale) == (
        before.axes,
        before.spacing,
        before.metadata.rescale,
    )


@pytest.mark.parametrize(
    ("name", "options", "dtype"),
    [
        ("a.tif", [], "float32"),
        ("a.npy", ["--sigma", "0.6"], "float32"),
        ("a.nii", ["--noise", "gain=1"], "float32"),
        ("a.tif", ["--dtype", "uint16"], "uint16"),
        ("a.tif", ["--sigma", "9"], "uint16"),
        ("a.tif", ["--strength", "0"], "uint16"),
        ("a.png", [], "uint16"),
    ],
)
def test_faint_counts_keep_their_light_in_floats_where_the_format_holds_them(
    name, options, dtype, tmp_path, capsys
):
    counts = np.random.default_rng(0).poisson(0.3, (96, 96)).astype(np.uint16)
    write_image(tmp_path / name, ImageFile(counts, "YX"))
    result = read_image(denoised(tmp_path / name, "--method", "fast", *options)).pixels
    said = capsys.readouterr()
    assert result.dtype == dtype and result.mean() == pytest.approx(counts.mean(), rel=0.02)
    assert ("written as float32" in said.out) == (dtype == "float32") and said.err == ""


def test_the_figure_shows_the_picture_before_and_after(tmp_path, monkeypatch):
    drawn, draw = [], figure.draw_report
    monkeypatch.setattr(figure, "draw_report", lambda *given: drawn.append(given) or draw(*given))
    target = denoised(BY_NAME["rgb.png"].create(tmp_path), "--figure", str(tmp_path / "figure.png"))
    ((before, after, noise, *_),) = drawn
    np.testing.assert_array_equal([before, after], [samples.RGB, inspect(target)[0]])
    assert str(noise) == str(jd.estimate_noise(samples.RGB))
    assert np.array(Image.open(tmp_path / "figure.png")).std() > 10


@pytest.mark.parametrize("name", ["a.jpg", "a.webp"])
@pytest.mark.parametrize("options", [[], ["--sigma", "5", "--strength", "0"]])
def test_a_lossy_file_from_which_nothing_is_removed_is_copied(name, options, tmp_path, capsys):
    Image.fromarray(data.checkerboard()).save(tmp_path / name, quality=78)
    assert denoised(tmp_path / name, *options).read_bytes() == (tmp_path / name).read_bytes()
    assert "unchanged" in capsys.readouterr().out


def test_a_clean_picture_that_becomes_a_jpeg_is_not_called_unchanged(tmp_path, capsys):
    Image.fromarray(data.checkerboard()).save(tmp_path / "a.png")
    assert main(["denoise", str(tmp_path / "a.png"), "-o", str(tmp_path / "a.jpg")]) == 0
    said = "".join(capsys.readouterr())
    assert "found no noise" in said and "unchanged" not in said.replace(str(tmp_path), "")
