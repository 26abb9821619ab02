"""The three losses for a series, with their derivatives.

"cumulants" and "cf" are generalised methods of moments. Both compare functions of each step's
innovation with what the model expects of them, and the first of these also times the value before
the step, which identifies λ.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtsou._calibration.coordinates import Chart, decode, padded_model
from jtsou._calibration.likelihood import Steps, log_densities, residuals
from jtsou._calibration.optimiser import Evaluation
from jtsou._laws.infinitely_divisible import moments_from
from jtsou._levy.measure import Levy
from jtsou._levy.transforms import log_cf
from jtsou._plumbing.compiling import quick_jit
from jtsou._plumbing.derivatives import by_jacobian
from jtsou._plumbing.distinct import ForRows, add_by_distinct
from jtsou._processes.models import Model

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
    return windows.T @ windows / lags


def _innovations(model: Model, steps: Steps, design: Design) -> tuple[Array, Array]:
    """The innovations less a fixed centre, and what that adds to the jumps."""
    shift = -jnp.expm1(-model._tau(steps.dt)) * (model.law.b - design.offset)
    return residuals(model, steps) + shift, shift


def _moment_gaps(model: Model, steps: Steps, design: Design) -> tuple[Array, Array]:
    (x, shift), tau = _innovations(model, steps, design), model._tau(steps.dt)
    levy = model._levy().but(atoms=model.law.atoms / design.spread)
    cumulants = [shift / design.spread + levy.jump_mean(tau)]
    cumulants += [
        levy.combine(levy.atoms**k) * levy.unit_cumulant(tau, k) for k in range(2, _ORDERS + 1)
    ]
    powers = [(x / design.spread) ** k for k in range(1, _ORDERS + 1)]
    return jnp.stack(powers, 1), jnp.stack(moments_from(cumulants), 1)


def _wave_gaps(model: Model, steps: Steps, design: Design) -> tuple[Array, Array]:
    def exponents(levy: Levy, tau: Array, u: Array) -> Array:
        def for_step(step: Array) -> ForRows:
            exponent = log_cf(levy, step, u)
            return lambda _: jnp.stack([exponent.real, exponent.imag])[None]

        return add_by_distinct(jnp.zeros((len(tau), 2, len(u))), tau, for_step, 512)

    (x, shift), u = _innovations(model, steps, design), design.frequencies
    parts = by_jacobian(exponents)(model._levy(), model._tau(steps.dt), u)
    size, phase = jnp.exp(parts[:, 0]), parts[:, 1] + jnp.outer(shift, u)

    def waves(size: Array | float, phase: Array) -> Array:
        return jnp.concatenate([size * jnp.sin(phase), size * jnp.cos(phase)], axis=1)

    return waves(1.0, jnp.outer(x, u)), waves(size, phase)


def _conditions(
    method: str, kind: str, z: Array, chart: Chart, steps: Steps, design: Design
) -> tuple[Array, Array]:
    """For each step, terms of mean 0 under the model; and the like about their sample mean."""
    model = padded_model(kind, decode(z, chart), chart.bilateral)
    seen, expected = (_wave_gaps if method == "cf" else _moment_gaps)(model, steps, design)
    level = (steps.before - steps.before.mean()) / steps.before.std()
    count = _FREQUENCIES if method == "cf" else 1

    def with_level(gaps: Array) -> Array:
        return jnp.concatenate([gaps, level[:, None] * gaps[:, :count]], axis=1)

    return with_level(seen - expected), with_level(seen - seen.mean(0)[None])


@jax.jit(static_argnums=(0, 1))
def design_at(method: str, kind: str, z: Array, chart: Chart, steps: Steps) -> Design:
    """Frequencies that span the innovations' scales, and efficient weights, from the data at z."""
    model = padded_model(kind, decode(z, chart), chart.bilateral)
    lost = -jnp.expm1(-model._tau(steps.dt))
    x = residuals(model, steps) + lost * model.law.b
    offset = jnp.median(x / lost)
    x -= lost * offset
    spread = x.std()
    core = jnp.maximum(
        jnp.quantile(jnp.abs(x), 0.5), jnp.maximum(jnp.median(steps.resolution), spread / 100)
    )
    low = 1 / jnp.maximum(jnp.quantile(jnp.abs(x), 0.999), 4 * spread)
    frequencies = low * (1.5 / core / low) ** np.linspace(0, 1, _FREQUENCIES)
    design = Design(frequencies, offset, spread, jnp.zeros(()))
    terms = _conditions(method, kind, z, chart, steps, design)[1]
    scale = terms.std(0)
    values, vectors = jnp.linalg.eigh((terms / scale[None]).T @ (terms / scale[None]) / len(x))
    # Nearly collinear conditions get the weight that so many points can vouch for, and no more.
    values = jnp.maximum(values, 0) + (10 if method == "cf" else 0.01) / len(x)
    return design._replace(whitening=vectors / scale[:, None] / jnp.sqrt(values * len(x))[None])


@quick_jit(0, 1)
def moment_loss(
    method: str, kind: str, z: Array, chart: Chart, steps: Steps, design: Design
) -> Evaluation:
    """Half of Hansen's J statistic."""

    def gaps(z: Array) -> tuple[Array, Array]:
        terms = _conditions(method, kind, z, chart, steps, design)[0]
        return terms.sum(0) @ design.whitening, terms

    jacobian, terms = jax.jacfwd(gaps, has_aux=True)(z)
    terms = terms @ design.whitening
    total = terms.sum(0)
    noise = _long_run_covariance(terms @ jacobian)
    return Evaluation(total @ total / 2, total @ jacobian, jacobian.T @ jacobian, noise)


@quick_jit(0)
def likelihood_loss(kind: str, z: Array, chart: Chart, steps: Steps, slack: Array) -> Evaluation:
    """Minus the log-likelihood of the steps that have a length, in the chart's unit of value."""

    def terms(z: Array) -> tuple[Array, Array]:
        model = padded_model(kind, decode(z, chart), chart.bilateral)
        tau = model._tau(steps.dt)
        values = log_densities(model._levy(), tau, residuals(model, steps), steps.resolution, slack)
        return (-jnp.where(tau > 0, values + jnp.log(chart.scale), 0),) * 2

    scores, values = jax.jacfwd(terms, has_aux=True)(z)
    return Evaluation(values.sum(), scores.sum(0), scores.T @ scores, _long_run_covariance(scores))
