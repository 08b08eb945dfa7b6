"""Operators `L = K' C K` beyond the two-point one: `K` takes differences, and `C` holds frozen conductances.

Each is symmetric and positive semi-definite, and conserves the mean. None has a maximum principle.
Arrays are `(channels, *spatial)`, or one channel without that axis; one channel of `C` may serve all.
"""

import itertools
from collections.abc import Iterable
from typing import ClassVar, NoReturn

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jdenoise.core.denoiser import Spacing
from jdenoise.core.module import Module, Tree
from jdenoise.errors import InputError
from jdenoise.pde.grid import (
    Faces,
    add_up,
    difference,
    midpoints,
    outflow,
    pad_axis,
    total_weight,
    with_border,
)

# The entries `(k, l)`, with `k <= l`, of a symmetric matrix at every place. Axes count from the end: -2, -1.
Symmetric = dict[tuple[int, int], Array]


class Operator(Module):
    """`L`, the linear part of one step. It must be symmetric and positive semi-definite.

    It is called on the whole state, `(channels, *spatial)`, and may hold arrays of any shape.

    Attributes:
        is_diffusion: whether it conserves the mean of each channel.
        is_by_channel: True promises that it keeps each channel to itself, and that each of its leaves is a
            number or has a first axis of channels, or of length 1. Each channel is then solved alone.
    """

    is_diffusion: ClassVar[bool] = True
    is_by_channel: ClassVar[bool] = False

    def __call__(self, u: Array) -> Array:
        """`L u`: what leaves each pixel in unit time."""
        raise NotImplementedError

    def diagonal(self) -> Array:
        """The diagonal of `L`, to within a small factor. It preconditions the implicit schemes."""
        raise NotImplementedError

    def largest_eigenvalue(self) -> Array:
        """An upper bound on it. It sets the explicit schemes' stability limit."""
        raise NotImplementedError

    def conductances(self, spacing: Spacing) -> list[Array]:
        """For each axis, the conductance along it at each pixel."""
        raise InputError(f"a {type(self).__name__} does not state its conductances")

    def least_conductance(self) -> ArrayLike:
        """Its sign tells whether `L` is positive semi-definite."""
        return 0.0

    def refuse(self, *_: object) -> NoReturn:
        raise InputError(
            "this scheme needs one weight for each face, which only the two-point operator has: "
            "use Explicit(), Implicit() or FED()"
        )

    # An operator stands where a scheme may expect a tuple of face weights.
    __iter__ = __getitem__ = __len__ = refuse


class TensorOperator(Operator):
    """`-div(D grad u)`, with a matrix `D` on each corner of the pixels, the border's corners included.

    `K` is the Haar transform of the pixels around a corner. Its mean differences are the gradient, and meet
    `D`. Its chessboard patterns, which that gradient cannot see, take the mean of `D`'s diagonal along their
    axes. `tensor` is already divided by the spacings, and `peak` and `least` bound its eigenvalues.
    """

    tensor: Symmetric
    peak: Array
    least: ArrayLike = 0.0

    is_by_channel: ClassVar[bool] = True

    def __call__(self, u: Array) -> Array:
        axes = self._axes
        gradient = {axis: corner_difference(u, (axis,), axes) for axis in axes}
        fluxes: dict[tuple[int, ...], Array] = {
            (k,): add_up(entry(self.tensor, k, j) * gradient[j] for j in axes) for k in axes
        }
        for count in range(2, len(axes) + 1):
            for pattern in itertools.combinations(axes, count):
                conductance = add_up(self.tensor[k, k] for k in pattern) / (count * 4 ** (count - 1))
                fluxes[pattern] = conductance * corner_difference(u, pattern, axes)
        return add_up(_from_corners(flux, pattern, axes) for pattern, flux in fluxes.items())

    def diagonal(self) -> Array:
        return _from_corners(add_up(self.tensor[k, k] for k in self._axes), (), self._axes)

    def largest_eigenvalue(self) -> Array:
        return 4 * self.peak

    def conductances(self, spacing: Spacing) -> list[Array]:
        return [_from_corners(self.tensor[k, k], (), self._axes) * spacing[k] ** 2 for k in self._axes]

    def least_conductance(self) -> ArrayLike:
        return self.least

    @property
    def _axes(self) -> range:
        return range(min(self.tensor)[0], 0)


class HessianOperator(Operator):
    """`div div(c Hess u)`, with a conductance `c` on each pixel.

    `K` takes only the second differences that fit inside the image, so a ramp is at rest up to the border.
    `stiffness` is one over the squared spacing along each axis.
    """

    conductance: Array
    stiffness: tuple[Array, ...]

    is_by_channel: ClassVar[bool] = True

    def __call__(self, u: Array) -> Array:
        total = jnp.zeros_like(u)
        for (k, j), curvature in second_differences(u, len(self.stiffness)).items():
            if k == j:
                conductance = lax.slice_in_dim(self.conductance, 1, -1, axis=k)
            else:
                conductance = 2 * midpoints(midpoints(self.conductance, k), j)
            moment = self.stiffness[k] * self.stiffness[j] * conductance * curvature
            total += difference(with_border(difference(with_border(moment, j), j), k), k)
        return total

    def diagonal(self) -> Array:
        own = 4 * add_up(self.stiffness) ** 2 + 2 * add_up(weight**2 for weight in self.stiffness)
        return own * self.conductance

    def largest_eigenvalue(self) -> Array:
        return (4 * add_up(self.stiffness)) ** 2 * jnp.max(self.conductance)

    def conductances(self, spacing: Spacing) -> list[Array]:
        return [self.conductance] * len(spacing)

    def least_conductance(self) -> ArrayLike:
        return jnp.min(self.conductance)


class OnOneChannel(Operator):
    """An operator on whole states, for a grey one without its axis of channels."""

    operator: Operator

    def __call__(self, u: Array) -> Array:
        return self.operator(u[None])[0]


def applied(weights: Faces | Operator, u: Array) -> Array:
    """`L u`."""
    return weights(u) if isinstance(weights, Operator) else outflow(weights, u)


def joins_channels(weights: Faces | Operator) -> bool:
    """Whether it must be given all channels at once."""
    return isinstance(weights, Operator) and not weights.is_by_channel


def diagonal_of(weights: Faces | Operator) -> Array:
    return weights.diagonal() if isinstance(weights, Operator) else total_weight(weights)


def conductances_of(weights: Faces | Operator, spacing: Spacing) -> list[Array]:
    """As `Operator.conductances`. Of face weights, each pixel gives the face towards the next one."""
    if isinstance(weights, Operator):
        return weights.conductances(spacing)
    return [pad_axis(weights[k], k, 0, 1) * spacing[k] ** 2 for k in range(-len(spacing), 0)]


def least_conductance(weights: Faces | Operator, spacing: Spacing) -> ArrayLike:
    if isinstance(weights, Operator):
        return weights.least_conductance()
    return jnp.stack([jnp.min(along) for along in conductances_of(weights, spacing)]).min()


def for_each_channel(weights: Tree, channels: int) -> Tree:
    """Face weights or an operator, with a leading axis of channels on every leaf, to map over."""
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (channels, *jnp.shape(leaf)[1:])), weights)


def second_differences(u: Array, dimensions: int) -> Symmetric:
    """Those that the image has room for: pure ones on inner pixels, and mixed ones on inner corners."""
    return {
        (k, j): difference(difference(u, k), j)
        for k, j in axis_pairs(dimensions)
        if min(u.shape[k], u.shape[j]) > 1 + (k == j)
    }


def corner_difference(u: Array, along: tuple[int, ...], axes: Iterable[int]) -> Array:
    """On each corner, the difference `along` some axes of the mean along the others. Borders are mirrors."""
    for axis in axes:
        if axis in along:
            u = with_border(difference(u, axis), axis)
        else:
            u = midpoints(pad_axis(u, axis, 1, 1, mode="edge"), axis)
    return u


def _from_corners(flux: Array, along: tuple[int, ...], axes: Iterable[int]) -> Array:
    """The transpose of `corner_difference`, where a corner on the border counts half."""
    for axis in axes:
        if axis in along:
            flux = -difference(with_border(lax.slice_in_dim(flux, 1, -1, axis=axis), axis), axis)
        else:
            flux = midpoints(flux, axis)
    return flux


def axis_pairs(dimensions: int) -> list[tuple[int, int]]:
    return list(itertools.combinations_with_replacement(range(-dimensions, 0), 2))


def entry(matrix: Symmetric, k: int, j: int) -> Array:
    return matrix[min(k, j), max(k, j)]
