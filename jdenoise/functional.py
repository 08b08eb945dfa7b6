"""The paper's pieces as plain functions of one grey image or volume. The classes call the same code.

All but the two that return SciPy matrices work under `jit`, `vmap` and `grad`.
The notation is that of Vasilyeva et al. (2024), https://arxiv.org/abs/2409.15952
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jdenoise.core.channels import checked_image
from jdenoise.core.checks import is_traced, require_count
from jdenoise.core.report import Failure
from jdenoise.errors import InputError
from jdenoise.linear.solve import check_solver_options
from jdenoise.multiscale.bases import patch_eigenpairs, require_room
from jdenoise.multiscale.grid import count_nodes, partition_of_unity, to_patches
from jdenoise.pde.conductance import PointwiseDiffusivity, face_conductances
from jdenoise.pde.grid import Faces, outflow
from jdenoise.pde.implicit import solve_shifted
from jdenoise.pde.warning import with_warning

if TYPE_CHECKING:
    from scipy import sparse

__all__ = [
    "apply_operator",
    "conductances",
    "implicit_step",
    "local_eigenpairs",
    "operator_matrix",
    "projection_matrix",
]

_solve_shifted = jax.jit(solve_shifted, static_argnames="max_iterations")


def conductances(u: ArrayLike, diffusivity: PointwiseDiffusivity) -> Faces:
    """`c` on the faces between pixels, from the slope across each: an array for each axis, shorter along it.

    >>> [c.tolist() for c in conductances([[0.0, 1.0], [0.0, 3.0]], lambda slope: 1 / (1 + slope))]
    [[[1.0, 0.3333333432674408]], [[0.5], [0.25]]]
    """
    u = checked_image(u, None)
    faces = face_conductances(diffusivity, u[None], (1.0,) * u.ndim)
    shapes = (_shape_of_faces(u.shape, axis) for axis in range(u.ndim))
    return tuple(jnp.broadcast_to(c, (1, *shape))[0] for c, shape in zip(faces, shapes, strict=True))


def apply_operator(c: Sequence[ArrayLike], u: ArrayLike) -> Array:
    """`L u`: what leaves each pixel in unit time, `sum_j c_ij (u_i - u_j)`. Nothing crosses the border."""
    u = checked_image(u, None)
    return outflow(_checked_faces(c, u), u)


def implicit_step(
    c: Sequence[ArrayLike],
    u: ArrayLike,
    tau: ArrayLike,
    *,
    tol: float | None = None,
    max_iterations: int = 5000,
) -> Array:
    """The `x` with `(I + tau L) x = u`, by `jax.scipy.sparse.linalg.cg`. It warns if that does not converge.

    Its derivatives are those of the exact solution. `tol` bounds the residual relative to `tau L u`, and
    defaults to 1e-5 in float32 and 1e-9 in float64.

    >>> implicit_step((np.ones((0, 2)), np.ones((1, 1))), [[0.0, 3.0]], tau=1.0).round(3).tolist()
    [[1.0, 2.0]]
    """
    u = checked_image(u, None)
    faces = _checked_faces(c, u)
    check_solver_options(tol, max_iterations)
    if np.ndim(tau) or not (is_traced(tau) or 0 <= np.asarray(tau) < np.inf):
        raise InputError(f"tau must be one finite number of at least 0, got {tau!r}")
    time = jnp.asarray(tau, u.dtype)
    tolerance = (1e-9 if u.dtype == jnp.float64 else 1e-5) if tol is None else tol
    change, report = _solve_shifted(
        jnp.ones_like(u), time, faces, -time * outflow(faces, u), tolerance, max_iterations
    )
    return with_warning(u + change, report, Failure.describe)


def local_eigenpairs(c: Sequence[ArrayLike], cell: int = 16, size: int = 4) -> tuple[Array, Array]:
    """The `size` smoothest solutions of `S psi = lambda D psi` on each patch of a 2-D image.

    `S` is the operator of the faces within the patch, and `D` its diagonal. Node `(i, j)` sits on pixel
    `(i cell, j cell)`, and its patch is the `2 cell` pixels a side around it. Each face conducts 1e-6 more
    than `c` says, so that no patch falls apart.

    Returns:
        The eigenvalues `(node rows, node columns, size)`, which rise from 0 and stay within 2, and the
        functions `(node rows, node columns, size, 2 cell, 2 cell)`, which are zero beyond the image. The
        first is the constant. A patch of too few pixels ends in zero functions, with the value 2.
        The functions' derivative is that of their span, since a single one has none where values tie.
    """
    faces = _checked_faces(c)
    if len(faces) != 2:
        raise InputError("local eigenpairs are those of a 2-D image, and c is that of a volume")
    require_count("cell", cell, least=2)
    require_count("size", size, least=1)
    require_room(size, cell)
    return patch_eigenpairs(faces, cell, size)


def operator_matrix(c: Sequence[ArrayLike]) -> "sparse.csr_array":
    """`L`, for pixels in the order of `u.ravel()`.

    >>> operator_matrix((np.ones((0, 2)), np.full((1, 1), 3.0))).toarray().tolist()
    [[3.0, -3.0], [-3.0, 3.0]]
    """
    from scipy import sparse

    faces = _checked_faces(c)
    shape = _shape_of_cells(faces)
    numbers = np.arange(np.prod(shape)).reshape(shape)
    before, after = (
        np.concatenate([np.delete(numbers, end, axis).ravel() for axis in range(len(shape))])
        for end in (-1, 0)
    )
    weights = np.concatenate([np.ravel(face) for face in faces])
    links = sparse.coo_array((weights, (before, after)), shape=(numbers.size,) * 2)
    links = links + links.T
    return (sparse.diags_array(links.sum(1)) - links).tocsr()


def projection_matrix(functions: ArrayLike, cell: int, shape: Sequence[int]) -> "sparse.csr_array":
    """`R`: a row for each local function times its node's bilinear hat, in the order of `functions`.

    Rows can be zero or depend on each other, so solve with `R L R'` by least squares or by CG.
    """
    from scipy import sparse

    functions = np.asarray(functions)
    require_count("cell", cell, least=2)
    nodes = tuple(count_nodes(side, cell) for side in shape)
    if functions.ndim != 5 or (functions.shape[:2], functions.shape[3:]) != (nodes, (2 * cell,) * 2):
        raise InputError(
            f"for an image of shape {tuple(shape)} and cell={cell}, functions must have the shape "
            f"{(*nodes, 'size', 2 * cell, 2 * cell)}, got {functions.shape}"
        )
    # Numbered from 1, since a patch holds 0 beyond the image.
    pixels = np.asarray(to_patches(1 + jnp.arange(np.prod(shape)).reshape(shape), cell))[:, :, None] - 1
    rows = np.arange(np.prod(functions.shape[:3])).reshape(*functions.shape[:3], 1, 1)
    entries = functions * np.asarray(partition_of_unity(cell, jnp.result_type(functions, float)))
    rows, pixels = np.broadcast_arrays(rows, pixels)
    is_entry = (pixels >= 0) & (entries != 0)
    size = (rows.max() + 1, np.prod(shape))
    return sparse.csr_array((entries[is_entry], (rows[is_entry], pixels[is_entry])), shape=size)


def _checked_faces(c: Sequence[ArrayLike], u: Array | None = None) -> Faces:
    faces = tuple(map(jnp.asarray, c)) if isinstance(c, tuple | list) else ()
    if len(faces) not in (2, 3) or any(face.ndim != len(faces) for face in faces):
        raise InputError("c must be one array for each of 2 or 3 axes, as `conductances` returns it")
    shape = _shape_of_cells(faces) if u is None else u.shape
    given, needed = [face.shape for face in faces], [_shape_of_faces(shape, k) for k in range(len(shape))]
    if given != needed:
        raise InputError(
            f"the faces of an image of shape {shape} have the shapes {needed}, and c has {given}"
        )
    return tuple(face.astype(jnp.result_type(*faces, float) if u is None else u.dtype) for face in faces)


def _shape_of_faces(shape: tuple[int, ...], axis: int) -> tuple[int, ...]:
    return tuple(side - (k == axis) for k, side in enumerate(shape))


def _shape_of_cells(faces: Faces) -> tuple[int, ...]:
    return (len(faces[0]) + 1, *faces[0].shape[1:])
