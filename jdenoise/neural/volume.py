"""Learned diffusion in volumes: each slice alone, and then all three axes together."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jdenoise.core.checks import checked_spacing, is_traced, require_count
from jdenoise.core.denoiser import Cut, Denoiser, Spacing
from jdenoise.core.meshes import on_any_mesh
from jdenoise.core.module import constant
from jdenoise.errors import InputError
from jdenoise.neural import cube_tiles, cubes
from jdenoise.pde.channels import checked_image

# A side of this many voxels is long enough for a slice.
_WIDE_ENOUGH = 64
# Slices further apart than this many pixels, or closer by as much, are all treated alike.
_MOST_THICKNESS = 8
_MARGIN_IN_BLOCKS = 4
_SLAB_DEPTH, _SLAB_WIDTH = 128, 640


class VolumeDiffusion(Denoiser):
    """A 2-D model on every slice, and then explicit stages of `u_t + K^T (c K u + c' K (u - f)) = 0` in 3-D.

    Each stage has its own filters `K` on overlapping cubes. A small network reads their responses and the
    voxel's shape, and gives the conductances. Where slices have nothing in common these stay shut, and the
    result is that of the 2-D model. Make a new model with `create`.

    Slices are taken across the axis with the widest spacing, or one that is much shorter than the others.

    Attributes:
        stages: the weights of each 3-D stage.
        planar: the model for a grey slice. With None, the stages start from the noisy volume.

    >>> VolumeDiffusion.create(blocks=[2], filters=[8], widths=[8])(jnp.ones((3, 5, 7))).shape
    (3, 5, 7)
    """

    stages: tuple[cubes.Weights, ...]
    planar: Denoiser | None = None
    noise_level: float = constant(25.0)

    @classmethod
    def create(
        cls,
        *,
        blocks: Sequence[int] = (4, 2, 4, 2),
        filters: Sequence[int] = (128, 48, 128, 48),
        widths: Sequence[int] = (96, 48, 96, 48),
        planar: Denoiser | None = None,
        seed: int = 0,
    ) -> Self:
        """An untrained model. A stage's cubes lie one of its `blocks` apart, and are twice as wide."""
        if not len(blocks) == len(filters) == len(widths) > 0:
            raise InputError(
                f"blocks, filters and widths need one entry for each stage, got {blocks, filters, widths}"
            )
        sizes, rng = list(zip(blocks, filters, widths, strict=True)), np.random.default_rng(seed)
        for block, count, width in sizes:
            for name, number in (("a block", block), ("filters", count), ("width", width)):
                require_count(name, number, least=1)
            if count >= (2 * block) ** 3:
                raise InputError(f"a block of {block} allows {(2 * block) ** 3 - 1} filters, got {count}")
        return cls(tuple(cubes.new_stage(*size, rng) for size in sizes), planar)

    def __call__(
        self, image: ArrayLike, *, channel_axis: int | None = None, spacing: Spacing | None = None
    ) -> Array:
        """The denoised volume, whose noise should be `noise_level`. Only the ratios of `spacing` matter."""
        volume = checked_image(image, channel_axis)
        if volume.ndim != 3 or channel_axis is not None:
            raise InputError(
                f"this model takes grey volumes, got shape {volume.shape} with channel_axis={channel_axis}"
            )
        return jnp.asarray(self.apply(volume[..., None], checked_spacing(spacing, 3))[..., 0], volume.dtype)

    def apply(self, picture: Any, spacing: Spacing | None) -> Any:
        spacing = spacing or (1, 1, 1)
        axis = _slice_axis(picture.shape[:3], spacing)
        ways = [functools.partial(self._across, k, picture, spacing) for k in range(3)]
        return lax.switch(axis, ways) if is_traced(axis) else ways[axis]()

    def _across(self, axis: int, picture: Any, spacing: Spacing) -> Any:
        is_eager = isinstance(picture, np.ndarray) and not is_traced((self, spacing))
        xp: Any = np if is_eager else jnp
        slices = xp.moveaxis(picture, axis, 0).astype(np.float32 if is_eager else picture.dtype, copy=False)
        estimate = slices if self.planar is None else self.planar.each_at_noise(slices, self.noise_level)
        sizes = xp.asarray(spacing)
        arguments = slices[..., 0], estimate[..., 0], sizes[axis] / xp.delete(sizes, axis)
        if is_eager and jax.default_backend() == "cpu":
            refined = self._evolved(*arguments, cube_tiles.divergence)
        else:
            refined = xp.asarray(self.replace(planar=None).refined(*arguments))
        return xp.moveaxis(refined, 0, axis)[..., None]

    @jax.jit
    def refined(self, noisy: Array, estimate: Array, thickness: Array) -> Array:
        """The 3-D stages alone, from an `estimate` of each slice along the first axis.

        `thickness` is the distance between slices over each of a pixel's two sides.
        """

        def run(noisy: Array, others: tuple[Self, Array, Array]) -> Array:
            return others[0]._evolved(noisy, *others[1:], cubes.divergence).astype(estimate.dtype)

        return on_any_mesh(run, noisy, (self, estimate, thickness))

    def _evolved(self, noisy: Any, estimate: Any, thickness: Any, divergence: Callable[..., Any]) -> Any:
        if len(noisy) == 1:
            return estimate
        xp = noisy.__array_namespace__()
        thickness = xp.log(xp.clip(thickness, 1 / _MOST_THICKNESS, _MOST_THICKNESS)).astype(noisy.dtype)
        level, blocks = xp.asarray(self.noise_level, noisy.dtype), list(map(cubes.block_of, self.stages))
        # Centred, so that the filters' zero mean is exact on a flat volume of any brightness.
        f, u = ((volume - estimate[0, 0, 0]) / level for volume in (noisy, estimate))
        for index, (stage, block) in enumerate(zip(self.stages, blocks, strict=True)):
            # Stages of one size take turns between two grids, so that neither leaves a pattern.
            u -= divergence(stage, u, f, thickness, blocks[:index].count(block) % 2 * block // 2)
        return noisy + (u - f) * level

    @property
    def dimensions(self) -> tuple[int, ...]:
        return (3,)

    @property
    def channels(self) -> int:
        return 1

    def cuts(self, shape: Sequence[int], spacing: Spacing | None = None) -> list[Cut] | None:
        """Windows are slabs: wide within a slice, where the 2-D model looks far, and thin across."""
        planar = [Cut(0, 1)] if self.planar is None else self.planar.cuts(shape[:1])
        if planar is None:
            return None
        blocks = [cubes.block_of(stage) for stage in self.stages]
        across = Cut(_MARGIN_IN_BLOCKS * max(blocks), math.lcm(*blocks), _SLAB_DEPTH)
        within = Cut(_WIDE_ENOUGH, math.lcm(across.alignment, planar[0].alignment), _SLAB_WIDTH)
        axis = _slice_axis(shape, spacing or (1, 1, 1))
        return [across if k == axis else within for k in range(3)]


def _slice_axis(shape: Sequence[int], spacing: Spacing) -> Any:
    """The same for any window of a volume, as a window is never narrow within a slice."""
    xp = jnp if is_traced(spacing) else np
    return xp.argmin(np.minimum(shape, _WIDE_ENOUGH) / xp.asarray(spacing))
