"""The stage in which flux passes between similar patches."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jdenoise.core.backends import map_batched
from jdenoise.core.checks import require_count
from jdenoise.core.module import Module, static
from jdenoise.neural import matching
from jdenoise.neural.blocks import affine, mix
from jdenoise.neural.matching import CELL, OVERHANG, PATCH, SQUARE
from jdenoise.neural.stages import State
from jdenoise.neural.starting import check_sizes, cosine_bank, random_weights
from jdenoise.pde.grid import add_up

# A pixel lies under four patches.
_TIME_STEP = 1 / 4
# Differences between matches are a fraction of the noise. This brings them to where the logarithm bends.
_DIFFERENCE_GAIN = 4


class NonLocalStage(Module):
    """One explicit step on the graph that joins each 8x8 patch `p` to its matches `q`:

        u = u - K^T (c K sum w (u_p - u_q) + c' K sum w (u_q - f_q)) / 4

    The first term draws a patch towards its matches, with weights `w` that fall with the distance, as in
    non-local means (Buades, Coll and Morel, 2005, https://doi.org/10.1109/CVPR.2005.38). The second returns
    what diffusion took from all of them alike, which is detail. A network gives `c` and `c'`, and the
    shape of `w`. The stage works on the grid of level 1.

    Attributes:
        filters: `K`, as `(count, channels * 64)`.
        kernel: with `kernel_bias`, from the hidden state to the tolerance and the sharpness of `w`.
        output_weights: from this stage's features to what it adds to the hidden state.
        matches: how many similar patches each patch draws on. A prime is best.
        skew: as in a `FilterStage`.
    """

    filters: Array
    kernel: Array
    kernel_bias: Array
    response_weights: Array
    bias: Array
    gate: Array
    gate_bias: Array
    output_weights: Array
    matches: int = static(11)
    skew: Array | None = None

    level: ClassVar[int] = 1
    alignment: ClassVar[int] = SQUARE
    spread: ClassVar[int] = PATCH

    @classmethod
    def create(
        cls,
        *,
        inherited: int,
        channels: int = 1,
        filters: int = 64,
        width: int = 64,
        matches: int = 11,
        seed: int = 0,
    ) -> Self:
        """An untrained stage, to follow one of level 1 whose width is `inherited`.

        It starts nearly shut, so a trained model that gains it keeps its quality.
        """
        check_sizes([1], [filters], [width], channels)
        require_count("matches", matches, least=1)
        rng = np.random.default_rng(seed)
        return cls(
            filters=cosine_bank(filters, channels, PATCH, rng),
            kernel=jnp.zeros((2, inherited), jnp.float32),
            kernel_bias=jnp.array([-2, 2], jnp.float32),
            response_weights=random_weights(rng, 0.5, width, 3 * filters + 2 + inherited),
            bias=jnp.zeros(width, jnp.float32),
            gate=random_weights(rng, 0.1, 2 * filters, width),
            gate_bias=jnp.full(2 * filters, -3, jnp.float32),
            output_weights=jnp.zeros((inherited, width), jnp.float32),
            matches=matches,
        )

    @property
    def channels(self) -> int:
        return self.filters.shape[-1] // PATCH**2

    @property
    def inherited(self) -> int:
        """How many features of the stage before it reads."""
        return self.kernel.shape[-1]

    def __call__(self, state: State) -> tuple[State, Array]:
        """The next state, and the conductances `c` and `c'` as `(2 filters, rows, columns)`."""
        assert state.hidden is not None
        u, grid = state.u, state.hidden.shape[1:]
        kernel = jax.nn.softplus(affine(self.kernel, state.hidden, self.kernel_bias))
        patches, trust = _pooled_over_matches(u, u - state.noisy, kernel, state.extent, self.matches)

        bank = _without_means(self.filters)
        spreading = bank if self.skew is None else _without_means(self.filters + self.skew)
        detail, *responses = (mix(bank, part) for part in patches)
        energies = [jnp.log(1 + r**2) for r in (detail, *(_DIFFERENCE_GAIN * r for r in responses))]
        features = jnp.concatenate([*energies, jnp.log(trust), state.hidden])
        hidden = jax.nn.relu(affine(self.response_weights, features, self.bias))
        conductances = jax.nn.sigmoid(affine(self.gate, hidden, self.gate_bias))
        flux = add_up(c * r for c, r in zip(jnp.split(conductances, 2), responses, strict=True))

        # Patches that cross the border take no part, so nothing flows through it.
        inside = matching.is_inside(matching.own_corners(*grid), state.extent).reshape(1, *grid)
        divergence = _overlapped(mix(_TIME_STEP * spreading.T, jnp.where(inside, flux, 0)))
        hidden = state.hidden + mix(self.output_weights, jnp.where(inside, hidden, 0))
        return state._replace(u=u - divergence, hidden=hidden), conductances


def _without_means(filters: Array) -> Array:
    by_channel = filters.reshape(len(filters), -1, PATCH**2)
    return (by_channel - by_channel.mean(-1, keepdims=True)).reshape(filters.shape)


def _pooled_over_matches(
    u: Array, removed: Array, kernel: Array, extent: Array | np.ndarray, count: int
) -> tuple[list[Array], Array]:
    """For each cell: `u_p`, `sum w (u_p - u_q)` and `sum w (u_q - f_q)`; and two measures of trust."""
    frames = matching.framed(jnp.concatenate([u, removed]))
    candidates = matching.descriptors(frames[: len(u)].sum(0) / len(u) ** 0.5, extent, count)

    # By squares, so that on a CPU the matches stay in the cache.
    def pool(square: tuple[Array, ...]) -> tuple[list[Array], Array]:
        origin, tolerance, sharpness = square
        corners, confidence = matching.similar_patches(candidates, origin, count)
        own = matching.patches_at(frames[: len(u)], origin[None] + matching.own_corners().T)
        others, lost = jnp.split(matching.patches_at(frames, corners), 2, -2)
        differences = own[None] - others
        distances = differences.var(-1).sum(-1)
        likeness = -sharpness[None] * jnp.log(distances + tolerance[None] + 1e-3)
        confidence = confidence.astype(u.dtype)
        weights = jax.nn.softmax(likeness + jnp.log(confidence + 1e-30), 0)
        weights *= jnp.minimum(confidence.sum(0, keepdims=True), 1)
        # Written out, since XLA's reduction over a leading axis is twenty times slower here.
        # And with each patch as one row, since its gradient is slow to sum beside an axis of one channel.
        pooled = [add_up(jnp.unstack(weights[..., None] * lax.collapse(x, 2))) for x in (differences, lost)]
        trust = jnp.stack([(weights * distances).sum(0) + 0.01, (weights**2).sum(0) + 1e-3], -1)
        return [lax.collapse(own, 1), *pooled], trust

    by_square = map_batched(pool, (matching.origins(u.shape[1:]), *map(matching.to_squares, kernel)))
    return jax.tree.map(lambda values: matching.from_squares(values, kernel.shape[1:]), by_square)


def _overlapped(patches: Array) -> Array:
    """The sum of patches `(channels * 64, rows, columns)` that lie a cell apart, within their cells."""
    _, rows, columns = patches.shape
    quarters, zero = patches.reshape(-1, 2, CELL, 2, CELL, rows, columns), jnp.zeros((), patches.dtype)
    total = add_up(
        lax.pad(quarters[:, i, :, j], zero, [(0, 0, 0)] * 3 + [(i, 1 - i, 0), (j, 1 - j, 0)])
        for i, j in np.ndindex(2, 2)
    )
    image = total.transpose(0, 3, 1, 4, 2).reshape(-1, CELL * (rows + 1), CELL * (columns + 1))
    return image[:, OVERHANG:-OVERHANG, OVERHANG:-OVERHANG]
