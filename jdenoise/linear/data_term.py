"""The data term `|A u - f|^2 / 2` on images `(channels, *spatial)`, made from a user's arguments."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jdenoise.core.channels import as_floats, checked_image, from_channels_first, to_channels_first
from jdenoise.core.checks import check_shape, is_traced
from jdenoise.core.module import Module, static
from jdenoise.errors import InputError
from jdenoise.linear.filling import filled, laplacian
from jdenoise.linear.forward import Blur, Convolution, Mask, check_kernel_fits
from jdenoise.linear.solve import LinearMap, conjugate_gradient, root_mean_square

_POWER_ITERATIONS = 12
# Of the first guess: the weight of its slopes against the data, and its tolerance and most iterations.
_SMOOTHNESS, _ROUGHLY = 0.02, (1e-4, 300)
# Far above float32's rounding, as a share of an operator's output.
_NEGLIGIBLE = 1e-4


class DataTerm(Module):
    """`A u` is `operator(u)`, with zeros in place of the measurements that are not `kept`.

    Attributes:
        operator: None for the identity.
        observed: `f`, with those zeros too. If it is laid out like an image, its channels come first.
        kept: it broadcasts against `observed`, or is None if all are.
        shape: of the image.
    """

    operator: Callable[[Array], Array] | None
    observed: Array
    kept: Array | None
    shape: tuple[int, ...] = static()

    def maps(self) -> tuple[LinearMap, LinearMap]:
        """`A` and its transpose. What they need of the operator's own numbers is computed once, here."""

        def measured(u: Array) -> Array:
            values = u if self.operator is None else self.operator(u).astype(u.dtype)
            return values if self.kept is None else jnp.where(self.kept, values, 0)

        blank = jnp.zeros_like(self.observed, shape=self.shape)
        _, forward = jax.linearize(measured, blank)
        return forward, lambda values: jax.linear_transpose(forward, blank)(values)[0]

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

    @jax.jit
    def first_guess(self) -> Array:
        """The observation as an image, with smooth holes. For a user's operator, it is a rough inverse."""
        if not isinstance(self.operator, Convolution | None):
            return self._rough_inverse()
        image = self.observed if self.kept is None else filled(self.observed, self.kept)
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


class _InOwnLayout(Module):
    """A user's operator, which takes and gives arrays as the user lays them out."""

    operator: Callable[[Array], Array]
    channel_axis: int | None = static()
    gives_image: bool = static()

    def __call__(self, u: Array) -> Array:
        values = self.operator(from_channels_first(u, self.channel_axis))
        return to_channels_first(values, self.channel_axis) if self.gives_image else values


def checked_problem(
    observed: Any, operator: Any, start: Any, channel_axis: int | None
) -> tuple[DataTerm, Array | None]:
    """The data term, and the starting image with its channels first, if `start` is more than a shape.

    Measurements that are NaN, or masked in a masked array, are left out, unless they are traced.
    """
    if np.iscomplexobj(observed):
        raise InputError("observed must be real: stack the real and the imaginary part of complex values")
    values = as_floats(observed, "observed")
    shape = image_shape(values, start)
    check_shape(shape, channel_axis)
    is_image = not (start is None or _is_shape(start))
    start = to_channels_first(checked_image(start, channel_axis), channel_axis) if is_image else None
    axis = None if channel_axis is None else channel_axis % len(shape)
    spatial = tuple(side for k, side in enumerate(shape) if k != axis)
    is_own = not (operator is None or type(operator) in (Mask, Blur))
    if not is_own and values.shape != shape:
        raise InputError(f"start must have the shape of observed, {values.shape}, got {shape}")

    kept: Any = None
    gives_image = values.ndim == len(shape) and (axis is None or values.shape[axis] == shape[axis])
    if is_own:
        operator = _InOwnLayout(_checked_operator(operator, shape, values), axis, gives_image)
    elif isinstance(operator, Blur):
        check_kernel_fits(operator.kernel, spatial)
        operator = Convolution(jnp.asarray(operator.kernel, values.dtype))
    elif isinstance(operator, Mask):
        if (mask := operator.kept).shape not in (spatial, shape):
            raise InputError(f"the mask has the shape {mask.shape}, which does not fit an image of {shape}")
        operator, kept = None, mask if mask.shape == shape else mask.reshape(np.insert(spatial, axis or 0, 1))
    kept = _without_missing(kept, observed, values, axis if gives_image else None)
    if kept is not None:
        values = (jnp if is_traced((kept, values)) else np).where(kept, values, 0)
    if not is_traced(values) and (count := np.count_nonzero(np.isinf(values))):
        raise InputError(f"observed has {count} infinite value(s): set them to NaN to leave them out")
    if gives_image:
        values, kept = jax.tree.map(lambda array: to_channels_first(array, axis), (values, kept))
    data = DataTerm(operator, jnp.asarray(values), kept, (1 if axis is None else shape[axis], *spatial))
    return data, None if start is None else start.astype(values.dtype)


def _without_missing(kept: Any, observed: Any, values: Any, channel_axis: int | None) -> Any:
    """`kept`, or None for all, less what is NaN or masked. If the channels agree, it has only one."""
    if is_traced(values) or not (missing := np.isnan(values) | np.ma.getmask(observed)).any():
        return kept
    kept = ~missing if kept is None else kept & ~missing
    if is_traced(kept):
        return kept
    if not kept.any():
        raise InputError("nothing was observed: every value is NaN or masked")
    shared = kept if channel_axis is None else kept.all(channel_axis, keepdims=True)
    return shared if (shared == kept).all() else kept


def image_shape(observed: Any, start: Any) -> tuple[int, ...]:
    return tuple(map(int, start)) if _is_shape(start) else np.shape(observed if start is None else start)


def _is_shape(start: Any) -> bool:
    return isinstance(start, tuple) and all(isinstance(side, int | np.integer) for side in start)


def _checked_operator(operator: Any, shape: tuple[int, ...], observed: Any) -> Callable[[Array], Array]:
    """A linear function from an image of `shape` to `observed`, as a pytree."""
    if not callable(operator) or isinstance(operator, type):
        raise InputError(
            f"the operator must be jd.Mask(kept), jd.Blur(kernel) or a linear function, got {operator!r:.60}"
        )
    # A new function at each call, so that no compiled program holds on to values that it has since changed.
    fresh = Partial(lambda image: jnp.asarray(operator(image)))
    hint = "If the image has another shape, pass it as start"
    try:
        output = jax.eval_shape(fresh, jax.ShapeDtypeStruct(shape, observed.dtype))
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise InputError(
            "the operator must be a linear function in jax.numpy, which JAX can trace"
        ) from error
    except (TypeError, ValueError) as error:
        cause = str(error).partition("\n")[0].rstrip(".")
        raise InputError(f"the operator fails on an image of shape {shape}: {cause}. {hint}") from error
    if jnp.iscomplexobj(output):
        raise InputError("the operator must give real values: stack the real and the imaginary part")
    if output.shape != observed.shape:
        raise InputError(
            f"the operator turns {shape} into {output.shape}, and observed has {observed.shape}. {hint}"
        )
    _require_linear(fresh, shape, observed.dtype)
    is_numeric = all(isinstance(leaf, Array | np.ndarray | float) for leaf in jax.tree.leaves(operator))
    return operator if is_numeric else fresh


def _require_linear(operator: LinearMap, shape: tuple[int, ...], dtype: np.dtype) -> None:
    """By trial, unless its own numbers are traced. The two scales show both an offset and a saturation."""
    first, second = np.random.default_rng(0).standard_normal((2, *shape), np.float32).astype(dtype)
    with jax.core.eval_context():
        try:
            results = [operator(jnp.asarray(u)) for u in (first, second, 1e5 * (first - 2 * second))]
        except jax.errors.UnexpectedTracerError:
            return
    if is_traced(results):
        return
    one, other, mixed = (np.asarray(result, float) for result in results)
    if not np.isfinite(one).all():
        raise InputError("the operator must be linear, and it gives NaN or infinity for a finite image")
    if not one.any():
        raise InputError("the operator gives only zeros, so nothing of the image would be observed")
    if not np.linalg.norm(mixed / 1e5 - one + 2 * other) <= 1e-2 * np.linalg.norm(one):
        raise InputError("the operator must be linear, and A(a x + b y) differs from a A(x) + b A(y)")


def _normalised(values: Array) -> Array:
    size = root_mean_square(values)
    return values / jnp.where(size > 0, size, 1)


def _best_factor(values: Array, target: Array, least: Array) -> Array:
    """The multiple of `values` that is nearest to `target`, or 0 if they are no larger than `least`."""
    size = root_mean_square(values)
    return jnp.mean(_normalised(values) * target) / jnp.where(size > least, size, jnp.inf)
