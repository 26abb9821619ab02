"""The policy that a regression gives, on any paths."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtsou._plumbing.backend import dot, known, numpy_for, row_of
from jtsou._plumbing.checks import Flag, as_floats, confirm, finite_or_nan
from jtsou._plumbing.compiling import recent_jit
from jtsou._plumbing.loops import scan
from jtsou._plumbing.pytree import static
from jtsou._pricing.exercise.by_regression.basis import Basis
from jtsou._pricing.exercise.by_regression.least_squares import least_squares
from jtsou._pricing.exercise.by_regression.regression import DateRule, targets_of
from jtsou._pricing.exercise.by_regression.scenarios import Matching, Scenarios
from jtsou._pricing.exercise.induction import Terms, is_within, value_between
from jtsou._pricing.exercise.volumes import Volumes

_EXACT = 1e-3  # of the spot's deviation: a fit that misses it by less determines it
_MOST_UNSEEN = 0.9  # the share of dates outside the fitted range; a stress test has far fewer


class SpotRule(NamedTuple):
    """The spot on each date as a linear function of the standardised states, or its logarithm."""

    coefficients: Array  # (dates, 1 + k)
    form: Array  # (dates,): 0 if linear, 1 if the logarithm is, and NaN if neither

    @classmethod
    def of(cls, basis: Basis, x: Array) -> "SpotRule":
        """The rule for one date's coordinates (1 + k, paths)."""
        columns = basis.standardised(x).at[0].set(1)
        targets = jnp.stack([x[0], jnp.log(jnp.where(x[0] > 0, x[0], 1))])
        fits = least_squares(columns, targets)
        linear, logarithm = dot(fits, columns)
        misses = jnp.abs(jnp.stack([linear, jnp.exp(logarithm)]) - x[:1]).mean(1)
        form = jnp.where(misses[1] < misses[0], 1, 0)
        exact = misses[form] * basis.precision[0] < _EXACT
        return cls(fits[form], jnp.where(exact, form.astype(float), np.nan))

    def coordinates(self, basis: Basis, states: Array) -> Array:
        """One date's coordinates (1 + k, paths), from its states (k, paths)."""
        x = jnp.pad(states, ((1, 0), (0, 0)))
        fitted = dot(self.coefficients, basis.standardised(x).at[0].set(1))
        spot = jnp.where(self.form == 0, fitted, jnp.exp(self.form * fitted))
        return x.at[0].set(spot)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Regression:
    """A fitted policy. A stored `Valuation` keeps it, as it does not keep the scenarios."""

    volumes: Volumes
    dates: DateRule  # whose numbers are floats, so that it can be differentiated
    spots: SpotRule | None  # None if the spot is the only state
    steering: Matching  # for the spot that decides, which is the forward under the intrinsic plan
    unknown_slope: Array  # 0, with no derivative in whatever the regression depends on
    splines: int = static()
    concave: bool = static()

    @property
    def size(self) -> int:
        """The number of dates after today."""
        return len(self.dates.number)

    def _on(self, dates: Any = slice(None)) -> DateRule:
        rule = self.dates._replace(
            number=self.dates.number.astype(jnp.int32), matching=self.steering
        )
        return row_of(rule, dates)

    def along(self, paths: Any) -> tuple[Flag, Array, Array]:
        """Whether the paths are valid; and the moves and the cash, each (paths, dates)."""
        valid = self._checked(paths, "paths")
        moves, cash, unseen = _along(self, paths)
        valid &= confirm(
            ~(known(unseen) > _MOST_UNSEEN),
            lambda: (
                "paths must be in the units of the Scenarios that the contract was valued on, but "
                f"{unseen:.0%} of their dates lie outside the range of those; make both in one "
                "way, with the same forwards"
            ),
        )
        return valid, moves, cash

    def _checked(self, paths: Any, name: str) -> Flag:
        states = self.dates.basis.mean.shape[1] - 1
        if not isinstance(paths, Scenarios) or paths._count != states:
            got = repr(paths) if isinstance(paths, Scenarios) else type(paths).__name__
            raise ValueError(
                f"{name} must be Scenarios(spots{', states' * bool(states)}) with {states} states, "
                f"like those that the contract was valued on; got {got}"
            )
        paths._require_times(self.size + 1)
        return paths._check()

    def states_at(self, i: Array, y: Any) -> tuple[Flag, Array]:
        """Check the argument y for date i, and give it a last axis of coordinates."""
        if isinstance(y, Scenarios):
            return self._checked(y, "y"), y._by_date().coordinates(i - 1).T
        y = known(finite_or_nan("y", as_floats("y", y)))
        if self.spots is None:
            return True, y[..., None]
        if y.shape[-1:] != (states := self.spots.coefficients.shape[1] - 1,):
            raise ValueError(f"y must have a last axis of {states} states, got shape {y.shape}")
        form = numpy_for(self.spots, i).asarray(self.spots.form)[i - 1]
        valid = confirm(
            form == form,
            lambda: (
                f"on date {i} neither the spot nor its logarithm is linear in the states, so y "
                "must be Scenarios, which hold the spot too"
            ),
        )
        return valid, _with_spot(self, i, y.reshape(-1, states)).reshape(*y.shape[:-1], -1)

    def at(self, i: Array, y: Array, held: Array, is_value: bool) -> Array:
        """The move on date i, or the value after it, for each row of `states_at`."""
        return _at(self, i, y, held, is_value)


@recent_jit()
def _along(policy: Regression, scenarios: Scenarios) -> tuple[Array, Array, Array]:
    """The moves and the cash, each (paths, dates); and the share of those that are `unseen`."""
    volumes, paths = policy.volumes, scenarios._by_date()

    def trade(held: Array, date: DateRule) -> tuple[Array, tuple[Array, Array]]:
        x = paths.coordinates(date.number)
        after = targets_of(volumes, date, x, held, policy.splines, policy.concave)
        return after, (after - held, date.basis.unseen(x).any(0).astype(float).mean())

    left, (moved, unseen) = scan(
        trade, jnp.full(len(paths.rows), volumes.levels[0, 0]), policy._on()
    )
    terms = policy.dates.terms
    cash = jax.vmap(Terms.cash)(terms, moved, policy.dates.matching(paths.spots))
    return moved.T, cash.at[-1].add(terms.residual[-1] * left).T, unseen.mean()


@recent_jit()
def _with_spot(policy: Regression, i: Array, states: Array) -> Array:
    return row_of(policy.spots, i - 1).coordinates(policy._on(i - 1).basis, states.T).T


@recent_jit(4)
def _at(policy: Regression, i: Array, y: Array, held: Array, is_value: bool) -> Array:
    volumes, date = policy.volumes, policy._on(i - 1)
    if not is_value:
        target = targets_of(volumes, date, y.T, held, policy.splines, policy.concave)
        return jnp.where(is_within(volumes, i - 1, held), target - held, np.nan)
    functions = date.basis.functions(y.T, policy.splines).T.astype(held.dtype)

    def at_level(level: Array) -> Array:
        return jnp.sum(date.coefficients[level] * functions, 1)

    value = value_between(volumes.levels[i], at_level, held) + policy.unknown_slope
    return jnp.where(is_within(volumes, i, held), value, np.nan)
