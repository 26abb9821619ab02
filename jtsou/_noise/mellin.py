"""The characteristic exponent on a whole logarithmic grid, by one FFT.

The formula for the cumulants holds at a complex order s. For an atom a of weight w it is

    M(s) = w·|a|ˢ·Γ((s − α)/p)/p·T(s),

where T is `Levy.time_factor`. Along s = σ + it with σ > α, the Mellin-Barnes integral

    (1/2π)·∫ Γ(−s)·(∓iu)ˢ·M(s) dt

is ψ(u) less the terms of its Taylor series whose order is under σ, and is a Fourier integral in
log u. Measures have a first axis of perturbations; see `fftlog`.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from jax import Array

from jtsou._noise.measure import Levy
from jtsou._numerics.approximation.complex_gamma import digamma, gamma
from jtsou._numerics.approximation.even_grid import interpolate_evenly, neighbours_of
from jtsou._numerics.approximation.lookup import take
from jtsou._numerics.inversion.fft.fftlog import LogGrid
from jtsou._plumbing.backend import on_host, row_of, stop_gradient, xp

_ORDERS = np.array([0.4, 0.77, 1.3, 1.77, 2.4])
"""The σ to choose from. The least that is clear of α is best, as rounding errors grow like u^σ."""

_CLEARANCE = 0.22  # of σ from α and from the integers, which are poles
_MANY_JUMPS = 1e3  # with so many of the typical size, the variance is better taken out of the FFT
_PRICE_GRID = LogGrid(size=4096, period=64.0, blur=0.0, narrowest=0.0, periods=2)
_POINTS = 8  # that a price's exponent is interpolated through
_INTERPOLATION_ERROR = 0.003  # in their eighth difference; 0.0011 if that is steady


class Exponent(NamedTuple):
    """log E[exp(iu·(X − origin)/unit)] on `log_u`, with the axes (perturbations, steps, u)."""

    psi: Array  # after the first perturbation, the changes from it
    left_out: Array  # the origin is this part of the stationary mean, times 1 − exp(−τ)
    unit: Array


@cache
def _contours(grid: LogGrid) -> tuple[np.ndarray, np.ndarray]:
    """The Mellin contours: for each σ, the points s and the kernels of Re ψ and Im ψ."""
    t = 2 * np.pi * np.fft.rfftfreq(grid.periods * grid.size, grid.spacing)
    s, shift = _ORDERS[:, None] + 1j * t, 1j * t * grid.log_u[0]
    up, down = (on_host(gamma, -s, shift + way * np.pi * s / 2) for way in (-1j, 1j))
    return s, np.stack([up + down, (up - down) / 1j], 1) / (2 * grid.spacing)


def moment_of(levy: Levy, order: int) -> Array:
    """M at a whole order, less its factor T. Jumps with α ≥ 1 are centred, and have the mean 0."""
    exists = levy.alpha < order
    unit = xp.exp(levy.but(alpha=xp.where(exists, levy.alpha, 0)).log_unit_moment(order))
    return xp.where(exists, unit, 0) * xp.sum(levy.weights * levy.atoms**order, -1)


def _transforms(levy: Levy, tau: Array, s: Array, unit: Array) -> Array:
    """Σ M(s) and Σ sign(a)·M(s) over the atoms, with the axes (perturbations, steps, 2, s)."""
    alpha, p, weights, log_sizes = levy.alpha, levy.p, levy.weights, xp.log(xp.abs(levy.atoms))
    z = (s - alpha[0]) / p[0]
    each = xp.exp((log_sizes[0, :, None] - xp.log(unit)) * s) * (gamma(z) / p[0])
    each = xp.stack([each, xp.sign(levy.atoms[0])[:, None] * each])
    factor = levy.time_factor(tau[0, :, None], s)[:, None]
    total = weights[0] @ each
    if len(alpha) == 1:
        return (factor * total)[None]

    def change(x: Array) -> Array:
        return x[1:] - x[:1]

    def summed(coefficients: Array) -> Array:
        return xp.moveaxis(coefficients @ each, 1, 0)

    d_alpha, d_p = (change(x)[:, None, None] / p[0] for x in (alpha, p))
    of_law = summed(change(weights)) + s * summed(weights[:1] * change(log_sizes))
    of_law = of_law - total * (digamma(z) * (d_alpha + z * d_p) + d_p)
    by_tau = levy.time_factor_slope(tau[0, :, None], s)[:, None] * total
    changes = factor * of_law[:, None] + change(tau)[..., None, None] * by_tau
    return xp.concatenate([(factor * total)[None], changes])


def exponent_of(levy: Levy, tau: Array, grid: LogGrid, variance: Array | float = 0.0) -> Exponent:
    """The characteristic exponents of innovations over τ, of shape (perturbations, steps).

    The unit allows for a Gaussian of the given variance, which is not added.
    """
    second, fourth = (moment_of(levy, k)[:, None] * levy.time_factor(tau, k) for k in (2, 4))
    squared_size = xp.max(fourth[0] / second[0])
    unit = grid.moving(xp.sqrt(squared_size + second[0].max() + variance))
    choice = xp.sum(levy.alpha[0] + _CLEARANCE > _ORDERS[:-1], dtype=np.int32)
    choice = xp.where(second[0].min() > _MANY_JUMPS * squared_size, len(_ORDERS) - 1, choice)
    s, kernels = (xp.asarray(x)[choice] for x in _contours(grid))
    order = s[0].real
    parts = xp.fft.irfft(_transforms(levy, tau, s, unit) * kernels)[..., : grid.size]
    parts = parts * xp.exp(order * grid.log_u)

    second = xp.concatenate([second[:1], second[1:] - second[:1]]) * (order > 2) / unit**2
    psi = parts[..., 0, :] - second[..., None] * np.exp(2 * grid.log_u) / 2 + 1j * parts[..., 1, :]
    return Exponent(psi, xp.where(order > 1, moment_of(levy, 1), 0), unit)


def exponent_of_step(levy: Levy, tau: Array, grid: LogGrid) -> tuple[Array, Array, Array]:
    """The exponent ψ of one innovation over τ > 0, with its origin and its unit of length."""
    psi, left_out, unit = exponent_of(row_of(levy, None), tau[None, None], grid)
    return psi[0, 0], left_out[0] * levy.time_factor(tau, 1), unit


def exponent_at(levy: Levy, tau: Array, u: Array) -> tuple[Array, Array, Array]:
    """The exponent of one innovation over τ > 0 at any u > 0, its error, and its origin."""
    psi, origin, unit = exponent_of_step(levy, tau, _PRICE_GRID)
    place = (xp.log(u * unit) - _PRICE_GRID.log_u[0]) / _PRICE_GRID.spacing
    real, imaginary = interpolate_evenly(xp.stack([psi.real, psi.imag]), 0, place, _POINTS)
    under = xp.exp(xp.minimum(place, 0) * _PRICE_GRID.spacing)  # below the grid, ψ is linear
    zigzag = xp.abs(xp.diff(stop_gradient(psi), _POINTS))
    near = neighbours_of(place, _PRICE_GRID.size, _POINTS + 2)[0]
    errors = _INTERPOLATION_ERROR * xp.maximum(take(zigzag, near), take(zigzag, near + 1))
    return under * (xp.minimum(real, 0) + 1j * imaginary), under * errors, origin
