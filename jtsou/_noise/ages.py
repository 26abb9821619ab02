"""Quadrature over the age of a jump.

At the age r, in units of 1/λ, a jump x has left x·e⁻ʳ in the process and has added x·(1 − e⁻ʳ)/λ to
its integral. The ages within a step are uniform on (0, τ), so s = 1 − e⁻ʳ has the measure
ds/(1 − s). For an entire f, (f(s) − f(1))/(1 − s) is entire too. So Gauss and Legendre's rule, with
one more node at s = 1 for the weight that it misses, is as good for a long step as for a short one.
"""

import numpy as np
from jax import Array

from jtsou._numerics.approximation.elementary import complex_expm1, exprel
from jtsou._numerics.approximation.quadrature import gauss_legendre, gauss_rule
from jtsou._plumbing.backend import stop_gradient, xp

_NODES, _WEIGHTS = gauss_legendre(32)
_DECAY_RULE = gauss_legendre(20)  # for an exponential that falls by 1e-14 at most
_POLE_MATTERS = 0.9  # the largest s from which on the rule misses over 1e-18 of the weight


def ages_within(tau: Array) -> tuple[Array, Array]:
    """Nodes in s/(1 − exp(−τ)), and weights that sum to 1, along a new last axis."""
    reach = -xp.expm1(-tau)[..., None]
    nodes, weights = (xp.array(x.astype(reach.dtype), ndmin=reach.ndim) for x in (_NODES, _WEIGHTS))
    weights = exprel(-tau)[..., None] * weights / (1 - reach * nodes)
    rest = xp.where(reach > _POLE_MATTERS, 1 - weights.sum(-1, keepdims=True), 0)
    pole = 1 / xp.maximum(reach, _POLE_MATTERS)
    nodes = xp.broadcast_to(nodes, weights.shape)
    return xp.concatenate([nodes, pole], -1), xp.concatenate([weights, rest], -1)


def gauss_ages(tau: Array, count: int) -> tuple[Array, Array]:
    """The Gauss rule of `count` nodes for the measure of `ages_within`.

    It integrates every power of s under 2·count exactly.
    """
    return gauss_rule(*ages_within(tau), count)


def mean_of_decay(tau: Array, y: Array) -> Array:
    """The mean of exp(−y·s) − 1 over the ages, with the axes (τ, y), for |arg y| ≤ π/4.

    The rule ends where the exponential has fallen to 1e-14, and the node at 1 takes the rest.
    """
    nodes, weights = _DECAY_RULE
    whole, faded = -xp.expm1(-tau)[:, None], stop_gradient(-np.log(1e-14) / y.real)
    reach = xp.where(whole < faded, whole, faded)[..., None]
    weights = reach * weights / (1 - reach * nodes) / tau[:, None, None]
    inside = xp.sum(weights * complex_expm1(-y[:, None] * (reach * nodes)), -1)
    return inside + (1 - weights.sum(-1)) * complex_expm1(-y)
