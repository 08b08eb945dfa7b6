"""A pytree's leaves as a flat dict of dotted names, the form that files, checkpoints and optimisers use."""

import sys
from collections.abc import Mapping
from typing import Any

import jax

from jdenoise.core.module import Tree, dotted


def leaf_name(path: Any) -> str:
    # Flax wraps each array in a Variable. Leaving the wrapper out keeps files free of Flax's internals.
    wrapped = len(path) > 1 and path[-1] == jax.tree_util.GetAttrKey("value")
    return dotted(path[:-1] if wrapped else path)


def named_leaves(tree: Any) -> dict[str, Any]:
    return {leaf_name(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def with_leaves(tree: Tree, leaves: Mapping[str, Any]) -> Tree:
    """A copy of `tree` in which the named leaves are replaced."""
    return jax.tree.map_with_path(lambda path, leaf: leaves.get(leaf_name(path), leaf), tree)


def children(node: Any) -> dict[str, Any]:
    """One level of a pytree, by field name, key or index."""
    below = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    return {dotted(path): child for path, child in below}


def is_named_by(name: str, pattern: str) -> bool:
    """`lam`, `diffusivity.lam` and `diffusivity` all name `diffusivity.lam`."""
    return f".{pattern}." in f".{name}."


def is_flax_module(node: Any) -> bool:
    nnx = sys.modules.get("flax.nnx")
    return nnx is not None and isinstance(node, nnx.Module)


def is_random_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
