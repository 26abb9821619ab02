"""A fit as text."""

import math
import textwrap
from typing import Any

import numpy as np

from jtsou._calibration.diagnostics import LAGS, residuals_of, speeds_of
from jtsou._calibration.gaussian import gaussian_log_likelihood
from jtsou._processes.dates import DAYS_A_YEAR
from jtsou._processes.factors import scalars_of

_ORDER = (
    "lam_gaussian",
    "sigma",
    "lam_jumps",
    "lam",
    "alpha",
    "p",
    "c",
    "beta",
    "c_pos",
    "beta_pos",
    "c_neg",
    "beta_neg",
    "b",
)
_GAUSSIAN_PARAMETERS = 3


def _heading(result: Any) -> list[str]:
    names = result.params
    sides = "bilateral" if "c_pos" in names else "one-sided" if "c" in names else "downward"
    state = "converged" if result.converged else "not converged"
    kinds = " + ".join(type(model).__name__ for model in scalars_of(result.model))
    lines = [f"{kinds}, {sides}, by {result.method}: {state}"]
    if result._steps is not None:
        unit = "years of 365.25 days" if result._dated else "the unit of the times given"
        lines.append(f"{len(result._steps.dt) + 1} observations; time in {unit}")
    return lines


def _estimates(result: Any) -> list[str]:
    intervals, seasonal = result.confidence_intervals(), result._seasons.names
    width = max(10, *(len(name) + 1 for name in result.params))
    lines = [f"{'':{width}}{'estimate':>12}{'std. error':>12}{'95% interval':>26}"]
    for name in (name for name in (*_ORDER, *seasonal) if name in result.params):
        row, free = f"{name:{width}}{result.params[name]:12.5g}", name in (*result._free, *seasonal)
        if np.isnan(result.stderr[name]) or not free:
            lines.append(row + f"{'none' if free else 'fixed':>12}")
        else:
            low, high = intervals[name]
            lines.append(row + f"{result.stderr[name]:12.3g}{low:13.4g}{high:13.4g}")
    return lines


def _implications(result: Any) -> list[str]:
    lines, models = [], scalars_of(result.model)
    for model, lam in zip(models, speeds_of(result.model), strict=True):
        half_life, law = math.log(2) / lam, model.stationary()
        span = f"{half_life * DAYS_A_YEAR:.4g} days" if result._dated else f"{half_life:.4g}"
        name = f"{type(model).__name__}: half-life" if len(models) > 1 else "Half-life"
        moments = f"stationary mean {law.mean():.5g}, deviation {np.sqrt(law.var()):.5g}"
        lines.append(f"{name} {span}, {moments}")
    return lines


def _checks(result: Any) -> list[str]:
    statistic, chance = residuals_of(result).ljung_box()
    basis = np.zeros((len(result._steps.dt) + 1, 0)) if result._basis is None else result._basis
    gaussian = gaussian_log_likelihood(result._steps, basis)
    criterion = 2 * (_GAUSSIAN_PARAMETERS + basis.shape[1] - gaussian)
    return [
        f"Autocorrelation of the residuals' ranks: Ljung-Box Q({LAGS}) = {statistic:.1f}, "
        f"p = {chance:.2g}",
        "",
        f"{'':12}{'log-likelihood':>16}{'AIC':>12}",
        f"{'this model':12}{result.log_likelihood:16.1f}{result.aic:12.1f}",
        f"{'Gaussian OU':12}{gaussian:16.1f}{criterion:12.1f}",
    ]


def describe(result: Any) -> str:
    """The text of `FitResult.summary`."""
    lines = [*_heading(result), "", *_estimates(result)]
    if all(np.isfinite(x) for x in result.params.values()):
        lines += ["", *_implications(result)]
        lines += [] if result._steps is None else _checks(result)
    return "\n".join(lines + ["\n" + textwrap.fill(note, 80) for note in result.notes])
