"""Reaction-diffusion with a learned filter bank and coupled conductances."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jdenoise.core.checks import require_count
from jdenoise.core.denoiser import Denoiser, Spacing
from jdenoise.core.module import constant, parameter, static
from jdenoise.errors import InputError
from jdenoise.imaging.cosines import cosine_basis
from jdenoise.neural import blocks, overshoot
from jdenoise.neural.blocks import FILTER_SIZE
from jdenoise.neural.cache_tiles import run_in_cache_tiles
from jdenoise.neural.stage import Flow, Stage, diffuse
from jdenoise.pde.channels import checked_image, from_channels_first, to_channels_first


class FilterDiffusion(Denoiser):
    """Explicit stages of `u_t + K^T (c K u) + mu (u - f) = 0`, each with its own filters `K`.

    The conductances of all filters and colours come from one small network, whose state `h` passes from
    stage to stage and between neighbouring blocks:

        h = relu(response_weights log(1 + (K u / noise_level)^2) + recurrent_weights exchange(h) + bias)
        c = sigmoid(gate h + gate_bias)

    The filters are 6x6 with stride 2, and a stage of level `l` sees the image halved `l` times.
    Weights are stacked along a leading axis of stages. Make a new model with `create`.

    >>> model = FilterDiffusion.create(levels=[1, 0], filters=8, width=8)
    >>> model(jnp.ones((5, 7))).shape
    (5, 7)
    """

    filters: Array
    response_weights: Array
    recurrent_weights: Array
    bias: Array
    gate: Array
    gate_bias: Array
    mu: Any = parameter(allow_zero=True)
    levels: tuple[int, ...] = static()
    noise_level: float = constant(25.0)

    former_names: ClassVar[dict[str, str]] = {"sense": "response_weights", "recall": "recurrent_weights"}

    @classmethod
    def create(
        cls,
        *,
        levels: Sequence[int] = (0, 0, 0, 0),
        filters: int = 24,
        width: int = 24,
        channels: int = 1,
        seed: int = 0,
    ) -> Self:
        """An untrained model, with one stage for each entry of `levels` and a state of `width` features."""
        stages = len(levels)
        require_count("the number of levels", stages, least=1)
        for level in levels:
            require_count("a level", level, least=0)
        require_count("channels", channels, least=1)
        require_count("filters", filters, least=2 * channels)
        require_count("width", width, least=4)
        if width % 4:
            raise InputError(f"width must be a multiple of 4, one quarter for each neighbour, got {width}")
        rng = np.random.default_rng(seed)

        def random(gain: float, *shape: int) -> Array:
            return jnp.asarray(gain * rng.normal(size=shape) / np.sqrt(shape[-1]), jnp.float32)

        bank = _cosine_bank(filters, channels, rng).reshape(filters, -1)
        return cls(
            filters=jnp.asarray(np.tile(bank, (stages, 1, 1)), jnp.float32),
            response_weights=random(0.7, stages, width, filters),
            recurrent_weights=random(0.7, stages - 1, width, width),
            bias=jnp.zeros((stages, width, 1), jnp.float32),
            gate=random(0.3, stages, filters, width),
            gate_bias=jnp.full((stages, filters, 1), -1, jnp.float32),
            mu=jnp.full(stages, 0.02, jnp.float32),
            levels=tuple(levels),
        )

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
        filters = self.filters[index].reshape(-1, self.channels, FILTER_SIZE, FILTER_SIZE)
        return Stage(
            filters - filters.mean((-2, -1), keepdims=True),
            self.response_weights[index],
            self.recurrent_weights[index - 1] if index else None,
            self.bias[index],
            self.gate[index],
            self.gate_bias[index],
            self.mu[index] if np.ndim(self.mu) else self.mu,
        )

    @property
    def channels(self) -> int:
        return self.filters.shape[-1] // FILTER_SIZE**2

    @property
    def alignment(self) -> int:
        """Tiles of an image must start at multiples of this many pixels."""
        return 2 << max(self.levels)

    @property
    def reach(self) -> int:
        """How many pixels away one pixel still matters."""
        return sum(4 << level for level in self.levels) + self.alignment

    @property
    def dimensions(self) -> tuple[int, ...]:
        return (2,)

    def overlap(self, spacing: Spacing | None = None) -> int:
        return self.reach + overshoot.REACH

    def apply(self, picture: Any, spacing: Spacing | None) -> Any:
        if isinstance(picture, np.ndarray) and jax.default_backend() == "cpu":
            planes = np.ascontiguousarray(np.moveaxis(picture, -1, 0), np.float32)
            denoised = np.moveaxis(run_in_cache_tiles(self, planes), 0, -1)
        else:
            denoised = super().apply(picture, None)
        return overshoot.limited(picture, denoised, self.noise_level)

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
        steps = list(self.evolve(to_channels_first(image, channel_axis), diffuse))[0 if keep else -1 :]
        states = [from_channels_first(state(), channel_axis).astype(image.dtype) for state, _ in steps]
        return states, [conductance for _, conductance in steps] if keep else []

    def evolve(self, picture: Any, diffuse: Callable[..., Flow]) -> Iterator[tuple[Callable[[], Any], Any]]:
        """After each stage, yield a function that gives the picture, and the conductances.

        `picture` is `(channels, height, width)`, in JAX or NumPy: whichever `diffuse` works with.
        """
        _, height, width = picture.shape
        padding = [(0, 0), (0, -height % self.alignment), (0, -width % self.alignment)]
        # Centred, so that the filters' zero mean is exact on a flat image of any brightness.
        centred = (picture - picture[:, :1, :1]) / self.noise_level
        noisy = blocks.to_blocks(picture.__array_namespace__().pad(centred, padding, "symmetric"))

        def restored(u: Any) -> Any:
            return picture + blocks.from_blocks(u - noisy)[:, :height, :width] * self.noise_level

        u = noisy
        memory: Any = None
        skipped: dict[int, Any] = {}  # each finer level's memory, which rejoins on the way back up
        for index, level in enumerate(self.levels):
            if index and level != (previous := self.levels[index - 1]):
                if level > previous:
                    skipped[previous] = memory
                memory = blocks.resampled(memory, level - previous)
                if level < previous and level in skipped:
                    memory = memory + skipped.pop(level)
            stage, coarse = self.stage(index), u
            for _ in range(level):
                coarse = blocks.halved(coarse)
            divergence, memory, conductance = diffuse(stage, coarse, memory)
            for _ in range(level):
                divergence = blocks.doubled(divergence)
            u = u - divergence - stage.mu * (u - noisy)
            yield functools.partial(restored, u), conductance


def _cosine_bank(count: int, channels: int, rng: np.random.Generator) -> np.ndarray:
    """Cosine filters in a cosine basis of the channels, where brightness gets most of them."""
    atoms = cosine_basis(FILTER_SIZE)
    pairs = sorted(np.ndindex(FILTER_SIZE, FILTER_SIZE), key=lambda pair: np.hypot(*pair))[1:]
    waves = np.stack([np.outer(atoms[i], atoms[j]) for i, j in pairs])
    each_chroma = count // (2 * channels)
    sizes = [count - (channels - 1) * each_chroma] + [each_chroma] * (channels - 1)
    bank = []
    for colour, size in zip(cosine_basis(channels), sizes, strict=True):
        # Few filters each take a band of frequencies, so that none is left undiffused. Spare ones are random.
        filters = [band.sum(0) for band in np.array_split(waves[::-1], min(size, len(waves)))]
        filters += [np.tensordot(rng.normal(size=len(waves)), waves, 1) for _ in range(size - len(waves))]
        bank += [colour[:, None, None] * wave / np.linalg.norm(wave) for wave in filters]
    return np.stack(bank)
