"""Learned diffusion: a sequence of explicit stages on a pyramid, with a hidden state between them."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jdenoise.core.channels import checked_image, from_channels_first, to_channels_first
from jdenoise.core.checks import require_count
from jdenoise.core.denoiser import Denoiser, Footprint, Spacing
from jdenoise.core.meshes import on_any_mesh
from jdenoise.core.module import constant, static
from jdenoise.core.report import Solution
from jdenoise.errors import InputError
from jdenoise.neural import blocks
from jdenoise.neural.non_local import NonLocalStage
from jdenoise.neural.stages import FilterStage, State
from jdenoise.neural.starting import check_sizes, cosine_bank, random_weights


class StagedDiffusion(Denoiser):
    """Explicit stages of reaction-diffusion, each with its own weights: the design of `best` and `fast`.

    It follows TNRD (Chen and Pock, 2017, https://arxiv.org/abs/1508.02848). A coarser level has a quarter of
    the positions, so its stages can be twice as wide for the same time. The hidden state is averaged on the
    way down. On the way up it is repeated, and added to the state that the finer level left.

    Attributes:
        stages: each a `FilterStage` or a `NonLocalStage`, in the order in which they run.

    >>> model = StagedDiffusion.create(levels=[0, 1, 0], filters=[8, 8], widths=[8, 16], matches=5)
    >>> len(model.stages), model(jnp.ones((5, 7))).shape
    (4, (5, 7))
    """

    stages: tuple[FilterStage | NonLocalStage, ...]
    noise_level: float = constant(25.0)
    keeps_significant: bool = static(False)

    @classmethod
    def create(
        cls,
        *,
        levels: Sequence[int] = (1, 0, 1, 0, 0),
        filters: Sequence[int] = (32, 32, 32),
        widths: Sequence[int] = (32, 64, 128),
        strides: Sequence[int] | None = None,
        matches: int = 0,
        non_local_at: int | None = None,
        skewed: bool = False,
        channels: int = 1,
        seed: int = 0,
        keeps_significant: bool = False,
    ) -> Self:
        """An untrained model, with a `FilterStage` for each of `levels`. `filters` and `widths` go by level.

        `strides` has one for each stage, and is all 2 by default. With `matches`, a `NonLocalStage` follows
        the last stage of level 1, or else the first `non_local_at` stages. `skewed` gives each a `skew`.
        """
        check_sizes(levels, filters, widths, channels)
        require_count("matches", matches, least=0)
        if min(len(filters), len(widths)) <= max(levels) or list(widths) != sorted(widths):
            raise InputError(
                f"filters and widths need an entry for each level up to {max(levels)}, and widths must not "
                f"fall, got {list(filters)} and {list(widths)}"
            )
        strides = [2] * len(levels) if strides is None else strides
        if len(strides) != len(levels) or not set(strides) <= set(blocks.STRIDES):
            raise InputError(
                f"strides needs a 2 or a 4 for each of {len(levels)} stages, got {list(strides)}"
            )
        rng, sizes = np.random.default_rng(seed), [(widths[level], filters[level]) for level in levels]
        moves = itertools.pairwise(levels)
        by_kind = (
            [
                cosine_bank(filters[level], channels, blocks.patch_size(stride), rng)
                for level, stride in zip(levels, strides, strict=True)
            ],
            [random_weights(rng, 0.7, width, count) for width, count in sizes],
            [None, *(random_weights(rng, 0.7, widths[b], widths[min(a, b)]) for a, b in moves)],
            [jnp.zeros(width, jnp.float32) for width, _ in sizes],
            [random_weights(rng, 0.3, count, width) for width, count in sizes],
            [jnp.full(count, -2, jnp.float32) for _, count in sizes],
        )
        turns = itertools.cycle((1, -1))
        shifts, mu = [0 if stride == 2 else next(turns) for stride in strides], jnp.float32(0.02)
        stages: list[Any] = list(map(FilterStage, *by_kind, itertools.repeat(mu), levels, strides, shifts))
        if matches:
            place = after_level_1(levels) if non_local_at is None else non_local_at
            if not 0 < place <= len(levels) or levels[place - 1] != 1:
                raise InputError(f"non_local_at={place} must follow a stage of level 1, among {list(levels)}")
            count = 64 + 12 * (channels - 1)  # chroma has less detail
            stage = NonLocalStage.create(
                inherited=widths[1], channels=channels, filters=count, matches=matches, seed=seed
            )
            stages.insert(place, stage)
        if skewed:
            stages = [stage.replace(skew=jnp.zeros_like(stage.filters)) for stage in stages]
        return cls(tuple(stages), keeps_significant=keeps_significant)

    def __call__(
        self, image: ArrayLike, *, channel_axis: int | None = None, spacing: Spacing | None = None
    ) -> Array:
        """The denoised image, whose noise should be `noise_level`. It ignores `spacing`."""
        return self._run(self._checked(image, channel_axis), channel_axis, keep_states=False)[0][-1]

    def trajectory(self, image: ArrayLike, *, channel_axis: int | None = None) -> Array:
        """The image before and after each stage: `(stages + 1, *image.shape)`."""
        image = self._checked(image, channel_axis)
        return jnp.stack([image, *self._run(image, channel_axis, keep_states=True)[0]])

    def conductances(self, image: ArrayLike, *, channel_axis: int | None = None) -> list[Array]:
        """For each stage, the maps `(filters, rows, columns)` on that stage's grid."""
        return self._run(self._checked(image, channel_axis), channel_axis, keep_states=True)[1]

    @jax.jit
    def solve_at_noise(
        self, picture: Any, sigma: Any, *, mean: Any = None, spacing: Any = None, extent: Any = None
    ) -> Solution:
        planes = to_channels_first(self._checked(picture, -1), -1)
        *_, (denoised, _) = self._evolve(planes, sigma, extent)
        return Solution.of(from_channels_first(denoised, -1))

    def footprint(self, shape: Sequence[int], spacing: Spacing | None = None) -> Footprint:
        """The margin is where the seam has faded, which is far less than the stages could reach.

        A pixel's influence spreads like a random walk, with a step of each stage's `spread`.
        """
        spread = math.hypot(*(stage.spread for stage in self.stages))
        alignment = math.lcm(*(stage.alignment for stage in self.stages))
        return Footprint(math.ceil(spread), alignment, padding=0)

    @property
    def dimensions(self) -> tuple[int, ...]:
        return (2,)

    @property
    def channels(self) -> int:
        return self.stages[0].channels

    def _checked(self, image: ArrayLike, channel_axis: int | None) -> Array:
        image = checked_image(image, channel_axis)
        channels = 1 if channel_axis is None else image.shape[channel_axis]
        if image.ndim - (channel_axis is not None) != 2 or channels != self.channels:
            raise InputError(
                f"this model takes 2-D images of {self.channels} channel(s), "
                f"got shape {image.shape} with channel_axis={channel_axis}"
            )
        return image

    @functools.partial(jax.jit, static_argnames=("channel_axis", "keep_states"))
    def _run(self, image: Array, channel_axis: int | None, *, keep_states: bool) -> tuple[Any, Any]:
        def run(image: Array, model: Self) -> tuple[Any, Any]:
            steps = list(model._evolve(to_channels_first(image, channel_axis), model.noise_level))
            images = [from_channels_first(u, channel_axis) for u, _ in steps[0 if keep_states else -1 :]]
            return images, [conductance for _, conductance in steps if keep_states]

        return on_any_mesh(run, image, self)

    def _evolve(self, picture: Array, sigma: Any, extent: Any = None) -> Iterator[tuple[Array, Array]]:
        """The picture `(channels, height, width)` after each stage, with that stage's conductances."""
        stages, sigma = jax.tree.map(lambda leaf: jnp.asarray(leaf, picture.dtype), (self.stages, sigma))
        _, height, width = picture.shape
        block = 2 << max(stage.level for stage in stages)
        # Centred, so that the filters' zero mean is exact on a flat image of any brightness.
        centred = (picture - picture[:, :1, :1]) / sigma
        noisy = jnp.pad(centred, [(0, 0), (0, -height % block), (0, -width % block)], "symmetric")
        extent = np.array([height, width], np.int32) if extent is None else extent
        state = State(noisy, noisy, None, extent + -extent % block)

        level, skipped = 0, {}  # each finer level's hidden state, which rejoins on the way back up
        for stage in stages:
            if state.hidden is not None and stage.level != level:
                hidden = blocks.resampled(state.hidden[: stage.inherited], stage.level - level)
                if stage.level > level:
                    skipped[level] = state.hidden
                elif stage.level in skipped:
                    hidden += skipped.pop(stage.level)
                state = state._replace(hidden=hidden)
            if stage.inherited not in (0, given := 0 if state.hidden is None else len(state.hidden)):
                raise InputError(
                    f"a stage reads {stage.inherited} features of the one before, which has {given}"
                )
            (state, conductance), level = stage(state), stage.level
            yield picture + sigma * (state.u - noisy)[:, :height, :width], conductance


def after_level_1(levels: Sequence[int]) -> int:
    """The place of a non-local stage."""
    if 1 not in levels:
        raise InputError(f"the non-local stage follows a stage of level 1, got levels {tuple(levels)}")
    return len(levels) - list(reversed(levels)).index(1)
