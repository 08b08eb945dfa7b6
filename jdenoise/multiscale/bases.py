"""The local functions of each patch: eigenvectors (GMs), cosines (AMs), or the smoothed image (Ms)."""

import functools
from collections.abc import Callable
from typing import ClassVar, Literal

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jdenoise.core.backends import map_batched
from jdenoise.core.checks import require_count
from jdenoise.core.module import Module, Tree, constant, parameter, static
from jdenoise.errors import InputError
from jdenoise.multiscale.cosines import SMOOTHING_STEPS, Cosines, lowest_modes, patch_cosines, smooth_patch
from jdenoise.multiscale.eigen import eigenvalues, smoothest_span
from jdenoise.multiscale.grid import count_nodes, einsum, to_patches
from jdenoise.multiscale.separable import cosine_space
from jdenoise.multiscale.space import PatchSpace, Space
from jdenoise.pde.aos import AOS
from jdenoise.pde.conductance import face_conductances
from jdenoise.pde.diffusion import Diffusion
from jdenoise.pde.diffusivity import PeronaMalik
from jdenoise.pde.grid import Faces, either_side, pad_axis, total_weight

# An edge never cuts a patch in two outright, which would leave the eigenvectors' order to rounding.
_WEAKEST_FACE = 1e-6
# The blur, in pixels, of the image in which a nonlinear `ImageBasis` looks for edges.
_EDGE_BLUR = 0.6


class Basis(Module):
    """A rule that gives each patch of an image a few functions. A new one needs only `functions`.

    Node `(i, j)` sits on pixel `(i cell, j cell)`, and its patch is the `2 cell` pixels a side around it.
    `Multiscale` multiplies the functions by the node's bilinear hat, and solves in the span of them all. So
    their scale and order do not matter, and they may be zero or dependent. The mean is conserved if every
    patch's span holds the constant. They are made once a run, inside a trace, and may be differentiated.

    >>> import jdenoise as jd
    >>> from jdenoise.multiscale.grid import to_patches
    >>> class TwoTones(Basis):
    ...     def functions(self, grey, cell):
    ...         bright = (grey > grey.mean()).astype(grey.dtype)
    ...         return jnp.stack([to_patches(bright, cell), to_patches(1 - bright, cell)], axis=2)
    >>> jd.Multiscale(TwoTones(), cell=4).local_functions(jnp.eye(8)).shape
    (3, 3, 2, 8, 8)

    Attributes:
        reach_in_cells: how far the projection carries a thousandth of an impulse. Nearly dependent functions
            make it wide.
    """

    reach_in_cells: ClassVar[int] = 12

    def functions(self, grey: Array, cell: int) -> Array:
        """The local functions of a grey image, or of the luma of a colour one, which then serve all channels.

        Args:
            grey: the noisy image, `(height, width)`.
            cell: the distance between nodes, in pixels.

        Returns:
            `(node rows, node columns, size, 2 cell, 2 cell)` in the dtype of `grey`, zero beyond the image.
            `grid.to_patches` cuts an image that way.
        """
        raise NotImplementedError

    def colour_functions(self, image: Array, cell: int) -> Array | None:
        """Override this to see all the channels of an image that has several. None leaves it to `functions`.

        `image` is `(channels, height, width)`, with RGB as Y, Cr and Cb. Return what `functions` does, to
        serve every channel, or a stack with one such array for each.
        """
        return None

    def space(self, grey: Array, cell: int) -> Space:
        """Override this only if the functions have a structure that makes their matrices cheaper."""
        return PatchSpace(grey.shape, cell, functions=self.functions(grey, cell))

    def check_cell(self, cell: int) -> None:
        """Raise an InputError if cells this small cannot carry the basis."""

    # What tiling needs to know, with the meanings that `Denoiser` gives these names.

    def reach(self, cell: int) -> int:
        return self.reach_in_cells * cell

    @property
    def alignment(self) -> int:
        return 1

    @property
    def channels(self) -> int | None:
        return None

    @property
    def couples_channels(self) -> bool:
        return False


class SpectralBasis(Basis):
    """GMs: the `size` smoothest eigenvectors of Perona-Malik diffusion on each patch, which keep its edges.

    The conductances, with contrast `lam`, see the patch after linear diffusion for `smoothing_time`.
    Derivatives are those of the eigenvectors' span, which is all that the denoised image depends on.
    They take their edges from the `"grey"` image, or with `colour="coupled"` from all the channels together.

    Vasilyeva et al. (2024), https://arxiv.org/abs/2409.15952
    """

    size: int = static(4)
    smoothing_time: ArrayLike = parameter(3.0, allow_zero=True, allow_map=False)
    lam: ArrayLike = parameter(2.0, allow_map=False)
    colour: Literal["grey", "coupled"] = static("grey")

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("size", self.size, least=1)
        _require_single(smoothing_time=self.smoothing_time, lam=self.lam)
        if self.colour not in ("grey", "coupled"):
            raise InputError(f"colour must be 'grey' or 'coupled', got {self.colour!r}")

    def check_cell(self, cell: int) -> None:
        require_room(self.size, cell)

    def functions(self, grey: Array, cell: int) -> Array:
        return _map_patches(self._eigenvectors, grey[None], cell)

    def colour_functions(self, image: Array, cell: int) -> Array | None:
        return _map_patches(self._eigenvectors, image, cell) if self.couples_channels else None

    @property
    def couples_channels(self) -> bool:
        return self.colour == "coupled"

    def _eigenvectors(self, patch: Array, down: Cosines, across: Cosines) -> Array:
        smoothed = jnp.stack([smooth_patch(channel, down, across, self.smoothing_time) for channel in patch])
        conductance = PeronaMalik(jnp.asarray(self.lam, smoothed.dtype))
        faces = face_conductances(conductance, smoothed, (1.0, 1.0), coupled=True)
        return _eigenpairs(tuple(face[0] for face in faces), down, across, self.size)[1]


class CosineBasis(Basis):
    """AMs: the `size` smoothest cosine products, which are the eigenvectors of linear diffusion.

    Vasilyeva et al. (2024), https://arxiv.org/abs/2409.15952
    """

    size: int = static(4)

    def __post_init__(self) -> None:
        require_count("size", self.size, least=1)

    def check_cell(self, cell: int) -> None:
        require_room(self.size, cell)

    def functions(self, grey: Array, cell: int) -> Array:
        down, across = (patch_cosines(pixels, cell, self.size, grey.dtype).values for pixels in grey.shape)
        vertical, horizontal = jnp.array(lowest_modes(self.size)).T
        return einsum("imy,jmx->ijmyx", down[:, vertical], across[:, horizontal])

    def space(self, grey: Array, cell: int) -> Space:
        return cosine_space(grey.shape, cell, self.size, grey.dtype)


class ImageBasis(Basis):
    """Ms: one function a patch, the patch itself after diffusion for `smoothing_time`.

    That diffusion is linear, as in the paper, or Perona-Malik if a contrast `lam` is given. The first is
    one fixed blur, whereas with `lam` a faint image is smoothed more than a clear one.
    The solver can only rescale the function, so it suits images that stay well above zero.

    Vasilyeva et al. (2024), https://arxiv.org/abs/2409.15952
    """

    smoothing_time: ArrayLike = parameter(3.0, allow_zero=True, allow_map=False)
    lam: ArrayLike | None = parameter(None, allow_map=False)

    reach_in_cells: ClassVar[int] = 4

    def __post_init__(self) -> None:
        super().__post_init__()
        _require_single(smoothing_time=self.smoothing_time, lam=self.lam)

    def functions(self, grey: Array, cell: int) -> Array:
        if self.lam is None:
            return _map_patches(self._scaled, grey[None], cell)
        # One pass over the image serves the four patches that overlap at each pixel.
        tau = jnp.maximum(self.smoothing_time / SMOOTHING_STEPS, jnp.finfo(grey.dtype).tiny)
        smoother = Diffusion(
            PeronaMalik(self.lam),
            AOS(),
            tau=tau,
            steps=SMOOTHING_STEPS,
            smoothing=_EDGE_BLUR,
            gradient="cell",
        )
        return _map_patches(self._scaled, smoother.solve(grey).image[None], cell)

    def _scaled(self, patch: Array, down: Cosines, across: Cosines) -> Array:
        smoothed = smooth_patch(patch[0], down, across, self.smoothing_time) if self.lam is None else patch[0]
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
        require_room(shape[2], cell)

    def functions(self, grey: Array, cell: int) -> Array:
        nodes = tuple(count_nodes(pixels, cell) for pixels in grey.shape)
        if self.array.shape[:2] != nodes:
            raise InputError(
                f"the basis has {self.array.shape[:2]} nodes, but an image of shape {grey.shape} has {nodes}"
            )
        return jnp.asarray(self.array, grey.dtype)


@functools.partial(jax.jit, static_argnames=("cell", "size"))
def patch_eigenpairs(faces: Faces, cell: int, size: int) -> tuple[Array, Array]:
    """The `size` lowest eigenvalues of each patch under the conductances of an image, and their functions."""

    def of_patch(after: Array, down: Cosines, across: Cosines) -> tuple[Array, Array]:
        return _eigenpairs((after[0, :-1], after[1, :, :-1]), down, across, size)

    after_each_pixel = jnp.stack([pad_axis(face, axis, 0, 1) for axis, face in enumerate(faces)])
    return _map_patches(of_patch, after_each_pixel, cell)


def _eigenpairs(faces: Faces, down: Cosines, across: Cosines, size: int) -> tuple[Array, Array]:
    """Of one patch, whose faces beyond the image do not count."""
    inside = jnp.outer(down.values[0], across.values[0])
    if size == 1:
        return jnp.zeros(1, inside.dtype), inside[None]
    weights = tuple(
        jnp.multiply(*either_side(inside, axis)) * (face + _WEAKEST_FACE) for axis, face in enumerate(faces)
    )
    spare = max(4, size // 2)
    vectors = smoothest_span(weights, _smoothest_waves(down, across, size - 1 + spare), size - 1)
    # Scaled like the constant. The floor is for a patch of one pixel, which has no faces.
    scale = jnp.sqrt(total_weight(weights).sum() + _WEAKEST_FACE)
    return jnp.pad(eigenvalues(weights, vectors), (1, 0)), jnp.concatenate([inside[None], scale * vectors])


def _map_patches(function: Callable[[Array, Cosines, Cosines], Tree], image: Array, cell: int) -> Tree:
    """Stack `function(patch, down, across)` over the nodes. The image and each patch have channels first."""
    down, across = (patch_cosines(pixels, cell, 2 * cell, image.dtype) for pixels in image.shape[1:])

    def patch_row(row: tuple[Array, Cosines]) -> Tree:
        patches, down = row
        return map_batched(lambda node: function(node[0], down, node[1]), (patches, across))

    return map_batched(patch_row, (jnp.stack([to_patches(channel, cell) for channel in image], axis=2), down))


def _smoothest_waves(down: Cosines, across: Cosines, count: int) -> Array:
    """The patch's `count` smoothest cosine products after the constant, or all that it has room for."""
    side = min(count + 1, len(down.values))
    frequency = jnp.arange(side, dtype=down.width.dtype)
    exists = (frequency[:, None] < down.width) & (frequency[None] < across.width)
    sums = jnp.where(exists, down.eigenvalues[:side, None] + across.eigenvalues[None, :side], jnp.inf)
    _, order = lax.top_k(-sums.ravel(), min(count + 1, side**2))
    vertical, horizontal = jnp.divmod(order[1:], side)
    return down.values[vertical, :, None] * across.values[horizontal, None, :]


def require_room(size: int, cell: int) -> None:
    if size > cell**2:
        raise InputError(
            f"a basis of size {size} is larger than a corner patch of {cell}x{cell} pixels: "
            "lower size or raise cell"
        )


def _require_single(**parameters: ArrayLike | None) -> None:
    for name, value in parameters.items():
        if value is not None and jnp.ndim(value):
            raise InputError(f"the basis is built once, so its {name} must be one number, got {value}")
