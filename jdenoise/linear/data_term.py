"""The data term `(A u - f)' W (A u - f) / 2`, on images `(channels, *spatial)`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jdenoise.core.branching import rarely
from jdenoise.core.module import Module, static
from jdenoise.linear.filling import filled, laplacian
from jdenoise.linear.forward import Convolution, WithAdjoint
from jdenoise.linear.solve import LinearMap, conjugate_gradient, root_mean_square

_POWER_ITERATIONS = 12
# Of the first guess: the weight of its slopes against the data, and its tolerance and most iterations.
_SMOOTHNESS, _ROUGHLY = 0.02, (1e-4, 300)
# Far above float32's rounding, as a share of an operator's output.
_NEGLIGIBLE = 1e-4


class DataTerm(Module):
    """`A u` is `operator(u)`, with zeros in place of the measurements that have no weight.

    Attributes:
        operator: None for the identity.
        observed: `f`, with those zeros too. Its first axis is that of channels, or else has length 1.
        weights: `W`, which broadcasts against `observed`: numbers, True and False, or None for all 1.
        shape: of the image.
    """

    operator: Callable[[Array], Array] | None
    observed: Array
    weights: Array | None
    shape: tuple[int, ...] = static()

    @property
    def kept(self) -> Array | None:
        return None if self.weights is None else self.weights.astype(bool)

    def maps(self) -> tuple[LinearMap, LinearMap]:
        """`A` and its transpose. What they need of the operator's own numbers is computed once, here."""

        def masked(values: Array) -> Array:
            return values if self.kept is None else jnp.where(self.kept, values, 0)

        def measured(u: Array) -> Array:
            return masked(u if self.operator is None else self.operator(u).astype(u.dtype))

        if isinstance(operator := self.operator, WithAdjoint):
            return measured, lambda values: operator.adjoint(masked(values))
        blank = jnp.zeros_like(self.observed, shape=self.shape)
        _, forward = jax.linearize(measured, blank)
        return forward, lambda values: jax.linear_transpose(forward, blank)(values)[0]

    def weighted(self, values: Array) -> Array:
        return values if self.weights is None else self.weights.astype(values.dtype) * values

    def norm(self) -> Array:
        """The most that `A` magnifies an image by. Power iteration comes close to it from below."""
        if self.operator is None:
            return jnp.ones((), self.observed.dtype)
        forward, adjoint = self.maps()

        def iterate(u: Array, _: None) -> tuple[Array, None]:
            return _normalised(adjoint(_normalised(forward(u)))), None

        u, _ = jax.lax.scan(iterate, 1 + self._probe(), length=_POWER_ITERATIONS)
        return root_mean_square(forward(u)) * (self.observed.size / u.size) ** 0.5

    def gain(self) -> Array:
        """The factor between the units of the image and those of the measurements."""
        # A blur's norm can be larger, as the mirror shows some pixels twice.
        return jnp.abs(self.operator.kernel).sum() if isinstance(self.operator, Convolution) else self.norm()

    def _probe(self) -> Array:
        """A fixed image of white noise."""
        return jax.random.rademacher(jax.random.key(0), self.shape, self.observed.dtype)

    def first_guess(self) -> Array:
        """The observation as an image, with smooth holes. For a user's operator, it is a rough inverse."""
        if not isinstance(self.operator, Convolution | None):
            return self._rough_inverse()
        image, kept = self.observed, self.kept
        if kept is not None:
            image = rarely(~kept.all(), lambda: filled(self.observed, kept), image)
        gain = self.gain()
        return image if self.operator is None else image * (self.operator.kernel.sum() / gain / gain)

    def _rough_inverse(self) -> Array:
        forward, adjoint = self.maps()
        ones = jnp.ones_like(self.observed, shape=self.shape)
        # Where `A` ignores the mean, its image of a constant is mere rounding, which must not be fitted.
        least = _NEGLIGIBLE * root_mean_square(forward(self._probe()))
        flat = ones * _best_factor(forward(ones), self.observed, least)
        # Least squares that prefer gentle slopes find the broad shading, even where `A` shows it faintly.
        norm = self.norm()
        norm = jnp.where(norm > 0, norm, 1)

        def normal(u: Array) -> Array:
            return adjoint(forward(u) / norm) / norm - _SMOOTHNESS * (laplacian(u) - _NEGLIGIBLE * u)

        rhs = adjoint((self.observed - forward(flat)) / norm) / norm
        smooth = flat + conjugate_gradient(normal, rhs, None, *_ROUGHLY)[0]
        # One step of steepest descent brings the detail back. For a mask, it is exact.
        misfit = self.observed - forward(smooth)
        slope = _normalised(adjoint(misfit))
        guess = smooth + slope * _best_factor(forward(slope), misfit, least)
        seen = jnp.abs(adjoint(jax.random.uniform(jax.random.key(0), misfit.shape, misfit.dtype, 1, 2)))
        return filled(guess, seen > _NEGLIGIBLE * seen.max())


def _normalised(values: Array) -> Array:
    size = root_mean_square(values)
    return values / jnp.where(size > 0, size, 1)


def _best_factor(values: Array, target: Array, least: Array) -> Array:
    """The multiple of `values` that is nearest to `target`, or 0 if they are no larger than `least`."""
    size = root_mean_square(values)
    return jnp.mean(_normalised(values) * target) / jnp.where(size > least, size, jnp.inf)
