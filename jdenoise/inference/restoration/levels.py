"""How many steps a restoration takes, and how the level of noise that its prior removes falls over them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jdenoise.inference.restoration.method import MAX_ITERATIONS, PlugAndPlay
from jdenoise.inference.restoration.problem import Problem
from jdenoise.linear.forward import Convolution


class Defaults(NamedTuple):
    steps: int
    first: float  # level, in contrasts
    least: float  # that the last level may be, in contrasts
    first_in_sigmas: float  # the least that the first level may be
    iterations: int  # of a data step at most, unless a tolerance is stated


# Chosen on crops of BSDS and of lossless photographs. Holes fill slowly, and a user's operator may have some.
# Under a blur, the first step has to remove the noise that Richardson-Lucy magnified.
_BY_OPERATOR = {type(None): Defaults(20, 0.6, 0.04, 0.0, 0), Convolution: Defaults(12, 1.0, 0.09, 10.0, 30)}
_FOR_OTHERS = Defaults(14, 1.0, 0.05, 0.0, MAX_ITERATIONS)
# For a regulariser, whose equation is solved directly. These were chosen on the validation photographs.
_DIRECT = {type(None): Defaults(20, 0.6, 0.2, 0.0, 12), Convolution: Defaults(16, 0.6, 0.2, 5.0, 12)}
_DIRECT_FOR_OTHERS = Defaults(20, 0.6, 0.2, 0.0, 40)
LAST_IN_SIGMAS = 0.75
# A prior for colour keeps what the channels agree on, and so more of the noise that a data step magnifies.
_COLOUR_TRUST = 1.5


def schedule(problem: Problem, method: PlugAndPlay) -> tuple[Array, Array, Array]:
    """For each step: the level and the trust of its data step, and the noise that its prior removes."""
    defaults, dtype = defaults_for(problem), problem.unit.dtype
    contrast = problem.contrast / problem.unit
    last = jnp.maximum(jnp.maximum(LAST_IN_SIGMAS * problem.noise, defaults.least * contrast), 1e-2)
    falls = jnp.linspace(0, 1, method.steps or defaults.steps, dtype=dtype)[::-1]
    first = jnp.maximum(defaults.first * contrast, defaults.first_in_sigmas * problem.noise)
    levels = last * jnp.maximum(first / last, 1) ** falls
    is_colour = len(problem.middle) == 3 and problem.data.operator is not None and problem.regulariser is None
    trust = jnp.asarray(method.trust, dtype) * (_COLOUR_TRUST if is_colour else 1)
    return levels, trust + 0 * levels, jnp.asarray(method.strength, dtype) * levels * problem.unit


def defaults_for(problem: Problem) -> Defaults:
    kind = type(problem.blur or problem.data.operator)
    if problem.regulariser is not None:
        return _DIRECT.get(kind, _DIRECT_FOR_OTHERS)
    return _BY_OPERATOR.get(kind, _FOR_OTHERS)
