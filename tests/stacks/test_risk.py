"""The rule that mixes a stack's result with a frame's own, against the true errors."""

import jax
import numpy as np
import pytest
from scipy import ndimage

import jdenoise as jd
from jdenoise.core.denoiser import as_denoiser
from jdenoise.inference.probing import Calibration, ProbedMethod
from jdenoise.stacks.risk import Candidate, Prospect, mixed
from tests.pictures import gain_db, grey

SIDE = 64


def test_the_probe_finds_the_trace_of_a_linear_filter():
    def blur(image):
        return ndimage.gaussian_filter(np.asarray(image), 1, mode="wrap")

    method = ProbedMethod(as_denoiser(blur), None, 1.0, np.array([SIDE, SIDE]))
    _, result = method.probed(Calibration.start(), jd.add_noise(grey(SIDE, SIDE), 15)[..., None] / 15, True)
    assert result.freedom.mean() == pytest.approx(1 / (2 * np.pi), rel=0.1)


def test_each_half_takes_the_candidate_that_is_better_there():
    """The truth is zero. One candidate has a bias on the left, and the other keeps noise on the right."""
    rng, is_left = np.random.default_rng(1), (np.arange(SIDE) < SIDE // 2)[:, None]
    frame, bias = rng.normal(size=(2, SIDE, SIDE, 1)).astype(np.float32)
    kept = np.broadcast_to(np.where(is_left, 0.2, 0.6), frame.shape).astype(np.float32)
    together, own = Candidate(is_left * bias, 0 * kept + 0.1), Candidate(kept * frame, kept)
    hope = Prospect(True, True, Candidate(0.0, 0.0), 0.0)
    result, _ = jax.jit(mixed)(frame, True, together, hope, own)
    best = np.where(is_left, own.image, together.image)
    assert gain_db(result, best, 0) > -1.5 and gain_db(result, own.image, 0) > 8

    unknown = together._replace(freedom=kept + np.inf)
    np.testing.assert_array_equal(jax.jit(mixed)(frame, True, unknown, hope, own)[0], own.image)
