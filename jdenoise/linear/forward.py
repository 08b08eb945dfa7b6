"""The built-in forward operators `A`: what became of an image on its way to being observed."""

import math
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.fft import dctn, idctn
from jax.typing import ArrayLike
from scipy.fft import next_fast_len

from jdenoise.core.backends import map_batched
from jdenoise.core.checks import is_traced, require_count, require_finite, require_real
from jdenoise.core.module import Module, constant
from jdenoise.errors import InputError

# In widths. Less than a ten-thousandth of a Gaussian lies beyond.
_GAUSSIAN_RADIUS = 4
# About this share of the iterations remains with the preconditioner, and each costs five times as much.
_MOST_ASYMMETRY = 0.1


class Mask(Module):
    """Keeps some pixels and sets the others to zero: the operator of inpainting.

    Args:
        kept: True or 1 where a pixel was observed. It has the image's spatial shape, or its whole shape.
            Called directly, it covers an image's first axes, so channels come last.

    >>> Mask([[True, False]])([[3.0, 4.0]]).tolist()
    [[3.0, 0.0]]
    """

    kept: Any = constant()

    def __post_init__(self) -> None:
        kept = _as_array(self.kept)
        require_real(kept, "the mask")
        if not is_traced(kept):
            if kept.dtype != bool and not np.isin(kept, (0, 1)).all():
                raise InputError("the mask must hold only True and False, or 1 and 0: True keeps a pixel")
            if not kept.any():
                raise InputError("the mask is empty: it keeps no pixel, so there is nothing to restore from")
        object.__setattr__(self, "kept", kept.astype(bool))

    def __call__(self, image: ArrayLike) -> Array:
        image = jnp.asarray(image)
        if image.shape[: self.kept.ndim] != self.kept.shape:
            raise InputError(f"the mask has the shape {self.kept.shape}, and the image {image.shape}")
        return jnp.where(jnp.expand_dims(self.kept, range(self.kept.ndim, image.ndim)), image, 0)


class Blur(Module):
    """Convolves with a point spread function, with mirrored borders: the operator of deblurring.

    It equals `scipy.ndimage.convolve(image, kernel, mode="reflect")` on each channel. The centre is the entry
    `size // 2` along each axis, so for an even size it is the later of the middle two.

    Args:
        kernel: one axis for each spatial axis, none longer than the image's. It is not normalised, and
            `learnable` learns it. Called directly, it blurs an image's first axes, so channels come last.

    >>> Blur([[0.25, 0.75]])([[4.0, 8.0, 16.0]]).round(3).tolist()
    [[5.0, 10.0, 16.0]]
    """

    kernel: Any

    def __post_init__(self) -> None:
        kernel = _as_array(self.kernel)
        require_finite(kernel, "the kernel")
        if not kernel.ndim or not kernel.size:
            raise InputError(f"the kernel must be an array of weights, got the shape {kernel.shape}")
        if not is_traced(kernel) and not kernel.any():
            raise InputError("the kernel is all zeros, so nothing of the image would be observed")
        object.__setattr__(self, "kernel", kernel if kernel.dtype.kind == "f" else kernel.astype(np.float32))

    @classmethod
    def gaussian(cls, width: float, dimensions: int = 2) -> Self:
        """A Gaussian whose standard deviation is `width` pixels, cut at four times that, with a sum of 1."""
        require_count("dimensions", dimensions, least=1, most=3)
        # The bound keeps a slip of the finger from filling the memory.
        if not 0 < width < (most := 2 ** (27 // dimensions) / (2 * _GAUSSIAN_RADIUS)):
            raise InputError(f"the width of a Gaussian must be above 0 and below {most:.0f}, got {width}")
        radius = math.ceil(_GAUSSIAN_RADIUS * width)
        squares = sum(place**2 for place in np.ogrid[(slice(-radius, radius + 1),) * dimensions])
        kernel = np.exp(-squares / (2 * width**2))
        return cls(kernel / kernel.sum())

    def __call__(self, image: ArrayLike) -> Array:
        image = jnp.asarray(image)
        require_real(image)
        check_kernel_fits(self.kernel, spatial := image.shape[: self.kernel.ndim])
        floats = image if jnp.issubdtype(image.dtype, jnp.floating) else image.astype(jnp.float32)
        planes = jnp.moveaxis(floats.reshape(*spatial, -1), -1, 0)
        return jnp.moveaxis(Convolution(jnp.asarray(self.kernel))(planes), 0, -1).reshape(image.shape)


def check_kernel_fits(kernel: Any, spatial: tuple[int, ...]) -> None:
    if kernel.ndim != len(spatial):
        raise InputError(
            f"the kernel of shape {kernel.shape} needs one axis for each spatial axis of the image, {spatial}"
        )
    if any(np.greater(kernel.shape, spatial)):
        raise InputError(f"the kernel of shape {kernel.shape} is larger than the image, {spatial}")


class Convolution(Module):
    """A `Blur` along the last axes of `(channels, *spatial)`."""

    kernel: Array

    def __call__(self, u: Array) -> Array:
        """By Fourier transform, so that the cost does not grow with the kernel."""
        sizes = self.kernel.shape
        sides = [
            next_fast_len(side + size - 1, real=True) for side, size in zip(u.shape[1:], sizes, strict=True)
        ]
        spectrum = jnp.fft.rfftn(self.kernel.astype(u.dtype), sides)

        def convolve(plane: Array) -> Array:
            padded = jnp.pad(plane, [((size - 1) // 2, size // 2) for size in sizes], "symmetric")
            whole = jnp.fft.irfftn(jnp.fft.rfftn(padded, sides) * spectrum, sides)
            return whole[*(slice(size - 1, end) for size, end in zip(sizes, padded.shape, strict=True))]

        return map_batched(
            convolve, u
        )  # a channel at a time, as its transforms take several times its memory

    def preconditioner(self, weight: Array) -> Callable[[Array], Array]:
        """For `A' A + weight`. It is exact for a kernel's mirror-symmetric part, by cosine transform.

        Ng, Chan and Tang (1999), https://doi.org/10.1137/S1064827598341384
        """
        kernel = symmetric = jnp.pad(self.kernel, [(0, 1 - size % 2) for size in self.kernel.shape])
        for axis in range(kernel.ndim):
            symmetric = (symmetric + jnp.flip(symmetric, axis)) / 2
        rest = jnp.abs(kernel - symmetric).sum()

        def divide(plane: Array) -> Array:
            gains = symmetric
            for side, size in zip(plane.shape, kernel.shape, strict=True):
                cosines = np.cos(np.pi / side * np.outer(np.arange(size) - size // 2, np.arange(side)))
                gains = jnp.tensordot(gains, cosines.astype(plane.dtype), (0, 0), precision="highest")
            return idctn(dctn(plane, norm="ortho") / (gains**2 + rest**2 + weight), norm="ortho")

        is_worthwhile = rest < _MOST_ASYMMETRY * jnp.abs(kernel).sum()
        return lambda u: lax.cond(is_worthwhile, lambda: map_batched(divide, u), lambda: u)


def _as_array(values: Any) -> Any:
    return jnp.asarray(values) if is_traced(values) else np.asarray(values)
