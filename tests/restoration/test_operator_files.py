"""Masks and point spread functions as people save them."""

import numpy as np
import pytest
from PIL import Image

import jdenoise as jd
from jdenoise.inference.restoration.operator_files import operator_from

STROKES = abs(np.subtract.outer(np.arange(40), np.arange(48) * 0.7)) < 2
SQUARES = (np.mgrid[-10:11, -10:11] ** 2).sum(0)
GAUSSIAN = np.exp(-SQUARES / 5)


def painted(stroke, ground):
    return Image.fromarray(np.where(STROKES[..., None], stroke, ground).astype(np.uint8))


@pytest.mark.parametrize(
    ("name", "stroke", "ground"),
    [
        ("white.jpg", (255, 255, 255), (0, 0, 0)),
        ("white.webp", (255, 255, 255), (0, 0, 0)),
        ("faint.png", (0, 0, 1), (0, 0, 0)),
        ("opaque.png", (255, 0, 0, 255), (0, 0, 0, 255)),
        ("black on a layer.png", (0, 0, 0, 255), (255, 255, 255, 0)),
        ("marker on a layer.png", (255, 0, 0, 90), (0, 0, 0, 0)),
    ],
)
def test_a_mask_marks_its_strokes(name, stroke, ground, tmp_path):
    painted(stroke, ground).save(tmp_path / name)
    np.testing.assert_array_equal(operator_from(tmp_path / name, None, None, 2).kept, ~STROKES)


def test_a_mask_whose_holes_could_be_either_part_is_refused(tmp_path):
    painted((0, 0, 0, 0), (255, 255, 255, 255)).save(tmp_path / "erased.png")
    with pytest.raises(jd.InputError, match="partly transparent"):
        operator_from(tmp_path / "erased.png", None, None, 2)


def read_back(psf, folder):
    np.save(folder / "psf.npy", psf)
    return operator_from(None, folder / "psf.npy", None, 2).kernel


@pytest.mark.parametrize(("offset", "sigma"), [(100, 0), (100, 3), (0, 3)])
def test_a_psf_loses_the_cameras_offset(offset, sigma, tmp_path):
    with pytest.warns(jd.JdenoiseWarning, match="background"):
        kernel = read_back(jd.add_noise(4000 * GAUSSIAN + offset, sigma), tmp_path)
    assert kernel.min() == 0
    assert abs(kernel - GAUSSIAN / GAUSSIAN.sum()).sum() < 0.02


@pytest.mark.parametrize(
    "psf",
    [
        GAUSSIAN,
        GAUSSIAN[7:-7, 7:-7],
        np.ones((9, 9)),
        (1 + SQUARES / 9) ** -1.5,
        np.exp(-SQUARES / 900),
        np.eye(9),
    ],
    ids=["gaussian", "cut short", "box", "wings", "nearly flat", "line"],
)
def test_a_psf_without_a_background_is_only_scaled(psf, tmp_path):
    np.testing.assert_allclose(read_back(psf, tmp_path), psf / psf.sum())


def test_a_psf_in_negative_is_refused(tmp_path):
    with pytest.raises(jd.InputError, match="dark on a bright ground"):
        read_back(255 * (1 - GAUSSIAN), tmp_path)
