"""The policy of a solved contract: what to move on each date, given the factors and the volume."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jtsou._plumbing.backend import is_traced, known, known_on_host, row_of, xp
from jtsou._plumbing.checks import Flag, confirm
from jtsou._plumbing.compiling import recent_jit
from jtsou._plumbing.loops import scan
from jtsou._plumbing.padding import with_rows
from jtsou._pricing.exercise.chain import spot_shape
from jtsou._pricing.exercise.induction import Problem, best_targets, induct, unless_padded
from jtsou._pricing.exercise.problem import Contract, centres_of, drifts_of
from jtsou._pricing.forwards import mean_and_tau

_NEAR = 1e-6  # of the largest volume: what is held may pass a limit by so much, as float32 rounds
_FAR = 10.0  # times a factor's reach; by Chebyshev's inequality, under 1 value in 100 is so far out
_SAME_PRICE = 1e-3  # relative: paths that start so close to today's forward are taken for prices


class _Decisions(NamedTuple):
    """What a decision needs on each date after today, which run along the first axis."""

    number: Any
    later: Array  # U, the value of what follows, by level and grid point
    drift: Array  # h
    centres: Array  # of each factor's grid
    loadings: Array  # of each factor in the spot
    scales: Array  # of each factor on its grid


@recent_jit(1, 2)
def _continuation(problem: Problem, exponential: bool, concave: bool) -> Array:
    return induct(problem, exponential, concave)[1]


def _dates(contract: Contract, problem: Problem) -> _Decisions:
    centres, later = (
        centres_of(contract, problem.chains),
        _continuation(problem, contract.exponential, contract.concave),
    )
    loadings = scales = np.ones(centres.shape, centres.dtype)
    if contract.loadings is not None:
        loadings, scales = known(contract.loadings)[1:], scales * contract.scales[None]  # type: ignore[index]
    by_date = drifts_of(contract, contract.forwards), centres, loadings, scales
    return _Decisions(np.arange(len(later)), later, *with_rows(by_date, len(later)))  # type: ignore[arg-type]


def _choose(
    problem: Problem, exponential: bool, date: _Decisions, y: Array, held: Array
) -> tuple[Array, Array]:
    """The volume after one date and the spot on it, for factors y of shape (paths, factors)."""
    spot = spot_shape(date.drift + jnp.sum(date.loadings[None] * y, 1), exponential)
    state = held, spot, date.scales[None] * y - date.centres[None]
    return best_targets(problem, date.number, date.later, state, exponential), spot


@recent_jit(1)
def _follow(
    problem: Problem, exponential: bool, dates: _Decisions, paths: Array
) -> tuple[Array, Array]:
    terms, is_real = problem.market.terms, problem.market.is_real

    def trade(held: Array, row: tuple[_Decisions, Array]) -> tuple[Array, tuple[Array, Array]]:
        target, spot = _choose(problem, exponential, *row, held)
        return target, (target - held, row_of(terms, row[0].number).cash(target - held, spot))

    start = jnp.full(len(paths), problem.volumes.levels[0, 0])
    rows = is_real, (dates, paths[:, 1:].swapaxes(0, 1))
    left, (moved, cash) = scan(unless_padded(trade), start, rows)
    last = -1 if is_real is None else is_real.sum().astype(int) - 1
    return moved.T, cash.at[last].add(terms.residual[-1] * left).T


def follow(contract: Contract, problem: Problem, paths: Array) -> tuple[Array, Array]:
    """The moves and the cash, each (paths, dates), along paths of shape (paths, times, factors)."""
    dates = _dates(contract, problem)
    padded = with_rows(paths, len(dates.number) + 1, 1)
    return with_rows(_follow(problem, contract.exponential, dates, padded), len(contract.steps), 1)


@recent_jit(1)
def _decide(
    problem: Problem, exponential: bool, dates: _Decisions, i: Array, y: Array, held: Array
) -> Array:
    levels = problem.volumes.levels
    slack, (least, most) = _NEAR * jnp.abs(levels).max(), levels[i - 1, np.array([0, -1])]
    possible = (held >= least - slack) & (held <= most + slack)
    target = _choose(problem, exponential, row_of(dates, i - 1), y, held)[0]
    return jnp.where(possible, target - held, jnp.nan)


def decide(contract: Contract, problem: Problem, i: Array, y: Array, held: Array) -> Array:
    """The move on date i for each row of y; NaN where `held` is outside the problem's levels."""
    return _decide(problem, contract.exponential, _dates(contract, problem), i, y, held)


@known_on_host
def _means_and_reach(contract: Contract) -> tuple[Array, Array]:
    """Each factor's mean, as (times, factors); and its last deviation plus the size of a jump."""
    means, reach, times = [], [], xp.append(0, xp.cumsum(contract.steps))
    for factor, start in zip(contract.model._dynamics().factors, contract.y0, strict=True):
        drifted, jumps, tau = mean_and_tau(factor, start, times)
        means.append(drifted + jumps)
        second, fourth = (factor.noise.cumulant(tau[-1], order) for order in (2, 4))
        reach.append(xp.sqrt(second) + xp.sqrt(fourth / xp.where(second > 0, second, 1)))
    return xp.stack(means, 1), xp.stack(reach)


def _is_far(contract: Contract, gaps: Any, reach: Any) -> Any:
    """Whether values are implausibly far from their means. A change of a price by e is not."""
    least = 1.0 if contract.exponential else abs(known(contract.forwards)).mean() / 2
    return ((abs(gaps) > _FAR * reach[None]) & (abs(gaps) > least)).any(-1)


def require_factor_paths(contract: Contract, paths: Array) -> Flag:
    """Refuse paths of shape (paths, times, factors) that the model could hardly have made."""
    if not len(paths):
        return True
    paths, y0, forwards = known((paths, contract.y0, contract.forwards))
    (means, reach), start = _means_and_reach(contract), paths[:, 0].mean(0)
    rounding = math.sqrt(np.finfo(paths.dtype).eps) * (1 + abs(y0))
    at_the_forward = abs(start - forwards[0]) < _SAME_PRICE * abs(forwards[0])
    elsewhere = (abs(start - y0) > rounding) & ((abs(start - y0) > reach) | at_the_forward)
    far = _is_far(contract, (paths - means[None]).reshape(-1, len(y0)), reach).mean() > 0.5

    def refusal() -> str:
        return (
            "paths must hold the model's factors, as simulate(key, model, times, y0, shape) gives "
            f"them, and not prices or their logarithms. They should start at y0 = {y0} and end "
            f"within about {reach.round(3)} of {means[-1].round(3)}; got paths that start at "
            f"{start.round(3)} and end near {np.median(paths[:, -1], 0).round(3)}"
        )

    return confirm(~(elsewhere.any() | far), refusal)


def require_factor_values(contract: Contract, i: Array, y: Array) -> Flag:
    """Refuse values of shape (n, factors) for date i, if the model could reach none of them."""
    (means, reach), y = _means_and_reach(contract), known(y)
    mean = (jnp.asarray(means) if is_traced(i) else means)[i]
    return not len(y) or confirm(
        ~_is_far(contract, y - mean[None], reach).all(),
        lambda: (
            f"y must hold the model's factors, and not prices: within about {reach.round(3)} of "
            f"{mean.round(3)} on that date; got y = {y[0]}"
        ),
    )
