"""Turn a failed report into a warning, under any JAX transformation.

`jax.debug.callback` alone will not do: `vmap` unrolls it into one call an image, and `jax.export` refuses it.
So it sits inside a primitive that reduces a batch to its worst report, and that an export leaves out.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jdenoise.core.checks import is_traced
from jdenoise.core.meshes import on_any_mesh
from jdenoise.core.report import Failure, Report
from jdenoise.errors import warn

Explanation = Callable[[Failure, float], str]


def with_warning(image: Array, report: Report, explain: Explanation) -> Array:
    """`image`, and a warning of `explain(failure, residual)` if the report failed.

    The warning comes at once, or when a traced program runs. Only a failure calls back to Python.
    """
    if not is_traced(report):
        _warn(report.failure, report.residual, explain=explain)
        return image
    code = _warn_p.bind(*jax.lax.stop_gradient((report.failure, report.residual)), explain=explain)
    # No code is negative. But JAX would drop a primitive whose result nothing reads.
    return jnp.where(code >= 0, image, jnp.zeros_like(image))


def _warn(failure: Array, residual: Array, *, explain: Explanation) -> Array:
    if failure:
        warn(explain(Failure(int(failure)), float(residual)))
    return failure


def _call_back_on_failure(failure: Array, residual: Array, *, explain: Explanation) -> Array:
    def callback(failure: Array, residual: Array) -> None:
        _warn(failure, residual, explain=explain)

    jax.lax.cond(failure != 0, lambda: jax.debug.callback(callback, failure, residual), lambda: None)
    return failure


def _batch(arguments: tuple[Array, Array], _: Any, *, explain: Explanation) -> tuple[Array, None]:
    worst = on_any_mesh(lambda codes, sizes: Report(failure=codes, residual=sizes).worst(), *arguments)
    return _warn_p.bind(worst.failure, worst.residual, explain=explain), None


def _lower(context: mlir.LoweringRuleContext, failure: Any, residual: Any, *, explain: Explanation) -> Any:
    if context.module_context.lowering_parameters.for_export:
        return [failure]
    function = functools.partial(_call_back_on_failure, explain=explain)
    return mlir.lower_fun(function, multiple_results=False)(context, failure, residual)


_warn_p = Primitive("warn_of_failure")
_warn_p.def_impl(_warn)
_warn_p.def_abstract_eval(lambda failure, _, *, explain: failure)
batching.primitive_batchers[_warn_p] = _batch
mlir.register_lowering(_warn_p, _lower, cacheable=False)
