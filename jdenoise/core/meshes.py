"""Run code that knows nothing of devices on arrays that lie on a mesh."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import AxisType, PartitionSpec, get_abstract_mesh, use_abstract_mesh

Result = TypeVar("Result")


def on_any_mesh(function: Callable[..., Result], image: Array, *others: Any) -> Result:
    """`function(image, *others)`, whichever way its arguments are sharded. Pass it every array that it uses.

    Explicit axes, which are `jax.make_mesh`'s default, want a sharding stated for most slices and scatters,
    so they are left to the compiler meanwhile. Results of the image's shape come back sharded like it.
    Inside `shard_map`, the image is marked as varying wherever another argument does, as loops require.
    """
    arrays = [leaf for leaf in jax.tree.leaves((image, others)) if isinstance(leaf, jax.Array)]
    meshes = [*(jax.typeof(array).sharding.mesh for array in arrays), get_abstract_mesh()]
    mesh = next((mesh for mesh in meshes if not mesh.empty), meshes[-1])
    if mesh.manual_axes:
        image = sum((jnp.zeros_like(array, image.dtype, shape=()) for array in arrays[1:]), image)
    if not mesh.explicit_axes:
        return function(image, *others)

    def unplaced(leaf: Any) -> Any:
        return jax.reshard(leaf, PartitionSpec()) if isinstance(leaf, jax.Array) else leaf

    def placed(result: Array) -> Array:
        like_image = jnp.shape(result) == image.shape
        return jax.reshard(result, jax.typeof(image).sharding.spec if like_image else PartitionSpec())

    with use_abstract_mesh(mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))):
        results = function(*jax.tree.map(unplaced, (image, *others)))
    with use_abstract_mesh(mesh):
        return jax.tree.map(placed, results)
