"""The built-in forward operators `A`: what became of an image on its way to being observed."""

import functools
import math
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy.fft import next_fast_len

from jdenoise.core.backends import map_batched
from jdenoise.core.checks import is_traced, require_count, require_finite, require_real
from jdenoise.core.module import Module, constant, static
from jdenoise.errors import InputError

# In widths. Less than a ten-thousandth of a Gaussian lies beyond.
_GAUSSIAN_RADIUS = 4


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
    `size // 2` along each axis, so for an even size it is the later of the middle two. `restore` does not
    assume the mirror: it lets the scene go on beyond the frame.

    Args:
        kernel: one axis for each spatial axis. It is not normalised, and `learnable` learns it.
            Called directly, it blurs an image's first axes, so channels come last.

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


class WithAdjoint(Module):
    """A linear map whose transpose is stated, and need not be derived."""

    forward: Callable[[Array], Array]
    adjoint: Callable[[Array], Array]

    def __call__(self, u: Array) -> Array:
        return self.forward(u)


class Convolution(Module):
    """A `Blur` along the last axes of `(channels, *spatial)`.

    A *scene* is an image with the margin around it from which light reaches the frame.
    """

    kernel: Array

    def __call__(self, u: Array) -> Array:
        return self.of_scene(self.mirrored(u))

    @property
    def margins(self) -> list[tuple[int, int]]:
        return [(0, 0), *(((size - 1) // 2, size // 2) for size in self.kernel.shape)]

    def mirrored(self, u: Array) -> Array:
        """The scene that goes on as the mirror image of `u`."""
        return jnp.pad(u, self.margins, "symmetric")

    def framed(self, scene: Array) -> Array:
        return scene[*(slice(before, -after or None) for before, after in self.margins)]

    def is_margin(self, shape: tuple[int, ...]) -> Array:
        return jnp.pad(self.framed(jnp.zeros((1, *shape[1:]), bool)), self.margins, constant_values=True)

    def reflection(self, scene: Array) -> Array:
        """The frame's mirror image in the margin, and zeros in the frame."""
        return jnp.where(self.is_margin(scene.shape), self.mirrored(self.framed(scene)), 0)

    def symmetry(self) -> Array:
        """1 for a kernel that is its own mirror image along each axis, and near 0 for one unlike it."""
        size = jnp.abs(self.kernel)
        shared = functools.reduce(lambda k, axis: jnp.minimum(k, jnp.flip(k, axis)), range(size.ndim), size)
        return shared.sum() / size.sum()

    def of_scene(self, scene: Array) -> Array:
        """What the frame records."""
        return _FourierFilter.of(self.kernel, scene, is_full=False)(scene)

    def onto_scene(self, values: Array) -> Array:
        """The transpose of `of_scene`."""
        return _FourierFilter.of(jnp.flip(self.kernel), values, is_full=True)(values)

    def for_scenes_like(self, scene: Array) -> WithAdjoint:
        """`of_scene` and `onto_scene` for a loop, in which XLA would transform the kernel again each time."""
        return WithAdjoint(
            _FourierFilter.of(self.kernel, scene, is_full=False),
            _FourierFilter.of(jnp.flip(self.kernel), self.framed(scene), is_full=True),
        )


class _FourierFilter(Module):
    """A convolution whose cost does not grow with the kernel. `spans` are the parts of the result to keep."""

    spectrum: Array
    sides: tuple[int, ...] = static()
    spans: tuple[tuple[int, int], ...] = static()

    @classmethod
    def of(cls, kernel: Array, planes: Array, *, is_full: bool) -> Self:
        pairs = zip(planes.shape[1:], kernel.shape, strict=True)
        spans = tuple((0, side + size - 1) if is_full else (size - 1, side) for side, size in pairs)
        sides = tuple(next_fast_len(stop, real=True) for _, stop in spans)
        return cls(jnp.fft.rfftn(kernel.astype(planes.dtype), sides), sides, spans)

    def __call__(self, planes: Array) -> Array:
        def convolved(plane: Array) -> Array:
            whole = jnp.fft.irfftn(jnp.fft.rfftn(plane, self.sides) * self.spectrum, self.sides)
            return whole[*(slice(*span) for span in self.spans)]

        # A channel at a time, as its transforms take several times its memory.
        return map_batched(convolved, planes)


def _as_array(values: Any) -> Any:
    return jnp.asarray(values) if is_traced(values) else np.asarray(values)
