"""Diffusion through a learned filter bank, whose weights all time steps share."""

import functools
import math
from collections.abc import Sequence
from typing import Any, ClassVar, Protocol, Self, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdenoise.core.checks import require_count
from jdenoise.core.denoiser import Spacing
from jdenoise.core.module import static
from jdenoise.errors import InputError
from jdenoise.neural import blocks
from jdenoise.neural.bank_conductance import BankConductance
from jdenoise.neural.blocks import FILTER_SIZE
from jdenoise.neural.starting import cosine_bank
from jdenoise.pde.flow import Flow, Terms, checked_diffusivity, of_square, potential
from jdenoise.pde.grid import add_up
from jdenoise.pde.operators import Operator

# A pixel lies under so many patches of one level.
_OVERLAP = (FILTER_SIZE // 2) ** 2


@runtime_checkable
class ResponseNetwork(Protocol):
    """A network in the place of a bank's edge-stopping function."""

    def of_responses(self, responses: Sequence[Array]) -> Sequence[Array]:
        """A conductance from 0 to 1 for each response. Each level has `(filters, rows, columns)`."""


class FilterBank(Flow):
    """`u_t = -K' c(K u) K u`, with learned filters `K` on one or more scales. It takes 2-D images.

    The filters are 6x6 at a stride of 2, and act without their mean and with a norm of 1. So white noise
    gives responses of its own deviation, and each channel's mean is conserved. There is no maximum principle.
    Filters span all channels, which therefore stay RGB. `spacing` plays no part.

    Pourya, Kobler, Unser and Neumayer (2025), https://arxiv.org/abs/2502.04079

    Attributes:
        diffusivity: a function of a response's magnitude, a `BankConductance` or a `NeuralConductance`.
        filters: `(count, channels * 36)` for each level. Level `k` sees the image halved `k` times.

    >>> import jdenoise as jd
    >>> bank = FilterBank.create(jd.PeronaMalik(30.0), filters=[16, 8])
    >>> model = jd.Diffusion(bank, jd.Implicit(), tau=1.0, steps=2, mu=1.0)
    >>> image = 100 * jnp.eye(8)
    >>> bool(model.energy(model(image), image) < model.energy(image, image))
    True
    """

    filters: tuple[Array, ...]

    stiffness: ClassVar[float] = 2.0
    dimensions: ClassVar[tuple[int, ...]] = (2,)
    mixes_channels: ClassVar[bool] = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "diffusivity", checked_diffusivity(self.diffusivity, ResponseNetwork))
        shapes = [np.shape(bank) for bank in self.filters]
        if len({shape[1:] for shape in shapes}) != 1 or len(shapes[0]) != 2 or shapes[0][1] % FILTER_SIZE**2:
            raise InputError(f"filters must be one array (count, channels * 36) for each level, got {shapes}")
        object.__setattr__(self, "filters", tuple(self.filters))

    @classmethod
    def create(
        cls,
        diffusivity: Any = None,
        *,
        filters: Sequence[int] = (32, 16),
        widths: Sequence[int] | None = None,
        depth: int = 1,
        channels: int = 1,
        seed: int = 0,
    ) -> Self:
        """An untrained bank, with so many cosine `filters` on each level.

        Without a `diffusivity` it gets a `BankConductance` of this `depth` and these `widths`, or 32.
        """
        require_count("the number of levels", len(filters), least=1)
        require_count("channels", channels, least=1)
        for count in filters:
            require_count("filters", count, least=2 * channels)
        if diffusivity is None:
            diffusivity = BankConductance.create(filters, widths or [32] * len(filters), depth, seed)
        elif widths is not None:
            raise InputError("give a diffusivity or the widths of a network, not both")
        rng = np.random.default_rng(seed)
        return cls(diffusivity, tuple(cosine_bank(count, channels, FILTER_SIZE, rng) for count in filters))

    def freeze(self, u: Array, noisy: Array, spacing: Spacing, *, coupled: bool) -> Terms:
        rows = self._rows(u)
        responses = _responses(rows, u)
        if self.is_pointwise:
            conductances = [of_square(self.diffusivity, response**2) for response in responses]
        else:
            maps = self.diffusivity.of_responses([response[:, :-1] for response in responses])
            conductances = [blocks.with_spare_row(c.astype(u.dtype)) for c in maps]
        weights = tuple(_coverage(u, len(rows), level) * c for level, c in enumerate(conductances))
        return Terms(BankOperator(rows, weights, shape=u.shape[1:]))

    def energy(self, u: Array) -> Array:
        if not self.is_pointwise:
            return super().energy(u)
        return add_up(
            (_coverage(u, len(self.filters), level) * potential(self.diffusivity, response**2)).sum()
            for level, response in enumerate(_responses(self._rows(u), u))
        )

    @property
    def radius(self) -> int:  # type: ignore[override]
        return self.alignment

    @property
    def reach(self) -> int | None:
        return 0 if self.is_pointwise else getattr(self.diffusivity, "reach", None)

    @property
    def is_pointwise(self) -> bool:
        return not isinstance(self.diffusivity, ResponseNetwork)

    @property
    def channels(self) -> int:
        return self.filters[0].shape[-1] // FILTER_SIZE**2

    @property
    def alignment(self) -> int:
        return 2 ** len(self.filters)

    def _rows(self, u: Array) -> tuple[Array, ...]:
        """Each level's filters, as the matrix that multiplies `blocks.patches`."""
        if u.ndim != 3 or len(u) != self.channels:
            raise InputError(
                f"this FilterBank takes 2-D images of {self.channels} channel(s), "
                f"got {len(u)} channel(s) of shape {u.shape[1:]}"
            )
        rows = [blocks.as_patch_rows(jnp.asarray(bank, u.dtype)) for bank in self.filters]
        return tuple(bank * jax.lax.rsqrt((bank**2).sum(1, keepdims=True) + 1e-12) for bank in rows)


class BankOperator(Operator):
    """`K' C K`, for images of this spatial `shape`. `rows` and `weights` are `K` and `C`, level by level."""

    rows: tuple[Array, ...]
    weights: tuple[Array, ...]
    shape: tuple[int, ...] = static()

    def __call__(self, u: Array) -> Array:
        patches, add_up_patches = jax.vjp(functools.partial(_patches, len(self.rows)), u)
        levels = zip(self.rows, self.weights, patches, strict=True)
        return add_up_patches([blocks.mix(bank.T, c * blocks.mix(bank, x)) for bank, c, x in levels])[0]

    def diagonal(self) -> Array:
        """Its mean: the modes that slow CG down are smooth, and no diagonal can tell them from the others."""
        return add_up(c.sum() for c in self.weights) / (
            math.prod(self.shape) * self.rows[0].shape[1] / FILTER_SIZE**2
        )

    def largest_eigenvalue(self) -> Array:
        bounds = (
            _OVERLAP * jnp.linalg.norm(bank, 2) ** 2 * c.max()
            for bank, c in zip(self.rows, self.weights, strict=True)
        )
        # Up to whole blocks the image is mirrored, so that a pixel may count several times.
        block = 2 ** len(self.rows)
        return add_up(bounds) * math.prod(math.ceil((side + -side % block) / side) for side in self.shape)

    def least_conductance(self) -> Array:
        return jnp.stack([c.min() for c in self.weights]).min()


def _patches(levels: int, u: Array) -> list[Array]:
    image = jnp.pad(u, [(0, 0), *((0, -side % 2**levels) for side in u.shape[1:])], "symmetric")
    found = []
    for level in range(levels):
        # Twice the mean of four pixels, so that white noise keeps its deviation.
        image = 2 * blocks.resampled(image, 1) if level else image
        found.append(blocks.patches(image, image.shape[1:]))
    return found


def _responses(rows: Sequence[Array], u: Array) -> list[Array]:
    return list(map(blocks.mix, rows, _patches(len(rows), u)))


def _coverage(u: Array, levels: int, level: int) -> Array:
    """On a level's grid: the fraction of each block that lies within the image."""
    block = 2 << level
    rows, columns = (
        np.clip((side - np.arange(0, side + -side % 2**levels, block)) / block, 0, 1) for side in u.shape[1:]
    )
    return jnp.asarray(np.append(rows, 0), u.dtype)[None, :, None] * columns.astype(u.dtype)[None, None]
