"""Learned diffusion in volumes: each slice alone, and then all three axes together."""

import functools
import math
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jdenoise.core.backends import map_batched
from jdenoise.core.channels import checked_image
from jdenoise.core.checks import checked_spacing, is_traced, require_count
from jdenoise.core.denoiser import Denoiser, Footprint, Spacing, as_denoiser
from jdenoise.core.meshes import on_any_mesh
from jdenoise.core.module import constant
from jdenoise.core.report import Report, Solution
from jdenoise.errors import InputError
from jdenoise.neural import cubes

# A side of this many voxels is long enough for a slice.
_WIDE_ENOUGH = 64
# Slices further apart than this many pixels, or closer by as much, are all treated alike.
_MOST_THICKNESS = 8
_MARGIN_IN_BLOCKS = 2
_SLAB_WIDTH = 320
# Slices of more pixels than this fill that width, so their slabs are thinner, to take no more memory.
_LARGE_SLICE, _SLAB_DEPTH, _THIN_SLAB_DEPTH = 512**2, 80, 48


class VolumeDiffusion(Denoiser):
    """A 2-D model on every slice, and then explicit stages of `u_t + K^T (c K u + c' K (u - f)) = 0` in 3-D.

    Each stage has its own filters `K` on overlapping cubes. A small network reads their responses and the
    voxel's shape, and gives the conductances. Where slices have nothing in common these stay shut, and the
    result is that of the 2-D model. Make a new model with `create`.

    The stages follow TNRD (Chen and Pock, 2017, https://arxiv.org/abs/1508.02848), on cubes as in BM4D
    (Maggioni et al., 2013, https://doi.org/10.1109/TIP.2012.2210725).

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
        solution = self._solve(image, channel_axis, spacing)
        return self._with_warning(solution.image, solution.report)

    def solve(
        self, image: ArrayLike, *, channel_axis: int | None = None, spacing: Spacing | None = None
    ) -> Solution:
        return self._solve(image, channel_axis, spacing)

    def _solve(self, image: ArrayLike, channel_axis: int | None, spacing: Spacing | None) -> Solution:
        volume = checked_image(image, channel_axis)
        if volume.ndim != 3 or channel_axis is not None:
            raise InputError(
                f"this model takes grey volumes, got shape {volume.shape} with channel_axis={channel_axis}"
            )
        spacing = checked_spacing(spacing, 3) or (1.0, 1.0, 1.0)
        ways = [
            functools.partial(on_any_mesh, functools.partial(_across, axis=k), volume, self, spacing)
            for k in range(3)
        ]
        axis = slice_axis(volume.shape, spacing)
        return ways[axis]() if isinstance(axis, int) else lax.switch(axis, ways)

    @jax.jit
    def refined(self, noisy: Array, estimate: Array, thickness: Array) -> Array:
        """The 3-D stages alone, from an `estimate` of each slice along the first axis.

        `thickness` is the distance between slices over each of a pixel's two sides.
        """

        def run(noisy: Array, *others: Any) -> Array:
            stages, level, estimate, thickness = jax.tree.map(lambda x: jnp.asarray(x, noisy.dtype), others)
            thickness = jnp.log(jnp.clip(thickness, 1 / _MOST_THICKNESS, _MOST_THICKNESS))
            # Centred, so that the filters' zero mean is exact on a flat volume of any brightness.
            f, u = ((volume - estimate[0, 0, 0]) / level for volume in (noisy, estimate))
            blocks = list(map(cubes.block_of, stages))
            for index, (stage, block) in enumerate(zip(stages, blocks, strict=True)):
                # Stages of one size take turns between two grids, so that neither leaves a pattern.
                u -= cubes.divergence(stage, u, f, thickness, blocks[:index].count(block) % 2 * block // 2)
            return noisy + (u - f) * level

        if len(noisy) == 1:
            return estimate
        return on_any_mesh(run, noisy, self.stages, self.noise_level, estimate, thickness)

    def footprint(self, shape: Sequence[int], spacing: Spacing | None = None) -> Footprint | None:
        """Windows are slabs: wide within a slice, where the 2-D model looks far, and thin across."""
        axis = slice_axis(shape, spacing or (1, 1, 1))
        planar = Footprint(0) if self.planar is None else as_denoiser(self.planar).footprint(shape[1:])
        if planar is None or not isinstance(axis, int):
            return None
        blocks = [cubes.block_of(stage) for stage in self.stages]
        depth = _THIN_SLAB_DEPTH if math.prod(shape) > _LARGE_SLICE * shape[axis] else _SLAB_DEPTH
        across = _MARGIN_IN_BLOCKS * max(blocks), math.lcm(*blocks), depth
        within = _WIDE_ENOUGH // 2, math.lcm(across[1], *np.ravel(planar.alignment)), _SLAB_WIDTH
        margin, alignment, window = zip(*(across if k == axis else within for k in range(3)), strict=True)
        return Footprint(margin, alignment, window=window)

    @property
    def keeps_significant(self) -> bool:  # type: ignore[override]
        return as_denoiser(self.planar).keeps_significant

    @property
    def dimensions(self) -> tuple[int, ...]:
        return (3,)

    @property
    def channels(self) -> int:
        return 1

    def _with_warning(self, image: Array, report: Report) -> Array:
        return as_denoiser(self.planar)._with_warning(image, report)


@functools.partial(jax.jit, static_argnames="axis")
def _across(volume: Array, model: VolumeDiffusion, spacing: Spacing, *, axis: int) -> Solution:
    slices, sizes = jnp.moveaxis(volume, axis, 0), jnp.stack(spacing)  # type: ignore[arg-type]
    estimate = Solution.of(slices[..., None])
    if model.planar is not None:
        extent = np.array(slices.shape[1:], np.int32)
        solve = functools.partial(
            as_denoiser(model.planar).solve_at_noise, sigma=model.noise_level, extent=extent
        )
        estimate = map_batched(solve, estimate.image)
    refined = model.refined(slices, estimate.image[..., 0], sizes[axis] / jnp.delete(sizes, axis))
    worst = estimate.report.worst()
    return Solution(image=jnp.moveaxis(refined, 0, axis), failure=worst.failure, residual=worst.residual)


def slice_axis(shape: Sequence[int], spacing: Spacing) -> Any:
    """The same for any window of a volume, as a window is never narrow within a slice."""
    lengths = [min(side, _WIDE_ENOUGH) / size for side, size in zip(shape, spacing, strict=True)]
    return jnp.argmin(jnp.array(lengths)) if is_traced(lengths) else lengths.index(min(lengths))
