"""`restore`, its training and its command."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from PIL import Image
from scipy import ndimage
from skimage.restoration import inpaint_biharmonic

import jdenoise as jd
from jdenoise.cli import main
from tests import pictures

CLEAN = pictures.grey(32, 32)
EDGES = pictures.grey(112, 112)[80:, 80:]  # in random texture, no prior can beat interpolation
KEPT = np.random.default_rng(0).random(CLEAN.shape) < 0.5
SHAKE = np.array([[3.0, 0, 0, 0], [0, 2, 1, 0], [0, 0, 0, 2]]) / 8
BLURRED = jd.add_noise(ndimage.convolve(CLEAN, SHAKE, mode="reflect"), 1)
PRIOR = jd.Diffusion(jd.PeronaMalik(50.0), jd.Explicit(), tau=0.16, steps=2, noise_level=25.0)


@pytest.mark.parametrize(("scale", "offset"), [(1e-20, 0), (1e20, 0), (1, 1e4)])
def test_deblurring_is_the_same_in_any_units(scale, offset):
    lifted = BLURRED + 100  # clear of zero, which is a floor
    usual = jd.restore(lifted, jd.Blur(SHAKE), PRIOR, sigma=1)
    other = jd.restore(4 * (scale * lifted + offset), jd.Blur(4 * SHAKE), PRIOR, sigma=4 * scale)
    assert pictures.gain_db(usual, lifted, CLEAN + 100) > 6
    assert pictures.rms((other - offset) / scale, usual) < 0.1


def test_a_mask_without_noise_keeps_its_pixels_whatever_the_holes_held():
    restored = jd.restore(np.where(KEPT, EDGES, np.inf), jd.Mask(KEPT), "fast", sigma=0)
    np.testing.assert_array_equal(restored[KEPT], EDGES[KEPT])
    np.testing.assert_array_equal(restored, jd.restore(np.where(KEPT, EDGES, np.nan), None, "fast", sigma=0))
    assert pictures.rms(restored, EDGES) < pictures.rms(inpaint_biharmonic(EDGES * KEPT, ~KEPT), EDGES)


def test_a_large_hole_is_filled_from_its_rim():
    ramp, kept = (
        np.add.outer(np.arange(32.0), np.arange(32.0)),
        np.pad(np.zeros((24, 24)), 4, constant_values=1),
    )
    assert pictures.rms(jd.restore(ramp * kept, jd.Mask(kept), PRIOR, sigma=0), ramp) < 1


def test_a_flat_picture_stays_flat():
    np.testing.assert_allclose(jd.restore(0 * CLEAN + 7, jd.Blur(SHAKE), PRIOR, sigma=0), 7, rtol=1e-4)


@pytest.mark.slow
def test_an_operator_of_ones_own_may_change_the_shape_and_hide_the_mean():
    def slopes(image):
        return jnp.concatenate([jnp.diff(image, axis=k).ravel() for k in (0, 1)])

    restored = jd.restore(slopes(CLEAN), slopes, PRIOR, sigma=0.5, start=CLEAN.shape)
    assert isinstance(restored, jax.Array)
    assert np.std(restored - CLEAN) < 0.05 * CLEAN.std()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["channels first", "volume"])
def test_colour_and_volumes_are_deblurred(kind):
    clean, axis = np.moveaxis(pictures.colour(24, 24), -1, 0), 0 if kind == "channels first" else None
    observed = ndimage.convolve(clean, SHAKE[None], mode="reflect")
    blur = jd.Blur(SHAKE[None] if axis is None else SHAKE)
    assert (
        pictures.gain_db(jd.restore(observed, blur, PRIOR, sigma=0, channel_axis=axis), observed, clean) > 6
    )


@pytest.mark.slow
def test_under_jit_the_gradients_of_the_kernel_and_the_schedule_match_finite_differences():
    with jax.enable_x64(True):
        observed, method = (
            BLURRED[:12, :12].astype(float),
            jd.PlugAndPlay(PRIOR, steps=2, strength=np.ones(2)),
        )
        params, rebuild = jd.learnable((jd.Blur(SHAKE + 0.01), method), frozen=["mu"])

        def loss(params):
            return jnp.mean((jd.restore(observed, *rebuild(params), sigma=1) - CLEAN[:12, :12]) ** 2)

        evaluate, rng = jax.jit(jax.value_and_grad(loss)), np.random.default_rng(1)
        value, slopes = evaluate(params)
        np.testing.assert_allclose(value, loss(params), rtol=1e-6)
        assert len(slopes) == 5
        for name, slope in slopes.items():
            step = 1e-5 * rng.normal(size=slope.shape)
            ahead, behind = (evaluate(params | {name: params[name] + s})[0] for s in (step, -step))
            np.testing.assert_allclose(np.vdot(slope, step), (ahead - behind) / 2, rtol=2e-3, err_msg=name)


def restoring(operator, observed=CLEAN, **options):
    return lambda: jd.restore(observed, operator(), PRIOR, **{"sigma": 1} | options)


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (restoring(lambda: jnp.square), "must be linear"),
        (restoring(lambda: lambda u: u + 1), "must be linear"),
        (restoring(lambda: lambda u: u.clip(-255, 255)), "must be linear"),
        (restoring(lambda: lambda u: 0 * u), "only zeros"),
        (restoring(lambda: lambda u: ndimage.gaussian_filter(u, 1)), "in jax.numpy"),
        (restoring(lambda: jnp.fft.fft2), "stack the real and the imaginary"),
        (restoring(lambda: lambda u: u[::2]), r"into \(16, 32\), and observed has \(32, 32\)"),
        (restoring(lambda: SHAKE), "must be jd.Mask"),
        (restoring(lambda: jd.Blur(0 * SHAKE)), "all zeros"),
        (restoring(lambda: jd.Blur([[1, np.nan]])), "kernel has 1 NaN"),
        (restoring(lambda: (np.fliplr, np.flipud)), "not the operator's adjoint"),
        (restoring(lambda: (np.fliplr, np.ravel)), "adjoint must give an image"),
        (restoring(lambda: jd.Blur(SHAKE), noise=jd.NoiseModel(1)), "not both"),
        (restoring(lambda: jd.Blur([1, 1])), "one axis for each spatial axis"),
        (restoring(lambda: jd.Blur(SHAKE), start=CLEAN[1:]), "start must have the shape"),
        (restoring(lambda: jd.Blur(SHAKE), CLEAN + np.inf), "infinite"),
        (restoring(lambda: jd.Mask(0 * KEPT)), "mask is empty"),
        (restoring(lambda: jd.Mask(255 * KEPT)), "only True and False"),
        (restoring(lambda: jd.Mask(KEPT[1:])), r"mask has the shape \(31, 32\)"),
        (restoring(lambda: jd.Mask(KEPT), CLEAN * np.nan), "nothing was observed"),
        (restoring(lambda: jd.Mask(KEPT), CLEAN * 1j), "must be real"),
        (restoring(lambda: jd.Mask(KEPT), sigma=-1), "sigma must be"),
        (lambda: jd.PlugAndPlay(strength=[1.0, 2.0]), "one for each of steps"),
        (lambda: jd.fit(PRIOR, [CLEAN], sigma=0, operator=jd.Mask(KEPT[:8])), "smaller than a crop"),
        (lambda: jd.fit(PRIOR, [CLEAN], sigma=1, noise="clipped", operator=jd.Mask(KEPT)), "white noise"),
    ],
)
def test_bad_input_is_refused_with_its_cause(act, message):
    with pytest.raises(jd.InputError, match=message):
        act()


CONFIG = """
[model]
type = "PlugAndPlay"
steps = 2
prior = { type = "Diffusion", diffusivity = { type = "ROF", beta = 9.0 }, scheme = { type = "AOS" }, tau = 0.1, steps = 1 }
[operator]
gaussian = 1.0
[noise]
sigma = 4
[data]
crop = 16
[training]
loss = "mse"
steps = 12
[optimizer]
learning_rate = 0.3
"""  # noqa: E501


@pytest.mark.slow
def test_a_config_learns_to_deblur_and_only_restore_takes_the_result(tmp_path):
    folder, run = pictures.write_folder(tmp_path / "images", pictures.crops()), tmp_path / "run"
    (tmp_path / "deblur.toml").write_text(CONFIG)
    assert main(["train", str(tmp_path / "deblur.toml"), "--data", str(folder), "--out", str(run)]) == 0
    start = jd.PlugAndPlay(jd.Diffusion(jd.ROF(9.0), jd.AOS(), tau=0.1, steps=1, noise_level=25.0), steps=2)
    blur = jd.Blur.gaussian(1.0)
    observed = jd.add_noise(np.asarray(blur(CLEAN)), 4)
    before, after = (jd.restore(observed, blur, method, sigma=4) for method in (start, run))
    assert pictures.gain_db(after, before, CLEAN) > 2
    with pytest.raises(jd.InputError, match="needs an operator"):
        jd.denoise(CLEAN, run, sigma=1)


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jd.save(PRIOR, "prior.npz")
    Image.fromarray(BLURRED.round().clip(0, 255).astype("uint8")).save("blurred.png")
    Image.fromarray(np.uint8(np.dstack([EDGES * KEPT, CLEAN.T]))).save("holes.png")
    Image.fromarray(~KEPT).save("mask.png")
    Image.fromarray(np.uint8(SHAKE * 640)).save("psf.png")
    return lambda words: main(["restore", *words.split()])


def test_the_command_fills_what_the_mask_marks_and_keeps_the_rest(command):
    assert command("holes.png -o out.png --mask mask.png --method fast") == 0
    grey, alpha = np.moveaxis(np.asarray(Image.open("out.png")), -1, 0)
    np.testing.assert_array_equal(grey[KEPT], EDGES[KEPT])
    np.testing.assert_array_equal(alpha, CLEAN.T)
    assert pictures.rms(grey, EDGES) < pictures.rms(inpaint_biharmonic(EDGES * KEPT, ~KEPT), EDGES)


def test_the_command_restores_each_frame_and_leaves_missing_pixels_missing(command):
    frames = np.stack([BLURRED, 0 * BLURRED + 9]).astype("float32")
    frames[0, 5, 5] = np.nan
    np.save("frames.npy", frames)
    assert command("frames.npy -o out.npy --axes TYX --psf psf.png --sigma 1 --method prior.npz") == 0
    first, second = restored = np.load("out.npy")
    np.testing.assert_array_equal(np.isnan(restored), np.isnan(frames))
    np.testing.assert_allclose(second, 9, rtol=1e-3)
    assert pictures.gain_db(np.nan_to_num(first, nan=CLEAN[5, 5]), BLURRED, CLEAN) > 6


def test_the_command_deblurs_and_replaces_nothing_unasked(command, capsys, tmp_path):
    assert command("blurred.png -o out.png --psf psf.png --sigma 1 --method prior.npz") == 0
    assert pictures.gain_db(np.asarray(Image.open("out.png")), BLURRED, CLEAN) > 6
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for words, message in {
        "-o out.png --gaussian 1 --sigma 1": "--overwrite",
        "-o psf.png --psf psf.png --sigma 1 --overwrite": "would replace the mask or the point spread",
        "-o new.png --gaussian 1 --sigma 1 --noise gain=1": "not both",
        "-o new.png --mask psf.png": "mask has the shape",
        "-o new.png --mask mask.png --gaussian 1": "give one of",
    }.items():
        assert command(f"blurred.png {words}") == 1
        assert message in " ".join(capsys.readouterr().err.split())
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}
