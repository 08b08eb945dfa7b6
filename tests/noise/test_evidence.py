"""With no options, drawings stay as they are, and impulses go only where they fell at random."""

import numpy as np
import pytest
from PIL import Image, ImageDraw, ImageFont

import jdenoise as jd
from tests import pictures

pytestmark = pytest.mark.filterwarnings("ignore::jdenoise.JdenoiseWarning")

ROWS, COLUMNS = np.mgrid[:128, :128]
PHOTO = pictures.grey(128, 128)


def dithered(levels):
    palette = Image.new("P", (1, 1))
    palette.putpalette(np.linspace(0, 255, levels).astype("u1").repeat(3).tolist())
    return np.asarray(
        Image.fromarray(PHOTO.astype("u1")).convert("RGB").quantize(palette=palette).convert("L")
    )


DRAWINGS = {
    "bar code": lambda rng: np.kron(rng.random((43, 43)) < 0.5, np.full((3, 3), 255, "u1")),
    "coloured code": lambda rng: np.where(rng.random((90, 90, 1)) < 0.5, (20, 0, 90), (250, 240, 200)).astype(
        "u1"
    ),
    "icon": lambda rng: (rng.random((12, 14)) < 0.5).astype("f4"),
    "sparse mask": lambda rng: (rng.random((128, 128)) < 0.003).astype("u2"),
    "changes": lambda rng: rng.choice(np.int8([-1, 0, 1]), (128, 128), p=[0.01, 0.98, 0.01]),
    "classes": lambda rng: rng.integers(0, 9, (128, 128)),
    "dither of 2": lambda rng: dithered(2),
    "dither of 8": lambda rng: dithered(8),
}


@pytest.mark.parametrize("draw", DRAWINGS.values(), ids=DRAWINGS)
def test_a_drawing_of_few_levels_is_unchanged(draw):
    drawing = draw(np.random.default_rng(0))
    np.testing.assert_array_equal(jd.denoise(drawing, "fast"), drawing)


@pytest.mark.parametrize("mean", [0.05, 0.3, 2])
def test_counts_of_few_levels_are_no_drawing(mean):
    counts = np.random.default_rng(0).poisson(mean * PHOTO / PHOTO.mean())
    assert jd.estimate_sigma(counts) == pytest.approx(mean**0.5, rel=0.25)


def test_saturated_stars_are_no_salt_beside_dead_pixels():
    rng = np.random.default_rng(0)
    stars = sum(np.exp(-((ROWS - y) ** 2 + (COLUMNS - x) ** 2)) for y, x in rng.uniform(3, 125, (70, 2)))
    sky = (rng.normal(500, 10, stars.shape) + 900 * stars).clip(0, 1023).round()
    sky[*rng.integers(0, 128, (2, 60))] = 0
    assert jd.denoise(sky, "fast")[sky == 1023].mean() > 0.97 * 1023


@pytest.mark.parametrize("text", ["a.m. 7:15; i, j. ", "......"])
def test_black_and_white_lettering_is_no_salt_and_pepper(text):
    sheet = Image.fromarray(jd.add_noise(60 + PHOTO / 2, 4).astype("u1"))
    pen = ImageDraw.Draw(sheet)
    pen.fontmode = "1"
    for line in range(12):
        pen.text((0, 11 * line), 12 * text, fill=255 * (line % 2), font=ImageFont.load_default(10))
    assert jd.estimate_noise(np.asarray(sheet)).salt_and_pepper is None
