"""One search for each estimator, and the progress line that they share."""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from jtsou._calibration.coordinates import ALPHA, Chart, decode
from jtsou._calibration.lengths import COARSE, MOST_LENGTHS, Stencil, stencil_for
from jtsou._calibration.moments import design_at, moment_loss
from jtsou._calibration.optimiser import Evaluation, Goal, Search, minimise
from jtsou._calibration.problem import Problem
from jtsou._calibration.scores import likelihood_loss
from jtsou._plumbing.backend import known_on_host, xp

_SEARCH_SLACK = 1e3  # tables good to 1e-7 move a log-likelihood by far less than a search can see
_STENCIL_SLACK = 1e5  # and tables good to 1e-5 by far less than interpolating between them does
_MOST_SEARCH_LENGTHS = 16  # with more distinct steps, a search interpolates


def show_progress(text: str) -> None:
    """Overwrite the last line of a terminal; write nothing to a file, a pipe or a notebook."""
    if sys.stderr is not None and sys.stderr.isatty():
        print(f"\r\x1b[K{text}", end="", file=sys.stderr, flush=True)


def search_for(
    label: str,
    loss: Callable[[Array], Evaluation],
    start: Array | Search,
    chart: Chart,
    goal: Goal,
    hopeless: Callable[[Array], Any] = lambda _: False,
) -> Search:
    """Minimise a loss, with a line of progress. A concrete search stops where `hopeless`."""

    def go_on(search: Search) -> bool:
        state = f"step {search.evaluations}, loss {search.best.loss:.3f}"
        show_progress(f"jtsou.fit: {label}, {state if search.evaluations else 'compiling'}")
        return not (search.evaluations and hopeless(decode(search.z, chart)))

    if chart.scale.dtype == jnp.float32:
        goal = goal._replace(gain=max(goal.gain, 0.01), slack=0.01)
    return minimise(loss, start, chart.free, (chart.high - chart.low) / 2, goal, go_on)


def by_moments(method: str, problem: Problem, z: Array, gain: float) -> Search:
    """Minimise the "cumulants" or "cf" loss, with weights taken at the start."""
    design = design_at(method, z, problem.chart, problem.calmed().steps_at(z), problem.basis)
    goal = Goal(gain, 1e-7, 60 if method == "cf" else 400, 4, 1e-4)
    return search_for(method, partial(moment_loss, method, problem, design), z, problem.chart, goal)


def _slack(stencil: Stencil | None, otherwise: float) -> float:
    return otherwise if stencil is None else _STENCIL_SLACK


def by_likelihood(
    problem: Problem, start: Array | Search, gain: float, least_alpha: float
) -> Search:
    """Maximise the likelihood of the steps that have a length, or stop at `least_alpha`."""
    stencil = stencil_for(problem.steps.dt, _MOST_SEARCH_LENGTHS, COARSE)
    # An interpolated loss and its gradient disagree a little, so it is known less finely.
    goal = (
        Goal(gain, 1e-4, 100, 20, 1e-4) if stencil is None else Goal(20 * gain, 0.05, 50, 20, 1e-4)
    )
    loss = partial(likelihood_loss, problem, stencil, _slack(stencil, _SEARCH_SLACK))
    return search_for(
        "likelihood", loss, start, problem.chart, goal, lambda x: x[ALPHA] <= least_alpha
    )


def exact_loss(problem: Problem, z: Array) -> Array:
    """Minus `log_likelihood`, by the program that a search has compiled already."""
    stencil = stencil_for(problem.steps.dt, MOST_LENGTHS)
    loss = likelihood_loss(problem, stencil, _slack(stencil, 1.0), z).loss
    return loss + len(problem.steps.dt) * known_on_host(lambda x: xp.log(x))(problem.chart.scale)
