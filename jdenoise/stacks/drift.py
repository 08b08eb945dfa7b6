"""Following a scene that drifts, by whole pixels, which leave the noise white."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdenoise.core.backends import map_batched
from jdenoise.imaging.smoothing import mirror_places

# The widths of the two Gaussians whose difference is compared, in pixels.
_FINE, _COARSE = 0.8, 4.0
# As shares of a side: the border that fades out, and the furthest that a frame may lie from the first.
_TAPER, _FURTHEST = 0.15, 0.25
# A shift must remove this much squared misfit, in variances of the noise, and this share of the scene's.
_LEAST_GAIN, _LEAST_SHARE = 20.0, 0.4


def drift(frames: Array, is_present: Array, extent: Array) -> Array:
    """`(frames, 2)`: how far each frame's content lies from the usual place, along the last two spatial axes.

    Each frame is correlated with the mean of those before it. It stays where the last one was unless another
    place explains most of the misfit, which is not so after a cut, or where only a part of the scene moves.
    """
    *_, height, width, _ = frames.shape
    planes = jnp.moveaxis(frames, -1, 1).reshape(len(frames), -1, height, width)
    planes = planes.sum(1) / planes.shape[1] ** 0.5
    taper = jnp.outer(_taper(height, extent[-2]), _taper(width, extent[-1])).astype(frames.dtype)
    down, across = np.fft.fftfreq(height)[:, None], np.fft.fftfreq(width)
    fine, coarse = (np.exp(-2 * (np.pi * size * np.hypot(down, across)) ** 2) for size in (_FINE, _COARSE))
    band, is_near = (fine - coarse).astype(frames.dtype), np.maximum(abs(down), abs(across)) <= _FURTHEST
    noise = (taper**2).sum() * float((band**2).mean())

    def filtered(plane: Array) -> Array:
        detail = plane - jnp.fft.irfft2(
            jnp.fft.rfft2(plane) * coarse[:, half].astype(plane.dtype), plane.shape
        )
        return jnp.fft.irfft2(jnp.fft.rfft2(detail * taper) * fine[:, half].astype(plane.dtype), plane.shape)

    def follow(seen: tuple[Array, Array, Array], plane: Array) -> tuple[tuple[Array, Array, Array], Array]:
        mean, count, last = seen
        plane = filtered(plane)
        match = jnp.fft.irfft2(jnp.fft.rfft2(plane) * jnp.fft.rfft2(mean).conj(), plane.shape)
        best = jnp.stack(jnp.unravel_index(jnp.where(is_near, match, -np.inf).argmax(), plane.shape))
        gain = 2 * (match[*best] - match[*last])
        misfit = (plane**2).sum() + (mean**2).sum() - 2 * match[*last] - noise * (1 + 1 / count.clip(1))
        place = jnp.where(gain > jnp.maximum(_LEAST_GAIN, _LEAST_SHARE * misfit), best, last).astype(
            last.dtype
        )
        mean += (jnp.roll(plane, -place, (0, 1)) - mean) / (count + 1)
        return (mean, count + 1, place), place

    half, sides = slice(width // 2 + 1), np.array([height, width], np.int32)
    start = jnp.zeros_like(planes[0]), jnp.zeros((), planes.dtype), jnp.zeros(2, jnp.int32)
    places = (jax.lax.scan(follow, start, planes)[1] + sides // 2) % sides - sides // 2
    ordered = jnp.sort(jnp.where(is_present[:, None], places, sides), 0)
    return jnp.where(is_present[:, None], places - ordered[is_present.sum() // 2], 0)


def shifted(frames: Array, shifts: Array, extent: Array) -> tuple[Array, Array]:
    """Each frame moved by its shift, with mirrored borders, and where its pixels came from inside."""

    def one(frame: Array, shift: Array) -> tuple[Array, Array]:
        is_inside = []
        for axis, step in zip((-3, -2), shift, strict=True):
            side = extent[axis + 1]
            places = mirror_places(side, 0, frame.shape[axis]) - step
            frame = frame.take(jnp.minimum(abs(places), 2 * side - 2 - places), axis, mode="clip")
            is_inside.append((places >= 0) & (places < side))
        return frame, jnp.broadcast_to((is_inside[0][:, None] & is_inside[1])[..., None], frame.shape)

    return map_batched(lambda both: one(*both), (frames, shifts))


def _taper(side: int, extent: Array) -> Array:
    places = (np.arange(side, dtype=np.float32) + 0.5) / extent
    return jnp.sin(np.pi / 2 * (jnp.minimum(places, 1 - places) / _TAPER).clip(0, 1)) ** 2
