"""Fit a model to a series: check the input, set up the problem, and report the result."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jtsou._calibration.advice import about_seasons, about_suspects
from jtsou._calibration.clock import clock_of
from jtsou._calibration.coordinates import (
    BOTH,
    DOWN,
    MODELS,
    UP,
    Sides,
    hold,
    names_of,
    new_chart,
    parameters_of,
)
from jtsou._calibration.problem import Problem
from jtsou._calibration.report import report, with_verdict_on_speed
from jtsou._calibration.result import FitResult
from jtsou._calibration.seasons import as_terms, require_identified, seasons_for
from jtsou._calibration.series import Series, clean
from jtsou._calibration.stages import show_progress
from jtsou._calibration.starts import Sketch, sketch_of, start_for
from jtsou._calibration.steps import Steps, as_steps, pairs
from jtsou._calibration.strategy import estimate
from jtsou._calibration.suspects import screen
from jtsou._levy.measure import Kind
from jtsou._plumbing.backend import cast_floats, float_dtype, is_float64, is_traced, to_device
from jtsou._plumbing.checks import Flag, as_choice, as_floats, confirm, replace_unless
from jtsou._plumbing.compiling import runs_now
from jtsou._processes.models import JumpModel, Model

_METHODS = ("auto", "cumulants", "cf", "likelihood")
_FEWEST_POINTS = 30
# In standard deviations: a law without jumps on one side has a thin tail there.
_THINNEST_REACH = 6.0


class _Request(NamedTuple):
    """The arguments of `fit`, beside the series."""

    model: Any
    method: str
    fixed: Any
    bilateral: bool | None
    resolution: Any
    terms: tuple
    trend: bool
    concrete: bool


def _given_sides(bilateral: bool | None, fixed: Any) -> Sides | None:
    """The sides of the law, if the arguments say."""
    if bilateral not in (None, True, False):
        raise ValueError(f"bilateral must be True, False or None, got {bilateral!r}")
    if bilateral is not None:
        return BOTH if bilateral else UP
    for sides, other in ((BOTH, UP), (UP, BOTH)) if isinstance(fixed, Mapping) else ():
        if set(fixed) & set(names_of(sides)) - set(names_of(other)):
            return sides
    return None


def _family(request: _Request) -> tuple[Flag, Kind, Array | None, Sides | None]:
    """Whether a starting model is valid; the kind of model, its start and its sides."""
    model, bilateral = request.model, request.bilateral
    if not isinstance(model, JumpModel):
        kind = as_choice("model", model, tuple(MODELS))
        return True, kind, None, _given_sides(bilateral, request.fixed)
    start, sides = parameters_of(model)
    if bilateral not in (None, sides == BOTH):
        raise ValueError(f"bilateral must agree with the starting model, got {bilateral}")
    return model._check(), model._kind, start, sides


def _candidates(given: Sides | None, sketch: Sketch, concrete: bool) -> list[Sides]:
    """Two sides, and also one if the other tail is thin."""
    if given is not None or not concrete or sketch.reach.min() >= _THINNEST_REACH:
        return [given or BOTH]
    return [BOTH, UP if sketch.reach[0] >= sketch.reach[1] else DOWN]


def _transitions(series: Series, resolution: Any) -> tuple[Flag, Steps]:
    valid, steps = as_steps(series.values, series.times, resolution)
    varies = (steps.after.min() < steps.after.max()) & (steps.before.min() < steps.before.max())
    valid &= confirm(
        varies, lambda: f"values must vary, got a constant series of {series.values[1]}"
    )
    if is_traced(steps.dt):
        steps = steps._replace(dt=replace_unless(valid, steps.dt, 1.0))
    return valid, steps


def _fit(series: Series, request: _Request) -> FitResult:
    (clock, instants), fixed = clock_of(series), request.fixed
    seasons = seasons_for(request.terms, request.trend, instants)
    require_identified(seasons, request.terms, instants)
    sound, kind, start, given = _family(request)
    valid, steps = _transitions(series, request.resolution)
    values = as_floats("values", series.values)
    basis = as_floats("basis", seasons.basis(instants) if instants else np.zeros((len(values), 0)))
    smoothed, suspects = screen(values)
    calm = Steps._make((*pairs(smoothed), steps.dt, steps.resolution))

    sketch, problems, starts = sketch_of(calm, basis), [], []
    candidates = _candidates(given, sketch, request.concrete)
    for sides in candidates:
        free, held = hold(fixed, kind, sides, start)
        chart = new_chart(free, held, sides, sketch.frame, kind, False, sketch.units)
        problems.append(Problem(kind, chart, steps, calm, basis))
        starts.append(start_for(problems[-1], sketch, start))
    outcome = estimate(request.method, problems, starts, request.concrete)

    which = len(problems) > 1 and not outcome.problem.chart.sides.all()
    result = report(outcome, problems[which].chart.free, candidates[which], seasons, valid & sound)
    resolution = _later_resolution(request.resolution, steps)
    result = replace(result, _clock=clock, _dated=series.dates is not None, _resolution=resolution)
    if not request.concrete or instants is None:
        return result
    remarks = about_suspects(np.asarray(values), suspects, instants)
    plain = outcome.problem.calmed().steps_at(outcome.search.z)
    lam = float(result.params["lam"])
    remarks += about_seasons(plain, lam, instants, request.terms, request.trend)
    return with_verdict_on_speed(replace(result, _remarks=remarks + result._remarks))


def _later_resolution(resolution: Any, steps: Steps) -> float | str:
    """What to assume of other values from the same source."""
    if is_traced(steps.resolution):
        return "auto"
    if not np.any(steps.resolution):
        return 0.0
    return "auto" if isinstance(resolution, str) or np.ndim(resolution) else float(resolution)


def fit(
    values: Any,
    times: Any = None,
    *,
    model: str | Model = "tsou",
    method: str = "auto",
    fixed: Any = None,
    bilateral: bool | None = None,
    resolution: Any = "auto",
    seasonality: Any = (),
    trend: bool = False,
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
        bilateral: whether there are downward jumps beside the upward ones. If omitted, the data
            decide, and may also choose downward jumps alone.
        resolution: the unit that the values were rounded to; see `log_likelihood`.
        seasonality: terms to estimate with the process. `"week"` is a level for each weekday,
            `"day"` one for each hour, and `"year"` a harmonic; these need dates. A number is a
            harmonic with that period, in the unit of the times.
        trend: whether to estimate a linear trend too.

    Example:
        ```python
        result = jtsou.fit(prices, seasonality=("week", "year"), fixed={"p": 1.0})
        result.summary()
        ```
    """
    method = as_choice("method", method, _METHODS)
    series, terms = clean(values, times), as_terms(seasonality)
    if len(series.values) < _FEWEST_POINTS:
        raise ValueError(
            f"values must have at least {_FEWEST_POINTS} points, got {len(series.values)}"
        )
    concrete = runs_now(series.values, series.times, model, fixed, resolution)
    # A concrete search runs in float64, whatever precision the result is to have. It may try a
    # point where the loss is NaN, and step back.
    with jax.enable_x64(concrete or is_float64()), jax.debug_nans(False):
        model = model if is_traced(model) else cast_floats(model, float_dtype())
        request = _Request(model, method, fixed, bilateral, resolution, terms, trend, concrete)
        try:
            result = _fit(series, request)
        finally:
            show_progress("")
    return result if is_traced(result) else to_device(cast_floats(result, float_dtype()))
