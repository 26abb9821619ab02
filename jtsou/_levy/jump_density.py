"""The Lévy densities of `measure`, as log(v·ν(v)) at t = log v, free of cancellation at any τ."""

import math

import numpy as np
from jax import Array

from jtsou._approximation.elementary import log_exprel, log_one_minus_exp
from jtsou._approximation.quadrature import gauss_legendre
from jtsou._levy.measure import Levy
from jtsou._plumbing.backend import logsumexp, stop_gradient, xp

_NODES, _WEIGHTS = gauss_legendre(16, np.linspace(0, 1, 7))
_SERIES = np.array([(-1) ** n / math.factorial(n) for n in range(11)])


def _law(alpha: Array, p: Array, tau: Array, t: Array) -> Array:
    return -alpha * t - xp.exp(p * t)


def _tsou(alpha: Array, p: Array, tau: Array, t: Array) -> Array:
    # The 1e-20 adds no mass that a float can see, and keeps the derivative at α = 0 finite.
    log_gap = xp.logaddexp(xp.log(alpha + 1e-20), p * t + xp.log(p) + log_exprel(p * tau))
    return _law(alpha, p, tau, t) + log_one_minus_exp(log_gap + xp.log(tau))


def _outs(alpha: Array, p: Array, tau: Array, t: Array) -> Array:
    """log ∫ exp(`_law` at t + r) dr over 0 < r < τ: a series while vᵖ < 0.1, then quadrature."""
    power = xp.maximum(-alpha / p, 0)
    last = np.log(0.1) / p
    knee = stop_gradient(xp.maximum(last - t, 0))
    end = stop_gradient(xp.logaddexp(0, xp.log(45 + power + 9 * xp.sqrt(power)) - p * t) / p)
    knee, end = xp.where(tau < knee, tau, knee), xp.where(tau < end, tau, end)
    peak = stop_gradient(xp.where(alpha < 0, knee, 0))

    def trailing(x: Array) -> Array:
        return xp.expand_dims(x, tuple(range(t.ndim)))

    n = trailing(xp.arange(len(_SERIES), dtype=t.dtype))
    early = xp.where(knee > 0, t, last)[..., None]
    exponents = n * p * early + log_exprel((n * p - alpha) * knee[..., None])
    terms = xp.exp(exponents + alpha * peak[..., None] + xp.exp(p * early))
    r = knee[..., None] + (end - knee)[..., None] * trailing(xp.asarray(_NODES))
    fall = xp.exp(p * (t[..., None] + r)) * xp.expm1(-p * r)
    rest = xp.exp(fall - alpha * (r - peak[..., None])) @ _WEIGHTS
    return (
        _law(alpha, p, tau, t)
        - alpha * peak
        + xp.log(knee * (terms @ _SERIES) + (end - knee) * rest)
    )


_DENSITIES = {"law": _law, "tsou": _tsou, "outs": _outs}


def log_levy_density(levy: Levy, tau: Array, sign: Array, t: Array) -> Array:
    """For the jumps of one sign."""
    used = (sign * levy.atoms > 0) & (levy.weights > 0)
    log_sizes = xp.log(xp.where(used, sign * levy.atoms, 1))
    relative = xp.minimum(t[:, None] - log_sizes[None], 30 / levy.p)
    unit = _DENSITIES[levy.kind](levy.alpha, levy.p, tau, relative)
    terms = unit + xp.log(xp.where(used, levy.weights, 1))[None]
    return logsumexp(xp.where(used[None], terms, -1e30), axis=1)


def log_largest_jump(levy: Levy, sign: Array) -> Array:
    """The log size beyond which jumps of this sign are rarer than e⁻¹⁴⁰⁰."""
    power = xp.maximum(-levy.alpha / levy.p, 0)
    largest = xp.max(xp.where(levy.weights > 0, sign * levy.atoms, 0), initial=0)
    return xp.log(largest) + xp.log(1400 + 1.5 * power * xp.log(1400 + power)) / levy.p
