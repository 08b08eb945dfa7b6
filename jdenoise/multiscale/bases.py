"""The local functions of each patch: eigenvectors (GMs), cosines (AMs), or the smoothed image (Ms)."""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jdenoise.core.checks import require_count
from jdenoise.core.module import Module, constant, parameter, static
from jdenoise.errors import InputError
from jdenoise.multiscale.cosines import Cosines, lowest_modes, patch_cosines, smooth_patch
from jdenoise.multiscale.eigen import smoothest_span
from jdenoise.multiscale.grid import count_nodes, einsum, to_patches
from jdenoise.multiscale.separable import cosine_space
from jdenoise.multiscale.space import PatchSpace, Space
from jdenoise.pde.diffusivity import PeronaMalik
from jdenoise.pde.grid import Faces, difference, either_side, total_weight

# An edge never cuts a patch in two outright, which would leave the eigenvectors' order to rounding.
_WEAKEST_FACE = 1e-6


class Basis(Module):
    """A rule that gives each patch of a grey image a few functions. A new one needs only `functions`."""

    # Nearly dependent functions make the projection wide: a thousandth of an impulse lands beyond this.
    reach_in_cells: ClassVar[int] = 12

    def functions(self, grey: Array, cell: int) -> Array:
        """`(node rows, node columns, size, 2 cell, 2 cell)`, zero beyond the image."""
        raise NotImplementedError

    def space(self, grey: Array, cell: int) -> Space:
        return PatchSpace(grey.shape, cell, functions=self.functions(grey, cell))

    def check_cell(self, cell: int) -> None:
        """Raise an InputError if cells this small cannot carry the basis."""


class SpectralBasis(Basis):
    """GMs: the `size` smoothest eigenvectors of Perona-Malik diffusion on each patch, which keep its edges.

    The conductances, with contrast `lam`, see the patch after linear diffusion for `smoothing_time`.
    Derivatives are those of the eigenvectors' span, which is all that the denoised image depends on.
    """

    size: int = static(4)
    smoothing_time: ArrayLike = parameter(3.0, allow_zero=True)
    lam: ArrayLike = parameter(2.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("size", self.size, least=1)
        _require_single(smoothing_time=self.smoothing_time, lam=self.lam)

    def check_cell(self, cell: int) -> None:
        _require_room(self.size, cell)

    def functions(self, grey: Array, cell: int) -> Array:
        return _map_patches(self._eigenvectors, grey, cell)

    def _eigenvectors(self, patch: Array, down: Cosines, across: Cosines) -> Array:
        inside = jnp.outer(down.values[0], across.values[0])
        if self.size == 1:
            return inside[None]
        weights = self._face_weights(smooth_patch(patch, down, across, self.smoothing_time), inside)
        spare = max(4, self.size // 2)
        vectors = smoothest_span(
            weights, _smoothest_waves(down, across, self.size - 1 + spare), self.size - 1
        )
        # Scaled like the constant. The floor is for a patch of one pixel, which has no faces.
        return jnp.concatenate(
            [inside[None], jnp.sqrt(total_weight(weights).sum() + _WEAKEST_FACE) * vectors]
        )

    def _face_weights(self, smoothed: Array, inside: Array) -> Faces:
        conductance = PeronaMalik(jnp.asarray(self.lam, smoothed.dtype))
        return tuple(
            jnp.multiply(*either_side(inside, axis))
            * (conductance(difference(smoothed, axis)) + _WEAKEST_FACE)
            for axis in (0, 1)
        )


class CosineBasis(Basis):
    """AMs: the `size` smoothest cosine products, which are the eigenvectors of linear diffusion."""

    size: int = static(4)

    def __post_init__(self) -> None:
        require_count("size", self.size, least=1)

    def check_cell(self, cell: int) -> None:
        _require_room(self.size, cell)

    def functions(self, grey: Array, cell: int) -> Array:
        down, across = (patch_cosines(pixels, cell, self.size, grey.dtype).values for pixels in grey.shape)
        vertical, horizontal = jnp.array(lowest_modes(self.size)).T
        return einsum("imy,jmx->ijmyx", down[:, vertical], across[:, horizontal])

    def space(self, grey: Array, cell: int) -> Space:
        return cosine_space(grey.shape, cell, self.size, grey.dtype)


class ImageBasis(Basis):
    """Ms: one function a patch, the patch itself after linear diffusion for `smoothing_time`.

    The solver can only rescale that function, so it suits images that stay well above zero.
    """

    smoothing_time: ArrayLike = parameter(3.0, allow_zero=True)

    reach_in_cells: ClassVar[int] = 4

    def __post_init__(self) -> None:
        super().__post_init__()
        _require_single(smoothing_time=self.smoothing_time)

    def functions(self, grey: Array, cell: int) -> Array:
        return _map_patches(self._smoothed, grey, cell)

    def _smoothed(self, patch: Array, down: Cosines, across: Cosines) -> Array:
        smoothed = smooth_patch(patch, down, across, self.smoothing_time)
        # A black patch gets the constant, like any other flat one, so that it can still carry colour.
        peak = lax.stop_gradient(jnp.abs(smoothed).max())
        black = peak < jnp.finfo(peak.dtype).tiny ** 0.25
        inside = jnp.outer(down.values[0], across.values[0])
        return jnp.where(black, inside, smoothed / jnp.where(black, 1, peak))[None]


class FixedBasis(Basis):
    """Local functions given as an array, such as one from `Multiscale.local_functions`."""

    array: Array = constant()

    def check_cell(self, cell: int) -> None:
        shape = jnp.shape(self.array)
        if len(shape) != 5 or shape[3:] != (2 * cell, 2 * cell) or 0 in shape:
            raise InputError(
                f"cell={cell} needs a basis of shape (rows, columns, size, {2 * cell}, {2 * cell}), "
                f"got {shape}"
            )
        _require_room(shape[2], cell)

    def functions(self, grey: Array, cell: int) -> Array:
        nodes = tuple(count_nodes(pixels, cell) for pixels in grey.shape)
        if self.array.shape[:2] != nodes:
            raise InputError(
                f"the basis has {self.array.shape[:2]} nodes, but an image of shape {grey.shape} has {nodes}"
            )
        return jnp.asarray(self.array, grey.dtype)


def _map_patches(function: Callable[[Array, Cosines, Cosines], Array], grey: Array, cell: int) -> Array:
    """Stack `function(patch, down, across)` over the nodes."""
    down, across = (patch_cosines(pixels, cell, 2 * cell, grey.dtype) for pixels in grey.shape)

    def patch_row(row: tuple[Array, Cosines]) -> Array:
        patches, down = row
        # A CPU is fastest with one patch in its cache, which also lets each eigensolver stop on its own.
        batch_size = None if jax.default_backend() == "cpu" else len(patches)
        return lax.map(
            lambda node: function(node[0], down, node[1]), (patches, across), batch_size=batch_size
        )

    return lax.map(patch_row, (to_patches(grey, cell), down))


def _smoothest_waves(down: Cosines, across: Cosines, count: int) -> Array:
    """The patch's `count` smoothest cosine products after the constant, or all that it has room for."""
    side = min(count + 1, len(down.values))
    exists = (jnp.arange(side)[:, None] < down.width) & (jnp.arange(side) < across.width)
    eigenvalues = jnp.where(exists, down.eigenvalues[:side, None] + across.eigenvalues[:side], jnp.inf)
    _, order = lax.top_k(-eigenvalues.ravel(), min(count + 1, side**2))
    vertical, horizontal = jnp.divmod(order[1:], side)
    return down.values[vertical, :, None] * across.values[horizontal, None, :]


def _require_room(size: int, cell: int) -> None:
    if size > cell**2:
        raise InputError(
            f"a basis of size {size} is larger than a corner patch of {cell}x{cell} pixels: "
            "lower size or raise cell"
        )


def _require_single(**parameters: ArrayLike) -> None:
    for name, value in parameters.items():
        if jnp.ndim(value):
            raise InputError(f"the basis is built once, so its {name} must be one number, got {value}")
