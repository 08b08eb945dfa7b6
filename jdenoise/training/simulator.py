"""Random noise of every kind that `NoiseModel` describes, on clean pictures `(height, width, channels)`."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from numpy.random import Generator
from PIL import Image

from jdenoise.errors import unknown_name
from jdenoise.imaging.cosines import colour_basis
from jdenoise.inference.programs import run_on_host_numbers
from jdenoise.noise.draws import Draws
from jdenoise.noise.model import NoiseModel
from jdenoise.noise.removal import DenseNoise, Steps, removal_for
from jdenoise.noise.sample import Scene
from jdenoise.noise.spectrum import BANDS, BLOCK, band_powers, gaussian_spectrum
from jdenoise.noise.whitening import Whitening
from jdenoise.training import camera, instruments
from jdenoise.training.instruments import Pair
from jdenoise.training.scenes import log_uniform, smooth_field

_TONES = 12
# By kind of noise. A few photons lie far above white, and a JPEG would cut them off.
_JPEG_SHARES = {"camera": 0.45, "none": 0.35, "white": 0.08, "correlated": 0.1, "counts": 0.0}
_whitened = jax.jit(Whitening.forward)


class Simulation(NamedTuple):
    """`clean` is the mean of `unclipped`, which may differ from the picture that was given."""

    kind: str
    clean: np.ndarray
    noisy: np.ndarray
    unclipped: np.ndarray
    variation: np.ndarray | None

    def true_noise(self) -> NoiseModel:
        """The noise that was really added, measured against the clean picture. It needs 16x16 pixels."""
        shape, channels = self.clean.shape[:2], self.clean.shape[-1]
        error = (self.unclipped - self.clean) / NoiseModel(variation=self.variation).variation_at(shape)
        curves = [_tone_curve(self.clean[..., k], error[..., k]) for k in range(channels)]
        noise = NoiseModel(1.0, tone_curve=np.stack(curves), variation=self.variation)
        rows, columns = (side // BLOCK for side in shape)
        even = (error / noise.deviation(self.clean)).astype(np.float32) @ colour_basis(channels).T
        blocks = even[: rows * BLOCK, : columns * BLOCK].reshape(rows, BLOCK, columns, BLOCK, channels)
        powers = band_powers(blocks.transpose(1, 3, 0, 2, 4)).mean((2, 3)).transpose(2, 0, 1)
        return noise.replace(spectrum=np.sqrt(powers + 1e-8), opponent=channels == 3)


def simulate(clean: np.ndarray, rng: Generator, kind: str | None = None) -> Simulation:
    """Put noise of one of `KINDS`, or a random one, on a grey or RGB picture from 0 to 1, and store it.

    At random the noise varies with the place, and the picture is clipped, enlarged, rounded, dithered or
    compressed.
    """
    if kind is not None and kind not in KINDS:
        raise unknown_name("kind of noise", kind, KINDS)
    kind = kind or str(rng.choice(list(KINDS), p=[share for _, share in KINDS.values()]))
    height, width, _ = clean.shape
    zoom = log_uniform(rng, 1.3, 5) if rng.random() < 0.06 and min(height, width) >= 4 * BLOCK else 1
    clean, noisy = KINDS[kind][0](clean[: round(height / zoom), : round(width / zoom)], rng)
    variation = None
    if kind == "tomography":  # its noise varies with the place already
        squares = camera.resized((noisy - clean) ** 2, 6, 6, Image.Resampling.BOX).mean(-1)
        variation = np.sqrt(squares / squares.mean())
    elif kind != "none" and rng.random() < 0.1:
        variation = _variation(rng)
        noisy = clean + (noisy - clean) * NoiseModel(variation=variation).variation_at(clean.shape[:2])
    if zoom > 1:
        kernel = Image.Resampling(rng.choice([0, 1, 1, 2, 2, 3, 3]))
        clean, noisy = (camera.resized(picture, height, width, kernel) for picture in (clean, noisy))
    clean, noisy, unclipped = (x.astype(np.float32) for x in _stored(clean, noisy, kind, rng))
    return Simulation(kind, clean, noisy, unclipped, variation)


def whitened_pair(clean: np.ndarray, rng: Generator) -> Pair:
    """A noisy picture and its target as a denoiser gets them for real noise: white, of deviation 1."""
    kinds = ["camera", "camera", "correlated", "shot", "speckle"]
    # No whitening evens out the streaks of CT, so the denoiser has to know them.
    simulation = simulate(clean, rng, str(rng.choice(kinds + ["tomography"] * (clean.shape[-1] == 1))))
    noise, centre = simulation.true_noise(), float(simulation.clean.mean())
    dense = DenseNoise.of(noise, clean.shape[-1], ())
    removal = run_on_host_numbers(removal_for, dense, Scene(mean=centre), 1.0, True, np.float32(0))
    pair = (np.stack([simulation.unclipped, simulation.clean]) - centre) / float(removal.units.unit)
    if (whitening := Steps.suiting(noise).kept_of(removal).whitening) is not None:
        pair = np.asarray(_whitened(whitening, pair, noise.variation_at(clean.shape[:2]), clean.shape[:2])[1])
    noisy, target = pair
    # A curved transform shifts the mean, which is not the denoiser's to undo.
    return noisy, target + (noisy - target).mean((0, 1))


def _stored(clean: np.ndarray, noisy: np.ndarray, kind: str, rng: Generator) -> tuple[np.ndarray, ...]:
    """The clean, the stored and the unclipped picture."""
    if np.abs(clean).max() > 2:  # beyond the range that the ways below would keep
        return clean, noisy, noisy
    if rng.random() < _JPEG_SHARES.get(kind, 0.02):
        subsampling = int(rng.integers(3))
        noisy = camera.through_jpeg(noisy, round(100 - log_uniform(rng, 2, 30)), subsampling)
        return (noisy if kind == "none" else camera.through_jpeg(clean, 100, subsampling)), noisy, noisy
    if kind in ("white", "correlated", "camera") and rng.random() < 0.06:  # the dither is noise too
        noisy = camera.through_palette(noisy, None if rng.random() < 0.5 else 2 ** int(rng.integers(5, 9)))
        return clean.clip(0, 1), noisy, noisy
    # Clean and noisy pictures are rounded about as often, or rounding would pass for a sign of cleanness.
    if rng.random() > {"camera": 0.9, "counts": 0.0}.get(kind, 0.65):
        return clean, noisy, noisy
    # Rounding is part of the noise. Where it would swallow the noise, the file has more bits.
    levels = (
        255
        if kind == "none"
        else max(rng.choice([255, 255, 255, 4095]), 0.7 / (np.std(noisy - clean) + 1e-9))
    )
    noisy = (noisy * levels).round() / levels
    if kind in ("none", "camera"):
        return (noisy if kind == "none" else clean), noisy.clip(0, 1), noisy.clip(0, 1)
    return clean, noisy.clip(0, 1 if rng.random() < 0.7 else None), noisy


def _white(clean: np.ndarray, rng: Generator) -> Pair:
    sigma = log_uniform(rng, 0.012, 0.35) if rng.random() < 0.85 else log_uniform(rng, 0.005, 1)
    uneven = np.exp(rng.normal(0, 0.35, clean.shape[-1])) if rng.random() < 0.1 else 1
    return clean, NoiseModel(sigma * uneven).sample(clean, rng)


def _correlated(clean: np.ndarray, rng: Generator) -> Pair:
    spectrum, is_colour = _spectrum(rng), clean.shape[-1] == 3
    if is_colour and rng.random() < 0.25:  # white, but partly shared by the channels, like a film's grain
        spectrum = np.ones((3, BANDS, BANDS)) * np.array([1, *[log_uniform(rng, 0.05, 1)] * 2])[:, None, None]
    elif is_colour:
        chroma = (spectrum if rng.random() < 0.6 else _spectrum(rng)) * rng.choice(
            [1, log_uniform(rng, 0.1, 2)]
        )
        spectrum = np.stack([spectrum, chroma, chroma])
    noise = NoiseModel(log_uniform(rng, 0.008, 0.15), spectrum=spectrum, opponent=is_colour)
    return clean, noise.sample(clean, rng)


def _counts(clean: np.ndarray, rng: Generator) -> Pair:
    clean = clean + rng.choice([0, 1]) * log_uniform(rng, 0.003, 0.3)
    return clean, NoiseModel(gain=(clean.mean() + 1e-3) / log_uniform(rng, 0.05, 200)).sample(clean, rng)


def _shot(clean: np.ndarray, rng: Generator) -> Pair:
    """Photons through a camera, or through a multiplier, whose own gain is random."""
    gain = (clean.mean() + 1e-3) / log_uniform(rng, 0.3, 1000)
    gain = gain * (np.exp(rng.normal(0, 0.5, clean.shape[-1])) if rng.random() < 0.3 else 1)
    light = NoiseModel(gain=gain).sample(clean, rng)
    if rng.random() < 0.3:
        light = gain * (spread := rng.uniform(0.1, 1)) * rng.gamma(light.clip(0) / gain / spread)
    error = light - clean + gain * log_uniform(rng, 0.03, 6) * rng.standard_normal(clean.shape, np.float32)
    if rng.random() < 0.25:  # charge spreads, and a scanner's electronics smear along the line
        spectrum = NoiseModel(spectrum=_spectrum(rng)).unit_spectrum()
        error = Draws(rng).correlated(error, spectrum, opponent=False)
    offset = rng.choice([0, 1]) * rng.uniform(0, 0.1)
    return offset + clean, offset + clean + error


def _speckle(clean: np.ndarray, rng: Generator) -> Pair:
    spectrum = _spectrum(rng) if rng.random() < 0.2 else None
    noise = NoiseModel(speckle=log_uniform(rng, 0.05, 1), spectrum=spectrum)
    clean = clean + log_uniform(rng, 0.003, 0.2)
    return clean, noise.sample(clean, rng)


def _heavy_tailed(clean: np.ndarray, rng: Generator) -> Pair:
    """Each pixel has a read noise of its own, as in an sCMOS camera. At times there is shot noise too."""
    sigma = log_uniform(rng, 0.008, 0.15)
    light = NoiseModel(gain=rng.choice([0, 1]) * sigma**2 * log_uniform(rng, 0.3, 10)).sample(clean, rng)
    if rng.random() < 0.7:
        return clean, NoiseModel(sigma, tails=rng.uniform(0.25, 0.95)).sample(light, rng)
    law = (
        rng.laplace(size=clean.shape)
        if rng.random() < 0.3
        else rng.standard_t(rng.uniform(3, 8), clean.shape)
    )
    return clean, light + sigma * law / law.std()


def _camera(clean: np.ndarray, rng: Generator) -> Pair:
    take = camera.photographed if rng.random() < 0.7 else _through_unknown_camera
    pair = take(np.broadcast_to(clean, (*clean.shape[:2], 3)), rng)
    if clean.shape[-1] == 3:
        return pair
    weights = np.eye(3)[rng.integers(3)] if rng.random() < 0.5 else np.array([0.3, 0.6, 0.1])
    return pair[0] @ weights[:, None], pair[1] @ weights[:, None]


def _through_unknown_camera(clean: np.ndarray, rng: Generator) -> Pair:
    """Noise of any spectrum in linear light, which the tone curve makes lopsided, as grit is."""
    gamma, toe = rng.uniform(1.5, 3), log_uniform(rng, 1e-4, 1e-2)
    light, luma = clean**gamma, _spectrum(rng)
    chroma = (luma if rng.random() < 0.7 else _spectrum(rng)) * log_uniform(rng, 0.4, 1.5)
    level, dark = log_uniform(rng, 0.03, 0.7), float(light.mean()) + toe
    noise = NoiseModel(level * dark, spectrum=np.stack([luma, chroma, chroma]), opponent=True)
    error = noise.sample(0 * light, rng) * np.sqrt(1 + rng.random() * (light / dark - 1))
    reference, noisy = (
        (x.clip(0, 1) + toe) ** (1 / gamma) - toe ** (1 / gamma) for x in (light, light + error)
    )
    return reference, noisy


def _spectrum(rng: Generator) -> np.ndarray:
    """Blurred noise, at times along one axis, over a white floor, and at times with banding."""
    axes = np.array([[1, 1], [1, 1], [1, 1], [0, 1], rng.random(2)])[rng.integers(5)]
    blurred = gaussian_spectrum(*log_uniform(rng, 0.3, 2) * axes)
    power = blurred**2 + log_uniform(rng, 1e-4, 0.5)
    if rng.random() < 0.1:
        power[:, 0] *= log_uniform(rng, 1.5, 10)
    power *= np.exp(rng.choice([0, 0.4]) * smooth_field(rng, BANDS, 3))
    return np.sqrt(power if rng.random() < 0.7 else power.T)


def _variation(rng: Generator) -> np.ndarray:
    down, across = np.meshgrid(*[np.linspace(-1, 1, 6)] * 2, indexing="ij")
    angle = rng.choice([0, np.pi / 2, rng.uniform(0, np.pi)]) + rng.choice([0, np.pi])
    shapes = [np.cos(angle) * down + np.sin(angle) * across, down**2 + across**2, smooth_field(rng, 6, 3)]
    shape = shapes[rng.integers(3)] * rng.choice([-1, 1])
    factors = 1 + (log_uniform(rng, 1.5, 8) - 1) * (shape - shape.min()) / np.ptp(shape)
    return factors / np.sqrt(np.mean(factors**2))


def _tone_curve(clean: np.ndarray, error: np.ndarray) -> np.ndarray:
    """The deviation of `error` at brightnesses that are spread evenly, half by rank and half by value."""
    tones, squares = clean.ravel().astype(float), error.ravel().astype(float) ** 2
    ordered = np.sort(tones[:: 1 + tones.size // 2000])
    span = np.ptp(tones) + 1e-3 * np.sqrt(squares.mean()) + 1e-9
    shares = np.linspace(0, 1, _TONES)
    knots = (np.quantile(ordered, shares) + tones.min() + span * shares) / 2
    bins = np.searchsorted((knots[1:] + knots[:-1]) / 2, tones)
    counts, sums, powers = (np.bincount(bins, weights, _TONES) for weights in (None, tones, squares))
    full = counts >= min(40, counts.max())
    variances = np.interp(knots, sums[full] / counts[full], powers[full] / counts[full])
    return np.stack([knots, np.sqrt(variances + 1e-3 * squares.mean() + 1e-16)])


# Each kind, and its share of random simulations.
KINDS: dict[str, tuple[Callable[[np.ndarray, Generator], Pair], float]] = {
    "none": (lambda clean, rng: (clean, clean), 0.185),
    "white": (_white, 0.15),
    "correlated": (_correlated, 0.045),
    "counts": (_counts, 0.035),
    "shot": (_shot, 0.11),
    "speckle": (_speckle, 0.015),
    "magnitude": (instruments.magnitude, 0.03),
    "camera": (_camera, 0.26),
    "heavy_tailed": (_heavy_tailed, 0.04),
    "compressed_speckle": (instruments.compressed_speckle, 0.025),
    "photomultiplier": (instruments.photomultiplier, 0.025),
    "path_traced": (instruments.path_traced, 0.03),
    "tomography": (instruments.tomography, 0.035),
    "coarse_under_white": (instruments.coarse_under_white, 0.015),
}
