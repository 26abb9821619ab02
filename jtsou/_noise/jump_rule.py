"""A step's log moment generating function at moderate arguments, with no table and no loop.

    log E exp(a·X) = a·E X + a²·∫ (exp(av) − 1 − av)/(av)² · v²·ν(dv)

The trapezoid rule in log |v| takes the integral. Its nodes thin out doubly exponentially towards 0.
"""

import math

import numpy as np
from jax import Array

from jtsou._noise.jump_density import log_levy_density
from jtsou._noise.measure import Levy
from jtsou._numerics.approximation.elementary import horner
from jtsou._numerics.approximation.quadrature import tanh_sinh
from jtsou._plumbing.backend import dot, map_rows, stop_gradient, xp

MARGIN = 1.5
"""In a logarithm, from an integrand's least scale down to where the nodes begin to thin out."""

_COUNT = 512  # nodes on each side: a spacing of about 0.02, which serves up to p = 12
_STEEPNESS = 4.0  # of the thinning; it narrows the strip of analyticity no more than p = 4 does
_FIRST = -1.85  # t of the first node, at 400 under that scale, which serves up to α = 1.9
_FADED = 36.0  # −log of the share of the integrand at which it is cut off
_SIZES = np.linspace(0, 14, 141)  # log(v/atom), among which that end is sought
_SERIES = [1 / math.factorial(n + 2) for n in range(10)]  # of the remainder, for |av| < 0.1
_DRIVER_COUNT = 192  # nodes for one argument and one atom, whose range is shorter
_AGES = tanh_sinh(0.1)
_INTEGRAL_TOLERANCE = 1e-9  # relative


def thinning_rule(low: Array, t: Array, spacing: Array) -> tuple[Array, Array]:
    """The nodes low + t − exp(−t) for evenly spaced t, and their weights."""
    return low + t - xp.exp(-t), spacing * (1 + xp.exp(-t))


def last_size(levy: Levy, growth: Array, angle: Array | float = 0.0) -> Array:
    """The log |v| beyond which exp(growth·|v|)·v²·ν is nothing on a ray; NaN if there is none."""
    alpha, p, atom = levy.alpha, levy.p, levy.atoms.max()
    rise = xp.maximum(growth, 0) * atom * np.exp(_SIZES) + (p + 2 - alpha) * _SIZES
    matters = xp.cos(p * angle) * xp.exp(xp.minimum(p * _SIZES, 700)) - rise < _FADED
    last = xp.max(xp.where(matters, _SIZES, 0)) + _SIZES[1]
    return xp.log(atom) + xp.where(matters[-1], np.nan, last)


def _jumps(levy: Levy, tau: Array, a: Array, count: int) -> tuple[Array, Array]:
    """Sizes v, and the logarithms of their masses under v²·ν, for the arguments a."""
    fixed, a = stop_gradient((levy, a))
    least = xp.abs(fixed.atoms).min()
    low = -xp.log(1 / least + xp.abs(a).max()) - MARGIN

    def side(sign: Array) -> tuple[Array, Array]:
        own = fixed.but(atoms=xp.maximum(sign * fixed.atoms, least / 2))
        growth = xp.where(xp.any(sign * fixed.atoms > 0), xp.max(sign * a), 0)
        spacing = (last_size(own, growth) - low - _FIRST) / (count - 1)
        even = _FIRST + spacing * np.arange(count)
        steep, weights = thinning_rule(_STEEPNESS * low, _STEEPNESS * even, spacing)
        t = steep / _STEEPNESS
        return sign * xp.exp(t), log_levy_density(levy, tau, sign, t) + 2 * t + xp.log(weights)

    signs = xp.sign(fixed.atoms) if len(levy.atoms) == 1 else xp.array([1.0, -1.0])
    sizes, log_masses = map(xp.concatenate, zip(*map(side, signs), strict=True))
    return sizes, log_masses


def _remainder(x: Array, log_mass: Array) -> Array:
    """(eˣ − 1 − x)/x², times a mass that may be too small for a float."""
    small, mass = xp.abs(x) < 0.1, xp.exp(log_mass)
    far = xp.where(small, 1, x)
    closed = (xp.exp(log_mass + far) - mass * (1 + far)) / far**2
    return xp.where(small, mass * horner(_SERIES, xp.where(small, x, 0)), closed)


def log_mgf_by_rule(levy: Levy, tau: Array, a: Array, count: int = _COUNT) -> tuple[Array, Array]:
    """log E[exp(aX)] of a scalar innovation over τ > 0, by quadrature; and its error.

    The error is the change when every other node is left out.

    `a` is a vector. It needs float64.
    """
    sizes, log_masses = _jumps(levy, tau, a, count)
    masses = xp.exp(log_masses)
    terms = _remainder(a[:, None] * sizes[None], log_masses[None])
    total = a**2 * terms.sum(1)
    coarse = xp.abs(a**2 * (terms[:, ::2] - terms[:, 1::2]).sum(1))
    # Halving the spacing squares the relative error. Half of that gain is claimed.
    error = stop_gradient(coarse * xp.sqrt(coarse / xp.maximum(total, 1e-30)))
    under_the_first = xp.where(levy.alpha > 1.5, levy.cumulant(tau, 2) - masses.sum(), 0)
    return a * levy.jump_mean(tau) + a**2 * under_the_first / 2 + total, error


def log_mgf_of_integral(unit: Levy, tau: Array, z: Array) -> Array:
    """log E[exp(z·X)] for what one atom at 1 adds to an integral, at z of any shape.

    With k the driver's exponent for a unit of τ, and S = 1 − exp(−τ), it is

        ∫ k(z·(1 − e⁻ʳ)/S) dr over (0, τ) = τ·k(z) + ∫ (k(zx) − k(z))·S/(1 − Sx) dx over (0, 1).

    A Lévy process has τ in place of S/(1 − Sx). It is NaN where the rules may err by 1e-9 of it. It
    needs float64.
    """
    driver, one, reach = unit.but(of="driver"), xp.ones(()), unit.accrued(tau)
    slopes = reach / (xp.exp(-unit.faded(tau)) + unit.faded(reach) * _AGES[0, ::-1])
    x, rules = np.append(_AGES[0], 1), _AGES[1:] * slopes
    ages, coarse_ages = xp.concatenate(
        [rules, (xp.stack([tau, 0 * tau]) - rules.sum(1))[:, None]], 1
    )
    signs = (-1.0) ** np.arange(_DRIVER_COUNT)

    def at(z: Array) -> Array:
        sizes, log_masses = _jumps(driver, one, z, _DRIVER_COUNT)
        missed = xp.where(unit.alpha > 1.5, driver.cumulant(one, 2) - xp.exp(log_masses).sum(), 0)
        terms = _remainder(z * x[:, None] * sizes[None], log_masses[None]) * x[:, None] ** 2
        of_sizes = terms.sum(1) + x**2 * missed / 2
        total = dot(ages, of_sizes)
        terms, of_sizes, size, weights, coarse = stop_gradient(
            (terms, of_sizes, total, ages, coarse_ages)
        )
        gap = xp.abs(dot(weights, dot(terms, signs))) + xp.abs(dot(coarse, of_sizes))
        sound = gap**1.75 <= _INTEGRAL_TOLERANCE * size**1.75  # halving a spacing squares the error
        return z**2 * total * xp.where(sound, 1, np.nan)

    curved = map_rows(at, z.ravel()).reshape(z.shape) if z.size else z
    return z * unit.jump_mean(tau) + curved
