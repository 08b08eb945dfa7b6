"""Backward Euler, projected on a coarse space."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jdenoise.core.backends import map_batched
from jdenoise.core.channels import checked_image, to_state
from jdenoise.core.checks import require_count
from jdenoise.core.module import constant, static
from jdenoise.errors import InputError
from jdenoise.linear.solve import LinearMap, check_solution, check_solver_options, conjugate_gradient
from jdenoise.multiscale.bases import Basis
from jdenoise.multiscale.space import PatchSpace, Space
from jdenoise.multiscale.system import multiply, shifted
from jdenoise.pde.grid import Faces
from jdenoise.pde.operators import OnOneChannel, Operator, for_each_channel, joins_channels
from jdenoise.pde.scheme import Equation, Problem, Report, Scheme

_MATRIX_AXES = 6


class Workspace(NamedTuple):
    """`space` and `mass` serve every channel, or have a leading axis with one for each."""

    space: Space
    mass: Array
    projection: Report

    def map_channels(self, function: Callable[..., Any], *channels: Any) -> Any:
        """Stack `function(space, mass, *channel)` over the channels."""
        if self.mass.ndim == _MATRIX_AXES:
            return map_batched(lambda channel: function(self.space, self.mass, *channel), channels)
        return map_batched(lambda channel: function(*channel), (self.space, self.mass, *channels))


class Multiscale(Scheme):
    """`R (1 + tau (L + mu)) R' x = -tau R (L u + mu (u - f))` and `u_next = u + R' x`.

    The rows of `R` are the local functions of `basis` times a bilinear partition of unity, on a grid of
    `cell` by `cell` pixels. They are built once, from the noisy image. The first state is the projection of
    `f` on them, so `steps=0` gives the projection alone. `L` may be of any flow, tensor or fourth order too.
    `tol` bounds the relative residual of the coarse systems: by default 1e-3 in float32 and 1e-10 in float64.

    Vasilyeva et al. (2024), https://arxiv.org/abs/2409.15952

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

    has_fixed_state: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require_count("cell", self.cell, least=2)
        check_solver_options(self.tol, self.max_iterations)
        if not isinstance(self.basis, Basis):
            raise InputError(f"basis must be a basis such as SpectralBasis(size=4), got {self.basis!r:.60}")
        self.basis.check_cell(self.cell)

    def local_functions(self, image: ArrayLike, *, channel_axis: int | None = None) -> Array:
        """The basis for this image, to plot, or to reuse through `FixedBasis`.

        The shape is `(node rows, node columns, size, 2 cell, 2 cell)`, and the partition of unity is not yet
        applied. Patch `(i, j)` starts at pixel `((i - 1) cell, (j - 1) cell)`, and is zero beyond the image.
        A basis that gives each channel its own functions adds a leading axis of channels.
        """
        return self._local_functions(to_state(checked_image(image, channel_axis), channel_axis))

    def start(self, noisy: Array) -> tuple[Array, Workspace]:
        functions, density = self._colour_functions(noisy), jnp.ones_like(noisy[0])
        if functions is None:
            space = self.basis.space(noisy[0], self.cell)
        else:
            space = PatchSpace(density.shape, self.cell, functions=functions)
        is_shared = functions is None or functions.ndim == 5
        mass = space.mass(density) if is_shared else map_batched(lambda own: own.mass(density), space)
        workspace = Workspace(space, mass, Report.exact())
        projected, reports = workspace.map_channels(self._project, noisy)
        return projected, workspace._replace(projection=reports.worst())

    def start_report(self, workspace: Workspace) -> Report:
        return workspace.projection

    def advance(self, u: Array, equation: Equation, state: Workspace) -> tuple[Array, Workspace, Report]:
        problem = equation.frozen_at(u)
        tau = problem.tau
        operator: Any = problem.weights
        if isinstance(operator, Operator) and not operator.is_diffusion:
            operator.refuse()
        is_joint = joins_channels(operator)
        if is_joint and len(u) > 1:
            raise InputError(
                f"Multiscale solves each channel alone, and this {type(operator).__name__} may join them"
            )

        def galerkin_step(
            space: Space, mass: Array, u: Array, weights: Faces | Operator, mu: Array, noisy: Array
        ) -> tuple[Array, Report]:
            weights = OnOneChannel(operator) if is_joint else weights
            mass = space.mass(1 + tau * mu) if mu.ndim else (1 + tau * mu) * mass
            load = space.restrict(tau * Problem(weights, tau, mu, noisy).rate(u))
            if isinstance(weights, Operator):
                # A wider operator joins nodes two apart, which no coarse matrix here holds: go by the pixels.
                change, report = self._solve(
                    space,
                    mass,
                    load,
                    jnp.zeros_like(tau),
                    lambda x: tau * space.restrict(weights(space.prolong(x))),
                )
            else:
                time = tau * _typical_weight(weights) / (1 + tau * mu.mean())
                change, report = self._solve(space, mass + tau * space.stiffness(weights), load, time)
            return u + space.prolong(change), report

        weights = None if is_joint else for_each_channel(operator, len(u))
        mu = jnp.broadcast_to(problem.mu, u.shape if problem.mu.ndim else len(u))
        u, reports = state.map_channels(galerkin_step, u, weights, mu, problem.noisy)
        return u, state, reports.worst()

    def describe_failure(self, residual: float) -> str:
        return f"{super().describe_failure(residual)}, or use a smaller basis"

    @property
    def alignment(self) -> int:
        return math.lcm(self.cell, self.basis.alignment)

    @property
    def channels(self) -> int | None:
        return self.basis.channels

    @property
    def couples_channels(self) -> bool:
        return self.basis.couples_channels

    def reach(self, times: np.ndarray) -> int:
        return super().reach(times) + self.basis.reach(self.cell)

    @jax.jit
    def _local_functions(self, state: Array) -> Array:
        functions = self._colour_functions(state)
        return self.basis.functions(state[0], self.cell) if functions is None else functions

    def _colour_functions(self, state: Array) -> Array | None:
        if state.ndim != 3:
            raise InputError(
                f"Multiscale takes 2-D images, got a volume of shape {state.shape[1:]}: "
                "pass channel_axis for colour, or use Implicit()"
            )
        return self.basis.colour_functions(state, self.cell) if len(state) > 1 else None

    def _project(self, space: Space, mass: Array, channel: Array) -> tuple[Array, Report]:
        # Start from local averages of the first function, so that `tol` measures detail and not brightness.
        sums = space.restrict(channel)
        lumped = jnp.abs(mass[:, :, 0, 0]).sum(axis=(0, 1))
        guess = jnp.zeros_like(sums).at[0].set(sums[0] / jnp.where(lumped > 0, lumped, 1))
        averaged = space.prolong(guess)
        detail, report = self._solve(
            space, mass, space.restrict(channel - averaged), jnp.zeros((), mass.dtype)
        )
        return averaged + space.prolong(detail), report

    def _solve(
        self, space: Space, matrix: Array, load: Array, time: Array, unassembled: LinearMap | None = None
    ) -> tuple[Array, Report]:
        default_tol = 1e-10 if load.dtype == jnp.float64 else 1e-3
        tol = default_tol if self.tol is None else self.tol
        # Functions vanish or repeat on patches with few pixels, and a large basis is dependent to within
        # rounding. The shift picks one of the many coefficient vectors that give the same image.
        matrix = shifted(matrix, precision=0.8)
        preconditioner = space.preconditioner(matrix, lax.stop_gradient(time))

        def matvec(x: Array) -> Array:
            return multiply(matrix, x) if unassembled is None else multiply(matrix, x) + unassembled(x)

        x, _ = conjugate_gradient(matvec, load, preconditioner, tol, self.max_iterations)
        return x, check_solution(
            matvec, x, load, tol, diagonal=jnp.moveaxis(jnp.diagonal(matrix[1, 1]), -1, 0)
        )


def _typical_weight(weights: Faces) -> Array:
    """A geometric mean over a sample of the faces, since ROF's conductances span many decades."""
    sample = jnp.concatenate([w[::4, ::4].ravel() for w in weights])
    return jnp.exp(jnp.log(sample + 1e-6).sum() / max(sample.size, 1))
