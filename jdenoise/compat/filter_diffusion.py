"""`FilterDiffusion` and `PyramidDiffusion`, which run as a `StagedDiffusion` and keep their weights by kind.

Their leaves keep their names and order, on which saved models, checkpoints and `freeze` depend.
"""

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from jdenoise.core.checks import is_traced
from jdenoise.core.denoiser import Denoiser
from jdenoise.core.module import constant, parameter, static
from jdenoise.errors import InputError
from jdenoise.neural import blocks
from jdenoise.neural.non_local import NonLocalStage
from jdenoise.neural.staged import StagedDiffusion, after_level_1
from jdenoise.neural.stages import FilterStage
from jdenoise.neural.starting import check_sizes, cosine_bank, random_weights

_WEIGHTS = ("filters", "response_weights", "recurrent_weights", "bias", "gate", "gate_bias")
_NON_LOCAL = ("filters", "kernel", "kernel_bias", "response_weights", "bias", "gate", "gate_bias", "report")
_SHARED = vars(StagedDiffusion)


class FilterDiffusion(Denoiser):
    """Superseded by `StagedDiffusion`. All stages have one size, and their weights are stacked."""

    filters: Any
    response_weights: Any
    recurrent_weights: Any
    bias: Any
    gate: Any
    gate_bias: Any
    mu: Any = parameter(allow_zero=True, allow_map=False)
    levels: tuple[int, ...] = static()
    noise_level: float = constant(25.0)

    former_names: ClassVar[dict[str, str]] = {"sense": "response_weights", "recall": "recurrent_weights"}
    limits_overshoot: ClassVar[bool] = True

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
        check_sizes(levels, [filters], [width], channels)
        rng, count = np.random.default_rng(seed), len(levels)
        return cls(
            jnp.stack([cosine_bank(filters, channels, blocks.FILTER_SIZE, rng)] * count),
            random_weights(rng, 0.7, count, width, filters),
            random_weights(rng, 0.7, count - 1, width, width),
            jnp.zeros((count, width, 1), jnp.float32),
            random_weights(rng, 0.3, count, filters, width),
            jnp.full((count, filters, 1), -1, jnp.float32),
            jnp.full(count, 0.02, jnp.float32),
            tuple(levels),
        )

    @property
    def stages(self) -> tuple[Any, ...]:
        weights = [getattr(self, name) for name in _WEIGHTS]
        weights[2] = [None, *self.recurrent_weights]
        mu = self.mu if np.ndim(self.mu) else [self.mu] * len(self.levels)
        stages: list[Any] = list(map(FilterStage, *weights, mu, self.levels))
        if (non_local := getattr(self, "non_local", None)) is not None:
            stage = NonLocalStage(*map(non_local.get, _NON_LOCAL), self.matches)  # type: ignore[attr-defined,call-arg]
            stages.insert(after_level_1(self.levels), stage)
        return tuple(stages)

    # These need nothing of a model but its `stages` and its `noise_level`.
    __call__, trajectory, conductances = (_SHARED[k] for k in ("__call__", "trajectory", "conductances"))
    footprint, dimensions, _run = _SHARED["footprint"], _SHARED["dimensions"], _SHARED["_run"]
    checked = _checked = _SHARED["_checked"]

    @property
    def channels(self) -> int:
        return jax.tree.leaves(self.filters)[0].shape[-1] // blocks.FILTER_SIZE**2

    @property
    def reach(self) -> int:
        non_local = 0 if getattr(self, "non_local", None) is None else 54
        return sum(4 << level for level in self.levels) + (2 << max(self.levels)) + non_local

    def stage(self, index: int) -> Any:
        stage = [stage for stage in self.stages if isinstance(stage, FilterStage)][index]
        filters = stage.filters.reshape(-1, self.channels, blocks.FILTER_SIZE, blocks.FILTER_SIZE)
        columns = {name: getattr(stage, name).reshape(-1, 1) for name in ("bias", "gate_bias")}
        return stage.replace(filters=filters - filters.mean((-2, -1), keepdims=True), **columns)

    def evolve(self, picture: Any, diffuse: None = None) -> Iterator[tuple[Any, Any]]:
        if diffuse is not None:
            raise InputError("for a step of your own, put it among the `stages` of a jd.StagedDiffusion")
        return ((lambda u=u: u, maps) for u, maps in self._evolve(jnp.asarray(picture), self.noise_level))

    def _evolve(self, *arguments: Any) -> list[tuple[Any, Any]]:
        """The non-local stage counts as part of the one before it."""
        steps = list(_SHARED["_evolve"](self, *arguments))
        if len(steps) > len(self.levels):
            index = after_level_1(self.levels)
            steps[index - 1 : index + 1] = [(steps[index][0], steps[index - 1][1])]
        return steps

    def solve_at_noise(
        self, picture: Any, sigma: Any, *, mean: Any = None, spacing: Any = None, extent: Any = None
    ) -> Any:
        solution = StagedDiffusion.solve_at_noise(self, picture, sigma, extent=extent)
        if extent is None or not self.limits_overshoot:  # training has no guard
            return solution
        return solution._replace(image=_without_overshoot(picture, solution.image, sigma, extent))

    def apply(self, picture: Any, spacing: Any) -> Any:
        denoised = self.solve_at_noise(picture, self.noise_level, extent=np.int32(picture.shape[:2])).image
        return denoised if is_traced(denoised) or isinstance(picture, jax.Array) else np.asarray(denoised)


class PyramidDiffusion(FilterDiffusion):
    """Superseded by `StagedDiffusion`. The weights of each kind are a tuple, with an array for each stage."""

    mu: Any  # a weight of either sign
    non_local: dict[str, Any] | None = None
    matches: int = static(11)
    keeps_significant: bool = static(False)

    limits_overshoot: ClassVar[bool] = False

    @classmethod
    def create(  # type: ignore[override]
        cls,
        *,
        levels: Sequence[int] = (1, 0, 1, 0, 0),
        filters: Sequence[int] = (32, 32, 32),
        widths: Sequence[int] = (32, 64, 128),
        matches: int = 0,
        channels: int = 1,
        seed: int = 0,
    ) -> Self:
        sizes: Any = {"levels": levels, "filters": filters, "widths": widths, "matches": matches}
        return cls.of(StagedDiffusion.create(**sizes, channels=channels, seed=seed))

    @classmethod
    def of(cls, model: Any) -> Self:
        local = [stage for stage in model.stages if isinstance(stage, FilterStage)]
        *weights, mu, levels = (tuple(getattr(s, name) for s in local) for name in (*_WEIGHTS, "mu", "level"))
        weights[2] = weights[2][1:]
        pyramid = cls(*weights, jnp.array(mu, jnp.float32), levels, model.noise_level)  # type: ignore[call-arg,arg-type]
        pyramid = pyramid.replace(keeps_significant=model.keeps_significant)
        return next((pyramid._with(s) for s in model.stages if isinstance(s, NonLocalStage)), pyramid)

    def with_non_local(self, *, filters: int = 64, width: int = 64, matches: int = 11, seed: int = 0) -> Self:
        sizes = {"filters": filters, "width": width, "matches": matches, "channels": self.channels}
        inherited = len(self.bias[after_level_1(self.levels) - 1])
        return self._with(NonLocalStage.create(inherited=inherited, **sizes, seed=seed))

    def _with(self, stage: NonLocalStage) -> Self:
        weights = dict(zip(_NON_LOCAL, jax.tree.leaves(stage), strict=True))
        return self.replace(non_local=weights, matches=stage.matches)


def _without_overshoot(noisy: Any, denoised: Any, sigma: Any, extent: Any) -> Any:
    """Scale back a change that is stronger than noise, as leaks at a contrast beyond any in training can be.

    Over a 9x9 window, noise alone exceeds 1.5 times its variance at one pixel in 400.
    """
    energy = jnp.square((denoised - noisy) / sigma).mean(-1)
    for axis in range(2):
        places = (np.arange(len(energy)) + np.arange(-4, 5)[:, None]).astype(np.int32)
        energy = energy[blocks.mirrored(places, extent[axis])].mean(0).T
    return noisy + (denoised - noisy) * jnp.square(1.5 / jnp.maximum(energy, 1.5))[..., None]
