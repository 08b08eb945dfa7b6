"""The noise of instruments that are no cameras. Each takes a picture `(height, width, channels)` from 0 to 1.

The result is the picture without noise, and with it.
"""

import numpy as np
from numpy.random import Generator
from scipy import fft, ndimage, special

from jdenoise.training.scenes import log_uniform, smooth_field

Pair = tuple[np.ndarray, np.ndarray]


def photomultiplier(clean: np.ndarray, rng: Generator) -> Pair:
    """A scanning microscope: each photon gives a pulse of random height, and darkness gives exactly zero."""
    clean = (clean + rng.choice([0, 1]) * log_uniform(rng, 0.01, 1)) * log_uniform(rng, 0.1, 0.7)
    pulse, regularity = (clean.mean() + 1e-3) / log_uniform(rng, 0.1, 20), log_uniform(rng, 0.8, 10)
    pulse = min(pulse, 0.3)
    noisy = rng.gamma(regularity * rng.poisson(clean.clip(0) / pulse), pulse / regularity)
    if rng.random() < 0.25:  # the amplifier lags behind the scan
        lag = rng.uniform(0.1, 0.6) ** np.arange(5)
        axis = int(rng.integers(2))
        clean, noisy = (ndimage.correlate1d(x, lag / lag.sum(), axis) for x in (clean, noisy))
    if rng.random() < 0.25:  # the amplifier's own noise, of which a black level may cut off most
        noisy = noisy + pulse * log_uniform(rng, 0.02, 0.3) * rng.standard_normal(clean.shape)
    return clean, noisy


def path_traced(clean: np.ndarray, rng: Generator) -> Pair:
    """A render: few paths reach a lamp, and each scales all colours of a surface, with a tint of its own."""
    height, width, channels = clean.shape
    paths, gamma = log_uniform(rng, 3, 400), rng.choice([1, 2.2])
    light = rng.choice([0.7, log_uniform(rng, 0.5, 3)]) * clean.clip(0) ** gamma
    shares = rng.dirichlet([6, 1, 1])
    tints = np.exp(rng.uniform(0, 0.6) * rng.normal(size=(3, channels)) * np.array([[0], [1], [1]]))
    hits = rng.poisson(paths * shares, (height, width, 3)).astype(float)
    if rng.random() < 0.5:  # paths differ in what they carry
        hits = rng.gamma(hits * (regularity := log_uniform(rng, 1, 10))) / regularity
    noisy = light * (hits @ tints) / (paths * shares @ tints)
    return light.clip(0, 1) ** (1 / gamma), noisy.clip(0, 1) ** (1 / gamma)


def tomography(clean: np.ndarray, rng: Generator) -> Pair:
    """Filtered back-projection. Rays that cross much of the body have few photons, and leave streaks."""
    height, width, _ = clean.shape
    side = max(height, width)
    down, across = np.indices((height, width), np.float32) - np.array([height, width])[:, None, None] / 2
    radii = side * rng.choice([0.5, 0.5, 1.5]) * rng.uniform(0.35, 1, 2)
    is_body = np.hypot(down / radii[0], across / radii[1]) < 1
    body = is_body[..., None] * (0.5 + log_uniform(rng, 0.1, 1) * (clean - clean.mean())).clip(0, 1)
    for row, column in rng.uniform(-0.7, 0.7, (rng.integers(5), 2)) * radii:  # bones
        is_bone = np.hypot(down - row, across - column) < radii.min() * rng.uniform(0.08, 0.3)
        body[is_bone & is_body] = rng.uniform(0.8, 1)
    angles = np.linspace(0, np.pi, max(int(side * rng.uniform(0.5, 1)), 48), endpoint=False)
    # Detectors are a quarter of a pixel apart here, so that the nearest one stands in for interpolation.
    rays = [(4 * (side + down * np.cos(a) + across * np.sin(a))).astype(np.int32) for a in angles]
    density = body.mean(-1)[::2, ::2].ravel()
    depths = np.stack([np.bincount(ray[::2, ::2].ravel() // 4, density, 2 * side) for ray in rays])
    depths = ndimage.gaussian_filter1d(depths, 1.5)
    errors = np.exp(rng.uniform(0.3, 5.5) * depths / (depths.max() + 1e-9)) * rng.standard_normal(
        depths.shape
    )
    frequency = 2 * fft.rfftfreq(2 * side)
    kernel = frequency * np.exp(-((rng.uniform(0, 2) * frequency) ** 2))
    filtered = ndimage.uniform_filter1d(fft.irfft(fft.rfft(errors) * kernel, 8 * side), 5)
    error = sum(map(np.take, filtered, rays))
    return body, body + (log_uniform(rng, 0.004, 0.15) * error / np.std(error))[..., None]


def coarse_under_white(clean: np.ndarray, rng: Generator) -> Pair:
    """A faint scene under white noise and a coarser one, like the ice around a specimen in cryo-EM."""
    white, coarse = rng.standard_normal((2, *clean.shape))
    coarse = ndimage.gaussian_filter(coarse, (*[log_uniform(rng, 0.6, 1.8)] * 2, 0))
    error = white + log_uniform(rng, 0.35, 1.5) * coarse / coarse.std()
    clean = 0.5 + (clean - clean.mean()) * log_uniform(rng, 0.03, 0.6)
    return clean, clean + rng.uniform(0.05, 0.12) * error / error.std()


def compressed_speckle(clean: np.ndarray, rng: Generator) -> Pair:
    """OCT and ultrasound: the power of interfering waves, a little oversampled, on a scale like decibels."""
    widths = (0, *rng.choice([1, 1, 2.5]) * rng.uniform(0.2, 0.6, 2), 0)
    looks = rng.choice([1, 1, 1, 2, 4])
    waves = ndimage.gaussian_filter(rng.standard_normal((2 * looks, *clean.shape)), widths)
    speckle, exponent = (waves**2).mean(0) / waves.var() + 1e-6, rng.choice([0.01, 0.01, 0.25, 0.5])
    # Light that was scattered many times leaves a faint, coarser speckle on top.
    coarse = ndimage.gaussian_filter(rng.standard_normal(clean.shape), (*rng.uniform(1.2, 2.5, 2), 0))
    speckle *= np.exp(rng.uniform(0.1, 0.35) * np.log(speckle).std() * coarse / coarse.std())
    power = (1 + 10 ** (rng.uniform(1, 4) * clean.clip(0, 1))) ** exponent
    mean, noisy = power * np.mean(speckle**exponent), power * speckle**exponent
    black, white = np.quantile(noisy, [log_uniform(rng, 1e-3, 0.1), 1 - log_uniform(rng, 1e-4, 0.01)])
    return (mean - black) / (white - black), (noisy - black) / (white - black)


def magnitude(clean: np.ndarray, rng: Generator) -> Pair:
    """MRI: the length of a complex value, in a body that is surrounded by air."""
    sigma, (height, width, _) = log_uniform(rng, 0.01, 0.2), clean.shape
    body = smooth_field(rng, max(height, width), 3)[:height, :width, None] > rng.uniform(-1, 0.5)
    real, imaginary = sigma * rng.standard_normal((2, *clean.shape), np.float32)
    ratio = (clean * body / sigma) ** 2 / 4
    bessels = (1 + 2 * ratio) * special.i0e(ratio) + 2 * ratio * special.i1e(ratio)
    return sigma * np.sqrt(np.pi / 2) * bessels, np.hypot(clean * body + real, imaginary)
