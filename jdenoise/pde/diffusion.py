"""The model: a diffusivity, a time scheme and a schedule of steps."""

import dataclasses
import functools
import warnings
from typing import Any, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jdenoise.core.checks import checked_spacing, require_count
from jdenoise.core.denoiser import Denoiser, Solution
from jdenoise.core.module import constant, is_parameter, map_fields, parameter, static
from jdenoise.errors import InputError, JdenoiseWarning
from jdenoise.pde.channels import checked_image, from_state, to_state
from jdenoise.pde.conductance import (
    SMOOTHING_RADIUS,
    Gradient,
    NonLocalDiffusivity,
    PointwiseDiffusivity,
    Spacing,
    face_conductances,
    gaussian_smooth,
)
from jdenoise.pde.diffusivity import EdgeStopping, FixedDiffusivity
from jdenoise.pde.implicit import Implicit
from jdenoise.pde.scheme import Problem, Report, Scheme
from jdenoise.pde.stepping import scan_steps


class Diffusion(Denoiser):
    """`u_t = div(c(|grad u|) grad u) - mu (u - f)` from `u = f`, for `steps` steps of length `tau`.

    Args:
        diffusivity: `c`. Any function of the gradient magnitude, or a Module with a `coefficients` method.
        scheme: how a step is taken.
        mu: the pull back towards the noisy image `f`.
        smoothing: the width of a Gaussian blur of the image that `c` sees, in the units of `spacing`.
        gradient: take the gradient across each `"face"`, or in each `"cell"` with harmonic means of `c`.
        colour: give each channel a `"separate"` conductance, or all of them one `"coupled"` conductance.
        noise_level: the sigma that the model was fitted at, or 0. The solver ignores it.

    `tau`, `mu`, `smoothing` and the diffusivity's parameters are each one number, or one a step.

    >>> from jdenoise.pde import Explicit, PeronaMalik
    >>> model = Diffusion(PeronaMalik(lam=4.0), Explicit(), tau=0.25, steps=1)
    >>> model([[0.0, 4.0]]).tolist()
    [[0.5, 3.5]]
    """

    diffusivity: PointwiseDiffusivity | NonLocalDiffusivity
    scheme: Scheme = Implicit()
    _: dataclasses.KW_ONLY
    tau: ArrayLike = parameter()
    steps: int = static()
    mu: ArrayLike = parameter(0.0, allow_zero=True)
    smoothing: ArrayLike | None = parameter(None)
    gradient: Gradient = static("face")
    colour: Literal["separate", "coupled"] = static("separate")
    noise_level: float = constant(0.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("steps", self.steps, least=0)
        _require_choice("gradient", self.gradient, "face", "cell")
        _require_choice("colour", self.colour, "separate", "coupled")
        if not isinstance(self.scheme, Scheme):
            raise InputError(f"scheme must be a time scheme such as Implicit(), got {self.scheme!r}")
        object.__setattr__(self, "diffusivity", _as_pytree(self.diffusivity))
        if isinstance(self.noise_level, int):
            object.__setattr__(self, "noise_level", float(self.noise_level))  # `grad` refuses integer leaves
        map_fields(self._check_schedule, self)

    def __call__(
        self, image: ArrayLike, *, channel_axis: int | None = None, spacing: Spacing | None = None
    ) -> Array:
        """The denoised image. Warns if a step was unstable or unconverged.

        A 3-D array without `channel_axis` is a volume. `spacing` is the pixel size along each spatial axis.
        """
        denoised, report = self._run(image, channel_axis, spacing, keep_states=False)
        self._warn_of_failure(report)
        return denoised

    def trajectory(
        self, image: ArrayLike, *, channel_axis: int | None = None, spacing: Spacing | None = None
    ) -> Array:
        """The initial state and the state after each step, stacked: `(steps + 1, *image.shape)`."""
        states, report = self._run(image, channel_axis, spacing, keep_states=True)
        self._warn_of_failure(report)
        return states

    def solve(
        self, image: ArrayLike, *, channel_axis: int | None = None, spacing: Spacing | None = None
    ) -> Solution:
        """The denoised image with its convergence report. It never warns, and never calls back to Python."""
        denoised, report = self._run(image, channel_axis, spacing, keep_states=False)
        return Solution(denoised, *report)

    @property
    def reach(self) -> int:
        """How many pixels away one pixel still matters, at unit spacing. Needs concrete parameters."""
        if isinstance(self.diffusivity, NonLocalDiffusivity):
            lookout = getattr(self.diffusivity, "reach", None)
            if lookout is None:
                raise InputError(f"{type(self.diffusivity).__name__} does not state its `reach` in pixels")
            peak = getattr(self.diffusivity, "peak_conductance", 1.0)
        else:
            lookout = 1 if self.gradient == "cell" else 0
            with jax.ensure_compile_time_eval():
                peak = self.diffusivity(jnp.zeros(self.steps))
        if self.smoothing is not None:
            lookout += SMOOTHING_RADIUS
        times = np.broadcast_to(np.asarray(self.tau, float) * np.asarray(peak, float), self.steps)
        return self.scheme.reach(times) + self.steps * lookout

    @property
    def alignment(self) -> int:
        """Tiles of an image must start at multiples of this many pixels."""
        return self.scheme.alignment

    @property
    def channels(self) -> int | None:
        return getattr(self.diffusivity, "channels", None)

    @property
    def couples_channels(self) -> bool:
        return self.colour == "coupled" or isinstance(self.diffusivity, NonLocalDiffusivity)

    @property
    def is_mirror_symmetric(self) -> bool:
        # No flux through the border equals a mirror image beyond it, unless a grid of cells is laid out.
        return self.alignment == 1 and not isinstance(self.diffusivity, NonLocalDiffusivity)

    def overlap(self, spacing: Spacing | None = None) -> int | None:
        try:
            return super().overlap(spacing)
        except InputError:  # the diffusivity states no reach
            return None

    def _run(
        self, image: ArrayLike, channel_axis: int | None, spacing: Spacing | None, *, keep_states: bool
    ) -> tuple[Array, Report]:
        image = checked_image(image, channel_axis)
        spacing = checked_spacing(spacing, image.ndim - (channel_axis is not None))
        return self._integrate(image, spacing, channel_axis=channel_axis, keep_states=keep_states)

    @functools.partial(jax.jit, static_argnames=("channel_axis", "keep_states"))
    def _integrate(
        self, image: Array, spacing: Spacing | None, *, channel_axis: int | None, keep_states: bool
    ) -> tuple[Array, Report]:
        noisy = to_state(image, channel_axis)
        spacing = spacing or (1.0,) * (noisy.ndim - 1)
        initial, workspace = self._at_step(0).scheme.start(noisy)

        def step(u: Array, index: Array) -> tuple[Array, tuple[Array | None, Report]]:
            model = self._at_step(index)
            u, report = model.scheme.step(u, model._linearise(u, noisy, spacing), workspace)
            return u, (u if keep_states else None, report)

        final, (states, reports) = scan_steps(step, initial, self.steps)
        report = jax.lax.stop_gradient(self.scheme.start_report(workspace).merge(reports.worst()))
        report = report.merge(_finite_report(final))
        if keep_states:
            states = jnp.concatenate([initial[None], states])
            return jax.vmap(lambda u: from_state(u, channel_axis))(states), report
        return from_state(final, channel_axis), report

    def _linearise(self, u: Array, noisy: Array, spacing: Spacing) -> Problem:
        seen = u if self.smoothing is None else gaussian_smooth(u, self.smoothing, spacing)
        if isinstance(self.diffusivity, NonLocalDiffusivity):
            faces, fidelity = self.diffusivity.coefficients(seen, noisy, spacing)
        else:
            coupled = self.colour == "coupled"
            faces = face_conductances(
                self.diffusivity, seen, spacing, gradient=self.gradient, coupled=coupled
            )
            fidelity = 0.0
        weights = tuple((face / h**2).astype(u.dtype) for face, h in zip(faces, spacing, strict=True))
        problem = Problem(
            weights, jnp.asarray(self.tau, u.dtype), jnp.asarray(self.mu + fidelity, u.dtype), noisy
        )
        if not isinstance(self.diffusivity, EdgeStopping):
            return problem
        openings = sum(min(size - 1, 2) / h**2 for size, h in zip(u.shape[1:], spacing, strict=True))
        return problem._replace(weight_bound=openings * self.diffusivity(jnp.zeros((), u.dtype)))

    def _at_step(self, index: int | Array) -> Self:
        """The model with each per-step parameter replaced by its value at one step."""

        def pick(name: str, field: dataclasses.Field[Any], value: Any) -> Any:
            self._check_schedule(name, field, value)
            return jnp.asarray(value)[index] if is_parameter(field) and np.ndim(value) else value

        return map_fields(pick, self)

    def _check_schedule(self, name: str, field: dataclasses.Field[Any], value: Any) -> None:
        if is_parameter(field) and np.shape(value) not in ((), (self.steps,)):
            raise InputError(
                f"{name} must be one number, or {self.steps} (one a step), got shape {np.shape(value)}"
            )

    def _warn_of_failure(self, report: Report) -> None:
        # A traced scheme must not outlive its trace inside the callback.
        scheme = jax.tree.map(lambda _: None, self.scheme)

        def warn(converged: Array, residual: Array) -> None:
            if not converged:
                finite = np.isfinite(residual)
                message = scheme.describe_failure(float(residual)) if finite else "the solution is not finite"
                warnings.warn(message, JdenoiseWarning, stacklevel=4)

        if not any(isinstance(value, jax.core.Tracer) for value in report):
            warn(*report)
        elif scheme.warns_when_traced:
            jax.debug.callback(warn, *report)


def _finite_report(u: Array) -> Report:
    finite = jnp.isfinite(u.sum())
    return Report(finite, jnp.where(finite, 0, jnp.inf))


def _as_pytree(diffusivity: Any) -> Any:
    is_leaf = jax.tree_util.all_leaves([diffusivity])
    if isinstance(diffusivity, type) or not (
        callable(diffusivity) or (isinstance(diffusivity, NonLocalDiffusivity) and not is_leaf)
    ):
        raise InputError(
            "diffusivity must be a function of the gradient, such as PeronaMalik(lam=20.0), "
            f"or a Module with a `coefficients` method, got {diffusivity!r}"
        )
    return FixedDiffusivity(diffusivity) if is_leaf else diffusivity


def _require_choice(name: str, value: str, *choices: str) -> None:
    if value not in choices:
        raise InputError(f"{name} must be {' or '.join(map(repr, choices))}, got {value!r}")
