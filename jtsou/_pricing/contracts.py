"""Swing options and storage."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jtsou._plumbing.backend import cast_floats, float_dtype, is_traced, known_on_host, xp
from jtsou._plumbing.checks import (
    as_count,
    as_flag,
    as_floats,
    confirm,
    nan_unless,
    require,
    require_finite,
)
from jtsou._pricing.chain import chain_of
from jtsou._pricing.induction import Terms, induct
from jtsou._pricing.lattice import lattice_of
from jtsou._pricing.spot import for_steps, spot_of
from jtsou._pricing.valuation import Solved, Valuation
from jtsou._pricing.volumes import Volumes, storage_volumes, swing_volumes
from jtsou._processes.forwards import as_curve, as_factor_starts, require_forwards
from jtsou._processes.grid import Grid
from jtsou._processes.models import Model
from jtsou._processes.sampler import known_grid

_POINTS = {1: 256, 2: 72}  # of each factor's grid, by the number of factors
_FEWEST_POINTS = 16
MOST_STATES = 30_000_000
"""Levels times grid points, of which the induction holds several arrays."""

_LEFT_OUT = 1e-6  # of the mass and of the spot, beyond a grid
_COARSER = ((0.75, 1e-5), (0.5, 1e-4))  # the share of the points and levels, and what is left out
_SAFETY = 2.0  # on the largest change; the error of interpolated levels is only of first order
_ROUNDINGS = 4  # of the cash at stake, on each date
_MOST_CALL_ERROR = 1e-7


class _Market(NamedTuple):
    """The arguments that both contracts take."""

    model: Model
    forwards: Any
    y0: ArrayLike
    rate: ArrayLike
    additive: bool
    points: int | None


@jax.jit(static_argnums=4)
def _induced(*arguments: Any) -> Array:
    return induct(*arguments)[0]


@jax.jit
def _error(value: Array, coarser: list[Array], volumes: Volumes, forwards: Array) -> Array:
    at_stake = volumes.unit * volumes.rates.max() * jnp.abs(forwards).sum()
    rounding = _ROUNDINGS * math.sqrt(len(forwards)) * float(jnp.finfo(value.dtype).eps) * at_stake
    return lax.stop_gradient(_SAFETY * jnp.abs(jnp.stack(coarser) - value).max() + rounding)


def _solve(points: int, exponential: bool, inputs: tuple, volumes: tuple[Volumes, ...]) -> tuple:
    def on_grid(inputs: tuple, volumes: Volumes, share: float, left_out: float) -> tuple:
        factors, group, terms = inputs
        options = round(share * points), left_out, share < 1, exponential
        chains = tuple(chain_of(lattices, tau, *options) for lattices, tau in factors)
        return _induced(chains, group, volumes, terms, exponential), chains

    (value, chains), (_, group, terms) = on_grid(inputs, volumes[0], 1, _LEFT_OUT), inputs
    fixed = jax.tree.map(lambda x: lax.stop_gradient(x) if is_traced(x) else x, inputs)
    coarser = [
        on_grid(fixed, own, *grid)[0] for own, grid in zip(volumes[1:], _COARSER, strict=True)
    ]
    intrinsic = _induced((), group, volumes[0], terms, exponential)
    return value, intrinsic, _error(value, coarser, volumes[0], terms.forwards), chains


@known_on_host
def _terms(curves: tuple[Array, Array, Array], sign: float, rate: Array, times: Array) -> Terms:
    forwards, strikes, costs = (curve[1:] for curve in curves)
    return Terms(forwards, strikes, costs, xp.full_like(costs, sign), xp.exp(-rate * times[1:]))


def _dates_in(times: Any) -> Grid:
    grid = known_grid(times)
    if grid.size < 2:
        raise ValueError(f"times must have today and at least one later date, got {times!r}")
    return grid


def _value(
    market: _Market, grid: Grid, volumes_at: Callable[[float], Volumes], price: tuple
) -> Valuation:
    """`price` holds the strike, the cost and the sign of `Terms`."""
    additive = as_flag("additive", market.additive)
    spot = spot_of(market.model, market.y0, market.rate, additive)
    count = len(spot.factors)
    if count not in _POINTS:
        raise ValueError(
            f"model must have one or two factors for early exercise, got {count}: the grid grows "
            "as a power of their number. european and monte_carlo take any number"
        )
    points = as_count(
        "points", _POINTS[count] if market.points is None else market.points, _FEWEST_POINTS
    )
    volumes = tuple(map(volumes_at, (1.0, *(share for share, _ in _COARSER))))
    states = max((volumes[0].top + 1) * points**count, len(grid.lengths) * points**2)
    if states > MOST_STATES:
        raise ValueError(
            f"points = {points} needs {states:,} states for {volumes[0].top + 1} levels and "
            f"{len(grid.lengths)} distinct steps, past the limit of {MOST_STATES:,}; use fewer"
        )
    names = "forwards", "strike", "cost"
    curves = [
        as_curve(*pair, grid.size) for pair in zip(names, (market.forwards, *price), strict=False)
    ]
    valid = spot.valid & require_forwards("forwards", curves[0], additive)
    valid &= require_finite("strike", curves[1])
    valid &= require("cost", curves[2], lambda x: x >= 0, "finite and ≥ 0")

    times = as_floats("times", np.append(0, np.cumsum(grid.steps, dtype=float)))
    steps, factors = np.append(grid.lengths, times[-1]), []
    for factor in spot.factors:
        lattices = for_steps(lattice_of, not additive, (factor,), steps)
        valid &= confirm(
            (lattices.error <= _MOST_CALL_ERROR).all(),
            lambda: f"the steps of {market.model!r} cannot be priced to {_MOST_CALL_ERROR}",
        )
        lattices = lattices if is_traced(lattices) else cast_floats(lattices, float_dtype())
        factors.append((lattices, factor.tau(grid.lengths)))
    terms, group = _terms(curves, price[2], spot.rate, times), np.array(grid.group, np.int32)
    *figures, chains = _solve(points, not additive, (factors, group, terms), volumes)
    y0 = as_factor_starts(market.y0, market.model)[1]
    solved = Solved(market.model, y0, times, chains, as_floats("group", group), volumes[0], terms)
    value, intrinsic, error = (nan_unless(valid, x) for x in figures)
    return Valuation(value, intrinsic, error, solved, not additive)


def swing(
    model: Model,
    times: Any,
    forwards: Any,
    strike: Any,
    *,
    rights: tuple[int, int] = (0, 1),
    put: bool = False,
    y0: ArrayLike = 0.0,
    rate: ArrayLike = 0.0,
    additive: bool = False,
    points: int | None = None,
) -> Valuation:
    """Value the right to take at most one unit at the strike on each of `times[1:]`.

    The spot is that of `european`. The value comes from backward induction on the exact laws of
    the steps.

    Args:
        model: a scalar model, or `Factors` of one or two.
        times: today and the dates of exercise, concrete and in increasing order.
        forwards: the forward price for each of the times, or one for all.
        strike: one number, or one for each of the times.
        rights: the least and the most units to take in all. (0, 1) is a Bermudan option.
        put: whether a unit is sold at the strike, and not bought.
        y0: where the model starts. The value does not depend on it, but the policy does.
        rate: the interest rate, compounded continuously.
        additive: whether the spot is h + Y, and not exp(h + Y).
        points: of each factor's grid; 256 for one factor and 72 for two if omitted.

    Example:
        >>> model, times = jtsou.GaussianOU(3.0, 0.8), [0.0, 0.1, 0.2, 0.3]
        >>> every_day = jtsou.swing(model, times, 30.0, 32.0, rights=(0, 3))
        >>> strip = jtsou.european(model, times[1:], 32.0, 30.0).sum()
        >>> print(f"{every_day.value:.2f} {strip:.2f}")
        7.04 7.04
    """
    grid, market = _dates_in(times), _Market(model, forwards, y0, rate, additive, points)
    volumes = swing_volumes(rights, grid.size - 1)
    return _value(
        market, grid, lambda _: volumes, (strike, 0.0, -1.0 if as_flag("put", put) else 1.0)
    )


def storage(
    model: Model,
    times: Any,
    forwards: Any,
    *,
    capacity: float,
    inject: float | Callable[[float], float],
    withdraw: float | Callable[[float], float],
    cost: Any = 0.0,
    start: float = 0.0,
    end: float = 0.0,
    y0: ArrayLike = 0.0,
    rate: ArrayLike = 0.0,
    additive: bool = False,
    points: int | None = None,
    levels: int | None = None,
) -> Valuation:
    """Value a store that trades at the spot on each of `times[1:]`.

    The model, the times, the forwards, `y0`, `rate`, `additive` and `points` are those of `swing`.

    Args:
        capacity: the most that it holds.
        inject: the most to buy on one date: a number, or a function of the inventory.
        withdraw: the most to sell on one date, likewise.
        cost: paid on each unit moved; one number, or one for each of the times.
        start: the inventory at `times[0]`.
        end: the least that must be left. What is left is worth nothing.
        levels: the most levels of inventory. If all the volumes are multiples of one unit, and
            the capacity is at most 200 of those, they are the levels, which is exact. Otherwise
            the value is interpolated between 101, and `error` includes that.
    """
    grid, market = _dates_in(times), _Market(model, forwards, y0, rate, additive, points)
    levels = None if levels is None else as_count("levels", levels, 2)
    volumes_at = storage_volumes(capacity, inject, withdraw, start, end, grid.size - 1, levels)
    return _value(market, grid, volumes_at, (0.0, cost, -1.0))
