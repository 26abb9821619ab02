"""Value a contract on scenarios, and estimate the error.

Each half of the paths follows the policy that was fitted on the other, so the value is low in
expectation. Matching each half's mean spot to the forward makes the static hedge in forwards a
control variate: to first order it takes Σ Δ·(S − F) off each path's cash, where Δ is the hedge of a
date.
"""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jtsou._plumbing.backend import cast_floats, dot, float_dtype, known, stack
from jtsou._plumbing.checks import Flag, as_floats, nan_unless
from jtsou._plumbing.compiling import recent_jit
from jtsou._plumbing.control import unfused
from jtsou._plumbing.derivatives import flat_zero, no_derivative
from jtsou._plumbing.loops import scan
from jtsou._plumbing.sharding import any_sharding
from jtsou._pricing.exercise.by_regression.basis import Basis, splines_for
from jtsou._pricing.exercise.by_regression.policy import (
    Regression,
    SpotRule,
    follow,
)
from jtsou._pricing.exercise.by_regression.regression import DateRule, regress
from jtsou._pricing.exercise.by_regression.scenarios import Matching, Scenarios
from jtsou._pricing.exercise.induction import Market, induct_on_forwards
from jtsou._pricing.exercise.problem import Contract
from jtsou._pricing.exercise.solve import intrinsic_value
from jtsou._pricing.exercise.valuation import Valuation
from jtsou._pricing.exercise.volumes import FEW_LEVELS, Volumes, levels_for

_STANDARD_ERRORS = 2.5  # noise passes so many in about 1 case in 100
_ROUNDINGS = 4  # in float32, of the cash that changes hands


@flat_zero
def _first_order_only(*_: Array) -> Array:
    raise ValueError(
        "a value on Scenarios has first derivatives only, as its policy is held fixed; take "
        "differences of those on the same paths, or value on the model itself"
    )


@jax.custom_jvp
def _unknown_slope(x: Array) -> Array:
    """A zero that has no derivative in x."""
    return jnp.zeros_like(x)


_unknown_slope.defjvps(lambda tangent, zero, _: no_derivative(tangent, zero, "a regression"))


def _in_halves(x: Array) -> tuple[Array, Array]:
    """Split a last axis of paths in two. A last odd path is in both halves.

    Each half has one of every two neighbours, by chance, so that they are alike in whatever order
    the paths come: sorted, antithetic or Sobol's.
    """
    x = jnp.concatenate([x, x[..., -1:]], -1) if x.shape[-1] % 2 else x
    even, odd = x[..., ::2], x[..., 1::2]
    swap = np.array(np.random.default_rng(0).random(even.shape[-1]) < 0.5, ndmin=x.ndim)
    return jnp.where(swap, odd, even), jnp.where(swap, even, odd)


def _valued(
    volumes: Volumes, dates: DateRule, spots: Array, held: Array, exponential: bool
) -> tuple[Array, Array, Array]:
    """The mean cash, the variance of that mean, and the turnover, from arrays (dates, paths)."""

    def add_date(totals: tuple, row: tuple[DateRule, Array, Array]) -> tuple[tuple, None]:
        before, cash, hedge, turnover = totals
        date, spot, after = row
        moved, spot = after - before, date.matching(spot)
        paid = date.terms.cash(moved, spot)
        exposure = -moved * jnp.where(moved > 0, date.terms.buying[0], date.terms.selling[0])
        delta = dot(exposure, spot) / spot.sum() if exponential else exposure.mean()
        return (after, cash + paid, hedge + delta * spot, turnover + jnp.abs(paid)), None

    start = jnp.full_like(held[0], volumes.levels[0, 0]), *jnp.zeros((3, held.shape[1]))
    left, cash, hedge, turnover = scan(jax.checkpoint(add_date), start, (dates, spots, held))[0]
    cash += dates.terms.residual[-1] * left
    variance, turnover = lax.stop_gradient(((cash - hedge).var(ddof=1), turnover.mean()))
    return cash.mean(), variance / len(cash), turnover


def _or_intrinsic(policy: Regression, market: Market, is_better: Array) -> Regression:
    """The policy; or if that `is_better`, the best plan on the forwards."""
    plan = induct_on_forwards(market, policy.volumes)[1].astype(float)
    coefficients = jnp.zeros_like(policy.dates.coefficients).at[..., 0].set(plan)
    choose = partial(jax.tree.map, partial(jnp.where, is_better))
    return replace(
        policy,
        dates=policy.dates._replace(coefficients=choose(coefficients, policy.dates.coefficients)),
        steering=choose(Matching(0 * market.forwards, market.forwards), policy.steering),
    )


@recent_jit(0, 1, 2)
@any_sharding
def _value(
    splines: int,
    exponential: bool,
    concave: bool,
    scenarios: Scenarios,
    market: Market,
    volumes: Volumes,
    intrinsic: Array,
) -> tuple[Array, Array, Regression]:
    """The value, its error, and the policy for other paths, which is the mean of the halves'."""
    halves = unfused(lambda: _in_halves(lax.stop_gradient(scenarios)._coordinates()))
    spots = unfused(lambda: _in_halves(scenarios.spots[:, 1:].T))
    numbers = jnp.arange(len(market.forwards), dtype=jnp.int32)

    def measured(date: tuple[Array, Array]) -> tuple[Basis, SpotRule | None]:
        basis = Basis.of(x := jnp.concatenate(date, 1))
        return basis, None if scenarios.states is None else SpotRule.of(basis, x)

    basis, spot_rule = lax.map(measured, halves)
    matched = partial(Matching.of, forwards=market.forwards, exponential=exponential)
    whole = matched(jnp.stack([x.mean(1) for x in spots], 1))
    dates = DateRule(numbers, market.terms, whole, basis, None)  # type: ignore[arg-type]

    def centred_on(half: Array, spots: Array) -> DateRule:
        """Each half is measured from its own means, which takes their noise out of the policy."""
        return dates._replace(
            matching=matched(spots), basis=dates.basis._replace(mean=half.mean(2))
        )

    @jax.jit
    def fitted_on(half: Array) -> tuple[Array, Array]:
        own = lax.stop_gradient(centred_on(half, half[:, 0]))
        return regress(volumes, own, half, splines, concave)

    @jax.jit
    def valued_on(half: Array, spots: Array, coefficients: Array) -> tuple[Array, Array, Array]:
        own = centred_on(half, spots)._replace(coefficients=coefficients)
        held = follow(volumes, own, half, splines, concave)
        return _valued(volumes, own, spots, held, exponential)

    coefficients, claimed = stack(list(map(fitted_on, halves)))
    figures = stack(list(map(valued_on, halves, spots, coefficients[::-1])))
    value, variance, turnover = (y.mean() for y in figures)
    fixed = lax.stop_gradient(dates)
    rounding = _ROUNDINGS * float(np.finfo(np.float32).eps) * turnover
    missed = jnp.abs(claimed.mean() - lax.stop_gradient(value))
    error = _STANDARD_ERRORS * jnp.sqrt(variance / 2) + missed + rounding

    dates = dates._replace(number=numbers.astype(float))
    policy = Regression(
        volumes=volumes,
        dates=dates._replace(coefficients=coefficients.mean(0).astype(float)),
        spots=spot_rule,
        steering=fixed.matching,
        unknown_slope=_unknown_slope(value),
        splines=splines,
        concave=concave,
    )
    policy = _or_intrinsic(policy, lax.stop_gradient(market), value < intrinsic)
    return jnp.where(value < intrinsic, intrinsic, value) + _first_order_only(value), error, policy


def solve_by_regression(
    valid: Flag, contract: Contract, scenarios: Scenarios, points: int | None, levels: int | None
) -> Valuation:
    """Value a contract on checked scenarios. The intrinsic value takes the induction's levels."""
    limits, concave, paths = contract.limits, contract.concave, len(scenarios.spots)
    splines = splines_for(paths, scenarios._count, points)
    forwards = known(contract.forwards)[1:]
    group = as_floats("group", np.zeros(len(forwards)))
    market = Market(None, group, contract.terms, forwards, None, None)
    few = levels_for(limits, limits.reachable, concave, levels, paths // 4, FEW_LEVELS)
    many = few if concave else levels_for(limits, limits.reachable, concave, levels)
    volumes, fine = cast_floats((few.volumes, many.volumes), float_dtype())
    intrinsic = intrinsic_value(market, fine, limits.steady, concave)
    flags = splines, contract.exponential, concave
    value, error, policy = _value(*flags, scenarios, market, volumes, intrinsic)
    value, intrinsic, error = (nan_unless(valid, x) for x in (value, intrinsic, error))
    return Valuation(value, intrinsic, error, splines, few.requested, _regression=policy)
