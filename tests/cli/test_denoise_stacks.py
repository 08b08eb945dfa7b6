"""Which axes of a file make a stack."""

import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image

from jdenoise.cli import main
from jdenoise.imaging.files import read_image
from jdenoise.imaging.files.parts import Parts
from tests.inference.test_stacks import STILL, noisy, together

MOVIE = noisy(STILL)


def denoised(source, *options):
    target = source.with_name(f"out{source.suffix}")
    assert main(["denoise", str(source), "-o", str(target), "--method", "fast", *map(str, options)]) == 0
    return np.asarray(read_image(target).pixels)


@pytest.mark.slow
def test_a_time_axis_is_a_stack_and_the_figure_has_traces(tmp_path, capsys):
    tifffile.imwrite(tmp_path / "a.tif", MOVIE, imagej=True, metadata={"axes": "TYX"})
    result = denoised(tmp_path / "a.tif", "--figure", tmp_path / "a.png")
    np.testing.assert_allclose(result, together(MOVIE), atol=1e-3)
    assert "a stack of 16 frames; found" in capsys.readouterr().out
    width, height = Image.open(tmp_path / "a.png").size
    assert height > 0.4 * width


def test_separately_takes_each_frame_alone(tmp_path, capsys):
    np.save(tmp_path / "a.npy", MOVIE[:3])
    result = denoised(tmp_path / "a.npy", "--axes", "TYX", "--sigma", 15, "--separately")
    np.testing.assert_allclose(
        result, together(MOVIE[:3], stack_axis=None, batch_axis=0, sigma=15), atol=1e-3
    )
    assert "stack of" not in capsys.readouterr().out


def test_many_bands_are_a_stack_in_a_tiff_and_in_a_store(tmp_path, capsys):
    cube = np.moveaxis(MOVIE, 0, -1)
    tifffile.imwrite(tmp_path / "a.tif", cube, photometric="minisblack", planarconfig="contig")
    zarr.create_array(tmp_path / "a.zarr", data=cube, chunks=(32, 32, 4), dimension_names=("y", "x", "band"))
    for name in ("a.tif", "a.zarr"):
        result = denoised(tmp_path / name, "--sigma", 15)
        np.testing.assert_allclose(result, together(cube, stack_axis=-1, sigma=15), atol=1e-3)
        assert "a stack of 16 bands" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("axes", "shape", "stack", "count"),
    [
        ("CYX", (6,), "", 6),
        ("TCYX", (3, 6), "a stack of 3 frames", 6),
        ("TZYX", (2, 4), "a stack of 2 frames", 1),
    ],
)
@pytest.mark.parametrize("kind", ["imagej", "ome"])
def test_a_microscopes_channels_stay_apart(tmp_path, kind, axes, shape, stack, count):
    tifffile.imwrite(
        tmp_path / "a.tif", np.zeros((*shape, 8, 8), "u1"), metadata={"axes": axes}, **{kind: True}
    )
    parts = Parts(read_image(tmp_path / "a.tif"))
    assert (parts.stack, len(parts.all)) == (stack, count)
