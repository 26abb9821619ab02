"""Which searches lead to each estimate: the choice of sides, and of the estimator for "auto"."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jax import Array

from jtsou._calibration.series.estimators.base import Estimator, Outcome, Sample, run
from jtsou._calibration.series.estimators.gmm import CharacteristicFunction, Cumulants
from jtsou._calibration.series.estimators.mle import OneFactor
from jtsou._calibration.series.estimators.two_factor import TwoFactors
from jtsou._calibration.series.family import LAM, SCALE, P, SeriesTransform
from jtsou._calibration.series.initial import into_support
from jtsou._calibration.series.likelihood.density import step_log_densities
from jtsou._calibration.transform import BOX
from jtsou._plumbing.backend import is_traced

_FAR_BETTER = 5.0  # in log-likelihood: more than a sound estimator loses to the best one
_ON_THE_EDGE = (
    "lam and b are set by the edge of the support, the fastest moves against the jumps, and have "
    "no normal error bar."
)
_NO_CHANGE = "The data show no change of scale, so it is held constant."
_NOT_THE_LIKELIHOOD = (
    "The likelihood has no regular maximum for these data, so this is the cf estimate."
)


class Candidate(NamedTuple):
    """A family of models, and points to start from. A second candidate has one side less."""

    transform: SeriesTransform
    starts: list[Array]


def _to_beat(bilateral: Outcome) -> Array:
    """The loss that a one-sided fit must stay under to beat the bilateral one.

    By Schwarz's criterion, a second side must earn its two parameters.
    """
    return bilateral.solution.loss + np.log(len(bilateral.estimator.data.steps.dt))


def _by_schwarz(outcomes: list[Outcome]) -> int:
    """The index of the best outcome by Schwarz's criterion: 0 is bilateral, and 1 one-sided."""
    return int(len(outcomes) > 1 and outcomes[1].solution.loss < _to_beat(outcomes[0]))


def _by_moments(method: str, candidates: list[Candidate], sample: Sample) -> Outcome:
    """Two-step GMM, with p held in the first step; and then kept from ruling out its own data."""
    gmm = Cumulants if method == "cumulants" else CharacteristicFunction

    def search(transform: SeriesTransform, start: Array, preliminary: bool = False) -> Outcome:
        return run(gmm(transform, sample).weighted_at(start), start, preliminary)

    first = [search(x.holding_places(start, [P]), start, True) for x, (start,) in candidates]
    best = _by_schwarz(first)
    transform = candidates[best].transform
    outcome = search(transform, first[best].solution.parameters)
    found = outcome.solution.parameters
    excluded, found = into_support(found, transform, sample.less_seasons(found))
    if is_traced(found) or not excluded:
        return outcome
    transform = transform.holding_places(
        found, [LAM, *range(transform.family.place("b"), len(found))]
    )
    # From α = 1 on, b would be the mean and no longer the edge.
    transform = replace(transform, limits=transform.limits | {"alpha": (BOX["alpha"][0], 0.99)})
    return search(transform, found)._replace(remarks=(_ON_THE_EDGE,))


def _by_likelihood(
    candidates: list[Candidate], sample: Sample, stops: bool = False, preliminary: bool = False
) -> Outcome:
    """Search each candidate from its likeliest start, and finish the best unless `preliminary`."""
    searches: list[tuple[Estimator, Array]] = []
    estimator: Estimator
    for transform, starts in candidates:
        two = transform.family.gaussian
        estimator = TwoFactors(transform, sample) if two else OneFactor(transform, sample, stops)
        start = starts[-1]
        if len(starts) > 1 and not is_traced(start):
            losses = [estimator.loss(transform.encode(x)) for x in starts]
            start = starts[np.argmin(np.nan_to_num(losses, nan=np.inf))]
        searches.append((estimator, start))
    estimator, start = searches[0]
    if len(searches) > 1:
        both = [run(estimator, start, preliminary=True)]
        both.append(run(*searches[1], preliminary=True, rival=_to_beat(both[0])))
        best = both[_by_schwarz(both)]
        return best if preliminary else run(best.estimator, best.solution.parameters)
    return run(estimator, start, preliminary)


def _with_changing_scale(method: str, candidates: list[Candidate], sample: Sample) -> Outcome:
    """Fit a changing scale, starting from a constant one.

    The constant one is kept unless the change earns its parameters, by Schwarz's criterion.
    """
    plain = [Candidate(x.at_constant_scale(), starts) for x, starts in candidates]
    constant = _by_likelihood(plain, sample, method == "auto", preliminary=True)
    estimator, found = constant.estimator, constant.solution.parameters
    sides = estimator.transform.family.sides
    transform = next(x for x, _ in candidates if x.family.sides == sides)
    search = replace(estimator, transform=transform), transform.with_usual_scale(found)
    if is_traced(found) or any(x.name in transform.held for x in SCALE[:2]):
        return run(*search)
    to_beat = constant.solution.loss - len(SCALE) / 2 * np.log(len(sample.steps.dt))
    if (changing := run(*search, rival=to_beat)).solution.loss < to_beat:
        return changing
    if constant.solution.regular:
        plain = [Candidate(estimator.transform, [found])]
    outcome = estimate(method, plain, sample)
    return outcome._replace(remarks=(_NO_CHANGE, *outcome.remarks))


def _log_likelihood(outcome: Outcome) -> float:
    estimator, found = outcome.estimator, outcome.solution.parameters
    if not np.isfinite(found).all():
        return -np.inf
    jumps, steps = estimator.transform.family.jumps(found), estimator.data.less_seasons(found)
    total = step_log_densities(True, jumps, steps, strict=False).sum()
    return -np.inf if np.isnan(total) else float(total)


def estimate(method: str, candidates: list[Candidate], sample: Sample) -> Outcome:
    """Fit each candidate family by this method, and return the best outcome.

    For traced input there must be one candidate, and "auto" is the likelihood.
    """
    if candidates[0].transform.family.changing:
        return _with_changing_scale(method, candidates, sample)
    if method in ("cumulants", "cf"):
        return _by_moments(method, candidates, sample)
    if method == "likelihood" or candidates[0].transform.family.gaussian or is_traced(candidates):
        return _by_likelihood(candidates, sample)
    likely = _by_likelihood(candidates, sample, stops=True)
    if likely.solution.converged and likely.solution.regular:
        return likely
    other = _by_moments("cf", candidates, sample)
    if sample.has_many_levels:
        return other._replace(remarks=(_NOT_THE_LIKELIHOOD, *other.remarks))
    family = other.estimator.transform.family
    again = OneFactor(next(x for x, _ in candidates if x.family == family), sample, True)
    if regular := again.is_regular(found := other.solution.parameters):
        likely = min(likely, run(again, found), key=lambda outcome: outcome.solution.loss)
        if likely.solution.converged and likely.solution.regular:
            return likely
    # Beside a pole, a higher likelihood says nothing.
    regular = regular or likely.estimator.has_no_spike(likely.solution.parameters)  # type: ignore[attr-defined]
    if regular and _log_likelihood(likely) > _log_likelihood(other) + _FAR_BETTER:
        return likely
    return other._replace(remarks=(_NOT_THE_LIKELIHOOD, *other.remarks))
