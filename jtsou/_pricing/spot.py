"""What every price starts from: a checked model, and a function of its steps in float64."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jtsou._laws.shifted import require_cf
from jtsou._models.base import Model, dynamics_of
from jtsou._models.dynamics import Dynamics
from jtsou._noise.base import Part
from jtsou._numerics.approximation.lookup import first_true
from jtsou._plumbing.backend import (
    as_numbers,
    from_numbers,
    is_traced,
    on_host,
    row_of,
    stack,
    while_loop,
    xp,
)
from jtsou._plumbing.checks import Flag, as_scalar, replace_traced_unless
from jtsou._plumbing.compiling import quick_jit
from jtsou._plumbing.precision import in_float64
from jtsou._pricing.forwards import as_factor_starts, require_exponential_mean

_RECENT_STEPS = 256  # of 50 kB each

OfParts = Callable[..., Any]


class Spot(NamedTuple):
    """The factors of a spot price, which are placeholders if they are invalid."""

    valid: Flag
    factors: tuple[Dynamics, ...]


def spot_of(model: Model, y0: ArrayLike, additive: bool) -> Spot:
    """Check the arguments that all prices share. None depends on y0 or b, which h makes up for."""
    valid, dynamics = dynamics_of(model)
    valid &= as_factor_starts(y0, model)[0]
    one = as_scalar("u", 1)
    parts = tuple(Part(factor.noise, one) for factor in dynamics.factors)
    valid &= require_cf(parts) & (additive or require_exponential_mean(dynamics.factors))
    factors = tuple(
        Dynamics(
            replace_traced_unless(valid, x.lam, 1.0),
            as_scalar("b", 0),
            x.noise.placeholder_unless(valid),
        )
        for x in dynamics.factors
    )
    return Spot(valid, factors)


class Period(NamedTuple):
    """A delivery period, in units of each factor's 1/λ."""

    gap: Array  # from the expiry to its start
    length: Array


def _arguments(factors: tuple[Dynamics, ...], step: Array) -> tuple:
    parts = tuple(Part(x.noise, x.tau(step[0] if step.ndim else step)) for x in factors)
    if not step.ndim:
        return (parts,)
    return parts, Period(*xp.outer(step[1:], xp.stack([x.lam for x in factors])))


def _for_distinct(function: Callable[[Array], Any], steps: Array) -> Any:
    """`lax.map`, at one call for each distinct row. Equal rows must have equal tangents."""
    rows, function = lax.stop_gradient(steps).reshape(len(steps), -1), jax.jit(function)

    def add_next(state: tuple) -> tuple:
        sources, results = state
        place = first_true(sources < 0)
        sources = xp.where((rows == rows[place]).all(1), place, sources)
        return sources, jax.tree.map(
            lambda x, new: x.at[place].set(new), results, function(steps[place])
        )

    blank = jax.tree.map(lambda x: xp.zeros((len(steps), *x.shape)), function.eval_shape(steps[0]))
    start = xp.full(len(steps), -1, np.int32), blank
    sources, results = while_loop(lambda state: (state[0] < 0).any(), add_next, start)
    return row_of(results, sources)


@quick_jit(0, 1, 2)
def _compiled(
    function: OfParts, exponential: bool, may_repeat: bool, factors: tuple, steps: Array
) -> Any:
    def of_all(factors: tuple, columns: list[Array], _: None) -> Any:
        def of_step(step: Array) -> Any:
            parts, *period = _arguments(factors, step)
            return function(parts, exponential, *period)

        own = xp.stack(columns, 1).reshape(steps.shape)
        if len(own) == 1:
            return row_of(of_step(own[0]), None)
        return (_for_distinct if may_repeat else lax.map)(of_step, own)

    return in_float64(of_all)(factors, list(steps.reshape(len(steps), -1).T), None)


@lru_cache(_RECENT_STEPS)
def _remembered(function: OfParts, exponential: bool, structure: Any, numbers: tuple) -> Any:
    parts, *period = on_host(_arguments, *from_numbers(structure, numbers), rounded=False)
    return on_host(function, parts, exponential, *period, rounded=False)


def for_steps(function: OfParts, exponential: bool, factors: tuple, steps: Any) -> Any:
    """`function(parts, exponential)` for each length of step, stacked. NumPy's stays float64.

    A step may also be a row: its length, then the gap to a delivery, and the length of that. The
    function then takes the `Period` too.
    """
    if is_traced(factors, steps):
        return _compiled(function, exponential, is_traced(steps), factors, steps)
    each = [_remembered(function, exponential, *as_numbers((factors, dt))) for dt in steps]
    return on_host(stack, each, rounded=False)
