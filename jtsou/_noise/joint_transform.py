"""The joint transform of a rising driver Z and of the integral that it adds, for any p.

With μ the Lévy density of Z over a unit of τ, and s = 1 − e⁻ʳ at the age r,

    log E exp(a·Z − c·λ·∫Y) = τ·∫ [exp(av)·G(cv) − 1]·μ(v) dv,    G(y) = the mean of exp(−y·s).

It is needed for complex a and real c > 0. The path of v is turned by an angle θ, to the side where
exp(av) decays. In log v the integrand is then analytic within θ of the path, so the trapezoid rule
errs by about exp(−2πθ/h) at the spacing h. Each c has its own nodes v = y/c. All then read G at the
same y, and the integral for every a and τ is one matrix product.
"""

import numpy as np
from jax import Array

from jtsou._noise.ages import mean_of_decay
from jtsou._noise.jump_rule import MARGIN, last_size, thinning_rule
from jtsou._noise.measure import Levy
from jtsou._numerics.approximation.elementary import complex_exp, complex_expm1
from jtsou._plumbing.backend import fori_loop, stop_gradient, xp

_CHUNK, _MOST_CHUNKS = 64, 256  # of nodes; past the most, the spacing grows and the error tells
_FIRST = -4.3  # t of the first node, where log y = t − exp(−t) is 78 under the integrand's scales
_LEAST = -40.0  # t under which no mean is left for any α < 1
_SAFETY = 10.0  # for the powers of 1/h in the trapezoid rule's error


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


def _mean_over(levy: Levy, log_v: Array, weights: Array) -> Array:
    """∫ v·μ(v) dv over nodes so small that the tempering is nil. They matter as α nears 1."""
    intensity = levy.weights @ levy.atoms**levy.alpha * (levy.alpha if levy.kind == "tsou" else 1)
    return intensity * xp.sum(weights * xp.exp((1 - levy.alpha) * log_v))


def joint_exponent(levy: Levy, tau: Array, a: Array, c: Array, step: float) -> tuple[Array, Array]:
    """The transform above and its error, with the axes (τ, a). It needs float64.

    The imaginary parts of all a must have one sign. `step` is the largest spacing for p ≤ 1; the
    angle, and with it the spacing, must fall like 1/p. Derivatives flow in forward mode.
    """
    fixed, scales, sizes = stop_gradient((levy, c, a))
    narrowing = xp.maximum(fixed.p, 1)
    angle = xp.where(sizes.imag.sum() < 0, -1, 1) * np.pi / 4 / narrowing
    last = last_size(fixed, sizes.real.max(), angle)
    low = xp.log(xp.min(scales / (1 / fixed.atoms.min() + xp.abs(sizes) + scales))) - MARGIN
    width = last + xp.log(scales.max()) - low - _FIRST
    chunks = xp.clip(xp.nan_to_num(xp.ceil(width * narrowing / step / _CHUNK)), 1, _MOST_CHUNKS)
    spacing, by_row, turn = width / (chunks * _CHUNK - 1), -xp.log(c), xp.exp(1j * angle)
    signs = (-1.0) ** np.arange(_CHUNK)[:, None]  # give the difference from half as many nodes

    def add_chunk(index: Array, totals: tuple) -> tuple:
        t = _FIRST + spacing * (index * _CHUNK + np.arange(_CHUNK))
        log_y, weights = thinning_rule(low, t, spacing)
        used = stop_gradient(by_row)[:, None] + log_y < last
        density = _density(levy, by_row, log_y, angle, used) * weights
        rise = density * complex_expm1(xp.where(used, (a / c * turn)[:, None] * xp.exp(log_y), 0))
        decay = mean_of_decay(tau, turn * xp.exp(log_y)).T  # so that no large matrix is transposed
        above = density @ decay + rise @ (1 + decay)
        density, rise, decay = stop_gradient((density, rise, decay))
        coarse = density @ (signs * decay) + rise @ (signs * (1 + decay))
        under = _FIRST - spacing * (2 * index * _CHUNK + np.arange(1, 2 * _CHUNK + 1))
        below = _mean_over(levy, *thinning_rule(low, xp.maximum(under, _LEAST), spacing))
        return tuple(map(xp.add, totals, (above, coarse, below, xp.abs(rise.real).sum(1))))

    zeros = xp.zeros((len(a), len(tau)), complex)
    start = zeros, zeros, xp.zeros(()), xp.zeros(len(a))
    above, coarse, below, size = fori_loop(0, chunks.astype(int), add_chunk, start)
    slope = a - c * (1 + xp.expm1(-tau) / tau)[:, None]
    exponent = above.T + slope * (turn / c) ** (1 - levy.alpha) * below
    error = _SAFETY * xp.abs(coarse.T) * xp.exp(-np.pi * xp.abs(angle) / spacing) + 1e-15 * size
    return tau[:, None] * exponent, stop_gradient(tau[:, None] * error)
