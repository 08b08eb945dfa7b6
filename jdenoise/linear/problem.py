"""The data term that a user's observation and operator describe, checked."""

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
from jdenoise.linear.data_term import DataTerm
from jdenoise.linear.forward import Blur, Convolution, Mask, WithAdjoint, check_kernel_fits
from jdenoise.linear.solve import LinearMap

# How far an adjoint may be from the exact one. Projectors for tomography often differ by a little.
_ADJOINT_TOLERANCE = 0.05


class _InOwnLayout(Module):
    """A user's function, which takes and gives arrays whose channels lie on these axes, or that have none."""

    function: LinearMap
    given_axis: int | None = static()
    result_axis: int | None = static()

    def __call__(self, u: Array) -> Array:
        return to_channels_first(self.function(from_channels_first(u, self.given_axis)), self.result_axis)


def checked_problem(
    observed: Any,
    operator: Any,
    start: Any,
    channel_axis: int | None,
    weights: Any = None,
    *,
    per_channel: bool = True,
) -> tuple[DataTerm, Array | None]:
    """The data term, and the starting image with its channels first, if `start` is more than a shape.

    Measurements that are NaN, or masked in a masked array, get no weight. Under a trace and without
    `per_channel`, a NaN hides all channels of its pixel, so that a shared mask is known to stay shared.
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

    factors = [] if weights is None else [_checked_weights(weights, values)]
    result_axis = axis if is_like_image(values.shape, shape, axis) else None
    if is_own and isinstance(operator, tuple):
        forward, adjoint = _checked_pair(operator, shape, values)
        operator = WithAdjoint(
            _InOwnLayout(forward, axis, result_axis), _InOwnLayout(adjoint, result_axis, axis)
        )
    elif is_own:
        operator = _InOwnLayout(_checked_operator(operator, shape, values), axis, result_axis)
    elif isinstance(operator, Blur):
        check_kernel_fits(operator.kernel, spatial)
        operator = Convolution(operator.kernel.astype(values.dtype))
    elif isinstance(operator, Mask):
        if (mask := operator.kept).shape not in (spatial, shape):
            raise InputError(f"the mask has the shape {mask.shape}, which does not fit an image of {shape}")
        factors.append(mask if mask.shape == shape else mask.reshape(np.insert(spatial, axis or 0, 1)))
        operator = None
    weights = _without_missing(factors, observed, values, result_axis, per_channel)
    if weights is not None:
        values = (jnp if is_traced((weights, values)) else np).where(weights.astype(bool), values, 0)
    if not is_traced(values) and (count := np.count_nonzero(np.isinf(values))):
        raise InputError(f"observed has {count} infinite value(s): set them to NaN to leave them out")
    values, weights = jax.tree.map(lambda array: to_channels_first(array, result_axis), (values, weights))
    data = DataTerm(operator, values, weights, (1 if axis is None else shape[axis], *spatial))
    return data, None if start is None else start.astype(values.dtype)


def is_like_image(measured: tuple[int, ...], shape: tuple[int, ...], channel_axis: int | None) -> bool:
    """Whether measurements of this shape have the axes and the channels of the image."""
    return len(measured) == len(shape) and (
        channel_axis is None or measured[channel_axis] == shape[channel_axis]
    )


def _checked_weights(weights: Any, values: Any) -> Any:
    weights = as_floats(weights, "weights").astype(values.dtype)
    if weights.ndim != values.ndim or any(
        n not in (1, side) for n, side in zip(weights.shape, values.shape, strict=True)
    ):
        raise InputError(f"weights has the shape {weights.shape}, and the measurements {values.shape}")
    if not is_traced(weights) and not np.all((weights >= 0) & (weights < np.inf)):
        raise InputError("weights must be finite and at least 0")
    return weights


def _without_missing(
    factors: list[Any], observed: Any, values: Any, channel_axis: int | None, per_channel: bool
) -> Any:
    """The product of the factors, or None, with 0 for what is NaN or masked. Equal channels become one."""
    if is_traced(values):
        has_data = ~jnp.isnan(values)
        if channel_axis is not None and not per_channel:
            has_data = has_data.all(channel_axis, keepdims=True)
    elif (has_data := ~(np.isnan(values) | np.ma.getmask(observed))).all():
        has_data = None
    elif (
        channel_axis is not None and ((shared := has_data.all(channel_axis, keepdims=True)) == has_data).all()
    ):
        has_data = shared
    weights, kind = has_data, np.result_type(bool, *(factor.dtype for factor in factors))
    for factor in factors:
        weights = factor if weights is None else factor.astype(kind) * weights.astype(kind)
    if weights is not None and not is_traced(weights) and not weights.any():
        raise InputError("nothing was observed: every value is NaN or masked, or has no weight")
    return weights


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
            "the operator must be a linear function in jax.numpy, or else a pair of it and its adjoint"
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


def _checked_pair(pair: tuple[Any, ...], shape: tuple[int, ...], observed: Any) -> tuple[Partial, Partial]:
    """A user's function and its adjoint, which take NumPy arrays, as functions that JAX can trace."""
    if len(pair) != 2 or not all(map(callable, pair)):
        raise InputError(f"a pair must be (operator, adjoint), two functions, got {pair!r:.60}")
    image = np.random.default_rng(0).standard_normal(shape).astype(observed.dtype)
    measured = np.asarray(pair[0](image.copy()))
    if np.iscomplexobj(measured) or measured.shape != observed.shape:
        raise InputError(
            f"the operator must give real values of observed's shape, {observed.shape}, and gives "
            f"{measured.dtype} of {measured.shape}. If the image has another shape, pass it as start"
        )
    if (back := np.asarray(pair[1](measured.copy()))).shape != shape:
        raise InputError(f"the adjoint must give an image of shape {shape}, and gives {back.shape}")
    _require_linear(lambda u: pair[0](np.array(u)), shape, observed.dtype)
    ratio = np.sum(image * back, dtype=float) / np.sum(np.square(measured, dtype=float))
    if not abs(ratio - 1) < _ADJOINT_TOLERANCE:
        raise InputError(f"that is not the operator's adjoint: u . A'(A u) is {ratio:.3g} times |A u|^2")

    def on_host(function: Callable[..., Any], result_shape: tuple[int, ...]) -> Any:
        def call(values: Array) -> np.ndarray:
            return np.asarray(function(np.array(values)), observed.dtype)

        result = jax.ShapeDtypeStruct(result_shape, observed.dtype)
        return jax.custom_vjp(
            lambda values: jax.pure_callback(call, result, values, vmap_method="sequential")
        )

    forward, adjoint = on_host(pair[0], observed.shape), on_host(pair[1], shape)
    forward.defvjp(lambda u: (forward(u), None), lambda _, values: (adjoint(values),))
    adjoint.defvjp(lambda values: (adjoint(values), None), lambda _, u: (forward(u),))
    return Partial(forward), Partial(adjoint)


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
