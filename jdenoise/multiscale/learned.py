"""Local functions from a network, in place of the eigenproblems."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jdenoise.core.backends import map_batched
from jdenoise.core.checks import require_count
from jdenoise.core.module import constant, static
from jdenoise.errors import InputError
from jdenoise.multiscale.bases import Basis, require_room
from jdenoise.multiscale.grid import to_patches
from jdenoise.pde.network import check_network, run_network


class NeuralBasis(Basis):
    """A network draws maps over the whole image, and each patch takes its piece of them as its functions.

    The first function is the constant, so the mean is conserved. The second is the image plus the first map,
    so a new network starts from the identity. Gradients reach the network through the Galerkin solves.

    Args:
        network: maps `(height, width, channels)` to `size - 1` maps. With `size` maps, the last is added to
            the constant, and the mean is not exact. A network of one channel is run on each channel in turn.
            One of several sees them all, and returns its maps once, or once for each channel.
        size: the number of functions on a patch, at least 2.
        scale: the image is divided by this on its way into the network.

    >>> import jdenoise as jd
    >>> basis = NeuralBasis(jd.SmallCNN(outputs=3, width=4, depth=2), size=4)
    >>> jd.Multiscale(basis, cell=4).local_functions(jnp.eye(8)).shape
    (3, 3, 4, 8, 8)
    """

    network: Any
    size: int = static(4)
    scale: float = constant(25.0)

    def __post_init__(self) -> None:
        check_network(self.network)
        require_count("size", self.size, least=2)
        object.__setattr__(self, "scale", 1.0 * self.scale)  # `grad` refuses integer leaves

    def check_cell(self, cell: int) -> None:
        require_room(self.size, cell)

    def functions(self, grey: Array, cell: int) -> Array:
        return self._functions(grey[None], cell)[0]

    def colour_functions(self, image: Array, cell: int) -> Array:
        if self.couples_channels:
            return self._functions(image, cell)
        return map_batched(lambda channel: self.functions(channel, cell), image)

    @property
    def couples_channels(self) -> bool:
        return getattr(self.network, "channels", None) != 1

    @property
    def channels(self) -> int | None:
        return getattr(self.network, "channels", None) if self.couples_channels else None

    @property
    def alignment(self) -> int:
        return getattr(self.network, "alignment", 1)

    def reach(self, cell: int) -> int:
        if getattr(self.network, "reach", None) is None:
            raise InputError(f"{type(self.network).__name__} does not state its `reach` in pixels")
        return super().reach(cell) + self.network.reach

    def _functions(self, image: Array, cell: int) -> Array:
        image = image / self.scale
        # Outputs, by how many sets of maps they hold. Where a count is ambiguous, a set a channel wins.
        sets = {count * groups: groups for groups in (1, len(image)) for count in (self.size - 1, self.size)}
        maps = run_network(self.network, image, list(sets)).astype(image.dtype)
        maps = maps.reshape(sets[len(maps)], -1, *image.shape[1:])
        maps = jnp.broadcast_to(maps, (len(image), *maps.shape[1:]))
        return jax.vmap(lambda channel, own: self._cut(channel, own, cell))(image, maps)

    def _cut(self, channel: Array, maps: Array, cell: int) -> Array:
        inside = to_patches(jnp.ones_like(channel), cell)

        def centred(values: Array) -> Array:
            # The span is the same without each patch's mean, and its matrices are far better conditioned.
            patches = to_patches(values, cell)
            return patches - inside * patches.sum((2, 3), keepdims=True) / inside.sum((2, 3), keepdims=True)

        first = to_patches(1 + maps[-1], cell) if len(maps) == self.size else inside
        return jnp.stack([first, *map(centred, [channel + maps[0], *maps[1 : self.size - 1]])], axis=2)
