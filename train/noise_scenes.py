"""Grey scenes from 0 to 1 that an estimator easily takes for noise, beside those of `training.scenes`."""

import string

import numpy as np
from numpy.random import Generator
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

from jdenoise.training.scenes import log_uniform, smooth_field


def regions(rng: Generator, size: int) -> np.ndarray:
    """A segmentation: small regions, each with a number of its own."""
    is_seed = rng.random((size, size)) < 1 / log_uniform(rng, 6, 300)
    is_seed[0, 0] = True
    distance, nearest = ndimage.distance_transform_edt(~is_seed, return_indices=True)
    numbers = rng.random((size, size)) if rng.random() < 0.75 else is_seed.cumsum().reshape(size, size)
    if rng.random() < 0.25:  # a few classes
        numbers = rng.integers(1, rng.integers(3, 30), (size, size))
    reach = np.inf if rng.random() < 0.6 else np.quantile(distance, rng.uniform(0.4, 0.9))
    return numbers[*nearest] * (distance <= reach) / numbers.max()


def anatomy(rng: Generator, size: int) -> np.ndarray:
    """Organs in coarse voxels: folds and vessels of a pixel or two, inside bright rims, amid empty air."""
    side, fold = 2 * size, log_uniform(rng, 1.5, 8)
    depth = smooth_field(rng, side, max(int(size / log_uniform(rng, 10, 60)), 3)) + rng.uniform(0, 1.5)
    white = rng.standard_normal((side, side), np.float32)
    folds = ndimage.gaussian_filter(white, fold) - ndimage.gaussian_filter(white, 2 * fold)
    tissue = folds / folds.std() + rng.uniform(0, 1.5) * (depth - 1)
    tones = 0.55 + log_uniform(rng, 0.04, 0.4) * rng.uniform(-1, 1, 4)
    picture = np.interp(tissue, np.sort(rng.normal(0, 0.9, 4)), tones)
    picture += rng.normal(0, 0.15) * np.exp(-((smooth_field(rng, side, max(size // 8, 2)) / 0.12) ** 2))
    shells = np.sort(rng.uniform(0, 0.6, 3))
    picture *= np.interp(depth, [-0.01, *shells, 0.61], [0, rng.uniform(0, 1.6), rng.random(), 1, 1])
    picture *= np.exp(rng.uniform(0, 0.35) * smooth_field(rng, side, max(size // 24, 2)))
    picture = picture.reshape(size, 2, size, 2).mean((1, 3)).clip(0)
    return ndimage.gaussian_filter(picture / (picture.max() + 1e-9), rng.uniform(0, 0.7))


def layers(rng: Generator, size: int) -> np.ndarray:
    """A cut through layered tissue, which fades with depth."""
    depth = np.linspace(0, 1, size)[:, None] + rng.uniform(0, 0.1) * smooth_field(rng, size, 3)[0]
    borders = np.sort(rng.uniform(*np.sort(rng.uniform(-0.5, 1.5, 2)), rng.integers(3, 20)))
    picture = np.interp(depth, borders, np.r_[0, rng.random(len(borders) - 2), 0.3 * rng.random()])
    return (picture * np.exp(rng.uniform(0, 0.2) * smooth_field(rng, size, max(size // 6, 2)))).clip(0, 1)


def fur(rng: Generator, size: int) -> np.ndarray:
    """Hairs of a pixel's width that follow a flow, in patches of more and less contrast."""
    side = size + size // 2  # drawn finer than the pixels
    angle = rng.uniform(0, np.pi) + rng.uniform(0.3, 2) * smooth_field(rng, side, rng.integers(3, 9))
    roots = rng.normal(size=(side, side)) ** rng.choice([1, 1, 3])
    places, flow = np.indices((side, side)), np.stack([np.cos(angle), np.sin(angle)])
    steps = range(rng.integers(3, 12))
    hairs = sum(ndimage.map_coordinates(roots, places + step * flow, order=1, mode="wrap") for step in steps)
    hairs = ndimage.zoom(hairs / np.std(hairs), size / side, order=1)
    contrast = log_uniform(rng, 0.03, 0.2) * np.exp(rng.uniform(0.2, 0.8) * smooth_field(rng, size, 6))
    return (0.5 + 0.15 * smooth_field(rng, size, 8) + contrast * hairs).clip(0, 1)


def stripes(rng: Generator, size: int) -> np.ndarray:
    """Planks, bars and woven cloth: lines of uneven width and tone, which are no offsets of rows."""
    widths = rng.exponential(log_uniform(rng, 0.5, 12), size) + rng.uniform(1, 4)
    tones = rng.random(size) if rng.random() < 0.5 else np.resize(rng.random(rng.integers(2, 5)), size)
    lean = rng.choice([0, 0, 0.01, 0.05]) * rng.normal() * np.arange(size)
    place = np.arange(2 * size)[:, None] / 2 + lean + rng.choice([0, 1.5]) * smooth_field(rng, size, 4)[0]
    picture = tones[np.searchsorted(widths.cumsum(), place).clip(max=size - 1)].reshape(size, 2, size).mean(1)
    picture = ndimage.gaussian_filter(picture, rng.uniform(0, 1))
    return (0.1 + 0.8 * picture) * np.exp(rng.uniform(0, 0.1) * smooth_field(rng, size, max(size // 8, 2)))


def waves(rng: Generator, size: int) -> np.ndarray:
    """A computed field with no fine detail, as of a simulation: a few plane waves, or blurred randomness."""
    if rng.random() < 0.4:
        field = ndimage.gaussian_filter(rng.standard_normal((size, size)), log_uniform(rng, 2.5, 20))
    else:
        slopes = rng.normal(0, log_uniform(rng, 0.03, 0.5), (rng.integers(1, 6), 2))
        phases = np.tensordot(slopes, np.indices((size, size)), 1) + rng.uniform(0, 7, (len(slopes), 1, 1))
        field = np.sin(phases).sum(0)
    field = (field - field.mean()) / field.std()
    field = np.tanh(field * rng.uniform(0.5, 2)) if rng.random() < 0.3 else field
    return 0.1 + 0.8 * (field - field.min()) / np.ptp(field)


def small_print(rng: Generator, size: int) -> np.ndarray:
    """Lines of letters so close that no block is free of them."""
    height, sheet = int(rng.integers(8, 16)), Image.new("L", (size, size))
    font, letters = (
        ImageFont.load_default(height),
        list(string.ascii_lowercase * 2 + string.digits + " " * 12),
    )
    for top in range(-int(rng.integers(height)), size, height + int(rng.integers(-2, 4))):
        ImageDraw.Draw(sheet).text((0, top), "".join(rng.choice(letters, size // 3)), font=font, fill=255)
    paper, ink = rng.permutation([rng.uniform(0, 0.3), rng.uniform(0.6, 1)])
    return paper + (ink - paper) * np.asarray(sheet) / 255


def codes(rng: Generator, size: int) -> np.ndarray:
    """Bar codes, mazes and pixel art: square modules of a few tones, enlarged by any factor."""
    count = max(round(size / log_uniform(rng, 1.5, 10)), 4)
    tones = np.r_[0, 1, rng.random(rng.choice([0, 0, 0, 2, 6]))].astype(np.float32)
    modules = rng.choice(tones, (count, count), p=rng.dirichlet(np.full(len(tones), 6)))
    kernel = rng.choice([Image.Resampling.NEAREST, Image.Resampling.BOX, Image.Resampling.BILINEAR])
    drawn = Image.fromarray(modules).resize((4 * count,) * 2, Image.Resampling.NEAREST)
    ink = np.asarray(drawn.resize((size, size), Image.Resampling(kernel)))
    black, white = (0, 1) if rng.random() < 0.5 else (rng.uniform(0, 0.3), rng.uniform(0.6, 1))
    return black + (white - black) * ink


def phantom(rng: Generator, size: int) -> np.ndarray:
    """A few flat ellipses of high and of low contrast, on flat or gently lit ground."""
    down, across = np.indices((size, size)) / size
    picture = 0.4 * np.exp(rng.choice([0, 0.3]) * rng.random() * smooth_field(rng, size, 3))
    for _ in range(rng.integers(2, 14)):
        (row, column), radii = rng.random(2), log_uniform(rng, 0.02, 0.3) * rng.uniform(0.6, 1, 2)
        is_inside = np.hypot((down - row) / radii[0], (across - column) / radii[1]) < 1
        picture = picture + is_inside * rng.choice([-1, 1]) * log_uniform(rng, 0.03, 0.6)
    return ndimage.gaussian_filter(picture.clip(0, 1), rng.choice([0, 0.6, 2]))


def luminous(rng: Generator, size: int) -> np.ndarray:
    """Evenly bright objects with sharp rims on dark ground, whose shot noise looks like a body's texture."""
    down, across = np.indices((size, size))
    picture = np.full((size, size), log_uniform(rng, 1e-3, 0.2))
    radius, spread = size * log_uniform(rng, 0.05, 0.4), rng.choice([0, 0.3, 1])
    for _ in range(1 + round(rng.uniform(0, 0.15) * (size / radius) ** 2)):
        (row, column), radii = rng.uniform(0, size, 2), radius * rng.uniform(0.6, 1, 2)
        offsets = np.stack([(down - row) / radii[0], (across - column) / radii[1]])
        picture[np.linalg.norm(offsets, rng.choice([2, 2, np.inf]), 0) < 1] = 1 - spread * 0.9 * rng.random()
    picture *= np.exp(rng.choice([0, 0, 0.2]) * smooth_field(rng, size, max(size // 16, 2)))
    return ndimage.gaussian_filter(picture / picture.max(), rng.choice([0, 0, 0.6, 1.5]))
