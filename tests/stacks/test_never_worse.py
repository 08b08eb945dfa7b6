"""More data never hurts: a stack comes out no worse than its frames alone, whatever happens in it."""

import numpy as np
import pytest
from scipy import ndimage
from skimage import data

import jdenoise as jd
from tests.inference.test_stacks import COLUMNS, ROWS, SIDE, together
from tests.pictures import gain_db

pytestmark = pytest.mark.slow
PHOTOGRAPHS = [data.brick(), data.camera(), data.coins(), data.grass(), data.moon()]


def scene(rng):
    """With room around the frame."""
    photograph = PHOTOGRAPHS[rng.integers(len(PHOTOGRAPHS))]
    row, column = rng.integers(0, np.array(photograph.shape) - 3 * SIDE)
    return photograph[row : row + 3 * SIDE, column : column + 3 * SIDE].astype(np.float32)


def framed(scenes):
    return np.stack(list(scenes))[:, SIDE:-SIDE, SIDE:-SIDE]


def still(rng, frames):
    return framed([scene(rng)] * frames)


def drifting(rng, frames):
    whole, shifts = scene(rng), rng.normal(rng.uniform(-1.5, 1.5, 2), 1, (frames, 2)).cumsum(0)
    return framed(ndimage.shift(whole, shift, mode="reflect") for shift in shifts)


def turning(rng, frames):
    whole, step = scene(rng), rng.uniform(0.5, 4)
    return framed(ndimage.rotate(whole, k * step, reshape=False) for k in range(frames))


def cut(rng, frames):
    at = rng.integers(1, frames)
    return np.concatenate([still(rng, at), still(rng, frames - at)])


def flashes(rng, frames):
    stack = still(rng, frames)
    for frame, row, column in rng.integers(0, (frames, SIDE, SIDE), (frames, 3)):
        stack[frame] += 120 * np.exp(-((ROWS - row) ** 2 + (COLUMNS - column) ** 2) / rng.uniform(1.5, 12))
    return stack


def covered(rng, frames):
    stack, first = still(rng, frames), rng.integers(frames)
    is_hidden = np.hypot(ROWS - rng.uniform(16, 48), COLUMNS - rng.uniform(16, 48)) < rng.uniform(12, 40)
    stack[first : first + rng.integers(1, frames), is_hidden] = rng.uniform(50, 200)
    return stack


@pytest.mark.parametrize("make", [still, drifting, turning, cut, flashes, covered])
@pytest.mark.parametrize("frames", [2, 3, 15, 40])
def test_a_stack_is_no_worse_than_its_frames_alone(make, frames):
    for seed in range(3):
        rng = np.random.default_rng([seed, frames])
        clean, sigma = make(rng, frames), rng.uniform(8, 30)
        noisy = jd.add_noise(clean, sigma, seed=seed)
        single = jd.denoise(noisy, "fast", sigma=sigma, batch_axis=0)
        assert gain_db(together(noisy, sigma=sigma), single, clean) > -0.1, seed
