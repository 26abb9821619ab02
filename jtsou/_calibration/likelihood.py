"""The likelihood of a series."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jtsou._calibration.series import clean, rounding_of
from jtsou._engines.plan import refusal_message, require_few_tables
from jtsou._inversion.reading import Table, log_density, tails
from jtsou._levy.builder import is_accurate, tabulate
from jtsou._levy.measure import Levy
from jtsou._plumbing.checks import (
    Flag,
    as_floats,
    confirm,
    is_traced,
    nan_unless,
    replace_unless,
    require,
    require_finite,
)
from jtsou._plumbing.compiling import quick_jit
from jtsou._plumbing.derivatives import by_jacobian
from jtsou._plumbing.distinct import ForRows, add_by_distinct, count_distinct
from jtsou._processes.grid import steps_of
from jtsou._processes.models import Model, require_model
from jtsou._processes.recurrence import advance


class Steps(NamedTuple):
    """A series as its transitions."""

    before: Array
    after: Array
    dt: Array
    resolution: Array  # of `after`


def as_steps(values: Any, times: Any, resolution: Any) -> tuple[Flag, Steps]:
    """Whether a clean series is valid, and its transitions."""
    values, (valid, dt) = as_floats("values", values), steps_of(times)
    valid &= require_finite("values", values) & require(
        "steps of times", dt, lambda x: x > 0, "> 0"
    )
    if isinstance(resolution, str) and resolution == "auto":
        resolution = jax.jit(rounding_of)(values) if values.size > 1 else 0.0
    resolution = as_floats("resolution", resolution)
    if resolution.shape not in ((), values.shape):
        raise ValueError(
            f"resolution must be 'auto', a number, or one for each of the {len(values)} values "
            f"that are present, oldest first; got shape {resolution.shape}"
        )
    valid &= require("resolution", resolution, lambda x: x >= 0, "finite and ≥ 0")
    return valid, Steps(values[:-1], values[1:], dt, jnp.broadcast_to(resolution, values.shape)[1:])


def padded(steps: Steps) -> Steps:
    """With steps of no length added, so that series of many lengths share one compilation."""
    size = len(steps.dt)
    extra = max(1 << (size - 1).bit_length(), 8192) - size
    longer = Steps(*(jnp.pad(x, (0, extra), mode="edge") for x in steps))
    return longer._replace(dt=jnp.pad(steps.dt, (0, extra)))


def residuals(model: Model, steps: Steps) -> Array:
    """What the jumps added in each step."""
    tau = model._tau(steps.dt)
    return steps.after - advance(steps.before, tau, -jnp.expm1(-tau) * model.law.b)


def _log_mean_density(table: Table, x: Array, width: Array) -> Array:
    """The log of the density's mean over an interval of this width around x."""
    lower, upper = tails(table, x[None] + jnp.array([[-0.5], [0.5]]) * width[None])
    mass = jnp.where(lower[1] < 0.5, lower[1] - lower[0], upper[0] - upper[1])
    # Where the difference has lost its digits, the density is flat or far out in a tail.
    lost = jnp.sqrt(jnp.finfo(x.dtype).eps) * jnp.minimum(lower[1], upper[0])
    usable = (width > 0) & (mass > jnp.maximum(lost, 1e-30))
    mean = jnp.where(usable, mass, 1) / jnp.where(usable, width, 1)
    inwards = jnp.where(width > 0, jnp.where(lower[1] < 1e-29, 0.5, 0) * width, 0)
    return jnp.where(usable, jnp.log(mean), log_density(table, x + inwards))


def log_densities(levy: Levy, tau: Array, x: Array, width: Array, slack: Array) -> Array:
    """The log density of each innovation x over its τ; 0 where τ is 0."""

    def compute(levy: Levy, points: tuple[Array, Array], fixed: tuple[Array, Array]) -> Array:
        (tau, x), (width, slack) = points, fixed

        def for_step(step: Array) -> ForRows:
            table = tabulate(levy, step, quantiles=False, slack=slack)
            accurate = is_accurate(table, slack)
            return lambda rows: nan_unless(accurate, _log_mean_density(table, x[rows], width[rows]))

        return add_by_distinct(jnp.zeros_like(x), tau, for_step, 512)

    return by_jacobian(compute)(levy, (tau, x), (width, slack))


@quick_jit()
def _total(model: Model, steps: Steps, valid: Array) -> Array:
    tau = model._tau(steps.dt)
    valid &= require_few_tables(count_distinct(tau))
    levy, tau = model._levy().harmless_unless(valid), replace_unless(valid, tau, 0.0)
    terms = log_densities(levy, tau, residuals(model, steps), steps.resolution, jnp.ones(()))
    return nan_unless(valid, terms.sum())


def total_log_likelihood(model: Model, steps: Steps, valid: Flag) -> Array:
    """The log-likelihood of transitions; NaN if a table misses its tolerance."""
    return _total(model, padded(steps), jnp.asarray(valid))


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
    valid = require_model(model)
    model.law._require_scalar("log_likelihood")
    values, times, _ = clean(values, times)
    if len(values) < 2:
        raise ValueError(f"values must have at least 2 points, got {len(values)}")
    clean_data, steps = as_steps(values, times, resolution)
    if not is_traced(steps.dt):
        require_few_tables(count_distinct(steps.dt))
    total = total_log_likelihood(model, steps, valid & clean_data)
    if not is_traced(total):
        confirm(~jnp.isnan(total), lambda: refusal_message(model._levy()))
    return total
