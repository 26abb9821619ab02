"""The joint transform of a rising driver Z and of the integral that it adds, for any p.

With μ the Lévy density of Z over a unit of τ, and s = 1 − e⁻ʳ at the age r,

    log E exp(a·Z − c·λ·∫Y) = τ·∫ [exp(av)·G(cv) − 1]·μ(v) dv,    G(y) = the mean of exp(−y·s).

It is needed for complex a and real c > 0. The path of v is turned by an angle θ, to the side where
exp(av) decays. In log v the integrand is then analytic within θ of the path, so the trapezoid rule
errs by about exp(−2πθ/h) at the spacing h. Each c has its own nodes v = y/c. All then read G at the
same y, and the integral for every a and τ is one matrix product.
"""

import math

import numpy as np
from jax import Array

from jtsou._approximation.elementary import complex_exp, complex_expm1
from jtsou._levy.ages import mean_of_decay
from jtsou._levy.jump_rule import MARGIN, last_size, thinning_rule
from jtsou._levy.measure import Levy
from jtsou._plumbing.backend import is_traced, stop_gradient, xp

_NODES_AT_P_ONE = 288  # a spacing of 0.2, for an error of 1e-11, over the widest range of c
_NODES_FOR_ANY_P = 640  # as good up to p = 5 over a usual range, and else the error tells
_MOST_NODES = 8192
_FIRST = -4.3  # t of the first node, where log y = t − exp(−t) is 78 under the integrand's scales
_SAFETY = 10.0  # for the powers of 1/h in the trapezoid rule's error


def nodes_for(p: Array) -> int:
    """The angle, and with it the spacing, must fall like 1/p."""
    if is_traced(p):
        return _NODES_FOR_ANY_P
    return min(math.ceil(_NODES_AT_P_ONE * max(float(p), 1)), _MOST_NODES)


def _density(levy: Levy, by_row: Array, by_node: Array, angle: Array, used: Array) -> Array:
    """v·μ(v) at log v = by_row + by_node + i·angle, and 0 where it is not `used`."""
    alpha, p, by_row = levy.alpha, levy.p, by_row - xp.log(levy.atoms)[:, None]

    def power(k: Array) -> Array:
        rows = xp.exp(k * by_row + 1j * k * angle)
        return rows[..., None] * xp.exp(k * by_node)

    tempering = xp.where(used, power(p), 0)
    density = xp.where(used, power(-alpha), 0) * complex_exp(-tempering)
    density = density * (alpha + p * tempering) if levy.kind == "tsou" else density
    return xp.sum(levy.weights[:, None, None] * density, 0)


def _mean_below(levy: Levy, low: Array, spacing: Array, count: int) -> Array:
    """The rule's nodes before the first, for ∫ v·μ(v) dv at v = y. They matter as α nears 1."""
    t = xp.maximum(_FIRST - spacing * np.arange(1, count + 1), -40)
    terms = spacing * (1 + xp.exp(-t)) * xp.exp((1 - levy.alpha) * (low + t - xp.exp(-t)))
    intensity = levy.weights @ levy.atoms**levy.alpha * (levy.alpha if levy.kind == "tsou" else 1)
    return intensity * terms.sum()


def joint_exponent(levy: Levy, tau: Array, a: Array, c: Array, count: int) -> tuple[Array, Array]:
    """The transform above and its error, with the axes (τ, a). It needs float64.

    The imaginary parts of all a must have one sign.
    """
    fixed, scales, sizes = stop_gradient((levy, c, a))
    angle = xp.where(sizes.imag.sum() < 0, -1, 1) * np.pi / 4 / xp.maximum(fixed.p, 1)
    last = last_size(fixed, sizes.real.max(), angle)
    low = xp.log(xp.min(scales / (1 / fixed.atoms.min() + xp.abs(sizes) + scales))) - MARGIN
    log_y, weights, spacing = thinning_rule(_FIRST, low, last + xp.log(scales.max()), count)

    by_row, turn = -xp.log(c), xp.exp(1j * angle)
    used = stop_gradient(by_row)[:, None] + log_y < last
    density = _density(levy, by_row, log_y, angle, used) * weights
    rise = density * complex_expm1(xp.where(used, (a / c * turn)[:, None] * xp.exp(log_y), 0))
    decay = mean_of_decay(tau, turn * xp.exp(log_y))
    decay = decay.T  # so that the large matrices need no transposing
    above = (density @ decay + rise @ (1 + decay)).T
    fixed_density, fixed_rise, decay = stop_gradient((density, rise, decay))
    signs = (-1.0) ** np.arange(count)[:, None]  # give the difference from half as many nodes
    coarse = xp.abs(fixed_density @ (signs * decay) + fixed_rise @ (signs * (1 + decay))).T
    slope = a - c * (1 + xp.expm1(-tau) / tau)[:, None]
    below = slope * (turn / c) ** (1 - levy.alpha) * _mean_below(levy, low, spacing, count)
    rounding = 1e-15 * xp.sum(xp.abs(fixed_rise.real), 1)
    error = _SAFETY * coarse * xp.exp(-np.pi * xp.abs(angle) / spacing) + rounding
    return tau[:, None] * (above + below), stop_gradient(tau)[:, None] * error
