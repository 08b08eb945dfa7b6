"""Backward Euler, projected on a coarse space."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jdenoise.core.checks import require_count
from jdenoise.core.module import constant, static
from jdenoise.errors import InputError
from jdenoise.multiscale.bases import Basis
from jdenoise.multiscale.space import Space
from jdenoise.multiscale.system import multiply, shifted
from jdenoise.pde.channels import checked_image, to_state
from jdenoise.pde.grid import Faces
from jdenoise.pde.linear_solve import check_solution, conjugate_gradient
from jdenoise.pde.scheme import Problem, Report, Scheme


class Workspace(NamedTuple):
    space: Space
    mass: Array
    projection: Report


class Multiscale(Scheme):
    """`R (1 + tau (L + mu)) R' x = -tau R (L u + mu (u - f))` and `u_next = u + R' x`.

    The rows of `R` are the local functions of `basis` times a bilinear partition of unity, on a grid of
    `cell` by `cell` pixels. They are built once, from the grey image, and serve every channel. The first
    state is the projection of `f` on them, so `steps=0` gives the projection alone.
    `tol` bounds the relative residual of the coarse systems: by default 1e-3 in float32 and 1e-10 in float64.

    >>> from jdenoise.multiscale import CosineBasis
    >>> from jdenoise.pde import ROF, Diffusion
    >>> model = Diffusion(ROF(beta=1.0), Multiscale(CosineBasis(size=4), cell=8), tau=3.0, steps=2)
    >>> model.scheme.local_functions(jnp.eye(20)).shape
    (4, 4, 4, 16, 16)
    """

    basis: Basis
    cell: int = static(16)
    tol: float | None = constant(None)
    max_iterations: int = static(5000)

    def __post_init__(self) -> None:
        require_count("cell", self.cell, least=2)
        require_count("max_iterations", self.max_iterations, least=1)
        if not isinstance(self.tol, jax.core.Tracer | None) and not 0 < self.tol < 1:
            raise InputError(f"tol must be between 0 and 1, got {self.tol}")
        if not isinstance(self.basis, Basis):
            raise InputError(f"basis must be a basis such as SpectralBasis(size=4), got {self.basis!r:.60}")
        self.basis.check_cell(self.cell)

    def local_functions(self, image: ArrayLike, *, channel_axis: int | None = None) -> Array:
        """The basis for this image, to plot, or to reuse through `FixedBasis`.

        The shape is `(node rows, node columns, size, 2 cell, 2 cell)`, and the partition of unity is not yet
        applied. Patch `(i, j)` starts at pixel `((i - 1) cell, (j - 1) cell)`, and is zero beyond the image.
        """
        return self._local_functions(to_state(checked_image(image, channel_axis), channel_axis))

    def start(self, noisy: Array) -> tuple[Array, Workspace]:
        space = self.basis.space(_grey(noisy), self.cell)
        mass = space.mass(jnp.ones_like(noisy[0]))
        projected, reports = lax.map(lambda channel: self._project(channel, space, mass), noisy)
        return projected, Workspace(space, mass, reports.worst())

    def start_report(self, workspace: Workspace) -> Report:
        return workspace.projection

    def step(self, u: Array, problem: Problem, workspace: Workspace) -> tuple[Array, Report]:
        space, tau = workspace.space, problem.tau

        def advance(channel: tuple[Array, Faces, Array, Array]) -> tuple[Array, Report]:
            u, weights, mu, noisy = channel
            mass = space.mass(1 + tau * mu) if mu.ndim else (1 + tau * mu) * workspace.mass
            matrix = mass + tau * space.stiffness(weights)
            load = space.restrict(tau * Problem(weights, tau, mu, noisy).rate(u))
            time = tau * _typical_weight(weights) / (1 + tau * mu.mean())
            change, report = self._solve(space, matrix, load, time)
            return u + space.prolong(change), report

        weights = tuple(jnp.broadcast_to(w, (len(u), *w.shape[1:])) for w in problem.weights)
        mu = jnp.broadcast_to(problem.mu, u.shape if problem.mu.ndim else len(u))
        u, reports = lax.map(advance, (u, weights, mu, problem.noisy))
        return u, reports.worst()

    def describe_failure(self, residual: float) -> str:
        return f"{super().describe_failure(residual)}: raise max_iterations or tol, or use a smaller basis"

    @property
    def alignment(self) -> int:
        return self.cell

    def reach(self, times: np.ndarray) -> int:
        return super().reach(times) + self.basis.reach_in_cells * self.cell

    @jax.jit
    def _local_functions(self, state: Array) -> Array:
        return self.basis.functions(_grey(state), self.cell)

    def _project(self, channel: Array, space: Space, mass: Array) -> tuple[Array, Report]:
        # Start from local averages of the first function, so that `tol` measures detail and not brightness.
        sums = space.restrict(channel)
        lumped = jnp.abs(mass[:, :, 0, 0]).sum(axis=(0, 1))
        guess = jnp.zeros_like(sums).at[0].set(sums[0] / jnp.where(lumped > 0, lumped, 1))
        averaged = space.prolong(guess)
        detail, report = self._solve(
            space, mass, space.restrict(channel - averaged), jnp.zeros((), mass.dtype)
        )
        return averaged + space.prolong(detail), report

    def _solve(self, space: Space, matrix: Array, load: Array, time: Array) -> tuple[Array, Report]:
        default_tol = 1e-10 if load.dtype == jnp.float64 else 1e-3
        tol = default_tol if self.tol is None else self.tol
        # Functions vanish or repeat on patches with few pixels, and a large basis is dependent to within
        # rounding. The shift picks one of the many coefficient vectors that give the same image.
        matrix = shifted(matrix, precision=0.8)
        preconditioner = space.preconditioner(matrix, lax.stop_gradient(time))
        matvec = functools.partial(multiply, matrix)
        x, _ = conjugate_gradient(matvec, load, preconditioner, tol, self.max_iterations)
        return x, check_solution(matvec, x, load, tol, diagonal=jnp.einsum("mmij->mij", matrix[1, 1]))


def _grey(state: Array) -> Array:
    if state.ndim != 3:
        raise InputError(
            f"Multiscale takes 2-D images, got a volume of shape {state.shape[1:]}: "
            "pass channel_axis for colour, or use Implicit()"
        )
    return state[0]


def _typical_weight(weights: Faces) -> Array:
    """A geometric mean over a sample of the faces, since ROF's conductances span many decades."""
    sample = jnp.concatenate([w[::4, ::4].ravel() for w in weights])
    return jnp.exp(jnp.log(sample + 1e-6).sum() / max(sample.size, 1))
