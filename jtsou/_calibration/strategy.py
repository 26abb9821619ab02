"""Which searches lead to each estimate, and when "auto" gives up on the likelihood."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jtsou._calibration.coordinates import ALPHA, LAM, B, P, decode, encode
from jtsou._calibration.optimiser import Search
from jtsou._calibration.stages import Problem, by_likelihood, by_moments, exact_loss
from jtsou._calibration.starts import into_support

_ROUGH, _CLOSE, _FINE = 0.1, 0.01, 1e-4  # gains in the loss that are worth another step
_LEAST_REGULAR_ALPHA = 0.05  # see `is_regular`; "auto" leaves the likelihood on reaching it


class Outcome(NamedTuple):
    """The estimator that was used, and where it ended."""

    method: str
    problem: Problem
    search: Search
    remarks: tuple[str, ...] = ()


def _holding(problem: Problem, z: Array, places: list[int]) -> Problem:
    """The problem with more parameters held, at their values at z."""
    chart = problem.chart
    free = chart.free & ~np.isin(np.arange(8), places)
    return problem._replace(chart=chart._replace(free=free, held=decode(z, chart)))


def _explore(method: str, problem: Problem, z: Array) -> Search:
    """A rough optimum, with p held until the rest has settled."""
    return by_moments(method, _holding(problem, z, [P]), z, _ROUGH)


def _by_conditions(method: str, problem: Problem, z: Array, concrete: bool) -> Outcome:
    """The "cumulants" or "cf" estimate, kept from ruling out its own data."""
    search = by_moments(method, problem, z, _FINE)
    excluded, parameters = into_support(search.z, problem.chart, problem.steps)
    if not concrete or not excluded:
        return Outcome(method, problem, search)
    z = encode(parameters, problem.chart)
    problem = _holding(problem, z, [LAM, B])
    # From α = 1 on, b would be the mean and no longer the edge.
    high = np.where(np.arange(8) == ALPHA, 0.99, problem.chart.high)
    problem = problem._replace(chart=problem.chart._replace(high=high))  # type: ignore[arg-type]
    remark = (
        "lam and b are set by the edge of the support, the fastest falls in the data, and have "
        "no normal error bar."
    )
    search = by_moments(method, problem, encode(parameters, problem.chart), _FINE)
    return Outcome(method, problem, search, (remark,))


def _by_likelihood(problem: Problem, z: Array, concrete: bool, least_alpha: float) -> Outcome:
    chart, steps = problem.chart, problem.steps
    excluded, parameters = into_support(z, chart, steps)
    z = encode(jnp.where(excluded, parameters, decode(z, chart)), chart)
    start: Array | Search = z
    if concrete:  # each distinct step costs a table, so come close without the rare ones
        group = np.unique(steps.dt, return_inverse=True)[1]
        common = np.bincount(group)[group] > len(group) / 10
        if 0.8 < common.mean() < 1:
            fewer = steps._replace(dt=steps.dt * common)
            start = by_likelihood(problem._replace(steps=fewer), z, _ROUGH, least_alpha)
    return Outcome("likelihood", problem, by_likelihood(problem, start, _CLOSE, least_alpha))


def is_regular(outcome: Outcome) -> Array:
    """Near α = 0 and below, the density has a pole or an atom, which defeats the likelihood."""
    return decode(outcome.search.z, outcome.problem.chart)[ALPHA] > _LEAST_REGULAR_ALPHA


def _penalty(problem: Problem) -> float:
    """What a second side must gain to earn its two parameters, by Schwarz's criterion."""
    return np.log(len(problem.steps.dt))


def _second_look(one_sided: Outcome, bilateral: Outcome) -> Outcome:
    """The likelihood sees a lower tail that the rough estimators miss, so it has the last word."""
    to_beat = exact_loss(one_sided.problem, one_sided.search.z)
    problem, z = bilateral.problem, bilateral.search.z
    if not (is_regular(bilateral) and exact_loss(problem, z) < to_beat):
        return one_sided
    rival = _by_likelihood(problem, z, True, _LEAST_REGULAR_ALPHA)
    earned = exact_loss(problem, rival.search.z) + _penalty(problem) < to_beat
    return rival if earned and is_regular(rival) and rival.search.converged else one_sided


def estimate(method: str, problems: list[Problem], starts: list[Array], concrete: bool) -> Outcome:
    """Choose among a bilateral problem and perhaps a one-sided one, and solve it."""
    rough = "cumulants" if method == "cumulants" else "cf"
    first, *others = (
        Outcome(rough, problem, _explore(rough, problem, z))
        for problem, z in zip(problems, starts, strict=True)
    )
    explored = first
    if others and others[0].search.best.loss < first.search.best.loss + _penalty(first.problem):
        explored = others[0]
    problem, z = explored.problem, explored.search.z

    def most_likely(least_alpha: float) -> Outcome:
        outcome = _by_likelihood(problem, z, concrete, least_alpha)
        return outcome if explored is first else _second_look(outcome, first)

    if method == rough:
        return _by_conditions(method, problem, z, concrete)
    if method == "likelihood" or not concrete:
        return most_likely(-np.inf)
    if is_regular(explored):
        outcome = most_likely(_LEAST_REGULAR_ALPHA)
        if is_regular(outcome) and outcome.search.converged:
            return outcome
    outcome = _by_conditions("cf", problem, z, concrete)
    remark = "The likelihood has no regular maximum for these data, so this is the cf estimate."
    return outcome._replace(remarks=(remark, *outcome.remarks))
