"""The three losses for a series, with their derivatives.

"cumulants" and "cf" are generalised methods of moments. Both compare functions of each step's
innovation with what the model expects of them, and the first of these also times the value before
the step, which identifies λ.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtsou._calibration.coordinates import LAM, Chart, decode
from jtsou._calibration.likelihood import log_densities
from jtsou._calibration.linear import Linear, push, side_by_side
from jtsou._calibration.optimiser import Evaluation
from jtsou._calibration.steps import Steps, residuals
from jtsou._engines.dynamics import Dynamics
from jtsou._inversion.assembly import Table
from jtsou._laws.infinitely_divisible import moments_from
from jtsou._levy.builder import compiled_table, is_accurate
from jtsou._levy.measure import FOREVER
from jtsou._levy.transforms import log_cf
from jtsou._plumbing.backend import dot, eigh, float_dtype, known_on_host, row_of, xp
from jtsou._plumbing.checks import nan_unless
from jtsou._plumbing.compiling import quick_jit
from jtsou._plumbing.distinct import add_by_distinct

_ORDERS = 8
_FREQUENCIES = 10


class Design(NamedTuple):
    """What a method of moments holds fixed during a search."""

    frequencies: Array
    offset: Array  # the centre of a step's innovation, per unit of 1 − exp(−τ)
    spread: Array
    whitening: Array


def _long_run_covariance(terms: Array) -> Array:
    """The covariance of the sum of the rows, allowing for dependence (Newey and West 1987)."""
    lags = int(4 * (len(terms) / 100) ** (2 / 9)) + 1
    sums = jnp.cumsum(jnp.pad(terms - terms.mean(0)[None], ((lags, lags - 1), (0, 0))), axis=0)
    windows = sums[lags:] - sums[:-lags]
    return dot(windows.T, windows) / lags


def _innovations(dynamics: Dynamics, steps: Steps, design: Design) -> tuple[Array, Array]:
    """The innovations less a fixed centre, and what that adds to the jumps."""
    tau = dynamics.tau(steps.dt)
    shift = -xp.expm1(-tau) * (dynamics.level - design.offset)
    return residuals(steps, tau, design.offset), shift


def _waves(size: Array | float, phase: Array) -> Array:
    return xp.concatenate([size * xp.sin(phase), size * xp.cos(phase)], axis=1)


def _seen(method: str, x: Array, design: Design) -> Array:
    """The functions of each innovation whose means are matched."""
    if method == "cf":
        return _waves(1.0, xp.outer(x, design.frequencies))
    return xp.stack([(x / design.spread) ** k for k in range(1, _ORDERS + 1)], 1)


def _expected_powers(dynamics: Dynamics, dt: Array, shift: Array, design: Design) -> Array:
    levy, tau = dynamics.levy.but(atoms=dynamics.levy.atoms / design.spread), dynamics.tau(dt)
    cumulants = [shift / design.spread + levy.jump_mean(tau)]
    cumulants += [
        levy.combine(levy.atoms**k) * levy.unit_cumulant(tau, k) for k in range(2, _ORDERS + 1)
    ]
    return jnp.stack(moments_from(cumulants), 1)


def _with_level(method: str, gaps: Array, steps: Steps) -> Array:
    level = (steps.before - steps.before.mean()) / steps.before.std()
    count = _FREQUENCIES if method == "cf" else 1
    return xp.concatenate([gaps, level[:, None] * gaps[:, :count]], axis=1)


@known_on_host
def design_at(method: str, z: Array, chart: Chart, steps: Steps) -> Design:
    """Frequencies that span the innovations' scales, and efficient weights, from the data at z."""
    tau = xp.minimum(decode(z, chart)[LAM] * steps.dt, FOREVER)
    offset = xp.median(residuals(steps, tau, xp.zeros(())) / -xp.expm1(-tau))
    x = residuals(steps, tau, offset)
    spread = x.std()
    core = xp.maximum(xp.median(xp.abs(x)), xp.maximum(xp.median(steps.resolution), spread / 100))
    low = 1 / xp.maximum(xp.quantile(xp.abs(x), 0.999), 4 * spread)
    frequencies = low * (1.5 / core / low) ** np.linspace(0, 1, _FREQUENCIES)
    design = Design(frequencies, offset, spread, xp.zeros(()))
    seen = _seen(method, x, design)
    terms = _with_level(method, seen - seen.mean(0)[None], steps)
    scale = terms.std(0)
    values, vectors = eigh(dot((terms / scale[None]).T, terms / scale[None]) / len(x))
    # Nearly collinear conditions get the weight that so many points can vouch for, and no more.
    values = xp.maximum(values, 0) + (10 if method == "cf" else 0.01) / len(x)
    return design._replace(whitening=vectors / scale[:, None] / xp.sqrt(values * len(x))[None])


@quick_jit()
def _exponent(model: Linear, dt: Array, u: Array) -> Array:
    return side_by_side(push(lambda model: log_cf(model.levy, model.tau(dt), u), model))


def _same_for_rows(exponent: Array, _: Any, rows: Array) -> Array:
    return exponent[None]


@quick_jit(0)
def _hansen(method: str, model: Linear, exponents: Any, steps: Steps, design: Design) -> Evaluation:
    def conditions(moving: tuple[Dynamics, Any]) -> Array:
        """For each step, terms of mean 0 under the model."""
        (dynamics, exponent), u = moving, design.frequencies
        x, shift = _innovations(dynamics, steps, design)
        if method == "cf":
            expected = _waves(jnp.exp(exponent[..., 0]), exponent[..., 1] + jnp.outer(shift, u))
        else:
            expected = _expected_powers(dynamics, steps.dt, shift, design)
        return _with_level(method, _seen(method, x, design) - expected, steps)

    parts = (None, None) if exponents is None else (exponents[..., 0], exponents[..., 1:])
    terms, slopes = push(conditions, Linear(*zip(model, parts, strict=True)))
    terms, jacobian = dot(terms, design.whitening), dot(design.whitening.T, slopes.sum(0))
    total, noise = terms.sum(0), _long_run_covariance(dot(terms, jacobian))
    return Evaluation(dot(total, total) / 2, dot(total, jacobian), dot(jacobian.T, jacobian), noise)


def moment_loss(method: str, model: Linear, steps: Steps, design: Design) -> Evaluation:
    """Half of Hansen's J statistic."""
    exponents = None
    if method == "cf":
        exponents = add_by_distinct(
            np.zeros((len(steps.dt), _FREQUENCIES, 2, 1 + len(model.slope.lam)), float_dtype()),
            steps.dt,
            lambda _, dt: _exponent(model, dt, design.frequencies),
            _same_for_rows,
            (model, design),
        )
    return _hansen(method, model, exponents, steps, design)


@quick_jit()
def _table(model: Linear, dt: Array, slack: Array) -> tuple[Linear, Array]:
    def build(model: Dynamics) -> tuple[Table, Array, Array]:
        return compiled_table(model.levy, model.tau(dt), False, slack), model.tau(dt), model.level

    linear = push(build, model)
    return linear, is_accurate(linear.value[0], slack)


def _scores_of_rows(prepared: tuple[Linear, Array], shared: tuple, rows: Array) -> Array:
    (linear, accurate), steps = prepared, row_of(shared[0], rows)
    terms = push(lambda x: log_densities(x[0], steps, *x[1:]), linear)
    return nan_unless(accurate, side_by_side(terms))


@jax.jit
def _minus_total(terms: Array, dt: Array, scale: Array) -> Evaluation:
    values, scores = -jnp.where(dt > 0, terms[:, 0] + jnp.log(scale), 0), -terms[:, 1:]
    curvature, noise = dot(scores.T, scores), _long_run_covariance(scores)
    return Evaluation(values.sum(), scores.sum(0), curvature, noise)


def likelihood_loss(model: Linear, steps: Steps, scale: Array, slack: float) -> Evaluation:
    """Minus the log-likelihood of the steps that have a length, with values in units of `scale`."""
    terms = add_by_distinct(
        np.zeros((len(steps.dt), 1 + len(model.slope.lam)), float_dtype()),
        steps.dt,
        lambda _, dt: _table(model, dt, np.float32(slack)),
        _scores_of_rows,
        (steps, model),
    )
    return _minus_total(terms, steps.dt, scale)
