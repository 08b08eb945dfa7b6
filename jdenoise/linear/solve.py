"""Conjugate gradients with implicit derivatives and a report that can be trusted."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import cg
from jax.typing import ArrayLike

from jdenoise.core.checks import is_traced, require_count
from jdenoise.core.module import Tree
from jdenoise.core.report import Failure, Report
from jdenoise.errors import InputError

LinearMap = Callable[[Array], Array]


def conjugate_gradient(
    matvec: LinearMap, rhs: Array, preconditioner: LinearMap | None, tol: ArrayLike, max_iterations: int
) -> tuple[Array, Report]:
    """Solve the symmetric positive definite system `matvec(x) = rhs` to `|rhs - A x| <= tol |rhs|`.

    It starts from zero, so pass the equation for a correction. All of `rhs` shares one tolerance: map over
    independent systems.
    """
    x = differentiable_solve(
        matvec, rhs, lambda b: iterate_cg(matvec, b, preconditioner, tol, max_iterations)
    )
    return x, check_solution(matvec, x, rhs, tol)


def iterate_cg(
    matvec: LinearMap,
    rhs: Array,
    preconditioner: LinearMap | None,
    tol: ArrayLike,
    max_iterations: int,
    *,
    atol: ArrayLike = 0.0,
) -> Array:
    """The iterations alone, with no check. Wrap them in `differentiable_solve` for derivatives."""
    preconditioner = preconditioner and _traced_once(preconditioner)
    return cg(_traced_once(matvec), rhs, tol=tol, atol=atol, maxiter=max_iterations, M=preconditioner)[0]


def check_solver_options(tol: float | None, max_iterations: int, name: str = "max_iterations") -> None:
    require_count(name, max_iterations, least=1)
    if tol is not None and not is_traced(tol) and not 0 < tol < 1:
        raise InputError(f"tol must be between 0 and 1, got {tol}")


def differentiable_solve(matvec: LinearMap, rhs: Array, solver: LinearMap) -> Array:
    """`solver(rhs)`, differentiated as the exact solution of the symmetric system `matvec(x) = rhs`.

    A derivative is one more call of `solver`, so its memory does not depend on the iterations inside.
    """

    @_traced_once
    def solve(b: Array) -> Array:
        # The cotangent of a mean is so small that its squares underflow in float32.
        scale = _scale(b)
        return scale * solver(b / scale)

    return lax.custom_linear_solve(matvec, rhs, lambda _, b: solve(b), symmetric=True)


def check_solution(
    matvec: LinearMap, x: Array, rhs: Array, tol: ArrayLike, *, diagonal: Array | None = None
) -> Report:
    """Measure the true relative residual, since `cg` reports nothing, not even a NaN.

    Where the matrix's `diagonal` is huge, merely rounding the exact `x` leaves a residual above `tol`.
    Given the diagonal, that much is forgiven, entry by entry; the reported residual still includes it.
    """
    misfit, x, rhs, diagonal = lax.stop_gradient((rhs - matvec(x), x, rhs, diagonal))
    epsilon, scale = jnp.finfo(x.dtype).eps, _scale(rhs)
    size = jnp.maximum(jnp.linalg.norm(rhs / scale), 1)
    residual = unexplained = jnp.linalg.norm(misfit / scale) / size
    if diagonal is not None:
        rounding = 10 * epsilon * diagonal * (jnp.abs(x) + jnp.mean(jnp.abs(x)))
        unexplained = jnp.linalg.norm(jnp.maximum(jnp.abs(misfit) - rounding, 0) / scale) / size
    # CG stops on a running residual, from which the true one drifts a little.
    return Report.unless(unexplained <= 2 * tol + 100 * epsilon, Failure.NOT_CONVERGED, residual)


def root_mean_square(values: Array) -> Array:
    """In any units, as no square can overflow or vanish. At zero, its derivative is zero."""
    scale = lax.stop_gradient(_scale(values))
    square = jnp.mean((values / scale) ** 2)
    return jnp.where(square == 0, 0, scale * jnp.sqrt(jnp.where(square == 0, 1, square)))


def with_zero_value(tree: Tree) -> Tree:
    """Zeros that have the derivative of `tree`.

    A gradient through `lax.scan` replaces a function that has a rule for its derivative by its body. A second
    derivative then differentiates that body, so the body must have the first derivative too. It gets it by
    adding the rule's linear map of these zeros.
    """
    return jax.tree.map(lambda leaf: leaf - lax.stop_gradient(leaf), tree)


def _traced_once(function: LinearMap) -> LinearMap:
    """A linear solve calls its parts several times over, and each transformation would redo every call."""
    return jax.jit(lambda x: function(x))


def _scale(values: Array) -> Array:
    largest = jnp.max(jnp.abs(values))
    return jnp.where(largest == 0, 1, largest)
