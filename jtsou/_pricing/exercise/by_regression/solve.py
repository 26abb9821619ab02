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
from jtsou._plumbing.derivatives import no_derivative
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

_STANDARD_ERRORS = 2.5  # the value is low besides, so this keeps one side under 1 case in 100
_ROUNDINGS = 4  # in float32, of the cash that changes hands


@jax.custom_jvp
def _flat(x: Array) -> Array:
    """0. Its second derivative is refused."""
    return jnp.zeros_like(x)


@jax.custom_jvp
def _slope(x: Array) -> Array:
    return jnp.zeros_like(x)


@jax.custom_jvp
def _unknown_slope(x: Array) -> Array:
    """0, with no derivative."""
    return jnp.zeros_like(x)


def _refuse(*_: Array) -> Array:
    raise ValueError(
        "a value on Scenarios has first derivatives only, as its policy is held fixed; take "
        "differences of those on the same paths, or value on the model itself"
    )


_flat.defjvps(lambda tangent, _, x: tangent * _slope(x))
_slope.defjvps(_refuse)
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
    """From arrays (dates, paths): the mean cash, the variance of that mean, and the turnover."""

    def add_date(totals: tuple, row: tuple[DateRule, Array, Array]) -> tuple[tuple, None]:
        (before, cash, hedge, turnover), (date, spot, after) = totals, row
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
    x = unfused(lax.stop_gradient(scenarios)._coordinates)
    spots = unfused(lambda: scenarios.spots[:, 1:].T)
    halves, numbers = _in_halves(x), jnp.arange(len(x), dtype=jnp.int32)
    matched = partial(Matching.of, forwards=market.forwards, exponential=exponential)
    dates = DateRule(numbers, market.terms, matched(spots), Basis.of(x), None)  # type: ignore[arg-type]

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
    figures = stack(list(map(valued_on, halves, _in_halves(spots), coefficients[::-1])))
    (value, variance, turnover), fixed = (y.mean() for y in figures), lax.stop_gradient(dates)
    rounding = _ROUNDINGS * float(np.finfo(np.float32).eps) * turnover
    missed = jnp.abs(claimed.mean() - lax.stop_gradient(value))
    error = _STANDARD_ERRORS * jnp.sqrt(variance / 2) + missed + rounding

    dates = dates._replace(
        number=numbers.astype(float), coefficients=coefficients.mean(0).astype(float)
    )
    rule = (
        None if scenarios.states is None else lax.map(lambda y: SpotRule.of(*y), (fixed.basis, x))
    )
    policy = Regression(
        volumes, dates, rule, fixed.matching, _unknown_slope(value), splines, concave
    )  # type: ignore[call-arg]
    policy = _or_intrinsic(policy, lax.stop_gradient(market), value < intrinsic)
    return jnp.where(value < intrinsic, intrinsic, value) + _flat(value), error, policy


def solve_by_regression(
    valid: Flag, contract: Contract, scenarios: Scenarios, points: int | None, levels: int | None
) -> Valuation:
    """Value a contract on checked scenarios."""
    limits, concave = contract.limits, contract.concave
    splines = splines_for(len(scenarios.spots), scenarios._count, points)
    own = levels_for(
        limits, limits.feasible, concave, levels, len(scenarios.spots) // 4, FEW_LEVELS
    )
    fine = (
        own if limits.steady and concave else levels_for(limits, limits.reachable, concave, levels)
    )
    forwards = known(contract.forwards)[1:]
    market = Market(
        None, as_floats("group", np.zeros(len(forwards))), contract.terms, forwards, None, None
    )
    volumes, fine_volumes = cast_floats((own.volumes, fine.volumes), float_dtype())
    intrinsic = intrinsic_value(market, fine_volumes, limits.steady, concave)
    value, error, policy = _value(
        splines, contract.exponential, concave, scenarios, market, volumes, intrinsic
    )
    figures = (nan_unless(valid, x) for x in (value, intrinsic, error))
    return Valuation(*figures, splines, own.requested, _regression=policy)  # type: ignore[arg-type, call-arg, misc]
