"""The likelihood of a series."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtsou._calibration.series import clean
from jtsou._calibration.steps import Steps, as_steps, padded, residuals
from jtsou._engines.dynamics import Dynamics
from jtsou._engines.plan import kept_tables, make_plan, require_accurate
from jtsou._inversion.assembly import Table
from jtsou._inversion.reading import log_density, rounding_error, tails
from jtsou._laws.infinitely_divisible import require_scalar
from jtsou._levy.builder import compiled_table, is_accurate, refusal_message
from jtsou._levy.measure import Levy
from jtsou._plumbing.backend import is_traced, row_of
from jtsou._plumbing.checks import (
    Flag,
    confirm,
    nan_unless,
)
from jtsou._plumbing.compiling import jit_unless_now
from jtsou._plumbing.derivatives import by_jacobian
from jtsou._plumbing.distinct import add_by_distinct
from jtsou._plumbing.sharding import any_sharding
from jtsou._processes.grid import grid_of_steps
from jtsou._processes.models import Model, dynamics_of
from jtsou._processes.recurrence import advance


def log_densities(
    table: Table, steps: Steps, tau: Array, level: Array, row: Array | int = 0
) -> Array:
    """The log density of each step, averaged over its resolution. `row` picks each one's table."""
    x, width = residuals(steps, tau, level), steps.resolution
    rounding = rounding_error(advance(abs(steps.before), tau, -jnp.expm1(-tau) * abs(level)))
    ends = x[None] + jnp.array([[-0.5], [0.5]]) * width[None]
    lower, upper = tails(table, ends, rounding[None], jnp.array(row, ndmin=2))
    mass = jnp.where(lower[1] < 0.5, lower[1] - lower[0], upper[0] - upper[1])
    # Where the difference has lost its digits, the density is flat or far out in a tail.
    lost = math.sqrt(jnp.finfo(x.dtype).eps) * jnp.minimum(lower[1], upper[0])
    usable = (width > 0) & (mass > jnp.maximum(lost, 1e-30))
    mean = jnp.where(usable, mass, 1) / jnp.where(usable, width, 1)
    inwards = jnp.where(width > 0, jnp.where(lower[1] < 1e-29, 0.5, 0) * width, 0)
    return jnp.where(usable, jnp.log(mean), log_density(table, x + inwards, rounding, row))


@jax.jit
@any_sharding
def _from_kept_tables(tables: Table, tau: Array, row: Array, steps: Steps, level: Array) -> Array:
    return log_densities(tables, steps, tau[row], level, row)


def _for_rows(prepared: tuple[Table, Array], shared: tuple, rows: Array) -> Array:
    (table, tau), (steps, level, _) = prepared, shared
    return nan_unless(is_accurate(table), log_densities(table, row_of(steps, rows), tau, level))


@jit_unless_now()
def _table_by_table(levy: Levy, level: Array, tau: Array, steps: Steps) -> Array:
    def compute(parameters: tuple[Levy, Array], points: tuple, fixed: Steps) -> Array:
        (levy, level), (tau, before, after) = parameters, points
        shared = fixed._replace(before=before, after=after), level, levy

        def prepare(_: Array, step: Array) -> tuple[Table, Array]:
            return compiled_table(levy, step, quantiles=False), step

        return add_by_distinct(jnp.zeros(len(tau)), tau, prepare, _for_rows, shared)

    return by_jacobian(compute)((levy, level), (tau, steps.before, steps.after), steps)


def step_log_densities(valid: Flag, dynamics: Dynamics, steps: Steps) -> Array:
    """The log density of each step. A table that misses its tolerance is an error, or NaN."""
    grid, size = grid_of_steps(steps.dt), len(steps.dt)
    plan = make_plan(valid, dynamics.levy, dynamics.tau(grid.lengths), grid.group, quantiles=False)
    steps = padded(steps._replace(dt=plan.each_tau))
    if plan.keeps:
        tables, row = kept_tables(plan), np.pad(plan.group, (0, len(steps.dt) - size), "edge")
        valid = plan.valid & require_accurate(plan, tables)
        terms = _from_kept_tables(tables, plan.tau, row.astype(np.int32), steps, dynamics.level)
        return nan_unless(valid, terms[:size])
    terms = _table_by_table(plan.levy, dynamics.level, steps.dt, steps)[:size]
    if not is_traced(terms):
        confirm(not np.isnan(terms).any(), lambda: refusal_message(plan.levy))
    return nan_unless(plan.valid, terms)


def log_likelihood(
    model: Model, values: Any, times: Any = None, *, resolution: Any = "auto"
) -> Array:
    """The log-likelihood of a series, given its first value. Pure, jittable and differentiable.

    It costs one table for each distinct step. A step that the model cannot make gives −inf.

    Args:
        model: a scalar `TSOU` or `OUTS`.
        values: the series, in any form that `fit` takes.
        times: its times, as for `fit`.
        resolution: the unit that the values were rounded to. The density is averaged over that
            width, which bounds the likelihood of a repeated price. `"auto"` finds the unit if the
            series stands still in five places or more, and is otherwise 0: the plain density.

    Example:
        >>> model = jtsou.TSOU(jtsou.bilateral_rdts(1.2, 1.5, 1.0, 1.0, 1.0, 1.0), lam=1.0)
        >>> total = jtsou.log_likelihood(model, [0.0, 0.4], [0.0, 0.1])
        >>> bool(jnp.isclose(total, model.transition(0.1, y0=0.0).logpdf(0.4)))
        True
    """
    valid, dynamics = dynamics_of(model)
    require_scalar(dynamics.levy, "log_likelihood")
    values, times, _ = clean(values, times)
    if len(values) < 2:
        raise ValueError(f"values must have at least 2 points, got {len(values)}")
    clean_data, steps = as_steps(values, times, resolution)
    return step_log_densities(valid & clean_data, dynamics, steps).sum()
