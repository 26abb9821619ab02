"""Fit a model to given cumulants of one step."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jtsou._approximation.lookup import first_true
from jtsou._calibration.coordinates import (
    ALPHA,
    LAM,
    Chart,
    P,
    decode,
    dynamics_at,
    encode,
    feature_slopes,
    features,
    from_features,
    hold,
    new_chart,
    parameters_of,
)
from jtsou._calibration.optimiser import Evaluation, Goal, minimise
from jtsou._calibration.result import FitResult, by_name
from jtsou._calibration.uncertainty import at_limit
from jtsou._levy.measure import Kind
from jtsou._plumbing.backend import is_traced
from jtsou._plumbing.checks import (
    as_count,
    as_floats,
    nan_unless,
    require,
    require_positive,
)
from jtsou._plumbing.precision import in_float64
from jtsou._processes.dates import as_duration
from jtsou._processes.models import JumpModel

# Shifts of log λ, α and log p: the start itself, then the corners of a box around it.
_RESTARTS = np.zeros((9, 8))
_RESTARTS[1:, [LAM, ALPHA, P]] = (
    np.array(np.meshgrid([-1, 1], [-0.5, 0.4], [-0.5, 0.5])).reshape(3, -1).T
)
_GOAL = Goal(gain=1e-26, slack=0.0, most_evaluations=3000, memory=1, ridge=1e-16)


def _gaps(
    kind: Kind, orders: tuple[int, ...], z: Array, chart: Chart, targets: Array, dt: Array
) -> Array:
    """Log ratios of the cumulants to their targets, which turn linear near 0 for odd orders."""
    dynamics = dynamics_at(kind, decode(z, chart), chart.sides)
    levy, tau = dynamics.levy, dynamics.tau(dt)
    gaps = []
    for k, target in zip(orders, targets, strict=True):
        if k == 1:
            value, size = levy.jump_mean(tau) + dynamics.drift(tau), chart.scale * tau
        else:
            value = levy.combine(levy.atoms**k) * levy.unit_cumulant(tau, k)
            size = levy.combine(jnp.abs(levy.atoms) ** k) * levy.unit_cumulant(tau, k)
        size = 0.1 * jnp.where(target == 0, size, jnp.abs(target))
        gaps.append(jnp.arcsinh(value / size) - jnp.arcsinh(target / size))
    return jnp.stack(gaps)


@jax.jit(static_argnums=(0, 1))
def _solve(
    kind: Kind, orders: tuple[int, ...], start: Array, chart: Chart, targets: Array, dt: Array
) -> tuple[Array, ...]:
    def solve(_: None, __: None, fixed: tuple[Array, Chart, Array, Array]) -> tuple[Array, ...]:
        start, chart, targets, dt = fixed
        gaps = partial(_gaps, kind, orders, chart=chart, targets=targets, dt=dt)

        def evaluate(z: Array) -> Evaluation:
            value, jacobian = gaps(z), jax.jacfwd(gaps)(z)
            return Evaluation(value @ value / 2, value @ jacobian, *[jacobian.T @ jacobian] * 2)

        def search_from(shift: Array) -> Any:
            z = from_features(features(encode(start, chart), chart) + shift, chart)
            return minimise(evaluate, z, chart.free, (chart.high - chart.low) / 2, _GOAL)

        searches = jax.lax.map(search_from, jnp.asarray(_RESTARTS))
        losses = searches.best.loss
        index = first_true(losses <= losses.min() * (1 + 1e-6) + 1e-24)
        search = jax.tree.map(lambda x: x[index], searches)
        span = feature_slopes(search.z, chart)
        curvature = jnp.where(
            jnp.outer(chart.free, chart.free),
            search.best.curvature / jnp.outer(span, span),
            jnp.eye(len(start)) * jnp.where(chart.free, 0, 1)[None],
        )
        flags = (
            search.promise < 1e-22 + 1e-10 * search.best.loss,
            jnp.linalg.eigvalsh(curvature)[0] > 1e-14,
        )
        return decode(search.z, chart), search.best.loss, at_limit(search.z, chart), *flags

    return in_float64(solve)(None, None, jax.lax.stop_gradient((start, chart, targets, dt)))


def fit_cumulants(targets: Any, dt: ArrayLike, start: JumpModel, fixed: Any = None) -> FitResult:
    """Find the model whose step over dt, from y0 = 0, has the given cumulants.

    It minimises the squared log ratios of the cumulants to their targets, from `start` and from
    eight points around it. It works under `jit` and `vmap`. The result has no error bars.

    Args:
        targets: the cumulants of order 1, 2, ..., or a dict from order to cumulant. It takes at
            least as many as there are free parameters to identify them.
        dt: the length of the step, dt > 0.
        start: a model with a law from `rdts` or `bilateral_rdts`.
        fixed: parameters to hold: a dict of values, or names to hold at their values in `start`.

    Example:
        >>> truth = jtsou.TSOU(jtsou.rdts(0.5, 1.5, 1.0, 1.0), lam=10.0)
        >>> targets = [truth.transition(0.1).cumulant(k) for k in (1, 2, 3, 4)]
        >>> start = jtsou.TSOU(jtsou.rdts(0.3, 2.0, 1.0, 1.0), lam=5.0)
        >>> result = jtsou.fit_cumulants(targets, 0.1, start, fixed=["c", "beta", "b"])
        >>> print(*(f"{result.params[name]:.4f}" for name in ("lam", "alpha", "p")))
        10.0000 0.5000 1.5000
    """
    if not isinstance(start, JumpModel):
        raise ValueError(f"start must be a TSOU or an OUTS, got {start!r}")
    valid, dt = start._check(), as_duration("dt", dt)
    values = as_floats(
        "targets", list(targets.values()) if isinstance(targets, Mapping) else targets
    )
    if values.ndim != 1 or values.size == 0:
        raise ValueError(
            f"targets must be a list of at least one cumulant, got shape {values.shape}"
        )
    given = targets if isinstance(targets, Mapping) else range(1, len(values) + 1)
    orders = tuple(as_count("each order in targets", k, 1) for k in given)
    odd = np.array(orders) % 2 == 1
    valid &= require("targets", values, lambda x: (x > 0) | odd, "finite, and > 0 for even orders")
    valid &= require_positive("dt", dt)

    kind, (parameters, sides) = start._kind, parameters_of(start)
    free, held = hold(fixed, kind, sides, parameters)
    scale = jnp.sqrt(start.law.var())
    frame = start.law.mean(), scale, dt, 100 * scale
    chart = new_chart(free, held, sides, frame, kind, wide=True)
    parameters, loss, limits, stationary, identified = _solve(
        kind, orders, parameters, chart, values, dt
    )
    parameters, remarks = nan_unless(valid, parameters), []
    if not is_traced(loss) and not identified:
        remarks.append(
            f"These {len(orders)} cumulants do not identify the {free.sum()} free parameters: "
            "other models match them as well. Give more orders, or fix b, c or beta."
        )
    if not is_traced(loss) and loss > 1e-12:
        remarks.append(
            f"No model matches the targets; they are missed by about {np.sqrt(2 * loss):.1%}."
        )
    return FitResult(
        **by_name(kind, sides, free, parameters, jnp.full(len(free), jnp.nan), limits),
        converged=valid & stationary & ~limits.any(),
        loss=nan_unless(valid, loss),
        log_likelihood=jnp.full((), jnp.nan),
        _steps=None,
        method="cumulants",
        _remarks=tuple(remarks),
    )
