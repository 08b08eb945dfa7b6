"""One grid of windows for every road, and no seam between them."""

import math
import threading

import dask.array as da
import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jdenoise as jd
from jdenoise import methods
from jdenoise.inference import programs, threads
from jdenoise.inference.windows import plan_grid
from tests import pictures
from tests.pictures import rms
from train.make_phantoms import phantom

WHOLE = 10_000
RAMP = np.linspace(20, 230, 401) * np.ones((45, 1))
TEXTURE = np.tile(pictures.grey(45, 134), (1, 3))[:, :401]
CAMERA = jd.NoiseModel(3, gain=1, variation=[[0.5, 1, 2]]).blurred(0.6)


@settings(max_examples=300, deadline=None, derandomize=True)
@given(
    shape=st.tuples(st.integers(1, 4000), st.integers(1, 700))
    | st.tuples(st.just(2**17), st.integers(513, 1300)),
    margin=st.integers(0, 90),
    alignment=st.sampled_from([1, 4, 12, 32]),
    padding=st.sampled_from([None, 0, 20]),
    tile=st.none() | st.integers(1, 600),
)
def test_windows_cover_once_keep_their_margin_and_pass_the_end_only_as_allowed(
    shape, margin, alignment, padding, tile
):
    grid = plan_grid(shape, jd.Footprint(margin, alignment, padding), tile)
    for length, side, spans in zip(shape, grid.window, grid.spans, strict=True):
        assert [0, *(span.high for span in spans)] == [*(span.low for span in spans), length]
        for start, low, high in spans:
            beyond = start + side - length
            assert start % alignment == 0 and low < high
            assert start == 0 or low - start >= margin
            assert beyond >= 0 or start + side - high >= margin
            assert beyond <= 0 or beyond >= (math.inf if padding is None else padding)


@pytest.mark.parametrize("name", ["best", "fast"])
def test_pictures_of_any_size_share_five_shapes_of_window(name):
    shapes = np.exp(np.random.default_rng(0).uniform(3, 8.3, (300, 2))).astype(int).tolist()
    footprint = methods.get(name).footprint(shapes[0])
    assert len({plan_grid(tuple(shape), footprint).window for shape in shapes}) == 5


@pytest.mark.parametrize("side", [300, 330, 400, 511, 512, 540, 640, 1000, 1024])
def test_a_large_volume_is_cut_where_chunks_end(side):
    shape = (2000, side, side)
    slices, rows, _ = plan_grid(shape, methods.get("best", "volume").footprint(shape)).spans
    assert not any(span.low % 32 for span in slices) and not any(span.low % 256 for span in rows)


def test_new_sizes_and_kinds_of_noise_need_no_compilation():
    for dtype in (None, np.uint8):
        jd.denoise(TEXTURE[:, :60], "fast", noise=CAMERA, dtype=dtype)
    compiled = programs._program.cache_info().misses
    jd.denoise(TEXTURE[:33, :47].astype(np.uint8), "fast", noise=jd.NoiseModel(9))
    jd.denoise(TEXTURE[:, :71], "fast", noise=jd.NoiseModel(speckle=0.1))
    assert programs._program.cache_info().misses == compiled
    jd.denoise(TEXTURE[:33, :47], "fast", sigma=3, tile=WHOLE)
    assert programs._program.cache_info().misses > compiled


def assert_no_seam(tiled, whole):
    """Small on average, and nowhere gathered along a line."""
    assert rms(tiled, whole) < 0.05
    for axis in range(whole.ndim):
        lines = np.moveaxis(np.nan_to_num(tiled - whole), axis, 0).reshape(whole.shape[axis], -1)
        assert np.abs(lines.mean(1)).max() < 0.25 and lines.std(1).max() < 0.5


@pytest.mark.parametrize("clean", [RAMP, TEXTURE], ids=["ramp", "texture"])
@pytest.mark.parametrize("method", ["best", "fast", "im-pm", "eed"])
@pytest.mark.slow
def test_windows_leave_no_seam(method, clean):
    noisy, calls = jd.add_noise(clean, 25), []
    tiled = jd.denoise(noisy, method, sigma=25, tile=300, progress=lambda *done: calls.append(done))
    assert len(calls) > 1 and calls[-1] == (1, 1)
    assert_no_seam(tiled, jd.denoise(noisy, method, sigma=25, tile=WHOLE))


@pytest.mark.slow
def test_windows_leave_no_seam_under_any_noise_or_beside_a_gap():
    noisy = CAMERA.sample(TEXTURE, 0)
    noisy[:30, 180:215] = np.nan
    tiled, whole = (jd.denoise(noisy, "fast", noise=CAMERA, tile=tile) for tile in (256, WHOLE))
    assert_no_seam(np.nan_to_num(tiled), np.nan_to_num(whole))


@pytest.mark.parametrize("noise", [CAMERA, jd.NoiseModel(speckle=0.3)], ids=["camera", "speckle"])
@pytest.mark.slow
def test_padding_does_not_change_the_picture_under_any_noise(noise):
    noisy = noise.sample(TEXTURE[:, :85], 0)
    padded, whole = (jd.denoise(noisy, "fast", noise=noise, tile=tile) for tile in (None, WHOLE))
    assert rms(padded, whole) < (0.05 if noise is CAMERA else 1e-3)


@pytest.mark.parametrize(
    ("shape", "tile"), [((96, 64, 64), 64), ((2, 32, 320), 256)], ids=["across", "within"]
)
@pytest.mark.slow
def test_windows_of_a_volume_leave_no_seam(shape, tile):
    clean = np.tile(phantom(np.random.default_rng(1000), 32), (3, 2, 10))[tuple(map(slice, shape))]
    noisy, calls = jd.add_noise(clean, 25), []
    options = {"method": "fast", "sigma": 25, "channel_axis": None}
    tiled = jd.denoise(noisy, **options, tile=tile, progress=lambda *done: calls.append(done))
    assert len(calls) > 1
    assert_no_seam(tiled, jd.denoise(noisy, **options, tile=WHOLE))


@pytest.mark.parametrize("noise", [{"sigma": 25}, {"noise": CAMERA}], ids=["white", "camera"])
@pytest.mark.slow
def test_plain_jitted_and_dask_calls_give_the_same_picture(noise):
    noisy = jd.add_noise(np.tile(TEXTURE, (3, 1)), 25)
    noisy[60:75, 240:270] = np.nan
    calls = []
    plain = jd.denoise(noisy, "fast", **noise, progress=lambda *done: calls.append(done))
    assert len(calls) > 1
    lazy = jd.denoise(da.from_array(noisy, (50, 70)), "fast", **noise)
    # XLA rounds the whitening of correlated noise differently from one call to the next, also without Dask.
    np.testing.assert_allclose(lazy, plain, rtol=0, atol=0.005 if "noise" in noise else 0)
    np.testing.assert_allclose(
        jax.jit(lambda image: jd.denoise(image, "fast", **noise))(noisy), plain, atol=0.02
    )


@pytest.mark.slow
def test_a_gradient_through_windows_is_that_of_the_whole_image():
    noisy, model = (
        jd.add_noise(TEXTURE, 25),
        jd.Diffusion(jd.PeronaMalik(30.0), jd.Explicit(), tau=0.2, steps=3),
    )

    def slopes(tile):
        return jax.jit(jax.grad(lambda image: (jd.denoise(image, model, tile=tile) ** 2).sum() / 2))(noisy)

    np.testing.assert_allclose(slopes(100), slopes(WHOLE), atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("picture", [pictures.grey, pictures.colour])
@pytest.mark.parametrize("shape", [(321, 481), (512, 512)])
def test_windows_that_run_at_once_give_the_picture_of_those_that_run_in_turn(picture, shape, monkeypatch):
    clean = picture()
    clean = np.pad(clean, [(0, side - 96) for side in shape] + [(0, 0)] * (clean.ndim - 2), "symmetric")
    noisy = jd.add_noise(clean, 15)
    monkeypatch.setattr(threads, "usable_cores", lambda: 1)
    in_turn = jd.denoise(noisy, sigma=15)
    monkeypatch.setattr(threads, "usable_cores", lambda: 2)
    for _ in range(4):
        np.testing.assert_allclose(jd.denoise(noisy, sigma=15), in_turn, atol=0.05)


def test_a_model_of_ones_own_runs_on_two_cores_at_once_and_may_itself_denoise(monkeypatch):
    monkeypatch.setattr(threads, "usable_cores", lambda: 2)
    meeting = threading.Barrier(2, timeout=60)

    class Own(jd.Denoiser):
        def footprint(self, shape, spacing=None):
            return jd.Footprint(0)

        def __call__(self, image):
            meeting.wait()
            return jd.denoise(image, np.negative)

    image = np.tile(TEXTURE, (9, 1))
    np.testing.assert_allclose(jd.denoise(image, Own()), -image, atol=1e-3)


def test_a_model_of_ones_own_sees_what_has_changed_since_the_last_call():
    offsets = [1.0]

    class Own(jd.Denoiser):
        def __call__(self, image):
            return image + offsets[-1]

    jd.denoise(RAMP, Own())
    offsets.append(2.0)
    np.testing.assert_allclose(jd.denoise(RAMP, Own()), RAMP + 2)
