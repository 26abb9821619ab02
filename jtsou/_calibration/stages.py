"""One search for each estimator, and the progress line that they share."""

import sys
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jtsou._calibration.coordinates import ALPHA, Chart, decode
from jtsou._calibration.estimators import design_at, likelihood_loss, moment_loss
from jtsou._calibration.linear import linear_dynamics
from jtsou._calibration.optimiser import Evaluation, Goal, Search, minimise
from jtsou._calibration.steps import Steps, padded
from jtsou._levy.measure import Kind


class Problem(NamedTuple):
    """A family of models and the data to fit it to."""

    kind: Kind
    chart: Chart
    steps: Steps


def show_progress(text: str) -> None:
    """Overwrite the last line of a terminal; write nothing to a file, a pipe or a notebook."""
    if sys.stderr is not None and sys.stderr.isatty():
        print(f"\r\x1b[K{text}", end="", file=sys.stderr, flush=True)


def _search(
    label: str,
    loss: Callable[[Array], Evaluation],
    start: Array | Search,
    chart: Chart,
    goal: Goal,
    least_alpha: float = -np.inf,
) -> Search:
    def go_on(search: Search) -> bool:
        state = f"step {search.evaluations}, loss {search.best.loss:.3f}"
        show_progress(f"jtsou.fit: {label}, {state if search.evaluations else 'compiling'}")
        return least_alpha == -np.inf or bool(decode(search.z, chart)[ALPHA] > least_alpha)

    if chart.scale.dtype == jnp.float32:
        goal = goal._replace(gain=max(goal.gain, 0.01), slack=0.01)
    return minimise(loss, start, chart.free, (chart.high - chart.low) / 2, goal, go_on)


def by_moments(method: str, problem: Problem, z: Array, gain: float) -> Search:
    """Minimise the "cumulants" or "cf" loss, with weights taken at the start."""
    kind, chart, steps = problem
    design = design_at(method, z, chart, steps)
    goal = Goal(gain, 1e-7, 60 if method == "cf" else 400, 4, 1e-4)
    return _search(
        method,
        lambda z: moment_loss(method, linear_dynamics(kind, z, chart), steps, design),
        z,
        chart,
        goal,
    )


def _likelihood(problem: Problem, slack: float) -> Callable[[Array], Evaluation]:
    kind, chart, steps = problem.kind, problem.chart, padded(problem.steps)
    return lambda z: likelihood_loss(linear_dynamics(kind, z, chart), steps, chart.scale, slack)


def by_likelihood(
    problem: Problem, start: Array | Search, gain: float, least_alpha: float
) -> Search:
    """Maximise the likelihood of the steps that have a length, or stop at `least_alpha`."""
    # Tables good to 1e-7 move a log-likelihood by far less than the search can see.
    goal = Goal(gain, 1e-4, 100, 20, 1e-4)
    return _search("likelihood", _likelihood(problem, 1e3), start, problem.chart, goal, least_alpha)


def exact_loss(problem: Problem, z: Array) -> Array:
    """Minus `log_likelihood`, by the program that a search has compiled already."""
    return _likelihood(problem, 1.0)(z).loss + len(problem.steps.dt) * jnp.log(problem.chart.scale)
