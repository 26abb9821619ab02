"""From a solution to a result: its likelihood, its standard errors, and whether to trust it."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from jax import Array

from jtsou._calibration.series.data.clock import Instants
from jtsou._calibration.series.data.seasons import Seasons
from jtsou._calibration.series.data.steps import (
    Steps,
    filter_outliers,
    less_level,
    regular_repeats,
    values_of,
)
from jtsou._calibration.series.estimators.base import Sample, Solution
from jtsou._calibration.series.family import (
    ALPHA,
    BETA_POS,
    C_POS,
    LAM,
    LAM_GAUSSIAN,
    SIGMA,
    B,
    Family,
)
from jtsou._calibration.series.likelihood.scale import scaled_log_densities, stationary_mean
from jtsou._calibration.series.result.diagnostics import residuals_of, speeds_of
from jtsou._calibration.series.result.notes import (
    Remarks,
    about_missing,
    about_outliers,
    about_repeats,
    about_scale,
    verdict_on_speeds,
)
from jtsou._calibration.series.result.omitted import about_seasons
from jtsou._calibration.series.result.result import FitResult, by_name
from jtsou._models.base import GaussianOU
from jtsou._models.dynamics import Joint
from jtsou._plumbing.backend import assign, dot, is_traced, known_on_host, row_of, xp
from jtsou._plumbing.checks import Flag, as_floats, as_scalar

_NOISY_CUMULANTS = (
    "Sample cumulants are too noisy to find alpha, and error bars that rest on it would be false; "
    "fix alpha, or use method='cf'."
)
_NO_LIKELIHOOD = (
    "This estimate rules out some of the data, or lies where no table meets its tolerance, so it "
    "has no likelihood; do not use it. Fix alpha and p, or pass bilateral=True."
)
_NEAR_A_POLE = (
    "alpha is near 0 or below, where the density has a pole or an atom and the likelihood no "
    "regular maximum, so there are no error bars; method='cf' gives some."
)


@known_on_host
def _where(keep: Array, x: Array) -> Array:
    return xp.where(keep, x, np.nan)


@known_on_host
def _named(solution: Solution, size: int, contrasts: Array) -> tuple[Array, Array]:
    """The parameters and their standard errors, with the seasons' named coefficients at the end."""
    parameters, root = (
        xp.concatenate([x[:size], dot(contrasts, x[size:])])
        for x in (solution.parameters, solution.covariance_root)
    )
    return parameters, xp.sqrt(xp.sum(root**2, 1))


def _likelihood(valid: Flag, family: Family, parameters: Array, steps: Steps, h: Any) -> tuple:
    """By `log_likelihood`'s own way, whatever the search ran on; and a filter's states."""
    if not is_traced(parameters) and not np.isfinite(parameters).all():
        raise ValueError(
            "the search found no model with a finite loss; check the values, or give a model to "
            "start from"
        )
    valid = valid if not is_traced(parameters) else valid & (abs(parameters) < np.inf).all()
    dynamics: Any = row_of(known_on_host(lambda x: family.jumps(x[None]))(parameters), 0)
    if family.gaussian:
        slow = GaussianOU._of(parameters[LAM_GAUSSIAN], parameters[SIGMA], as_scalar("b", 0))
        dynamics = Joint((slow._dynamics(), dynamics))
    terms, filtered = scaled_log_densities(valid, dynamics, steps, h, strict=False)
    return terms.sum(), filtered


def _at_scale(family: Family, parameters: Array, h: Array) -> Array:
    """The parameters of the model whose moves about its mean are exp(h) times as large."""
    powers = xp.zeros(len(parameters))
    for place, power in {C_POS: parameters[ALPHA], BETA_POS: -1}.items():
        powers = assign(assign(powers, place, power), place + 2, power)
    powers = assign(powers, SIGMA, 1) if family.gaussian else powers
    mean = stationary_mean(family.jumps(parameters[None]))[0]
    return assign(parameters * xp.exp(h * powers), B, mean + xp.exp(h) * (parameters[B] - mean))


def report(
    valid: Flag,
    solution: Solution,
    method: str,
    family: Family,
    free: np.ndarray,
    sample: Sample,
    seasons: Seasons,
    remarks: tuple[str, ...],
) -> FitResult:
    """`free` is what the user left free, of which the search may have held more."""
    steps, h = known_on_host(Sample.less_seasons)(sample, solution.parameters), None
    if family.changing:
        steps, h = known_on_host(partial(Sample.scaled, family=family))(sample, solution.parameters)
    log_likelihood, filtered = _likelihood(valid, family, solution.parameters, steps, h)
    finite = abs(log_likelihood) < np.inf
    trusted = valid & solution.converged & solution.regular & finite
    if not is_traced(solution):
        remarks += (_NEAR_A_POLE,) if not solution.regular else () if finite else (_NO_LIKELIHOOD,)
    parameters, errors = _named(solution, family.size, as_floats("seasons", seasons.contrasts))
    parameters, errors = _where(valid, parameters), _where(trusted, errors)
    if method == "cumulants" and free[ALPHA]:
        places = np.arange(len(errors))
        errors = _where((places == LAM) | (places > B), errors)
        remarks += (_NOISY_CUMULANTS,)
    fields = by_name(family, free, parameters, errors, solution.at_limit)
    for place, name in enumerate(seasons.names, family.size):
        fields["params"][name], fields["stderr"][name] = parameters[place], errors[place]
    if h is not None:
        latest = known_on_host(partial(_at_scale, family))(parameters, h[-1])
        fields |= {"model": family.model(latest), "_unit_model": fields["model"], "_log_scales": h}
    return FitResult(
        **fields,
        converged=trusted & ~solution.at_limit.any(),
        loss=_where(valid, -log_likelihood if method == "likelihood" else solution.loss),
        log_likelihood=_where(valid, log_likelihood),
        method=method,
        _steps=steps,
        _basis=sample.basis,
        _filtered=filtered,
        _remarks=Remarks.of(remarks, _NEAR_A_POLE in remarks or _NO_LIKELIHOOD in remarks),
        _seasons=seasons,
    )


def with_checks(
    result: FitResult, steps: Steps, instants: Instants, terms: tuple, missing: int, changing: bool
) -> FitResult:
    """A concrete result, with notes on its data, on what it omits, and on its speeds."""
    if (repeats := regular_repeats(steps)) > 1:
        none = dict.fromkeys(result._free, as_scalar("stderr", np.nan))
        fields: Any = {"converged": result.converged & False, "stderr": result.stderr | none}
        return replace(result, **fields, _remarks=Remarks.of(about_repeats(repeats), True))
    filtered, outliers = filter_outliers(steps)
    rest, lam = less_level(filtered, result._own_level()), speeds_of(result.model).min()
    one_factor, verdict = result._filtered is None, verdict_on_speeds(result)
    remarks = [
        *about_outliers(np.asarray(values_of(steps)), outliers, instants),
        *about_seasons(rest, lam, instants, terms, result._seasons.trend, one_factor),
        *result._remarks.lines,
        *verdict.remarks,
        *(() if changing else about_scale(residuals_of(result))),
        *about_missing(missing, len(steps.dt) + 1),
    ]
    return replace(
        result,
        converged=result.converged & (not verdict.fails),
        stderr=result.stderr | dict.fromkeys(verdict.no_error_bar, as_scalar("stderr", np.nan)),
        _remarks=Remarks.of(remarks, bool(result._remarks.complete) or verdict.fails),
    )
