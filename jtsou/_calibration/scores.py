"""The likelihood as a loss, from each step's log density and its scores."""

from typing import Any

import numpy as np
from jax import Array

from jtsou._calibration.coordinates import JUMP_PLACES, B
from jtsou._calibration.lengths import Stencil, for_each_node
from jtsou._calibration.likelihood import log_densities, weighted
from jtsou._calibration.linear import Linear, linear_dynamics, push, side_by_side
from jtsou._calibration.optimiser import Evaluation
from jtsou._calibration.problem import Problem, innovation_slopes
from jtsou._calibration.steps import Steps, padded, padded_lengths, padded_rows
from jtsou._calibration.uncertainty import long_run_covariance
from jtsou._levy.builder import compiled_table, is_accurate
from jtsou._plumbing.backend import dot, float_dtype, known_on_host, row_of, xp
from jtsou._plumbing.checks import as_scalar, nan_unless
from jtsou._plumbing.compiling import quick_jit, runs_now
from jtsou._plumbing.distinct import add_by_distinct
from jtsou._plumbing.loops import scan

_ORDINARY_DEPTH = 20  # how far under the mean log density a step of a sound series may lie


@quick_jit()
def linear_table(model: Linear, dt: Array, slack: Array) -> Linear:
    """The table of one step."""
    return push(lambda model: compiled_table(model.levy, model.tau(dt), False, slack), model)


def _scores_of_rows(table: Linear, shared: tuple, rows: Array) -> Array:
    (steps, weights, ratios), model, slack = row_of(shared[0], rows), shared[1], shared[2]
    both = Linear(*zip(table, model, strict=True))
    terms = push(lambda x: log_densities(x[0], steps, x[1], 0, ratios), both)
    return nan_unless(
        is_accurate(table.value, slack), weighted(weights[:, None], side_by_side(terms))
    )


def _terms(model: Linear, steps: Steps, stencil: Stencil | None, slack: Any) -> Array:
    """Each step's log density, and its slopes in the jump model's coordinates."""
    longer = padded(steps)
    total, ones = (
        np.zeros((len(longer.dt), 1 + JUMP_PLACES), float_dtype()),
        np.ones(len(longer.dt)),
    )
    if stencil is None:
        shared = (longer, *[ones.astype(total.dtype)] * 2), model, slack
        return add_by_distinct(
            total, longer.dt, lambda _, dt: linear_table(model, dt, slack), _scores_of_rows, shared
        )
    tables = for_each_node(lambda dt: linear_table(model, dt, slack), stencil.nodes, model)
    ratios = stencil.ratios(tables.value, model.value, steps)

    def table_at(_: Array, number: Array) -> Linear:
        return row_of(tables, number.astype(np.int32) - 1)

    def add_term(total: Array, term: tuple[Array, Array, Array]) -> tuple[Array, None]:
        numbers, weights, ratios = term
        shared = (longer, weights, ratios), model, slack
        return add_by_distinct(total, numbers, table_at, _scores_of_rows, shared), None

    numbers = np.stack([padded_lengths((row + 1.0) * (steps.dt > 0)) for row in stencil.places])
    terms = numbers, padded_rows(stencil.weights), padded_rows(ratios)
    if not runs_now(model, steps):
        return scan(add_term, total, terms)[0]
    for term in zip(*terms, strict=True):
        total = add_term(total, term)[0]  # type: ignore[assignment, arg-type]
    return total  # type: ignore[return-value]


def total_loss(values: Array, scores: Array) -> Evaluation:
    """Minus a sum of log densities, with the outer product of their scores as its curvature.

    A point at a depth D in an exponential tail has the curvature score²/D. Its whole outer product
    would let each step of a search gain only about 1 of that D.
    """
    weights = 1 / xp.maximum(xp.median(values) - values - _ORDINARY_DEPTH, 1)
    curvature = dot(scores.T * weights[None], scores)
    return Evaluation(-values.sum(), -scores.sum(0), curvature, long_run_covariance(scores))


@known_on_host
def _with_seasons(terms: Array, dt: Array, scale: Array, slopes: tuple[Array, Array]) -> Evaluation:
    (seasonal, by_level), terms = slopes, terms[: len(dt)]
    by_innovation = terms[:, 1 + B] / xp.where(dt > 0, by_level, 1)
    scores = xp.concatenate([terms[:, 1:], by_innovation[:, None] * seasonal], 1)
    return total_loss(xp.where(dt > 0, terms[:, 0] + xp.log(scale), 0), scores)


def likelihood_loss(
    problem: Problem, stencil: Stencil | None, slack: float, z: Array
) -> Evaluation:
    """Minus the log-likelihood of the steps that have a length, in units of the chart's scale."""
    chart, steps = problem.chart, problem.steps_at(z)
    terms = _terms(
        linear_dynamics(problem.kind, z, chart), steps, stencil, as_scalar("slack", slack)
    )
    slopes = innovation_slopes(z, chart, problem.basis, steps.dt)
    return _with_seasons(terms, steps.dt, chart.scale, slopes)
