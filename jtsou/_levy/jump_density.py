"""The Lévy densities of `levy`, as log(v·ν(v)) at t = log v, free of cancellation at any τ."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from jtsou._approximation.elementary import log_exprel, log_one_minus_exp
from jtsou._approximation.quadrature import gauss_legendre
from jtsou._levy.measure import Levy

KINDS = ("law", "tsou", "outs")

_NODES, _WEIGHTS = gauss_legendre(16, np.linspace(0, 1, 7))
_SERIES = np.array([(-1) ** n / math.factorial(n) for n in range(11)])


def _law(alpha: Array, p: Array, tau: Array, t: Array) -> Array:
    return -alpha * t - jnp.exp(p * t)


def _tsou(alpha: Array, p: Array, tau: Array, t: Array) -> Array:
    # The 1e-20 adds no mass that a float can see, and keeps the derivative at α = 0 finite.
    log_gap = jnp.logaddexp(jnp.log(alpha + 1e-20), p * t + jnp.log(p) + log_exprel(p * tau))
    return _law(alpha, p, tau, t) + log_one_minus_exp(log_gap + jnp.log(tau))


def _outs(alpha: Array, p: Array, tau: Array, t: Array) -> Array:
    """log ∫ exp(`_law` at t + r) dr over 0 < r < τ: a series while vᵖ < 0.1, then quadrature."""
    power = jnp.maximum(-alpha / p, 0)
    last = np.log(0.1) / p
    knee = lax.stop_gradient(jnp.maximum(last - t, 0))
    end = lax.stop_gradient(jnp.logaddexp(0, jnp.log(45 + power + 9 * jnp.sqrt(power)) - p * t) / p)
    knee, end = jnp.where(tau < knee, tau, knee), jnp.where(tau < end, tau, end)
    peak = lax.stop_gradient(jnp.where(alpha < 0, knee, 0))

    def trailing(x: Array) -> Array:
        return jnp.expand_dims(x, tuple(range(t.ndim)))

    n = trailing(jnp.arange(len(_SERIES), dtype=t.dtype))
    early = jnp.where(knee > 0, t, last)[..., None]
    exponents = n * p * early + log_exprel((n * p - alpha) * knee[..., None])
    terms = jnp.exp(exponents + alpha * peak[..., None] + jnp.exp(p * early))
    r = knee[..., None] + (end - knee)[..., None] * trailing(jnp.asarray(_NODES))
    fall = jnp.exp(p * (t[..., None] + r)) * jnp.expm1(-p * r)
    rest = jnp.exp(fall - alpha * (r - peak[..., None])) @ _WEIGHTS
    return (
        _law(alpha, p, tau, t)
        - alpha * peak
        + jnp.log(knee * (terms @ _SERIES) + (end - knee) * rest)
    )


def log_levy_density(levy: Levy, kind: Array, tau: Array, sign: Array, t: Array) -> Array:
    """For the jumps of one sign. `kind` indexes KINDS, so that all three share one compilation."""
    used = (sign * levy.atoms > 0) & (levy.weights > 0)
    log_sizes = jnp.log(jnp.where(used, sign * levy.atoms, 1))
    relative = jnp.minimum(t[:, None] - log_sizes[None], 30 / levy.p)
    unit = lax.switch(kind, [_law, _tsou, _outs], levy.alpha, levy.p, tau, relative)
    terms = unit + jnp.log(jnp.where(used, levy.weights, 1))[None]
    return logsumexp(jnp.where(used[None], terms, -1e30), axis=1)


def log_largest_jump(levy: Levy, sign: Array) -> Array:
    """The log size beyond which jumps of this sign are rarer than e⁻¹⁴⁰⁰."""
    power = jnp.maximum(-levy.alpha / levy.p, 0)
    largest = jnp.max(jnp.where(levy.weights > 0, sign * levy.atoms, 0))
    return jnp.log(largest) + jnp.log(1400 + 1.5 * power * jnp.log(1400 + power)) / levy.p
