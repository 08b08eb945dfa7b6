"""Removing what no denoiser of Gaussian noise can: impulses, outliers, offsets of lines and heavy tails."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jdenoise.core.backends import map_batched
from jdenoise.core.branching import rarely
from jdenoise.imaging.smoothing import local_mean, mirrored_beyond
from jdenoise.noise.inpainting import inpainted
from jdenoise.noise.model import NoiseModel
from jdenoise.noise.offsets import row_offsets
from jdenoise.noise.outliers import Prominence, impulses, outliers
from jdenoise.noise.ranks import local_median

# A pixel within this share of the range from a limit is on it, but for rounding.
_SLACK = 2e-6
# Heavy tails are cut at this many deviations of a typical pixel, or of the texture. Mild ones are cut less.
_CUT, _FULLY_HEAVY = 1.75, 0.3
# Tails do not reach further than with a pixel's noise and its factor both at this many of their deviations.
_RARE = 4.2


def without_defects(noise: NoiseModel, picture: Array, usable: Any, variation: Any, extent: Any) -> Array:
    """`(*spatial, channels)` without the defects of `noise`, whose fields have an entry for each channel.

    Beyond `extent` the picture is its own mirror image. Each plane of a volume is corrected alone.
    """
    rows, columns, _ = jnp.indices(picture.shape[-3:], sparse=True)
    is_data = jnp.broadcast_to(usable, picture.shape) & (rows < extent[-2]) & (columns < extent[-1])

    def plane(picture: Array, is_data: Array) -> Array:
        window = _Window(noise, is_data, variation, extent)
        steps: list[tuple[Any, Callable[[Array], Array]]] = [
            (noise.salt_and_pepper, window.without_impulses),
            (noise.rows, window.without_rows),
            (noise.columns, window.without_columns),
            (noise.outliers, window.without_outliers),
            (noise.tails, window.without_tails),
        ]
        for amount, step in steps:
            if amount is not None:
                picture = rarely(jnp.any(amount > 0), functools.partial(step, picture), picture)
        return picture

    planes = (part.reshape(-1, *picture.shape[-3:]) for part in (picture, is_data))
    return map_batched(lambda both: plane(*both), tuple(planes)).reshape(picture.shape)


def without_tails(
    picture: Array, deviation: Any, tails: Any, is_data: Any = True, extent: Any = None
) -> Array:
    """`(height, width, planes)`, with each pixel kept near its local median, unless others follow it.

    A pixel that even these tails cannot explain stays. Where the tails are lopsided, the light that is cut
    off is spread over the pixels nearby.
    """
    prominence, deviations = Prominence.of(picture), _CUT * _FULLY_HEAVY / jnp.clip(tails, 1e-6, _FULLY_HEAVY)
    typical = deviation * jnp.exp(-(tails**2))
    limit = prominence.limit(typical, deviations)
    is_noise = abs(prominence.height) < typical * _RARE * jnp.exp(_RARE * tails)
    cut = jnp.where(is_noise, prominence.height - prominence.height.clip(-limit, limit), 0)
    lopsidedness = (is_data * cut).sum((0, 1)) / ((is_data * abs(cut)).sum((0, 1)) + 1e-12)
    return picture - cut + lopsidedness * local_mean(abs(cut), extent)


class _Window:
    def __init__(self, noise: NoiseModel, is_data: Array, variation: Any, extent: Any) -> None:
        self.noise, self.is_data, self.variation, self.extent = noise, is_data, variation, extent

    def without_impulses(self, picture: Array) -> Array:
        low, high, share = self.noise.low, self.noise.high, self.noise.salt_and_pepper / 2
        pepper, salt = (
            impulses((abs(picture - limit) <= _SLACK * (high - low)) & self.is_data & (share > 0), share)
            for limit in (low, high)
        )
        return inpainted(picture, mirrored_beyond(pepper | salt, self.extent))

    def without_outliers(self, picture: Array) -> Array:
        found = outliers(picture, self.is_data, self._deviation(picture), self.noise.outliers)
        return inpainted(picture, mirrored_beyond(found, self.extent))

    def without_rows(self, picture: Array) -> Array:
        offsets = row_offsets(picture, self.is_data, self._deviation(picture), self.noise.rows)
        return mirrored_beyond(picture - offsets, self.extent)

    def without_columns(self, picture: Array) -> Array:
        turned, is_data, deviation = (
            x.swapaxes(0, 1) for x in (picture, self.is_data, self._deviation(picture))
        )
        offsets = row_offsets(turned, is_data, deviation, self.noise.columns)
        return mirrored_beyond(picture - offsets.swapaxes(0, 1), self.extent)

    def without_tails(self, picture: Array) -> Array:
        return without_tails(
            picture, self._deviation(picture), self.noise.tails, self.is_data, self.extent[-2:]
        )

    def _deviation(self, picture: Array) -> Array:
        return (self.variation * self.noise.deviation(local_median(picture))).astype(picture.dtype)
