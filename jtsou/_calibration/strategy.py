"""Which searches lead to each estimate, and when "auto" gives up on the likelihood."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jtsou._calibration.coordinates import (
    ALPHA,
    JUMP_PLACES,
    LAM,
    B,
    P,
    decode,
    dynamics_at,
    encode,
)
from jtsou._calibration.lengths import MOST_LENGTHS
from jtsou._calibration.likelihood import step_log_densities
from jtsou._calibration.optimiser import Search
from jtsou._calibration.problem import Problem
from jtsou._calibration.stages import by_likelihood, by_moments, exact_loss
from jtsou._calibration.starts import into_support
from jtsou._plumbing.backend import known_on_host, xp

_ROUGH, _CLOSE, _FINE = 0.1, 0.01, 1e-4  # gains in the loss that are worth another step
_LEAST_REGULAR_ALPHA = 0.05  # see `is_regular`; "auto" leaves the likelihood on reaching it
_FAR_BETTER = 5.0  # in log-likelihood: more than a sound estimator loses to the best one


class Outcome(NamedTuple):
    """The estimator that was used, and where it ended."""

    method: str
    problem: Problem
    search: Search
    log_likelihood: Array
    remarks: tuple[str, ...] = ()
    filtered: Any = None  # the mean and variance of a Gaussian factor


def _explore(method: str, problem: Problem, z: Array) -> Search:
    """A rough optimum, with p held until the rest has settled."""
    return by_moments(method, problem.calmed().holding(z, [P]), z, _ROUGH)


def _scored(method: str, problem: Problem, search: Search, *remarks: str) -> Outcome:
    parameters, chart = decode(search.z, problem.chart), problem.chart
    dynamics = known_on_host(partial(dynamics_at, problem.kind))(parameters, chart.sides)
    valid = (abs(parameters) < np.inf).all()
    terms = step_log_densities(valid, dynamics, problem.steps_at(search.z), strict=False)
    return Outcome(method, problem, search, terms.sum(), remarks)


def _by_conditions(method: str, problem: Problem, z: Array, concrete: bool) -> Outcome:
    """The "cumulants" or "cf" estimate, kept from ruling out its own data."""
    search = by_moments(method, problem, z, _FINE)
    excluded, parameters = into_support(search.z, problem.chart, problem.steps_at(search.z))
    if not concrete or not excluded:
        return _scored(method, problem, search)
    z = encode(parameters, problem.chart)
    problem = problem.holding(z, [LAM, B, *range(JUMP_PLACES, len(z))])
    # From α = 1 on, b would be the mean and no longer the edge.
    high = np.where(np.arange(len(z)) == ALPHA, 0.99, problem.chart.high)
    problem = problem._replace(chart=problem.chart._replace(high=high))  # type: ignore[arg-type]
    remark = (
        "lam and b are set by the edge of the support, the fastest moves against the jumps, and "
        "have no normal error bar."
    )
    search = by_moments(method, problem, encode(parameters, problem.chart), _FINE)
    return _scored(method, problem, search, remark)


def _by_likelihood(problem: Problem, z: Array, concrete: bool, least_alpha: float) -> Outcome:
    chart, steps = problem.chart, problem.steps
    if concrete and len(np.unique(steps.dt)) > MOST_LENGTHS:  # each step is dear, so come closer
        z = by_moments("cf", problem.calmed(), z, _ROUGH).z
    excluded, parameters = into_support(z, chart, problem.steps_at(z))
    start: Array | Search = known_on_host(lambda *x: xp.where(*x))(
        excluded, encode(parameters, chart), encode(decode(z, chart), chart)
    )
    if concrete:  # each distinct step costs a table, so come close without the rare ones
        group = np.unique(steps.dt, return_inverse=True)[1]
        common = np.bincount(group)[group] > len(group) / 10
        if 0.8 < common.mean() < 1:
            fewer = problem._replace(steps=steps._replace(dt=steps.dt * common))
            start = by_likelihood(fewer, start, _ROUGH, least_alpha)
    search = by_likelihood(problem, start, _CLOSE, least_alpha)
    return Outcome("likelihood", problem, search, -exact_loss(problem, search.z))


def is_regular(problem: Problem, search: Search) -> Array:
    """Near α = 0 and below, the density has a pole or an atom, which defeats the likelihood."""
    return decode(search.z, problem.chart)[ALPHA] > _LEAST_REGULAR_ALPHA


def _is_sound(outcome: Outcome) -> bool:
    search = outcome.search
    finite = np.isfinite(outcome.log_likelihood)
    return bool(finite and search.converged and is_regular(outcome.problem, search))


def _penalty(problem: Problem) -> float:
    """What a second side must gain to earn its two parameters, by Schwarz's criterion."""
    return np.log(len(problem.steps.dt))


def prefers_one_side(problem: Problem, searches: list[Search]) -> bool:
    """Whether the second of two searches is the better, with a side less than the first."""
    return bool(searches[1].best.loss < searches[0].best.loss + _penalty(problem))


def _beats(rival: Outcome, other: Outcome, margin: float) -> bool:
    scores = np.nan_to_num(
        [rival.log_likelihood, other.log_likelihood], nan=-np.inf, neginf=-np.inf
    )
    return bool(scores[0] > scores[1] + margin)


def _second_look(one_sided: Outcome, problem: Problem, rough: Search) -> Outcome:
    """The likelihood sees a second tail that the rough estimators miss, so it has the last word."""
    promising = not _is_sound(one_sided) or -exact_loss(problem, rough.z) > one_sided.log_likelihood
    if not (is_regular(problem, rough) and promising):
        return one_sided
    rival = _by_likelihood(problem, rough.z, True, _LEAST_REGULAR_ALPHA)
    return rival if _beats(rival, one_sided, _penalty(problem)) else one_sided


def estimate(method: str, problems: list[Problem], starts: list[Array], concrete: bool) -> Outcome:
    """Choose among a bilateral problem and perhaps a one-sided one, and solve it."""
    rough = "cumulants" if method == "cumulants" else "cf"
    searches = [_explore(rough, *pair) for pair in zip(problems, starts, strict=True)]
    one_side = len(problems) > 1 and prefers_one_side(problems[0], searches)
    problem, explored = problems[one_side], searches[one_side]

    def most_likely(least_alpha: float) -> Outcome:
        outcome = _by_likelihood(problem, explored.z, concrete, least_alpha)
        return _second_look(outcome, problems[0], searches[0]) if one_side else outcome

    if method == rough:
        return _by_conditions(method, problem, explored.z, concrete)
    if method == "likelihood" or not concrete:
        return most_likely(-np.inf)
    likely = most_likely(_LEAST_REGULAR_ALPHA) if is_regular(problem, explored) else None
    if likely is not None and _is_sound(likely):
        return likely
    outcome = _by_conditions("cf", problem, explored.z, concrete)
    if likely is None and is_regular(outcome.problem, outcome.search):
        z = encode(decode(outcome.search.z, outcome.problem.chart), problem.chart)
        likely = _by_likelihood(problem, z, concrete, _LEAST_REGULAR_ALPHA)
    if likely is not None and (_is_sound(likely) or _beats(likely, outcome, _FAR_BETTER)):
        return likely
    remark = "The likelihood has no regular maximum for these data, so this is the cf estimate."
    return outcome._replace(remarks=(remark, *outcome.remarks))
