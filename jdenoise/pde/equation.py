"""What a time scheme is given: the nonlinear equation, and the linear problem that it is at one state."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jdenoise.core.denoiser import Spacing
from jdenoise.core.module import Module, static
from jdenoise.core.report import Failure, Report
from jdenoise.errors import InputError
from jdenoise.pde.blur import gaussian_smooth
from jdenoise.pde.data_term import Observation
from jdenoise.pde.flow import Flow, Terms
from jdenoise.pde.grid import Faces, total_weight
from jdenoise.pde.operators import Operator, applied, least_conductance


class Problem(NamedTuple):
    """One step of the linear equation `u_t + L u + mu (u - noisy) = 0`.

    A data term with an operator `A` has this form too. A mask is then part of `mu`. With any other `A`,
    `weights` is an `Operator` that holds what joins pixels, and `noisy` is a back-projection.

    Attributes:
        weights: `L`. For the two-point operator, one array of faces for each axis: the conductances over the
            squared spacing, with one channel or all of them. For any other, an `Operator`.
        mu: a number, or a map that broadcasts against the state `(channels, *spatial)`.
        weight_bound: where known, a bound on half the largest eigenvalue of `L`. For the two-point operator,
            the most that the weights around one pixel can add up to.
    """

    weights: Faces | Operator
    tau: Array
    mu: Array
    noisy: Array
    weight_bound: Array | None = None

    def outflow(self, u: Array) -> Array:
        """`L u`."""
        return applied(self.weights, u)

    def rate(self, u: Array) -> Array:
        """The time derivative `u_t` at `u`, with `L` as it was frozen."""
        return self.mu * (self.noisy - u) - self.outflow(u)

    def stiffness(self) -> Array:
        """One over the longest stable step of forward Euler: `max(sum_j w_ij + mu)` for face weights."""
        if self.weight_bound is not None:  # measuring the weights costs as much as an explicit step
            weight = self.weight_bound
        elif isinstance(self.weights, Operator):
            weight = self.weights.largest_eigenvalue() / 2
        else:
            weight = total_weight(self.weights)
        return lax.stop_gradient(jnp.max(weight + self.mu))

    def check_stability(self, theta: ArrayLike) -> Report:
        """Is `(1 - 2 theta) tau stiffness <= 1`? The residual is the excess over 1."""
        excess = jnp.maximum(lax.stop_gradient((1 - 2 * theta) * self.tau) * self.stiffness() - 1, 0)
        # A step exactly at the limit may round to just above it.
        return Report.unless(excess <= 1e-6, Failure.UNSTABLE, excess)


class Equation(Module):
    """`u_t = -K' c(u) K u - A' mu (A u - f)`, with one step's parameters, on `(channels, *spatial)`.

    Attributes:
        tau: the time by which the step must advance.
        noisy: `f`, or with an operator, the observation as an image.
        steps: how many steps the whole run takes.
        observation: `A` and `f`; or each pixel's weight; or None where `A` is the identity.
    """

    flow: Flow
    tau: Array
    mu: Array
    noisy: Array
    smoothing: ArrayLike | None
    spacing: Spacing
    coupled: bool = static()
    steps: int = static()
    observation: Observation | Array | None = None

    def rate(self, u: Array) -> Array:
        """The time derivative `u_t` at `u`, with the conductances of `u` itself."""
        return self.frozen_at(u).rate(u)

    def energy(self, u: Array) -> Array:
        """The function whose gradient is minus `rate`."""
        if self.smoothing is not None:
            raise InputError("with smoothing, the equation is not the gradient flow of an energy")
        if isinstance(self.observation, Observation):
            squares = (self.observation.data.maps()[0](u) - self.observation.data.observed) ** 2
        else:
            weights = 1 if self.observation is None else self.observation.astype(u.dtype)
            squares = weights * (u - self.noisy) ** 2
        return self.flow.energy(u) + jnp.sum(self.mu * squares) / 2

    def frozen_at(self, u: Array) -> Problem:
        """The linear problem that has the conductances of `u`."""
        weights, fidelity, bound = self.terms_at(u)
        mu, noisy = jnp.asarray(self.mu + fidelity, u.dtype), self.noisy
        if isinstance(self.observation, Observation):
            weights, mu, noisy = self.observation.split(weights, mu)
        elif self.observation is not None:
            mu = mu * self.observation.astype(mu.dtype)
        return Problem(weights, self.tau, mu, noisy, bound)

    def terms_at(self, u: Array) -> Terms:
        seen = u if self.smoothing is None else gaussian_smooth(u, self.smoothing, self.spacing)
        return self.flow.freeze(seen, self.noisy, self.spacing, coupled=self.coupled)

    def check_conductances(self, u: Array) -> Report:
        """Are none below zero at `u`? The residual is how far the lowest is."""
        if self.flow.is_non_negative:
            return Report.exact()
        least = lax.stop_gradient(jnp.asarray(least_conductance(self.terms_at(u).weights, self.spacing)))
        is_negative = least < 0
        return Report.unless(~is_negative, Failure.NEGATIVE_CONDUCTANCE, jnp.where(is_negative, -least, 0))
