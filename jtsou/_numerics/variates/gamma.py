"""Gamma draws in log space, so that a small shape does not underflow."""

import math

import jax.numpy as jnp
from jax import Array

from jtsou._numerics.approximation.elementary import horner, log1p
from jtsou._numerics.variates.rejection import rejection_sample
from jtsou._numerics.variates.uniforms import normal
from jtsou._plumbing.backend import gammaln, xp

GAMMA_UNIFORMS = 4


def stirling_error(x: Array) -> Array:
    """log Γ(x) − [(x − ½)·log x − x + ½·log 2π], without cancellation for large x."""
    series = horner([1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188], 1 / x**2) / x
    direct = gammaln(x) - (x - 0.5) * xp.log(x) + x - 0.5 * math.log(2 * math.pi)
    return xp.where(x > 12, series, direct)


def propose_log_gamma(u: Array, shape: Array, top: Array | float = 1.0) -> tuple[Array, Array]:
    """A candidate for log Ga(shape, 1), and whether it is rejected.

    It is Ga(shape + 1) by Marsaglia and Tsang (2000), times U^(1/shape), with U drawn
    from the `top` fraction of its range.
    """
    d = shape + 2 / 3
    x = normal(u[0], u[1]) / jnp.sqrt(9 * d)
    positive = x > -1
    log_root = log1p(jnp.where(positive, x, 0))
    # log(1 + x) − x + x²/2 − x³/3, which the factor d would otherwise turn into rounding noise.
    series = x**4 * horner([(-1) ** (n + 1) / (n + 4) for n in range(12)], x)
    remainder = jnp.where(jnp.abs(x) < 0.05, series, log_root - x * (1 - x / 2 + x**2 / 3))
    rejected = ~positive | (u[2] > jnp.exp(3 * d * remainder))
    return jnp.log(d) + 3 * log_root + log1p(-u[3] * top) / shape, rejected


def log_gamma_acceptance(shape: Array) -> Array:
    """The logarithm of the probability that `propose_log_gamma` accepts."""
    d = shape + 2 / 3
    return stirling_error(shape + 1) + (shape + 0.5) * xp.log1p(1 / (3 * d)) - 1 / 3


def log_gamma(key: Array, shape: Array, size: int) -> Array:
    """The logarithms of `size` draws of Ga(shape, 1)."""
    return rejection_sample(key, lambda u, _: propose_log_gamma(u, shape), GAMMA_UNIFORMS, (size,))
