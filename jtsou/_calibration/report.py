"""From the end of a search to a result."""

from dataclasses import replace

import numpy as np
from jax import Array

from jtsou._calibration.advice import (
    NEGLIGIBLE,
    TOO_FAST,
    TOO_SLOW,
    too_fast,
    too_slow,
    why_one_factor,
)
from jtsou._calibration.coordinates import ALPHA, JUMP_PLACES, LAM, Sides, decode
from jtsou._calibration.gaussian import gaussian_log_likelihood
from jtsou._calibration.result import FitResult, by_name
from jtsou._calibration.seasons import Seasons
from jtsou._calibration.strategy import Outcome, is_regular
from jtsou._calibration.uncertainty import at_limit, standard_errors
from jtsou._plumbing.backend import dot, is_traced, known_on_host, xp
from jtsou._plumbing.checks import Flag, as_floats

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


def report(outcome: Outcome, free: Array, sides: Sides, seasons: Seasons, valid: Flag) -> FitResult:
    """`free` is what the user left free, of which the search may have held more."""
    method, problem, search, log_likelihood, remarks, filtered = outcome
    chart = problem.chart
    trusted = search.converged & valid & (abs(log_likelihood) < np.inf)
    if method == "likelihood" and not chart.has_gaussian:  # which would smooth any pole
        regular = is_regular(problem, search)
        trusted &= regular
        remarks += () if is_traced(regular) or regular else (_NEAR_A_POLE,)
    elif not is_traced(log_likelihood) and not np.isfinite(log_likelihood):
        remarks += (_NO_LIKELIHOOD,)
    contrasts = as_floats("contrasts", seasons.contrasts)
    errors = _where(trusted, standard_errors(search.z, chart, search.best, contrasts))
    if method == "cumulants" and free[ALPHA]:
        places = np.arange(len(errors))
        errors = _where((places == LAM) | (places >= JUMP_PLACES), errors)
        remarks += (_NOISY_CUMULANTS,)
    parameters, limits = _where(valid, decode(search.z, chart)), at_limit(search.z, chart)
    fields = by_name(
        problem.kind, sides, np.asarray(free), parameters, errors, limits, chart.has_gaussian
    )
    named = known_on_host(dot)(contrasts, problem.seasonal(parameters))
    held = not np.all(problem.seasonal(chart.free))
    for name, value, error in zip(
        seasons.names, named, errors[len(errors) - len(named) :], strict=True
    ):
        fields["params"][name], fields["stderr"][name] = value, _where(not held, error)
    return FitResult(
        **fields,
        converged=trusted & ~limits.any(),
        loss=_where(valid, -log_likelihood if method == "likelihood" else search.best.loss),
        log_likelihood=_where(valid, log_likelihood),
        _steps=problem.steps_at(search.z),
        _basis=problem.basis,
        _filtered=filtered,
        method=method,
        _remarks=remarks,
        _explained=_NEAR_A_POLE in remarks or _NO_LIKELIHOOD in remarks,
        _seasons=seasons,
    )


def with_verdict(result: FitResult) -> FitResult:
    """A concrete result, which is not converged if the data do not determine its speeds."""
    if result._filtered is not None:
        return _with_verdict_on_factors(result)
    if "lam" not in result._free:
        return result
    facts = float(result.params["lam"]), float(result.stderr["lam"]), np.asarray(result._data().dt)
    fast = too_fast(*facts)
    if not (fast or too_slow(*facts, "trend" in result.params)):
        return result
    return replace(
        result,
        converged=np.False_,  # type: ignore[arg-type]
        stderr=result.stderr | {"lam": _where(not fast, result.stderr["lam"])},
        _remarks=(*result._remarks, (TOO_FAST if fast else TOO_SLOW).format("lam")),
        _explained=True,
    )


def _with_verdict_on_factors(result: FitResult) -> FitResult:
    steps, (params, errors) = result._data(), (result.params, result.stderr)
    gain = result.log_likelihood - gaussian_log_likelihood(steps, np.asarray(result._basis))
    relative = {
        name: float(errors[name] / params[name]) for name in ("lam_gaussian", "lam_jumps", "sigma")
    }
    gaussian, jumps = np.sqrt(result.model.stationary().var())
    if gaussian < NEGLIGIBLE * jumps or result._at_limit["sigma"]:
        relative["sigma"] = np.inf
    apart = abs(np.log(params["lam_jumps"] / params["lam_gaussian"]))
    if reason := why_one_factor(float(gain), len(steps.dt), float(apart), relative):
        remarks = (*result._remarks, reason)
        return replace(result, converged=np.False_, _remarks=remarks, _explained=True)  # type: ignore[arg-type]
    if relative["lam_gaussian"] > 1 / 2:
        return replace(result, _remarks=(*result._remarks, TOO_SLOW.format("lam_gaussian")))
    return result
