"""A first guess from the data alone, and the edge of a one-sided law's support."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtsou._approximation.lookup import bisect
from jtsou._calibration.coordinates import ALPHA, LAM, B, Chart, decode, from_features
from jtsou._calibration.likelihood import Steps
from jtsou._processes.recurrence import advance


def _pulls(steps: Steps, lam: Array) -> tuple[Array, Array]:
    """Each step's innovation, and the share 1 − exp(−λ·dt) of the level that is in it."""
    tau = lam * steps.dt
    return steps.after - advance(steps.before, tau, jnp.zeros(())), -jnp.expm1(-tau)


def _robust_rate(steps: Steps) -> Array:
    """λ by a regression that is reweighted towards least absolute deviations."""
    scale = steps.after.std()

    def refit(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        lam, level = state
        innovations, share = _pulls(steps, lam)
        gaps = innovations - share * level
        size = jnp.abs(gaps) / jnp.sqrt(share)
        weights = 1 / (
            share * jnp.maximum(size, jnp.maximum(jnp.quantile(size, 0.7), size.mean() / 100))
        )
        slope = lam * steps.dt * (1 - share) * (level - steps.before)
        columns = jnp.stack([slope, share * scale], axis=1)
        normal = (columns.T * weights[None]) @ columns
        move = jnp.linalg.solve(
            normal + 1e-9 * jnp.trace(normal) * jnp.eye(2), columns.T @ (weights * gaps)
        )
        lam = jnp.clip(
            lam * jnp.exp(jnp.clip(move[0], -1, 1)), 1 / steps.dt.sum(), 3 / steps.dt.mean()
        )
        return lam, level + scale * move[1]

    lost = jnp.mean((steps.after - steps.before) ** 2) / (2 * steps.before.var())
    first = -jnp.log1p(-jnp.minimum(lost, 0.9)) / steps.dt.mean()
    robust = jax.lax.fori_loop(0, 25, refit, (first, steps.after.mean()))[0]
    return jnp.clip(robust, first / 4, first * 4)


class Sketch(NamedTuple):
    """A robust first look at a series."""

    lam: Array
    frame: tuple[Array, Array, Array, Array]  # the centre, scale, duration and core of a chart
    deepest_fall: Array  # in standard deviations of a step


@jax.jit
def sketch_of(steps: Steps) -> Sketch:
    """Estimate λ, and the units that the data set."""
    lam = _robust_rate(steps)
    innovations, share = _pulls(steps, lam)
    level = jnp.median(innovations / share)
    x = innovations - share * level
    core = jnp.maximum(jnp.median(jnp.abs(x)), 1e-4 * x.std())
    return Sketch(lam, (level, steps.after.std(), jnp.median(steps.dt), core), -x.min() / x.std())


@jax.jit(static_argnums=0)
def first_guess(kind: str, chart: Chart, steps: Steps, lam: Array) -> Array:
    """Coordinates that match each side's second and fourth moments, and the steps' peak."""
    innovations, share = _pulls(steps, lam)
    x = (innovations - share * chart.centre) / chart.scale
    # A Gaussian's core is 0.67 of its deviation, and a stable law's shrinks like dt^(1/α − 1/2).
    peak = jnp.log(chart.core / chart.scale / x.std() / 0.7) / jnp.log(
        jnp.minimum(share.mean(), 0.3)
    )
    alpha = jnp.clip(1 / (0.55 + 1.3 * peak), 0.1, 1.6)
    sides = jnp.where(chart.bilateral, jnp.stack([jnp.maximum(x, 0), jnp.minimum(x, 0)]), x[None])
    order = np.array([[2], [4]])
    factors = -jnp.expm1(-order * lam * steps.dt[None]).mean(1) / (
        order[:, 0] if kind == "outs" else 1
    )
    second = jnp.maximum(jnp.mean(sides**2, axis=1), x.var() / 1e3)
    fourth = jnp.maximum(jnp.mean(sides**4, axis=1) - 3 * x.var() * second, second**2 / 4)
    variance, size = (
        jnp.log(second / factors[0]),
        jnp.log(fourth / second * factors[0] / factors[1]) / 2,
    )
    rate, log_p = jnp.log(lam * chart.duration), jnp.log(1.2)
    guess = jnp.stack([rate, alpha, log_p, variance[0], size[0], variance[1], size[1], 0.0])
    return from_features(guess, chart)


@jax.jit
def into_support(z: Array, chart: Chart, steps: Steps) -> tuple[Array, Array]:
    """Whether a one-sided model with α < 1 rules out some step; and parameters that do not.

    Such a process never falls faster than it decays towards b. So λ and b are taken from the
    lower envelope of the steps: the pair that leaves the least room below the data.
    """
    parameters = decode(z, chart)

    def highest_level(lam: Array) -> Array:
        innovations, share = _pulls(steps, lam)
        return jnp.min((innovations + steps.resolution / 4) / share)

    def room(log_lam: Array) -> Array:
        innovations, share = _pulls(steps, jnp.exp(log_lam))
        return innovations.sum() - share.sum() * highest_level(jnp.exp(log_lam))

    around = jnp.log(parameters[LAM])
    tightest = jnp.exp(bisect(lambda x: jax.grad(room)(x) < 0, around - 2, around + 2, 50))
    lam = jnp.where(chart.free[LAM], tightest, parameters[LAM])
    innovations, share = _pulls(steps, lam)
    edge = highest_level(lam)
    margin = (jnp.quantile(innovations / share, 0.05) - edge) / 2
    b = jnp.where(chart.free[B], edge - jnp.maximum(margin, 1e-5 * chart.scale), parameters[B])
    excluded = (
        ~chart.bilateral
        & (parameters[ALPHA] < 1)
        & (parameters[B] >= highest_level(parameters[LAM]))
    )
    return excluded, parameters.at[LAM].set(lam).at[B].set(b)
