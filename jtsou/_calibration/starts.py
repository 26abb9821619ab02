"""A first guess from the data alone, and the edge of a one-sided law's support."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jtsou._approximation.lookup import bisect
from jtsou._calibration.coordinates import ALPHA, LAM, B, Chart, decode, from_features
from jtsou._calibration.steps import Steps
from jtsou._plumbing.backend import assign, dot, fori_loop, known_on_host, xp
from jtsou._processes.recurrence import advance


def _pulls(steps: Steps, lam: Array) -> tuple[Array, Array]:
    """Each step's innovation, and the share 1 − exp(−λ·dt) of the level that is in it."""
    tau = lam * steps.dt
    return steps.after - advance(steps.before, tau, xp.zeros(())), -xp.expm1(-tau)


def _robust_rate(steps: Steps) -> Array:
    """λ by a regression that is reweighted towards least absolute deviations."""
    scale = steps.after.std()

    def refit(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        lam, level = state
        innovations, share = _pulls(steps, lam)
        gaps = innovations - share * level
        size = xp.abs(gaps) / xp.sqrt(share)
        weights = 1 / (
            share * xp.maximum(size, xp.maximum(xp.quantile(size, 0.7), size.mean() / 100))
        )
        slope = lam * steps.dt * (1 - share) * (level - steps.before)
        columns = xp.stack([slope, share * scale], axis=1)
        normal = dot(columns.T * weights[None], columns)
        move = xp.linalg.solve(
            normal + 1e-9 * xp.trace(normal) * xp.eye(2), dot(columns.T, weights * gaps)
        )
        lam = xp.clip(
            lam * xp.exp(xp.clip(move[0], -1, 1)), 1 / steps.dt.sum(), 3 / steps.dt.mean()
        )
        return lam, level + scale * move[1]

    lost = xp.mean((steps.after - steps.before) ** 2) / (2 * steps.before.var())
    first = -xp.log1p(-xp.minimum(lost, 0.9)) / steps.dt.mean()
    robust = fori_loop(0, 25, refit, (first, steps.after.mean()))[0]
    return xp.clip(robust, first / 4, first * 4)


class Sketch(NamedTuple):
    """A robust first look at a series."""

    lam: Array
    frame: tuple[Array, Array, Array, Array]  # the centre, scale, duration and core of a chart
    deepest_fall: Array  # in standard deviations of a step


@known_on_host
def sketch_of(steps: Steps) -> Sketch:
    """Estimate λ, and the units that the data set."""
    lam = _robust_rate(steps)
    innovations, share = _pulls(steps, lam)
    level = xp.median(innovations / share)
    x = innovations - share * level
    core = xp.maximum(xp.median(xp.abs(x)), 1e-4 * x.std())
    return Sketch(lam, (level, steps.after.std(), xp.median(steps.dt), core), -x.min() / x.std())


@known_on_host
def first_guess(kind: str, chart: Chart, steps: Steps, lam: Array) -> Array:
    """Coordinates that match each side's second and fourth moments, and the steps' peak."""
    innovations, share = _pulls(steps, lam)
    x = (innovations - share * chart.centre) / chart.scale
    # A Gaussian's core is 0.67 of its deviation, and a stable law's shrinks like dt^(1/α − 1/2).
    peak = xp.log(chart.core / chart.scale / x.std() / 0.7) / xp.log(xp.minimum(share.mean(), 0.3))
    alpha = xp.clip(1 / (0.55 + 1.3 * peak), 0.1, 1.6)
    sides = xp.where(chart.bilateral, xp.stack([xp.maximum(x, 0), xp.minimum(x, 0)]), x[None])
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
    return from_features(guess, chart)


@known_on_host
def into_support(z: Array, chart: Chart, steps: Steps) -> tuple[Array, Array]:
    """Whether a one-sided model with α < 1 rules out some step; and parameters that do not.

    Such a process never falls faster than it decays towards b. So λ and b are taken from the
    lower envelope of the steps: the pair that leaves the least room below the data.
    """
    parameters = decode(z, chart)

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
    b = xp.where(chart.free[B], edge - xp.maximum(margin, 1e-5 * chart.scale), parameters[B])
    excluded = (
        ~chart.bilateral
        & (parameters[ALPHA] < 1)
        & (parameters[B] >= highest_level(parameters[LAM]))
    )
    return excluded, assign(assign(parameters, LAM, lam), B, b)
