"""Giving back what a denoiser removed although it stands out of the noise.

This is a multiresolution support (Starck, Murtagh and Bijaoui, Image Processing and Data Analysis, 1998), on
a pyramid whose scales are about 0.7, 1.7, 3.4 and 7 pixels. At each, the smoothed residual is given back
where it is significant itself, or where the picture has a significant peak on even ground. The noise at each
scale is bounded by the picture's own statistics, so a wrong noise model cannot hide a feature. A periodic
pattern stands out at no place, and so is sought in the residual's Fourier transform.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdenoise.core.backends import map_batched
from jdenoise.core.branching import rarely

# The deviations at which a peak is significant, by scale. A coarser scale has fewer chances of a false one.
_THRESHOLDS = (4.25, 3.6, 3.3, 3.3)
# A residual must be larger by this factor, since it also counts in busy places, where the denoiser does well.
_FOR_RESIDUALS = 1.1
# A peak counts only as far as the denoiser took this fraction of it.
_LEAST_LOST = 0.25
# A peak's ground is four pairs of opposite points. The range of their means counts so many times against it.
_RING, _RADIUS, _UNEVENNESS = np.array([[0, 4], [4, 0], [3, 3], [3, -3]]), 4, 5
# The excess over the threshold is smoothed. Where it reaches the first value, the smoothed residual is given
# back in full. From the second on, a feature is strong enough to get its finer detail back, noise and all.
_SMOOTH, _SHARP = 1 / 320, 1 / 16
# Statistics are taken in blocks of this side. For the tails, a value counts as at most so many deviations.
_BLOCK, _MOST = 16, 3.3
# A denoiser leaves some noise in busy places, so the noise may exceed what it removed by this factor.
_LEFT_IN = 1.4
# By scale: the fraction by which a measured deviation may differ from the true one.
_CHANCE = (0.05, 0.1, 0.15, 0.25)
# A wave counts from this multiple of the noise's power on. By chance, one in a million reaches it.
_WAVE = 14.0
_DEVIATION_PER_SIZE = (np.pi / 2) ** 0.5  # of Gaussian noise, over its mean absolute value


def with_significant(
    noisy: Array, denoised: Array, sigma: Any, colours: Any, is_data: Any, extent: Any, margin: float = 0.0
) -> Array:
    """`denoised` with what is significant in `noisy`, whose noise should be white with deviation `sigma`.

    Both are `(*spatial, channels)`, with padding beyond `extent`. Each plane of a volume is treated alone:
    across its first axis, or across one that is thin. Channels are taken in the mixtures that the orthogonal
    matrix `colours` has as rows. A derivative holds the support fixed. What exceeds a threshold by less than
    the fraction `margin` does not count.
    """
    # No window is thinner than a block unless its volume is, so all windows choose the same planes.
    if noisy.ndim == 4 and (axis := int(np.minimum(noisy.shape[:3], _BLOCK).argmin())):
        arrays = jnp.broadcast_arrays(noisy, denoised, is_data)
        noisy, denoised, is_data = (array.swapaxes(0, axis) for array in arrays)
        extent = [extent[k] for k in ((1, 0, 2) if axis == 1 else (2, 1, 0))]
        return with_significant(noisy, denoised, sigma, colours, is_data, extent, margin).swapaxes(0, axis)
    *_, height, width, channels = noisy.shape
    rows, columns = jnp.indices((height, width), sparse=True)
    is_inside = (rows < extent[-2]) & (columns < extent[-1])
    residual = jnp.where(is_data & is_inside[..., None], noisy - denoised, 0)
    padding = (0, 0), (0, -height % _BLOCK), (0, -width % _BLOCK)
    coverage = _block_means(jnp.pad(is_inside, padding[1:]).astype(residual.dtype), _BLOCK)

    def planes(picture: Array) -> Array:
        mixed = jnp.tensordot(colours, picture, (1, -1), precision="highest")
        return jnp.pad(mixed.reshape(-1, height, width), padding)

    def part(both: tuple[Array, Array]) -> Array:
        return _significant_part(*both, sigma, extent[-2:], coverage, margin)[:height, :width]

    parts = map_batched(part, (planes(residual), planes(denoised))).reshape(channels, *noisy.shape[:-1])
    return denoised + jnp.tensordot(parts, colours, (0, 0), precision="highest").astype(denoised.dtype)


def _significant_part(
    residual: Array, scene: Array, sigma: Any, extent: Any, coverage: Array, margin: float
) -> Array:
    """Of one plane's residual. `scene` is the denoised plane, and `coverage` the part of each block in it."""
    # Blocks from which little was removed, such as masks and saturated regions, say little about the noise.
    sizes = _block_means(abs(jax.lax.stop_gradient(residual)), _BLOCK)
    weights = jnp.minimum(sizes, (sizes**2).sum() / (sizes.sum() + 1e-12))
    weights /= weights.sum() + 1e-12
    # Padding is no sign of weak noise, and in a narrow picture it fills most of every block.
    size = (weights * sizes).sum() / ((weights * coverage).sum() + 1e-12)
    sigma = jnp.minimum(sigma, _LEFT_IN * _DEVIATION_PER_SIZE * size + 1e-9)
    scene, sigma = jax.lax.stop_gradient((scene, sigma))
    waves = _significant_waves(residual, sigma**2 * extent[0] * extent[1])
    residual, scene = residual - waves, scene + jax.lax.stop_gradient(waves)
    parts, kernel = [], np.ones(1)  # what has been done to white noise so far, along one axis
    for scale, threshold in enumerate(_THRESHOLDS):
        spacing = np.eye(2**scale)[0]
        kernel = np.convolve(kernel, np.kron([0.25, 0.5, 0.25], spacing))
        removed, scene = _smoothed(jax.lax.stop_gradient(residual)), _smoothed(scene)
        has_ground = _has_ground(scene.shape, extent[0] >> scale, extent[1] >> scale)
        height, unevenness = (jnp.where(has_ground, part, 0) for part in _above_ground(scene))
        detail = removed + height
        noise = _deviation(removed, detail, has_ground, sigma * float(kernel @ kernel), weights, scale)
        peak = jnp.minimum(abs(detail) - _UNEVENNESS * unevenness, abs(removed) / _LEAST_LOST)
        size = jnp.maximum(abs(removed) / _FOR_RESIDUALS, peak)
        excess = (size / (threshold * noise) - 1).clip(0, 1)
        support = _smoothed(_smoothed(excess * (excess / margin - 1).clip(0, 1) if margin else excess))
        sharp = (support / _SHARP - 1).clip(0, 1) * residual
        rest = _smoothed(residual - sharp)
        smooth = (support / _SMOOTH).clip(0, 1) * rest
        parts.append(sharp + smooth)
        residual, scene = _block_means(rest - smooth, 2), _block_means(scene, 2)
        kernel = np.convolve(kernel, np.kron([0.5, 0.5], spacing))
    # The denoiser spread a feature's light far around it. It is taken from there, so that none is added.
    light = functools.reduce(
        lambda total, part: _block_means(total + part, 2), parts, jnp.zeros_like(parts[0])
    )
    parts.append(-_smoothed(light / _smoothed(jnp.ones_like(light))))
    return waves + functools.reduce(
        lambda coarse, fine: fine + _smoothed(coarse.repeat(2, 0).repeat(2, 1)), parts[::-1]
    )


def _significant_waves(residual: Array, expected: Array) -> Array:
    """Those whose power stands out of the `expected` one, and of that at the frequencies around them."""
    spectrum, side = jnp.fft.rfft2(residual), _BLOCK // 2
    power = jax.lax.stop_gradient(spectrum.real**2 + spectrum.imag**2) / expected
    # The powers of noise are exponential, and their geometric mean is this much below their mean.
    around = jnp.exp(_block_means(jnp.log(power[:, :-1] + 1e-9), side) + np.euler_gamma)
    around = jnp.pad(around.repeat(side, 0).repeat(side, 1), [(0, 0), (0, 1)], "edge")
    kept = (power / (_WAVE * jnp.maximum(around, 1)) - 1).clip(0, 1)

    def waves() -> Array:
        # A wave whose period does not divide the window leaks into the neighbouring frequencies.
        lobes = jax.lax.reduce_window(kept, -np.inf, jax.lax.max, (3, 3), (1, 1), "SAME").at[0, 0].set(0)
        return jnp.fft.irfft2(lobes * spectrum, residual.shape)

    return rarely(kept.any(), waves, 0 * residual)


def _deviation(
    removed: Array, detail: Array, has_ground: Array, expected: Any, weights: Array, scale: int
) -> Array:
    """That of the noise at one scale: as `expected`, but between those of `removed` and of `detail`.

    `detail` counts where it `has_ground`. Tails that are heavier than Gaussian raise the deviation.
    """
    side = len(removed) // len(weights)
    least = _DEVIATION_PER_SIZE * (weights * _block_means(abs(removed), side)).sum()
    # A geometric mean, so that a few bright objects count for little.
    logs = jnp.log(_DEVIATION_PER_SIZE * _block_means(abs(detail), side) / expected + 1e-9)
    known = weights * (_block_means(has_ground.astype(weights.dtype), side) == 1)
    most = expected * jnp.exp((known * logs).sum() / (known.sum() + 1e-9))
    deviation = jnp.maximum(jnp.minimum(expected, most), least) + 1e-9
    kurtosis = (weights * _block_means(jnp.minimum(abs(removed) / deviation, _MOST) ** 4, side)).sum()
    change = jnp.log(deviation * jnp.sqrt(jnp.maximum(kurtosis / 3, 1)) / expected)
    # What may be chance changes nothing, so that windows agree wherever the noise model is right.
    return expected * jnp.exp(change * (abs(change) / _CHANCE[scale] - 1).clip(0, 1))


def _has_ground(shape: tuple[int, ...], height: Any, width: Any) -> Array:
    """Where a pixel's ring lies within the picture, clear of the two pixels that smoothing has spoiled."""
    (rows, columns), margin = jnp.indices(shape, sparse=True), _RADIUS + 2
    return (rows >= margin) & (columns >= margin) & (rows < height - margin) & (columns < width - margin)


def _above_ground(scene: Array) -> tuple[Array, Array]:
    """How far each pixel lies above the ring around it, and how uneven that is. A plain slope is even."""
    framed = jnp.pad(scene, _RADIUS)

    def at(offset: np.ndarray) -> Array:
        return jax.lax.slice(framed, (_RADIUS + offset).tolist(), (_RADIUS + offset + scene.shape).tolist())

    grounds = [(at(offset) + at(-offset)) / 2 for offset in _RING]
    unevenness = functools.reduce(jnp.maximum, grounds) - functools.reduce(jnp.minimum, grounds)
    return scene - sum(grounds) / len(grounds), unevenness


def _smoothed(plane: Array) -> Array:
    """By weights of 1, 2 and 1, as two box sums. Written with slices, XLA would compute each many times."""
    for padding in (1, 0):
        plane = jax.lax.reduce_window(plane, 0.0, jax.lax.add, (2, 2), (1, 1), [(padding, padding)] * 2)
    return plane / 16


def _block_means(plane: Array, side: int) -> Array:
    return plane.reshape(-1, side, plane.shape[1]).mean(1).reshape(len(plane) // side, -1, side).mean(2)
