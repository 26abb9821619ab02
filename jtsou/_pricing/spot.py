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
from jtsou._plumbing.checks import Flag, as_scalar
from jtsou._plumbing.compiling import quick_jit
from jtsou._plumbing.precision import in_float64
from jtsou._pricing.forwards import as_factor_starts, placeholders_unless, require_exponential_mean

_RECENT_STEPS = 256  # of 50 kB each

OfParts = Callable[..., Any]


class Spot(NamedTuple):
    """The factors of a spot price, which are placeholders if they are invalid."""

    valid: Flag
    factors: tuple[Dynamics, ...]


def spot_of(
    model: Model, y0: ArrayLike, additive: bool, loadings: Any = None, when: Any = None
) -> Spot:
    """Check the arguments that all prices share. None depends on y0 or b, which h makes up for.

    `loadings` and `when` are those of `require_exponential_mean`.
    """
    valid, dynamics = dynamics_of(model)
    valid &= as_factor_starts(y0, model)[0]
    valid &= require_cf(tuple(Part(x.noise, as_scalar("tau", 1)) for x in dynamics.factors))
    valid &= additive or require_exponential_mean(dynamics.factors, loadings=loadings, when=when)
    factors = placeholders_unless(valid, dynamics.factors)
    return Spot(valid, tuple(x._replace(level=as_scalar("b", 0)) for x in factors))


class Horizon(NamedTuple):
    """What options look ahead to. Each array has a first axis of them.

    A delivery is cut into pieces, on each of which the loadings are constant.
    """

    dt: Array  # to the expiry
    edges: Array | None = None  # of the pieces, from the expiry; None without a delivery
    loadings: tuple[Array, ...] | None = None  # of each factor: on each piece, or at the expiry


class Period(NamedTuple):
    """One delivery period."""

    edges: Array  # (factors, pieces + 1): minus the logarithm of what is left of a factor there
    shares: Array  # (pieces,), of the period's length
    loadings: Array  # (factors, pieces)


def _arguments(factors: tuple[Dynamics, ...], horizon: Horizon) -> tuple:
    """The parts for one row of a horizon, and its `Period` if it has a delivery."""
    dt, edges, loadings = horizon
    noises = [x.noise for x in factors]
    if edges is None and loadings is not None:
        noises = [x.scaled(w[0]) for x, w in zip(noises, loadings, strict=True)]
    parts = tuple(Part(noise, x.tau(dt)) for noise, x in zip(noises, factors, strict=True))
    if edges is None:
        return (parts,)
    lengths, faded = xp.diff(edges), xp.stack([x.noise.faded(x.lam * edges) for x in factors])
    lengths = xp.where(lengths.sum() > 0, lengths, np.arange(len(lengths)) == 0)
    weights = xp.ones_like(faded[:, 1:]) if loadings is None else xp.stack(loadings)
    return parts, Period(faded, lengths / lengths.sum(), weights)


def _for_distinct(function: Callable[[Horizon], Any], horizon: Horizon) -> Any:
    """`lax.map`, at one call for each distinct row. Equal rows must have equal tangents."""
    rows, function = lax.stop_gradient(xp.column_stack(jax.tree.leaves(horizon))), jax.jit(function)

    def add_next(state: tuple) -> tuple:
        sources, results = state
        place = first_true(sources < 0)
        same = (rows == rows[place]).all(1).at[place].set(True)  # even if it is NaN
        found = function(row_of(horizon, place))
        results = jax.tree.map(lambda x, new: x.at[place].set(new), results, found)
        return xp.where(same, place, sources), results

    shapes = function.eval_shape(row_of(horizon, 0))
    blank = jax.tree.map(lambda x: xp.zeros((len(rows), *x.shape)), shapes)
    start = xp.full(len(rows), -1, np.int32), blank
    sources, results = while_loop(lambda state: (state[0] < 0).any(), add_next, start)
    return row_of(results, sources)


@quick_jit(0, 1, 2)
def _compiled(
    function: OfParts, exponential: bool, may_repeat: bool, factors: tuple, horizon: Horizon
) -> Any:
    def of_all(factors: tuple, columns: Horizon, _: None) -> Any:
        def of_row(row: Horizon) -> Any:
            parts, *period = _arguments(factors, row)
            return function(parts, exponential, *period)

        rows = jax.tree.map(lambda x, own: xp.stack(own, 1).reshape(x.shape), horizon, columns)
        if len(rows.dt) == 1:
            return row_of(of_row(row_of(rows, 0)), None)
        return (_for_distinct if may_repeat else lax.map)(of_row, rows)

    columns = jax.tree.map(lambda x: list(x.reshape(len(x), -1).T), horizon)
    return in_float64(of_all)(factors, columns, None)


@lru_cache(_RECENT_STEPS)
def _remembered(function: OfParts, exponential: bool, structure: Any, numbers: tuple) -> Any:
    parts, *period = on_host(_arguments, *from_numbers(structure, numbers), rounded=False)
    return on_host(function, parts, exponential, *period, rounded=False)


def for_horizon(function: OfParts, exponential: bool, factors: tuple, horizon: Horizon) -> Any:
    """`function(parts, exponential)` for each row of a horizon, stacked. NumPy's stays float64.

    With a delivery, the function takes the `Period` too.
    """
    if is_traced(factors, horizon):
        return _compiled(function, exponential, is_traced(horizon.dt), factors, horizon)
    rows = (row_of(horizon, index) for index in range(len(horizon.dt)))
    each = [_remembered(function, exponential, *as_numbers((factors, row))) for row in rows]
    return on_host(stack, each, rounded=False)
