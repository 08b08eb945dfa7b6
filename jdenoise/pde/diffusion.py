"""The model: a diffusivity, a time scheme and a schedule of steps."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jdenoise.core.channels import from_channels_first, from_state, to_state
from jdenoise.core.checks import is_traced, require_count, surely
from jdenoise.core.denoiser import Denoiser, Footprint, Spacing, is_fitted, own_spacing
from jdenoise.core.maps import moved, on_pixels
from jdenoise.core.meshes import on_any_mesh
from jdenoise.core.module import (
    Map,
    Tree,
    constant,
    is_parameter,
    map_fields,
    parameter,
    static,
    with_only_numbers,
)
from jdenoise.core.report import Solution
from jdenoise.errors import InputError
from jdenoise.pde.arguments import Given, checked_at, checked_call
from jdenoise.pde.blur import SMOOTHING_RADIUS
from jdenoise.pde.conductance import Gradient, NonLocalDiffusivity, PointwiseDiffusivity
from jdenoise.pde.flow import Flow, TwoPoint, checked_diffusivity
from jdenoise.pde.implicit import Implicit
from jdenoise.pde.operators import applied, conductances_of, diagonal_of
from jdenoise.pde.scheme import Equation, Failure, Report, Scheme
from jdenoise.pde.stepping import scan_steps, with_one_of
from jdenoise.pde.warning import with_warning

_LONG_STEP = np.array([100.0])


class Diffusion(Denoiser):
    """`u_t = div(c(|grad u|) grad u) - mu A' (A u - f)`, for `steps` steps of length `tau`.

    Unless a call gives an `operator` or a `start`, `A` is the identity and `u` starts at the image `f`.
    The finite volumes are those of Vasilyeva et al. (2024), https://arxiv.org/abs/2409.15952

    Args:
        diffusivity: `c`. Any function of the gradient magnitude, or a Module with a `coefficients` method.
            `EdgeEnhancing`, `CoherenceEnhancing`, `FourthOrder` and `FilterBank` stand here too, and change
            the operator. A sequence holds one for each step.
        scheme: how a step is taken.
        mu: the pull back towards the noisy image `f`.
        smoothing: the width of a Gaussian blur of the image that `c` sees, in the units of `spacing`.
        gradient: take the gradient across each `"face"`, or in each `"cell"` with harmonic means of `c`,
            or whole and `"isotropic"`, as true total variation needs. Tensors and fourth order ignore it.
        colour: give each channel a `"separate"` conductance, or all of them one `"coupled"` conductance.
        noise_level: the sigma that the model was fitted at, or 0. The solver ignores it.
        keeps_significant: as in `Denoiser`. The solver ignores it too.

    `tau`, `mu`, `smoothing` and the diffusivity's parameters are each one number, or one a step. `mu` and
    the diffusivity's may also be a `Map`.

    >>> from jdenoise.pde import Explicit, PeronaMalik
    >>> model = Diffusion(PeronaMalik(lam=4.0), Explicit(), tau=0.25, steps=1)
    >>> model([[0.0, 4.0]]).tolist()
    [[0.5, 3.5]]
    """

    diffusivity: PointwiseDiffusivity | NonLocalDiffusivity | Flow | Sequence[Any]
    scheme: Scheme = Implicit()
    _: dataclasses.KW_ONLY
    tau: ArrayLike = parameter(allow_map=False)
    steps: int = static()
    mu: ArrayLike | Map = parameter(0.0, allow_zero=True)
    smoothing: ArrayLike | None = parameter(None, allow_map=False)
    gradient: Gradient = static("face")
    colour: Literal["separate", "coupled"] = static("separate")
    noise_level: float = constant(0.0)
    keeps_significant: bool = static(False)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("steps", self.steps, least=0)
        _require_choice("gradient", self.gradient, "face", "cell", "isotropic")
        _require_choice("colour", self.colour, "separate", "coupled")
        if not isinstance(self.scheme, Scheme):
            raise InputError(f"scheme must be a time scheme such as Implicit(), got {self.scheme!r}")
        parts = tuple(checked_diffusivity(part, NonLocalDiffusivity, Flow) for part in self._diffusivities)
        if self._has_one_a_step and len(parts) != max(self.steps, 1):
            raise InputError(f"diffusivity must be one, or {self.steps} (one a step), got {len(parts)}")
        object.__setattr__(
            self, "diffusivity", with_only_numbers(parts if self._has_one_a_step else parts[0])
        )
        object.__setattr__(self, "scheme", with_only_numbers(self.scheme))
        if isinstance(self.noise_level, int):
            object.__setattr__(self, "noise_level", float(self.noise_level))  # `grad` refuses integer leaves
        map_fields(self._check_schedule, self)

    def __call__(
        self,
        image: ArrayLike,
        *,
        channel_axis: int | None = None,
        spacing: Spacing | None = None,
        operator: Any = None,
        start: Any = None,
        weights: ArrayLike | None = None,
    ) -> Array:
        """The image after the last step. Warns if a step was unstable or unconverged.

        A 3-D array without `channel_axis` is a volume. `spacing` is the pixel size along each spatial axis.
        With an `operator`, `image` is what was observed through it. That and `start` are as in `restore`.
        `weights` multiply `mu` for each measurement, such as `1 / noise.deviation(image) ** 2`.
        """
        given = checked_call(self, image, channel_axis, spacing, operator, start, weights)
        return self._with_warning(*self._run(given, channel_axis))

    def trajectory(
        self,
        image: ArrayLike,
        *,
        channel_axis: int | None = None,
        spacing: Spacing | None = None,
        operator: Any = None,
        start: Any = None,
        weights: ArrayLike | None = None,
    ) -> Array:
        """The initial state and the state after each step, stacked: `(steps + 1, *image.shape)`."""
        given = checked_call(self, image, channel_axis, spacing, operator, start, weights)
        return self._with_warning(*self._run(given, channel_axis, keep_states=True))

    def solve(
        self,
        image: ArrayLike,
        *,
        channel_axis: int | None = None,
        spacing: Spacing | None = None,
        operator: Any = None,
        start: Any = None,
        weights: ArrayLike | None = None,
    ) -> Solution:
        """The result with its convergence report. It never warns, and never calls back to Python."""
        given = checked_call(self, image, channel_axis, spacing, operator, start, weights)
        result, report = self._run(given, channel_axis)
        return Solution(image=result, failure=report.failure, residual=report.residual)

    def conductances(
        self,
        image: ArrayLike,
        *,
        channel_axis: int | None = None,
        spacing: Spacing | None = None,
        operator: Any = None,
        start: Any = None,
        weights: ArrayLike | None = None,
    ) -> Array:
        """`c` at the start of each step, along each spatial axis: `(steps, axes, *image.shape)`.

        A pixel holds the face towards the next one, which is zero at the border. A tensor gives its diagonal,
        and fourth-order diffusion its one conductance. The channels of RGB are Y, Cr and Cb.

        >>> from jdenoise.pde import PeronaMalik
        >>> Diffusion(PeronaMalik(lam=4.0), tau=1.0, steps=1).conductances([[0.0, 0.0, 4.0]])[0, 1].tolist()
        [[1.0, 0.5, 0.0]]
        """
        given = checked_call(self, image, channel_axis, spacing, operator, start, weights)
        states = self._with_warning(*self._run(given, channel_axis, keep_states=True))
        return on_any_mesh(functools.partial(_conductances, channel_axis=channel_axis), states, self, given)

    def rate(
        self,
        u: ArrayLike,
        noisy: ArrayLike | None = None,
        *,
        channel_axis: int | None = None,
        spacing: Spacing | None = None,
        step: int = 0,
        operator: Any = None,
        weights: ArrayLike | None = None,
    ) -> Array:
        """The nonlinear right-hand side `u_t` at the image `u`, for scipy's or diffrax's ODE solvers.

        Without `noisy`, `u` stands in for it, so `mu` pulls nowhere. Parameters that have one value a step
        take that of `step`. The scheme plays no part.

        >>> Diffusion(lambda gradient: 0.5, tau=1.0, steps=1).rate([[0.0, 4.0]]).tolist()
        [[2.0, -2.0]]
        """
        u, given = checked_at(self, u, noisy, channel_axis, spacing, step, operator, weights)
        return on_any_mesh(functools.partial(_rate, channel_axis=channel_axis), u, self, given, step)

    def energy(
        self,
        u: ArrayLike,
        noisy: ArrayLike | None = None,
        *,
        channel_axis: int | None = None,
        spacing: Spacing | None = None,
        step: int = 0,
        operator: Any = None,
        weights: ArrayLike | None = None,
    ) -> Array:
        """The number whose gradient is minus `rate`, for a `FilterBank` with a formula and no `smoothing`.

        It is the sum over all responses of the integral of `g c(g)`, plus `mu / 2` times the squared misfit.
        """
        u, given = checked_at(self, u, noisy, channel_axis, spacing, step, operator, weights)
        return _energy(u, self, given, step, channel_axis=channel_axis)

    def footprint(self, shape: Sequence[int], spacing: Spacing | None = None) -> Footprint | None:
        """The margin is how far diffusion carries a value, and the conductances spread its influence.

        That is unknown for traced parameters, and for a diffusivity or a network that states no `reach`.
        """
        if self.is_regulariser and (flow := self._flows[0]).reach is not None:
            # The pull of `mu` ends the spread within a few of the bank's coarsest blocks.
            return Footprint(flow.reach + 3 * flow.radius, math.lcm(flow.alignment, self.scheme.alignment))
        if (reaches := self._reaches()) is None or is_traced(spacing):
            return None
        diffusion, evaluations, stencil = reaches
        # Each evaluation looks a step further, as in a random walk. On a finer grid, all covers more pixels.
        reach = diffusion + math.sqrt(evaluations) * stencil
        margin = math.ceil(reach / min(1, *own_spacing(self, spacing) or [1]))
        alignment = math.lcm(self.scheme.alignment, *(flow.alignment for flow in self._flows))
        # No flux through the border equals a mirror image beyond it, unless a grid of cells is laid out.
        is_mirrored = alignment == 1 and all(flow.is_mirror_symmetric for flow in self._flows)
        return Footprint(margin, alignment, margin if is_mirrored else None)

    @property
    def channels(self) -> int | None:
        return next(filter(None, (flow.channels for flow in self._flows)), self.scheme.channels)

    @property
    def dimensions(self) -> tuple[int, ...]:
        return min((flow.dimensions for flow in self._flows), key=len)

    @property
    def couples_channels(self) -> bool:
        is_pointwise = all(flow.is_pointwise for flow in self._flows)
        is_coupled = self.colour == "coupled" or not self._as_ycrcb
        return is_coupled or not is_pointwise or self.scheme.couples_channels

    @property
    def is_regulariser(self) -> bool:
        """With one `FilterBank`, one positive `mu` and a `noise_level`, its steady state is a prior."""
        has_one_mu = not isinstance(self.mu, Map) and not np.ndim(self.mu) and not surely(self.mu == 0)
        return not (self._as_ycrcb or self._has_one_a_step) and has_one_mu and is_fitted(self)

    def regulariser(self, u: Array) -> tuple[Callable[[Array], Array], Array]:
        def frozen(_: Scheme, equation: Equation) -> tuple[Callable[[Array], Array], Array]:
            weights = equation.terms_at(self.noise_level * u).weights
            return lambda x: applied(weights, x) / equation.mu, diagonal_of(weights).mean() / equation.mu

        return self._with_equation(frozen, max(self.steps - 1, 0), Given(u, None))

    @property
    def _as_ycrcb(self) -> bool:
        return not any(flow.mixes_channels for flow in self._flows)

    @property
    def _has_one_a_step(self) -> bool:
        return type(self.diffusivity) in (tuple, list)

    @property
    def _diffusivities(self) -> Any:
        return self.diffusivity if self._has_one_a_step else (self.diffusivity,)

    @property
    def _flows(self) -> list[Flow]:
        return [
            part if isinstance(part, Flow) else TwoPoint(part, self.gradient) for part in self._diffusivities
        ]

    def _reaches(self) -> tuple[int, int, int] | None:
        """How many pixels diffusion reaches; how often the conductances are computed; how far they look."""
        flows: list[Any] = self._flows
        if any(flow.reach is None for flow in flows):
            return None
        with jax.ensure_compile_time_eval():
            extremes = moved(flows, lambda values: jnp.array([values.min(), values.max()]))
            peaks = [flow.peak_conductance(self.steps) for flow in extremes]
        if is_traced((self.tau, peaks)):
            return None
        times = np.zeros(self.steps)
        for k, (flow, peak) in enumerate(zip(flows, peaks, strict=True)):  # each for its own steps
            own = slice(k, None, len(flows))
            times[own] = np.broadcast_to(np.asarray(self.tau, float) * np.asarray(peak, float), self.steps)[
                own
            ]
            times[own] *= flow.stiffness
        stencil = max(flow.reach for flow in flows) + (0 if self.smoothing is None else SMOOTHING_RADIUS)
        try:
            reach, evaluations = self.scheme.reach(times), self.scheme.evaluations(times)
        except InputError:  # a basis with a network that states none, or a steady state
            return None
        return max(flow.radius for flow in flows) * reach, evaluations, stencil

    def _run(
        self, given: Given, channel_axis: int | None, *, keep_states: bool = False
    ) -> tuple[Array, Report]:
        integrate = functools.partial(_integrate, channel_axis=channel_axis, keep_states=keep_states)
        return on_any_mesh(integrate, given.noisy, self, given._replace(noisy=None))

    def _with_equation(
        self, function: Callable[[Scheme, Equation], Tree], index: int | Array, given: Given
    ) -> Tree:
        """`function` of the scheme and the equation of one step. `given` is laid out as the state is."""
        noisy, spacing = given.noisy, given.spacing or (1.0,) * (given.noisy.ndim - 1)
        now = self._at_step(index, noisy.dtype)
        tau, mu, coupled = jnp.asarray(now.tau), jnp.asarray(on_pixels(now.mu)), self.colour == "coupled"

        def run(flow: Flow) -> Tree:
            equation = Equation(flow, tau, mu, noisy, now.smoothing, spacing, coupled, self.steps, given.data)
            return function(now.scheme, equation)

        return with_one_of(now._flows, index, run)

    def _at_step(self, index: int | Array, dtype: np.dtype) -> Self:
        """The model with each parameter replaced by its value at one step, in the image's `dtype`."""

        def pick(name: str, field: dataclasses.Field[Any], value: Any) -> Any:
            self._check_schedule(name, field, value)
            if not is_parameter(field):
                return value
            if isinstance(value, Map):
                return moved(value, lambda values: jnp.asarray(values, dtype))
            return jnp.asarray(value, dtype)[index if np.ndim(value) else ...]

        return map_fields(pick, self)

    def _check_schedule(self, name: str, field: dataclasses.Field[Any], value: Any) -> None:
        if is_parameter(field) and not isinstance(value, Map) and np.shape(value) not in ((), (self.steps,)):
            raise InputError(
                f"{name} must be one number, or {self.steps} (one a step), got shape {np.shape(value)}"
            )

    def _with_warning(self, image: Array, report: Report) -> Array:
        may_fail = self.scheme.warns_when_traced or not all(flow.is_non_negative for flow in self._flows)
        if not may_fail and is_traced(report):
            return image
        # A traced scheme must not outlive its trace inside the callback.
        return with_warning(
            image, report, functools.partial(_explain, jax.tree.map(lambda _: None, self.scheme))
        )


@functools.partial(jax.jit, static_argnames=("channel_axis", "keep_states"))
def _integrate(
    image: Array, model: Diffusion, given: Given, *, channel_axis: int | None, keep_states: bool
) -> tuple[Array, Report]:
    given = given._replace(noisy=image).on_state(channel_axis, model._as_ycrcb)
    initial, first_state = model._at_step(0, image.dtype).scheme.start(given.start)

    def step(carried: tuple[Array, Any], index: Array) -> tuple[Any, tuple[Array | None, Report]]:
        def advance(scheme: Scheme, equation: Equation) -> tuple[Array, Any, Report]:
            after, next_state, report = scheme.advance(u, equation, state if evolves else first_state)
            report = report.merge(equation.check_conductances(u))
            if scheme.evaluations(_LONG_STEP) > 1:  # its substeps may meet a negative one only on their way
                report = report.merge(equation.check_conductances(after))
            return after, next_state if evolves else None, report

        u, state = carried
        after, next_state, report = model._with_equation(advance, index, given)
        return (after, next_state), (after if keep_states else None, report)

    # A gradient keeps what the loop carries once a step, and a state can be many images large.
    evolves = not model.scheme.has_fixed_state
    start = (initial, first_state if evolves else None)
    (final, _), (states, reports) = scan_steps(step, start, model.steps)
    report = jax.lax.stop_gradient(model.scheme.start_report(first_state).merge(reports.worst()))
    report = report.merge(Solution.of(final.sum()).report)
    if keep_states:
        states = jnp.concatenate([initial[None], states])
        return jax.vmap(lambda u: from_state(u, channel_axis, model._as_ycrcb))(states), report
    return from_state(final, channel_axis, model._as_ycrcb), report


@functools.partial(jax.jit, static_argnames="channel_axis")
def _rate(u: Array, model: Diffusion, given: Given, step: int, *, channel_axis: int | None) -> Array:
    state, given = to_state(u, channel_axis, model._as_ycrcb), given.on_state(channel_axis, model._as_ycrcb)
    rate = model._with_equation(lambda _, equation: equation.rate(state), step, given)
    return from_state(rate, channel_axis, model._as_ycrcb)


@functools.partial(jax.jit, static_argnames="channel_axis")
def _energy(u: Array, model: Diffusion, given: Given, step: int, *, channel_axis: int | None) -> Array:
    state, given = to_state(u, channel_axis, model._as_ycrcb), given.on_state(channel_axis, model._as_ycrcb)
    return model._with_equation(lambda _, equation: equation.energy(state), step, given)


@functools.partial(jax.jit, static_argnames="channel_axis")
def _conductances(states: Array, model: Diffusion, given: Given, *, channel_axis: int | None) -> Array:
    def at_step(index: Array) -> Array:
        def maps(_: Scheme, equation: Equation) -> Array:
            u = to_state(states[index], channel_axis, model._as_ycrcb)
            along = conductances_of(equation.terms_at(u).weights, equation.spacing)
            return jnp.stack([from_channels_first(jnp.broadcast_to(c, u.shape), channel_axis) for c in along])

        return model._with_equation(maps, index, given.on_state(channel_axis, model._as_ycrcb))

    return jax.lax.map(at_step, jnp.arange(model.steps))


def _explain(scheme: Scheme, failure: Failure, residual: float) -> str:
    has_own_words = type(scheme).describe_failure is not Scheme.describe_failure
    if has_own_words and failure < Failure.NOT_FINITE:
        return scheme.describe_failure(residual)
    return failure.describe(residual)


def _require_choice(name: str, value: str, *choices: str) -> None:
    if value not in choices:
        raise InputError(f"{name} must be {' or '.join(map(repr, choices))}, got {value!r}")
