"""Fit a model to a series: check the input, set up the problem, and report the result."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jtsou._calibration.advice import about_suspects
from jtsou._calibration.clock import clock_of
from jtsou._calibration.coordinates import (
    BOTH,
    DOWN,
    MODELS,
    UP,
    B,
    Sides,
    hold,
    names_of,
    new_chart,
    parameters_of,
)
from jtsou._calibration.diagnostics import speeds_of
from jtsou._calibration.filtering import gaussian_and_jumps
from jtsou._calibration.left_out import about_seasons
from jtsou._calibration.problem import Problem
from jtsou._calibration.report import report, with_verdict
from jtsou._calibration.result import FitResult
from jtsou._calibration.seasons import Seasons, as_terms, require_identified, seasons_for
from jtsou._calibration.series import Series, clean
from jtsou._calibration.stages import show_progress
from jtsou._calibration.starts import Sketch, sketch_of, start_for
from jtsou._calibration.steps import Steps, as_steps, less_level, pairs
from jtsou._calibration.strategy import estimate
from jtsou._calibration.suspects import screen
from jtsou._calibration.two_factors import estimate_two, first_guesses, sketch_of_two
from jtsou._levy.measure import Kind
from jtsou._plumbing.backend import cast_floats, float_dtype, is_float64, is_traced, to_device
from jtsou._plumbing.checks import (
    Flag,
    as_choice,
    as_floats,
    confirm,
    replace_unless,
    require_positive,
)
from jtsou._plumbing.compiling import runs_now
from jtsou._processes.factors import Factors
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


class _Family(NamedTuple):
    """The models to choose from."""

    valid: Flag  # whether a starting model is
    kind: Kind
    gaussian: bool  # whether there is such a factor too
    sides: Sides | None
    start: Array | None = None


def _family(request: _Request) -> _Family:
    model, bilateral = request.model, request.bilateral
    if not isinstance(model, JumpModel | Factors):
        name = as_choice("model", model, (*MODELS, *(f"gaussian+{kind}" for kind in MODELS)))
        kind = name.removeprefix("gaussian+")
        return _Family(True, kind, kind != name, _given_sides(bilateral, request.fixed))
    valid, jumps, gaussian = model._check(), model, []
    if isinstance(model, Factors):
        place = gaussian_and_jumps(model._dynamics())[2]
        slow: Any = model.models[place]
        jumps, gaussian = model.models[1 - place], [slow.lam, slow.sigma]  # type: ignore[assignment]
        valid &= require_positive("sigma", slow.sigma)
    start, sides = parameters_of(jumps)  # type: ignore[arg-type]
    if bilateral not in (None, sides == BOTH):
        raise ValueError(f"bilateral must agree with the starting model, got {bilateral}")
    if gaussian:  # whose level the jump factor takes over
        start = as_floats("model", [*start[:B], start[B] + slow.b, *gaussian])
    return _Family(valid, jumps._kind, bool(gaussian), sides, start)  # type: ignore[union-attr]


def _candidates(family: _Family, sketch: Sketch, concrete: bool) -> list[Sides]:
    """Two sides, and also one if the other tail is thin."""
    if family.sides is not None or not concrete or sketch.reach.min() >= _THINNEST_REACH:
        return [family.sides or BOTH]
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


def _solve(
    request: _Request, steps: Steps, calm: Steps, basis: Array, seasons: Seasons, valid: Flag
) -> FitResult:
    (sound, kind, gaussian, _, start) = family = _family(request)
    if gaussian and request.method not in ("auto", "likelihood"):
        raise ValueError(
            f"method must be 'auto' or 'likelihood' for two factors, got {request.method!r}"
        )
    seen: list[Any]
    sketch, *seen = sketch_of_two(calm, basis) if gaussian else (sketch_of(calm, basis),)
    candidates, problems = _candidates(family, sketch, request.concrete), []
    for sides in candidates:
        free, held = hold(request.fixed, kind, sides, start, gaussian)
        chart = new_chart(free, held, sides, sketch.frame, kind, False, sketch.units)
        problems.append(Problem(kind, chart, steps, calm, basis))
    if gaussian and start is None:
        guesses = [first_guesses(problem, sketch, *seen) for problem in problems]
    else:
        guesses = [[start_for(problem, sketch, start)] for problem in problems]
    if gaussian:
        outcome = estimate_two(problems, guesses, request.concrete)
    else:
        outcome = estimate(request.method, problems, [z for (z,) in guesses], request.concrete)
    which = len(problems) > 1 and not outcome.problem.chart.sides.all()
    return report(outcome, problems[which].chart.free, candidates[which], seasons, valid & sound)


def _fit(series: Series, request: _Request) -> FitResult:
    clock, instants = clock_of(series)
    seasons = seasons_for(request.terms, request.trend, instants)
    require_identified(seasons, request.terms, instants)
    valid, steps = _transitions(series, request.resolution)
    values = as_floats("values", series.values)
    basis = as_floats("basis", seasons.basis(instants) if instants else np.zeros((len(values), 0)))
    smoothed, suspects = screen(values)
    calm = Steps._make((*pairs(smoothed), steps.dt, steps.resolution))

    result = _solve(request, steps, calm, basis, seasons, valid)
    resolution = _later_resolution(request.resolution, steps)
    result = replace(result, _clock=clock, _dated=series.dates is not None, _resolution=resolution)
    if not request.concrete or instants is None:
        return result
    plain, lam = less_level(calm, result._own_level()), speeds_of(result.model).min()
    remarks = about_suspects(np.asarray(values), suspects, instants)
    remarks += about_seasons(
        plain, lam, instants, request.terms, request.trend, result._filtered is None
    )
    return with_verdict(replace(result, _remarks=remarks + result._remarks))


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
    """Fit a model of one factor or of two to a series, with standard errors.

    Under `jit` and `vmap` the values must be clean and oldest first, the law is bilateral unless
    you say otherwise, and `"auto"` is the likelihood.

    Args:
        values: a list, an array or a pandas Series, in any order of time. Missing values are
            skipped. Take logarithms first to model log prices.
        times: numbers or dates. Dates count in years of 365.25 days, so weekends are longer
            steps. If omitted: the index of a Series, or else 0, 1, 2, ...
        model: `"tsou"` or `"outs"`; `"gaussian+tsou"` or `"gaussian+outs"` for the sum of a
            `GaussianOU` and that, by the likelihood; or a model to start from.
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
