"""Fit a model to a series: check the input, set up the problem, and report the result."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtsou._calibration.coordinates import (
    ALPHA,
    LAM,
    MODELS,
    decode,
    encode,
    hold,
    names_of,
    new_chart,
    parameters_of,
)
from jtsou._calibration.likelihood import step_log_densities
from jtsou._calibration.result import FitResult, by_name
from jtsou._calibration.series import clean
from jtsou._calibration.stages import Problem, exact_loss, show_progress
from jtsou._calibration.starts import first_guess, sketch_of
from jtsou._calibration.steps import Steps, as_steps
from jtsou._calibration.strategy import estimate, is_regular
from jtsou._calibration.uncertainty import at_limit, standard_errors
from jtsou._levy.measure import Kind
from jtsou._plumbing.backend import is_float64, is_traced
from jtsou._plumbing.checks import Flag, as_choice, confirm, nan_unless, replace_unless
from jtsou._plumbing.compiling import runs_now
from jtsou._plumbing.precision import to_default_float
from jtsou._processes.models import Model, dynamics_of

_METHODS = ("auto", "cumulants", "cf", "likelihood")
_FEWEST_POINTS = 30
_MOST_DISTINCT_STEPS = 64
# In standard deviations: a law without downward jumps has a thin left tail.
_DEEPEST_ONE_SIDED_FALL = 6.0


def _sides(bilateral: bool | None, fixed: Any) -> bool | None:
    """Whether the law is bilateral, if the arguments say."""
    if bilateral not in (None, True, False):
        raise ValueError(f"bilateral must be True, False or None, got {bilateral!r}")
    if bilateral is None and isinstance(fixed, Mapping):
        for choice in (True, False):
            if set(fixed) & set(names_of(choice)) - set(names_of(not choice)):
                return choice
    return bilateral


def _distinct(steps: Steps) -> int:
    """The number of distinct steps, as far as is known."""
    return 1 if is_traced(steps.dt) else len(np.unique(steps.dt))


def _usable(values: Any, times: Any, resolution: Any) -> tuple[Flag, Steps]:
    if len(values) < _FEWEST_POINTS:
        raise ValueError(f"values must have at least {_FEWEST_POINTS} points, got {len(values)}")
    valid, steps = as_steps(values, times, resolution)
    varies = (steps.after.min() < steps.after.max()) & (steps.before.min() < steps.before.max())
    valid &= confirm(varies, lambda: f"values must vary, got a constant series of {values[1]}")
    return valid, steps


def _fit(
    steps: Steps,
    valid: Flag,
    model: Any,
    method: str,
    fixed: Any,
    bilateral: bool | None,
    concrete: bool,
) -> FitResult:
    kind: Kind
    start: Array | None = None
    remarks: tuple[str, ...] = ()
    if isinstance(model, Model):
        kind, (start, sides) = model._kind, parameters_of(model)
        if bilateral not in (None, sides):
            raise ValueError(f"bilateral must agree with the starting model, got {bilateral}")
        valid, bilateral = valid & model._check(), sides
    else:
        kind, bilateral = as_choice("model", model, tuple(MODELS)), _sides(bilateral, fixed)

    distinct = _distinct(steps)
    if distinct > _MOST_DISTINCT_STEPS:
        reason = f"times has {distinct} distinct steps, past the limit of {_MOST_DISTINCT_STEPS}"
        if method not in ("auto", "cumulants"):
            raise ValueError(f"{reason} for method={method!r}; round the times, or use 'cumulants'")
        method = "cumulants"
        remarks = (
            f"{reason} for the other estimators and the log-likelihood; round them to use those.",
        )

    steps = steps._replace(dt=replace_unless(valid, steps.dt, 1.0))
    sketch = sketch_of(steps)
    undecided = bilateral is None and concrete and sketch.deepest_fall < _DEEPEST_ONE_SIDED_FALL
    problems, starts = [], []
    for sides in (True, False) if undecided else (bilateral is not False,):
        free, held = hold(fixed, kind, sides, start)
        chart = new_chart(free, held, sides, sketch.frame, kind, wide=False)
        problems.append(Problem(kind, chart, steps))
        lam = sketch.lam if free[LAM] else held[LAM]
        starts.append(
            first_guess(kind, chart, steps, lam) if start is None else encode(start, chart)
        )
    outcome = estimate(method, problems, starts, concrete)

    chart, search = outcome.problem.chart, outcome.search
    bilateral = bool(chart.bilateral) if concrete else bilateral is not False
    free = hold(fixed, kind, bilateral, start)[0]
    trusted = search.converged & valid
    if outcome.method == "likelihood":
        trusted &= is_regular(outcome)
    errors = jnp.where(trusted & chart.free, standard_errors(search.z, chart, search.best), jnp.nan)
    if outcome.method == "cumulants" and free[ALPHA]:
        errors = jnp.where(np.arange(len(errors)) == LAM, errors, jnp.nan)
        remarks += (
            "Sample cumulants are too noisy to find alpha, and error bars that rest on it would "
            "be false; fix alpha, or use method='cf'.",
        )
    parameters, limits = nan_unless(valid, decode(search.z, chart)), at_limit(search.z, chart)
    by_density = outcome.method == "likelihood"
    loss = nan_unless(
        valid, exact_loss(outcome.problem, search.z) if by_density else search.best.loss
    )
    return FitResult(
        **by_name(kind, bilateral, free, parameters, errors, limits),
        converged=trusted & ~limits.any(),
        loss=loss,
        log_likelihood=-loss,
        _steps=steps,
        method=outcome.method,
        _remarks=remarks + outcome.remarks,
    )


def fit(
    values: Any,
    times: Any = None,
    *,
    model: str | Model = "tsou",
    method: str = "auto",
    fixed: Any = None,
    bilateral: bool | None = None,
    resolution: Any = "auto",
) -> FitResult:
    """Fit a TSOU or OUTS model to a series, with standard errors.

    Under `jit` and `vmap` the values must be clean and oldest first, the law is bilateral unless
    you say otherwise, and `"auto"` is the likelihood.

    Args:
        values: a list, an array or a pandas Series, in any order of time. Missing values are
            skipped. Take logarithms first to model log prices.
        times: numbers or dates. Dates count in years of 365.25 days, so weekends are longer
            steps. If omitted: the index of a Series, or else 0, 1, 2, ...
        model: `"tsou"`, `"outs"`, or a model to start from.
        method: `"cumulants"` matches the first eight cumulants of the steps, `"cf"` their
            characteristic function, and `"likelihood"` maximises `log_likelihood`. `"auto"` is
            the likelihood where it has a regular maximum, and otherwise `"cf"`.
        fixed: parameters to hold, as in `{"p": 1.0}`. With a starting model, names will do.
        bilateral: whether there are downward jumps. If omitted, the data decide.
        resolution: the unit that the values were rounded to; see `log_likelihood`.

    Example:
        ```python
        result = jtsou.fit(np.log(prices), fixed={"p": 1.0})
        result.summary()
        ```
    """
    method = as_choice("method", method, _METHODS)
    values, times, dated = clean(values, times)
    concrete = runs_now(values, times, model, fixed, resolution)
    # A concrete search runs in float64, whatever precision the result is to have.
    with jax.enable_x64(concrete or is_float64()):
        try:
            valid, steps = _usable(values, times, resolution)
            result = _fit(steps, valid, to_default_float(model), method, fixed, bilateral, concrete)
        finally:
            show_progress("")
    result = replace(to_default_float(result), _dated=dated)
    if result.method == "likelihood":
        return result
    valid, steps = _usable(values, times, resolution)
    if _distinct(steps) > _MOST_DISTINCT_STEPS:
        return replace(result, log_likelihood=jnp.full((), jnp.nan))
    fitted, dynamics = dynamics_of(result.model)
    try:
        total = step_log_densities(valid & fitted, dynamics, steps).sum()
    except ValueError:  # no table for this estimate
        total = jnp.full((), jnp.nan)
    return replace(result, log_likelihood=total)
