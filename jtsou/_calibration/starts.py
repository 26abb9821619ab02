"""A first guess from the data alone, and the edge of a one-sided law's support."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jtsou._approximation.lookup import bisect
from jtsou._calibration.coordinates import (
    ALPHA,
    LAM,
    B,
    Chart,
    decode,
    encode,
    from_features,
    gaussian_units,
)
from jtsou._calibration.problem import Problem, less_seasons, season_steps
from jtsou._calibration.steps import Steps
from jtsou._plumbing.backend import assign, dot, fori_loop, known_on_host, xp
from jtsou._processes.recurrence import advance


def _pulls(steps: Steps, lam: Array) -> tuple[Array, Array]:
    """Each step's innovation, and the share 1 − exp(−λ·dt) of the level that is in it."""
    tau = lam * steps.dt
    return steps.after - advance(steps.before, tau, xp.zeros(())), -xp.expm1(-tau)


def robust_weights(gaps: Array, share: Array) -> Array:
    """Weights that turn least squares towards least absolute deviations, for the larger gaps."""
    size = xp.abs(gaps) / xp.sqrt(share)
    return 1 / (share * xp.maximum(size, xp.maximum(xp.quantile(size, 0.7), size.mean() / 100)))


def weighted_fit(columns: Array, weights: Array, target: Array) -> Array:
    """Weighted least squares, with a ridge for columns that say nothing."""
    normal = dot(columns.T * weights[None], columns)
    ridge = xp.diag(1e-9 * xp.diag(normal) + 1e-15 * xp.trace(normal))
    return xp.linalg.solve(normal + ridge, dot(columns.T, weights * target))


def _robust_regression(steps: Steps, basis: Array) -> tuple[Array, Array]:
    """λ and the seasons' coefficients, by a reweighted regression of each value on the last."""
    scale, ones = steps.after.std(), xp.ones_like(steps.dt)
    plain = weighted_fit(xp.column_stack([ones, basis[1:]]), ones, steps.after)

    def refit(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        lam, linear = state
        level, rest = linear[0], less_seasons(steps, basis, linear[1:])
        innovations, share = _pulls(rest, lam)
        gaps = innovations - share * level
        slope = lam * steps.dt * (1 - share) * (level - rest.before) / scale
        columns = xp.column_stack([slope, share, season_steps(basis, lam * steps.dt)])
        move = weighted_fit(columns, robust_weights(gaps, share), gaps)
        lam = lam * xp.exp(xp.clip(move[0] / scale, -1, 1))
        return xp.clip(lam, 1 / steps.dt.sum(), 3 / steps.dt.mean()), linear + move[1:]

    rest = less_seasons(steps, basis, plain[1:])
    lost = xp.mean((rest.after - rest.before) ** 2) / (2 * rest.before.var())
    first = -xp.log1p(-xp.minimum(lost, 0.9)) / steps.dt.mean()
    lam, linear = fori_loop(0, 25, refit, (first, plain))
    # A price that mostly stands still would have the regression find no reversion at all.
    return xp.clip(lam, first / 4, first * 4), linear[1:]


class Sketch(NamedTuple):
    """A robust first look at a series."""

    lam: Array
    seasonal: Array
    units: Array  # of the seasonal coefficients
    frame: tuple[Array, Array, Array, Array]  # the centre, scale, duration and core of a chart
    reach: Array  # the largest rise and the deepest fall, in standard deviations of a step


@known_on_host
def sketch_of(steps: Steps, basis: Array, given: Array | None = None) -> Sketch:
    """Estimate λ, unless it is given, and the seasons, and the units that the data set."""
    sizes = basis.std(0)
    lam, seasonal = _robust_regression(steps, basis / sizes[None])
    lam = lam if given is None else given
    steps = less_seasons(steps, basis, seasonal / sizes)
    innovations, share = _pulls(steps, lam)
    level, scale = xp.median(innovations / share), steps.after.std()
    x = innovations - share * level
    core = xp.maximum(xp.median(xp.abs(x)), 1e-4 * x.std())
    frame = level, scale, xp.median(steps.dt), core
    return Sketch(
        lam, seasonal / sizes, scale / sizes, frame, xp.stack([x.max(), -x.min()]) / x.std()
    )


@known_on_host
def first_guess(
    kind: str,
    chart: Chart,
    steps: Steps,
    lam: Array,
    seasonal: Array,
    gaussian: Array | None = None,
    alpha: Any = None,
) -> Array:
    """Coordinates that match each side's second and fourth moments, and the steps' peak.

    `gaussian` is the λ and σ of such a factor. Without an `alpha`, the peak gives it.
    """
    innovations, share = _pulls(steps, lam)
    x = (innovations - share * chart.centre) / chart.scale
    # A Gaussian's core is 0.67 of its deviation, and a stable law's shrinks like dt^(1/α − 1/2).
    peak = xp.log(chart.core / chart.scale / x.std() / 0.7) / xp.log(xp.minimum(share.mean(), 0.3))
    alpha = xp.clip(1 / (0.55 + 1.3 * peak), 0.1, 1.6) if alpha is None else alpha
    sides = xp.where(chart.sides.all(), xp.stack([xp.maximum(x, 0), xp.minimum(x, 0)]), x[None])
    order = np.array([[2.0], [4.0]])
    factors = -xp.expm1(-order * lam * steps.dt[None]).mean(1) / (
        order[:, 0] if kind == "outs" else 1
    )
    second = xp.maximum(xp.mean(sides**2, axis=1), x.var() / 1e3)
    fourth = xp.maximum(xp.mean(sides**4, axis=1) - 3 * x.var() * second, second**2 / 4)
    variance, size = (
        xp.log(second / factors[0]),
        xp.log(fourth / second * factors[0] / factors[1]) / 2,
    )
    rate, log_p = xp.log(lam * chart.duration), xp.log(1.2)
    guess = xp.stack([rate, alpha, log_p, variance[0], size[0], variance[1], size[1], 0.0])
    if gaussian is not None:
        guess = xp.concatenate([guess, xp.log(gaussian / gaussian_units(chart))])
    return from_features(xp.concatenate([guess, seasonal / chart.units]), chart)


def start_for(problem: Problem, sketch: Sketch, given: Array | None) -> Array:
    """The coordinates of the user's parameters, or else of a first guess."""
    chart = problem.chart
    if given is not None:
        return encode(known_on_host(lambda *x: xp.concatenate(x))(given, sketch.seasonal), chart)
    steps = less_seasons(problem.calm, problem.basis, sketch.seasonal)
    lam = sketch.lam if chart.free[LAM] else chart.held[LAM]
    return first_guess(problem.kind, chart, steps, lam, sketch.seasonal)


@known_on_host
def into_support(z: Array, chart: Chart, steps: Steps) -> tuple[Array, Array]:
    """Whether a one-sided model with α < 1 rules out some step; and parameters that do not.

    With upward jumps it never falls faster than it decays towards b. So λ and b are taken from the
    lower envelope of the steps: the pair that leaves the least room below the data.
    """
    parameters, sign = decode(z, chart), xp.where(chart.sides[0], 1.0, -1.0)
    steps, old = steps._replace(before=sign * steps.before, after=sign * steps.after), parameters[B]

    def highest_level(lam: Array) -> Array:
        innovations, share = _pulls(steps, lam)
        return xp.min((innovations + steps.resolution / 4) / share)

    def room(log_lam: Array) -> Array:
        innovations, share = _pulls(steps, xp.exp(log_lam))
        return innovations.sum() - share.sum() * highest_level(xp.exp(log_lam))

    around = xp.log(parameters[LAM])
    nudge = 100 * xp.finfo(around.dtype).eps ** 0.75  # small, as the least room is at a kink
    tightest = xp.exp(
        bisect(lambda x: room(x + nudge) < room(x - nudge), around - 2, around + 2, 50)
    )
    lam = xp.where(chart.free[LAM], tightest, parameters[LAM])
    innovations, share = _pulls(steps, lam)
    edge = highest_level(lam)
    margin = (xp.quantile(innovations / share, 0.05) - edge) / 2
    b = xp.where(chart.free[B], sign * (edge - xp.maximum(margin, 1e-5 * chart.scale)), old)
    excluded = (
        ~chart.sides.all()
        & (parameters[ALPHA] < 1)
        & (sign * old >= highest_level(parameters[LAM]))
    )
    return excluded, assign(assign(parameters, LAM, lam), B, b)
