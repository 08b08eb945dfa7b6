"""The state of a staged diffusion, and the stage that diffuses it through a learned filter bank."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdenoise.core.module import Module, static
from jdenoise.errors import InputError
from jdenoise.neural import blocks
from jdenoise.neural.blocks import affine, mix


class State(NamedTuple):
    """What passes from stage to stage. Images are `(channels, height, width)`, in deviations of the noise."""

    u: Array
    noisy: Array
    hidden: Array | None  # the networks' features, on the grid of the stage's level
    extent: Array | np.ndarray  # the rows and columns of pixels that count; the rest is padding


class FilterStage(Module):
    """One explicit step of `u_t + (K + D)^T (c K u) + mu (u - f) = 0`, with learned filters `K` and `D`.

    This is a stage of trainable nonlinear reaction diffusion (TNRD: Chen and Pock, 2017,
    https://arxiv.org/abs/1508.02848). There each filter has its own influence function. Here the conductances
    of all filters and colours come from one small network, whose state passes between stages and neighbours:

        h = relu(response_weights log(1 + (K u)^2) + recurrent_weights exchange(h) + bias)
        c = sigmoid(gate h + gate_bias)

    Attributes:
        filters: `K`, as `(count, channels * size**2)`. They act without their mean, so no light is lost.
        recurrent_weights: None in a first stage.
        level: the filters lie `2 ** (level + 1)` pixels apart.
        stride: with 2, the filters are 6x6 on the image halved `level` times. With 4, they are 8x8 on the
            image halved once less, so they see finer detail from the same grid.
        shift: of the grid, by up to one pixel of that image. Stages of stride 4 take turns, so that none
            leaves a pattern.
        skew: `D`, by which the filters that spread the flux differ from those that measure it. None is zero.
    """

    filters: Array
    response_weights: Array
    recurrent_weights: Array | None
    bias: Array
    gate: Array
    gate_bias: Array
    mu: Array
    level: int = static(0)
    stride: int = static(2)
    shift: int = static(0)
    skew: Array | None = None

    def __post_init__(self) -> None:
        if self.stride not in blocks.STRIDES[: self.level + 1] or abs(self.shift) > self.stride // 4:
            raise InputError(
                "a stage has a stride of 2 and no shift, or above level 0 a stride of 4 and a shift of up "
                f"to 1, got level {self.level}, stride {self.stride} and shift {self.shift}"
            )

    @property
    def channels(self) -> int:
        return self.filters.shape[-1] // blocks.patch_size(self.stride) ** 2

    @property
    def inherited(self) -> int:
        """How many features of the stage before it reads."""
        return 0 if self.recurrent_weights is None else self.recurrent_weights.shape[-1]

    @property
    def alignment(self) -> int:
        """The side of its blocks, in pixels."""
        return 2 << self.level

    @property
    def spread(self) -> float:
        """How far it carries a pixel's influence: two thirds of a filter's side, in pixels."""
        return 2 * self.alignment * blocks.patch_size(self.stride) / (3 * self.stride)

    def __call__(self, state: State) -> tuple[State, Array]:
        """The next state, and the conductances `(filters, rows, columns)`."""
        halvings = self.level - blocks.STRIDES.index(self.stride)
        # Sums over pixels are scaled so that white noise keeps its sigma at every level.
        scale, extent = 2**halvings, state.extent >> halvings
        coarse = scale * blocks.resampled(state.u, halvings)
        patches, add_up_patches = jax.vjp(
            lambda image: blocks.patches(image, extent, self.stride, self.shift), coarse
        )
        inside = blocks.inside(coarse, extent, self.stride)
        bank = blocks.as_patch_rows(self.filters, self.stride)
        spreading = bank if self.skew is None else blocks.as_patch_rows(self.filters + self.skew, self.stride)

        responses = mix(bank, patches)
        drive = affine(self.response_weights, jnp.log(1 + responses**2), self.bias)
        if self.recurrent_weights is not None and state.hidden is not None:
            drive += mix(self.recurrent_weights, blocks.exchange(state.hidden))
        hidden = jax.nn.relu(drive)
        conductance = inside * jax.nn.sigmoid(affine(self.gate, hidden, self.gate_bias))
        (divergence,) = add_up_patches(mix(spreading.T, conductance * responses))

        # Two over the number of patches that a pixel lies under. Orthonormal filters with conductances of 1/2
        # then remove all detail at once.
        time_step = 2 * (self.stride / blocks.patch_size(self.stride)) ** 2
        step = time_step / scale * blocks.resampled(divergence, -halvings)
        u = state.u - step - self.mu * (state.u - state.noisy)
        return state._replace(u=u, hidden=(inside * hidden)[:, :-1]), conductance[:, :-1]
