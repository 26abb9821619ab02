"""The likelihood of a series."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jtsou._approximation.lookup import take
from jtsou._calibration.filtering import filter_series
from jtsou._calibration.gaussian import gaussian_log_densities
from jtsou._calibration.lengths import MOST_LENGTHS, exact_stencil, stencil_for, tables_for
from jtsou._calibration.series import Series, clean
from jtsou._calibration.steps import (
    Steps,
    as_steps,
    from_origin,
    less_level,
    padded,
    padded_rows,
)
from jtsou._engines.dynamics import Dynamics, Joint
from jtsou._engines.plan import make_plan
from jtsou._inversion.assembly import Table
from jtsou._inversion.reading import log_density, rounding_error, tails
from jtsou._laws.infinitely_divisible import require_scalar
from jtsou._levy.builder import compiled_table, is_accurate
from jtsou._levy.diffusion import Diffusion
from jtsou._plumbing.backend import is_traced, row_of, xp
from jtsou._plumbing.checks import (
    Flag,
    nan_unless,
    replace_unless,
)
from jtsou._plumbing.derivatives import by_jacobian
from jtsou._plumbing.distinct import add_by_distinct
from jtsou._plumbing.sharding import any_sharding
from jtsou._processes.models import Model, dynamics_of
from jtsou._processes.recurrence import advance

_FAINT = 1e-30  # a mass that float32 can still divide


def log_densities(
    table: Table, steps: Steps, dynamics: Dynamics, row: Any = 0, ratio: Array | float = 1.0
) -> Array:
    """The log density of each step, averaged over its resolution unless that is None.

    `row` picks each one's table, which is read at `ratio` times the step; see `lengths`.
    """
    tau, x = dynamics.tau(steps.dt), take(table.origin.ravel(), row)
    x += ratio * from_origin(dynamics, steps)
    magnitude = advance(abs(steps.before), tau, -jnp.expm1(-tau) * abs(dynamics.level))
    rounding = ratio * rounding_error(magnitude)
    if steps.resolution is None:
        return log_density(table, x, rounding, row)
    width = ratio * steps.resolution
    ends = x[None] + jnp.array([[-0.5], [0.5]]) * width[None]
    lower, upper = tails(table, ends, rounding[None], jnp.array(row, ndmin=2))
    mass = jnp.where(lower[1] < 0.5, lower[1] - lower[0], upper[0] - upper[1])
    # Where the difference has lost its digits, the density is flat or far out in a tail.
    lost = math.sqrt(jnp.finfo(x.dtype).eps) * jnp.minimum(lower[1], upper[0])
    usable = (width > 0) & (mass > jnp.maximum(lost, _FAINT))
    mean = jnp.where(usable, mass, 1) / jnp.where(usable, width, 1)
    inwards = jnp.where(lower[1] <= _FAINT, 0.5, jnp.where(upper[0] <= _FAINT, -0.5, 0)) * width
    return jnp.where(usable, jnp.log(mean), log_density(table, x + inwards, rounding, row))


def weighted(weights: Array, terms: Array) -> Array:
    """Terms of an interpolation. An impossible step stays so under a negative weight."""
    return xp.where(xp.isinf(terms), terms, weights * xp.where(xp.isinf(terms), 0, terms))


@jax.jit
@any_sharding
def _from_kept_tables(
    tables: Table, steps: Steps, dynamics: Dynamics, stencil: tuple[Array, Array, Array]
) -> Array:
    def term(row: Array, weight: Array, ratio: Array) -> Array:
        return weighted(weight, log_densities(tables, steps, dynamics, row, ratio))

    return jax.vmap(term)(*stencil).sum(0)


def _for_rows(table: Table, shared: tuple, rows: Array) -> Array:
    steps, dynamics = shared
    return nan_unless(is_accurate(table), log_densities(table, row_of(steps, rows), dynamics))


@jax.jit
@any_sharding
def _table_by_table(dynamics: Dynamics, steps: Steps) -> Array:
    def compute(dynamics: Dynamics, points: tuple, resolution: Array) -> Array:
        def prepare(_: Array, dt: Array) -> Table:
            return compiled_table(dynamics.levy, dynamics.tau(dt), quantiles=False)

        shared = Steps(*points, resolution), dynamics  # type: ignore[call-arg]
        return add_by_distinct(jnp.zeros(len(steps.dt)), points[2], prepare, _for_rows, shared)

    return by_jacobian(compute)(dynamics, steps[:3], steps.resolution)


def step_log_densities(valid: Flag, dynamics: Dynamics, steps: Steps, strict: bool = True) -> Array:
    """The log density of each step. A table that misses is NaN, or an error if `strict`."""
    size = len(steps.dt)
    if is_traced(steps.dt):
        plan = make_plan(valid, dynamics.levy, dynamics.tau(steps.dt), None, quantiles=False)
        steps = steps._replace(dt=replace_unless(plan.valid, steps.dt, 0.0))
        terms = _table_by_table(dynamics._replace(levy=plan.levy), padded(steps))
        return nan_unless(plan.valid, terms[:size])
    stencil = stencil_for(steps.dt, MOST_LENGTHS) or exact_stencil(steps.dt)
    valid, tables = tables_for(valid, dynamics, stencil, strict)
    each = stencil.places, stencil.weights, stencil.ratios(tables, dynamics, steps)
    terms = _from_kept_tables(tables, padded(steps), dynamics, tuple(map(padded_rows, each)))
    return nan_unless(valid, terms[:size])


def series_log_densities(
    model: Model, series: Series, resolution: Any, level: Array | None = None
) -> Array:
    """The log density of each value after the first, for a model of the series less a level."""
    valid, dynamics = dynamics_of(model)
    if not isinstance(dynamics, Joint):
        require_scalar(dynamics.event, "log_likelihood")
    if len(series.values) < 2:
        raise ValueError(f"values must have at least 2 points, got {len(series.values)}")
    sound, steps = as_steps(series.values, series.times, resolution)
    if level is not None:
        steps = less_level(steps, level)
    if isinstance(dynamics, Joint):
        return filter_series(valid & sound, dynamics, steps).log_densities[1:]
    if isinstance(dynamics.levy, Diffusion):
        return nan_unless(valid & sound, gaussian_log_densities(dynamics, steps))
    return step_log_densities(valid & sound, dynamics, steps)


def log_likelihood(
    model: Model, values: Any, times: Any = None, *, resolution: Any = "auto"
) -> Array:
    """The log-likelihood of a series, given its first value. Pure, jittable and differentiable.

    It costs one table for each distinct step. Past 64 of those, the log density is interpolated
    across log dt, to the error that the manual's page on accuracy gives.
    A step that the model cannot make gives −inf.

    Args:
        model: a scalar model; or `Factors` of one `GaussianOU` and one jump model, whose sum the
            series is. Those are filtered from their stationary law, with the approximation that
            the manual's page on accuracy describes.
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
    return series_log_densities(model, clean(values, times), resolution).sum()
