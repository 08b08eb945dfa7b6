"""From any `NoiseModel` to the uniform white noise that denoisers know, and back."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.fft
from jax import Array

from jdenoise.core.backends import map_batched
from jdenoise.core.branching import only_if
from jdenoise.core.exports import exportable
from jdenoise.core.module import Module
from jdenoise.imaging.smoothing import mirrored_beyond
from jdenoise.noise.spectrum import filtered
from jdenoise.noise.stabilising import Stabiliser

# Where a band holds almost no noise, boosting it fully would only boost detail and rounding errors.
_MOST_GAIN = 16.0
# The cosine transform mirrors at the end of the padding, which must not lie within this of the picture's end.
_FILTER_REACH = 32


@exportable
class Whitening(Module):
    """Gives pictures `(*spatial, channels)` white noise of deviation 1. A brightness of 0 stays 0.

    It has one structure for all noise, so that one program serves. Its flags skip what is not needed.

    Attributes:
        stabiliser: with an entry for each channel, for noise that depends on brightness, if `is_stabilised`.
            Otherwise only its `sigma` counts.
        spectrum: for correlated noise, if `is_filtered`: `NoiseModel.unit_spectrum`.
        colours: rows of an orthogonal matrix: the mixtures of channels that the spectrum is for.
        opponent: whether those are luma and chroma.
    """

    stabiliser: Stabiliser
    is_stabilised: Any
    spectrum: Any
    colours: Any
    opponent: Any
    is_filtered: Any

    def forward(self, picture: Array, variation: Any, extent: Any) -> tuple[Array, Array]:
        """The picture with noise that is alike at every brightness, and then with white and uniform noise.

        `variation` is the noise's factor at each pixel. Beyond `extent`, the picture is its own mirror image.
        """

        def stabilise(_: Any) -> tuple[Array, Array]:
            values = self._by_channel(lambda law, plane: law.forward(jnp.append(plane, 0)), picture)
            return values[:-1].reshape(picture.shape), values[-1]

        stabilised, zero = only_if(
            self.is_stabilised, stabilise, (picture, jnp.zeros_like(self.stabiliser.sigma))
        )
        return stabilised, self._filtered((stabilised - zero) / self._scale(variation), extent, power=-1)

    def inverse(
        self, denoised: Array, forward: tuple[Array, ...], variation: Any, extent: Any, valid: Any, share: Any
    ) -> Array:
        """The brightness of a `denoised` white picture, from which this `share` of the noise is gone.

        `forward` is the noisy picture, and the two results of that method.
        """
        picture, stabilised, white = forward
        denoised = mirrored_beyond(denoised, extent)  # a model need not denoise the padding
        denoised = stabilised + self._scale(variation) * self._filtered(denoised - white, extent, power=1)

        def unbiased(denoised: Array) -> Array:
            others = jnp.broadcast_arrays(stabilised, picture, valid, (share * variation) ** 2)
            return self._by_channel(
                functools.partial(Stabiliser.unbiased_inverse, extent=extent), denoised, *others
            )

        return only_if(self.is_stabilised, unbiased, denoised)

    def _by_channel(self, function: Callable[..., Array], *pictures: Array) -> Array:
        """One channel after the other, since XLA vectorises along the last axis."""
        channels = (self.stabiliser, *(jnp.moveaxis(picture, -1, 0) for picture in pictures))
        return jnp.moveaxis(map_batched(lambda channel: function(*channel), channels), 0, -1)

    def _scale(self, variation: Any) -> Array:
        sigma = self.stabiliser.sigma
        return variation * jnp.where(self.is_stabilised | (sigma == 0), 1, sigma)

    def _filtered(self, picture: Array, extent: Any, power: int) -> Array:
        def by_frequency(picture: Array) -> Array:
            strongest = jnp.where(
                self.opponent, self.spectrum.max(), self.spectrum.max((1, 2), keepdims=True)
            )
            logarithms = power * jnp.log(jnp.maximum(self.spectrum, strongest / _MOST_GAIN))
            result = filtered(
                mirrored_beyond(picture, extent, _FILTER_REACH), logarithms, self.colours, jax.scipy.fft
            )
            return result[..., :-_FILTER_REACH, :-_FILTER_REACH, :]

        return only_if(self.is_filtered, by_frequency, picture)
