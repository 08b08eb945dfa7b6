"""What the filter-bank diffusions share: explicit stages on a pyramid, with a memory between them."""

import functools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jdenoise.core.checks import is_traced
from jdenoise.core.denoiser import Denoiser, Spacing
from jdenoise.core.meshes import on_any_mesh
from jdenoise.errors import InputError
from jdenoise.neural import blocks
from jdenoise.neural.cache_tiles import run_in_cache_tiles, run_side_by_side
from jdenoise.neural.runner import Runner
from jdenoise.neural.stage import Flow, Stage, diffuse
from jdenoise.pde.channels import checked_image, from_channels_first, to_channels_first

Steps = Iterator[tuple[Callable[[], Any], Any]]


class StagedDiffusion(Denoiser):
    """A subclass gives `levels`, `channels` and the weights of each `stage`."""

    if TYPE_CHECKING:

        @property
        def levels(self) -> tuple[int, ...]: ...

    def __call__(
        self, image: ArrayLike, *, channel_axis: int | None = None, spacing: Spacing | None = None
    ) -> Array:
        """The denoised image, whose noise should be `noise_level`. It ignores `spacing`."""
        return self._run(self.checked(image, channel_axis), channel_axis, keep=False)[0][-1]

    def trajectory(self, image: ArrayLike, *, channel_axis: int | None = None) -> Array:
        """The image before and after each stage: `(stages + 1, *image.shape)`."""
        image = self.checked(image, channel_axis)
        return jnp.stack([image, *self._run(image, channel_axis, keep=True)[0]])

    def conductances(self, image: ArrayLike, *, channel_axis: int | None = None) -> list[Array]:
        """For each stage, the maps `(filters, rows, columns)` on that stage's grid of blocks."""
        return self._run(self.checked(image, channel_axis), channel_axis, keep=True)[1]

    def stage(self, index: int) -> Stage:
        raise NotImplementedError

    @property
    def dimensions(self) -> tuple[int, ...]:
        return (2,)

    @property
    def alignment(self) -> int:
        """Tiles of an image must start at multiples of this many pixels."""
        return self._coarsest_block

    @property
    def reach(self) -> int:
        """How many pixels away one pixel still matters."""
        return sum(4 << level for level in self.levels) + self._coarsest_block

    def overlap(self, spacing: Spacing | None = None) -> int:
        return self.reach

    def apply(self, picture: Any, spacing: Spacing | None) -> Any:
        if isinstance(picture, np.ndarray) and jax.default_backend() == "cpu":
            planes = np.ascontiguousarray(np.moveaxis(picture, -1, 0), np.float32)
            return np.moveaxis(run_in_cache_tiles(self, planes), 0, -1)
        return super().apply(picture, None)

    def each_at_noise(self, pictures: Any, sigma: Any) -> Any:
        is_eager = isinstance(pictures, np.ndarray) and not is_traced((self, sigma))
        if is_eager and jax.default_backend() == "cpu" and _are_many_and_small(pictures):
            return run_side_by_side(self, pictures.astype(np.float32, copy=False), sigma)
        return super().each_at_noise(pictures, sigma)

    def checked(self, image: ArrayLike, channel_axis: int | None) -> Array:
        image = checked_image(image, channel_axis)
        channels = 1 if channel_axis is None else image.shape[channel_axis]
        if image.ndim - (channel_axis is not None) != 2 or channels != self.channels:
            raise InputError(
                f"this model takes 2-D images of {self.channels} channel(s), "
                f"got shape {image.shape} with channel_axis={channel_axis}"
            )
        return image

    @functools.partial(jax.jit, static_argnames=("channel_axis", "keep"))
    def _run(self, image: Array, channel_axis: int | None, *, keep: bool) -> tuple[list[Array], list[Array]]:
        def run(image: Array, model: Self) -> tuple[list[Array], list[Array]]:
            steps = list(model.evolve(to_channels_first(image, channel_axis)))[0 if keep else -1 :]
            states = [from_channels_first(state(), channel_axis).astype(image.dtype) for state, _ in steps]
            return states, [conductance for _, conductance in steps] if keep else []

        return on_any_mesh(run, image, self)

    def evolve(self, picture: Any, diffuse: Callable[..., Flow] = diffuse) -> Steps:
        """After each stage, yield a function that gives the picture, and the conductances.

        `picture` is `(channels, height, width)`, in JAX or NumPy: whichever `diffuse` works with.
        """
        return self.evolve_with(picture, Runner(diffuse))

    def evolve_with(self, picture: Any, runner: Runner) -> Steps:
        """`evolve`, with every step that touches the memory taken by `runner`."""
        _, height, width = picture.shape
        padding = [(0, 0), (0, -height % self._coarsest_block), (0, -width % self._coarsest_block)]
        # Centred, so that the filters' zero mean is exact on a flat image of any brightness.
        centred = (picture - picture[:, :1, :1]) / self.noise_level
        noisy = blocks.to_blocks(picture.__array_namespace__().pad(centred, padding, "symmetric"))

        def restored(u: Any) -> Any:
            return picture + blocks.from_blocks(u - noisy)[:, :height, :width] * self.noise_level

        u = noisy
        memory: Any = None
        skipped: dict[int, Any] = {}  # each finer level's memory, which rejoins on the way back up
        for index, level in enumerate(self.levels):
            stage, coarse = self.stage(index), u
            if index and level != (previous := self.levels[index - 1]):
                if level > previous:
                    skipped[previous] = memory
                rejoining = skipped.pop(level, None) if level < previous else None
                features = stage.recurrent_weights.shape[1]  # type: ignore[union-attr]
                memory = runner.regridded(memory, rejoining, levels=level - previous, width=features)
            for _ in range(level):
                coarse = blocks.halved(coarse)
            divergence, memory, conductance = runner.diffuse(stage, coarse, memory, level)
            for _ in range(level):
                divergence = blocks.doubled(divergence)
            u = u - divergence - stage.mu * (u - noisy)
            u, memory = self._after_stage(index, u, noisy, memory, runner)
            yield functools.partial(restored, u), conductance

    def _after_stage(self, index: int, u: Any, noisy: Any, memory: Any, runner: Runner) -> tuple[Any, Any]:
        return u, memory

    @property
    def _coarsest_block(self) -> int:
        return 2 << max(self.levels)


def _are_many_and_small(pictures: np.ndarray) -> bool:
    """Whether a compilation for their shape pays: tiles would spend much of their time in Python."""
    return len(pictures) >= 24 and pictures[0].size <= 256**2
