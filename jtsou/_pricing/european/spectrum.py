"""Option prices from a characteristic function that may never die out, by Filon's method.

For X with the characteristic function φ, and a logistic L of the same mean with φ_L,

    E (X − k)⁺         = E (L − k)⁺ + (1/π) ∫ Re[(φ − φ_L)/(iu)² · exp(−iuk)] du,
    E min(exp(X − k), 1) = P(L > k) + (1/π) ∫ Re[(φ/(1 − iu) − φ_L)/(iu) · exp(−iuk)] du,

over u > 0. L only cancels the pole at 0. The amplitudes are smooth in log u, also for a spike or an
atom, so Filon's panels grow geometrically.
"""

import operator
from functools import cache, reduce
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from numpy.polynomial import legendre

from jtsou._noise.base import Part, PricingExponent, variance_of
from jtsou._plumbing.backend import row_of, stop_gradient, xp
from jtsou._pricing.european.filon import (
    NODES,
    TO_LEGENDRE,
    FilonPanels,
    frequencies_of,
    integrate,
    over_strikes,
    panels_of,
)

# In units of 1/size. Heavy tails need the first panels, and the bulk and the jumps' own shape the
# next. A spike needs the far ones, where the costly exponent is interpolated from wider panels.
_NEAR = np.concatenate([[0], np.geomspace(2e-3, 0.1, 6)[:-1], np.geomspace(0.1, 100, 23)])
_WIDE = np.log(np.append(np.geomspace(100, 1e4, 6)[:-1], np.geomspace(1e4, 1e14, 13)))
_EDGES: Any = np.append(_NEAR[:-1], np.geomspace(100, 1e14, 57))
_FREQUENCIES = frequencies_of(_EDGES)
_FADING = _EDGES[-1] / 6  # exp(−(u/this)²) ends the integral, and blurs X by 1e-13 of its size
_NOISE = 2e-15  # of an exponent, relative to its size


class Spectrum(NamedTuple):
    """The characteristic function of a scalar X, ready to be integrated against any strike.

    X is measured from where a spike in its density would be.
    """

    size: Array  # the unit of length
    mean: Array
    deviation: Array
    growth: Array  # log E[exp(X)]
    panels: FilonPanels


def geometric_ceiling(x: Array) -> Array:
    """The next power of 2^(1/4), so that a small change of the model leaves a grid as it is."""
    return 2 ** (xp.ceil(4 * xp.log2(stop_gradient(x))) / 4)


def _log_logistic(u: Any) -> np.ndarray:
    """log(πu/sinh(πu))."""
    x = np.pi * u
    series = -(x**2) / 6 + x**4 / 180 - x**6 / 2835 + x**8 / 37800
    return np.where(x < 0.1, series, np.log(2 * x) - x - np.log(-np.expm1(-2 * x)))


_LOG_LOGISTIC = _log_logistic(_FREQUENCIES)


@cache
def _interpolation() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where the exponent is computed; and for each far frequency, its wide panel and weights."""
    middles, halves = (_WIDE[1:] + _WIDE[:-1]) / 2, np.diff(_WIDE) / 2
    near, far = np.split(_FREQUENCIES, [len(_NEAR) - 1])
    panels = _WIDE.searchsorted(np.log(far)) - 1
    weights = legendre.legvander((np.log(far) - middles[panels]) / halves[panels], 15)
    return np.vstack([near, np.exp(middles[:, None] + np.outer(halves, NODES))]), panels, weights


def _exponent(parts: tuple[Part, ...], size: Array, exponential: bool) -> PricingExponent:
    """The exponent of the sum of the parts at `_FREQUENCIES`."""
    u, panels, weights = _interpolation()
    count = len(_NEAR) - 1
    each = zip(*(x.exponent(tau, u / size, exponential) for x, tau in parts), strict=True)
    values, errors, mean, growth = (reduce(operator.add, terms) for terms in each)
    series = (values[count:] @ TO_LEGENDRE)[panels]
    exponent = xp.concatenate([values[:count], xp.sum(series * weights, -1)])
    far = xp.abs(stop_gradient(series[..., -1])) + errors[count:].max(1)[panels]
    errors = xp.concatenate([errors[:count], far]) + _NOISE * xp.abs(stop_gradient(exponent))
    return PricingExponent(exponent, errors, mean, growth)


def spectrum_of(parts: tuple[Part, ...], exponential: bool) -> Spectrum:
    """The spectrum of a sum of parts. Call it in float64."""
    variance, fourth = stop_gradient((variance_of(parts), variance_of(parts, 4)))
    square = xp.maximum(variance, fourth / xp.maximum(variance, 1e-300))  # of the bulk, or a jump
    size = geometric_ceiling(
        xp.sqrt(xp.where((square == 0) | exponential & (square < 1), 1, square))
    )
    u = _FREQUENCIES / size
    exponent, misses, mean, growth = _exponent(parts, size, exponential)
    if exponential:
        exponent = exponent - xp.log1p(u**2) / 2 + 1j * xp.arctan(u)
    control = _LOG_LOGISTIC + 1j * u * mean
    near = _FREQUENCIES < 1  # where the two nearly cancel
    close = xp.exp(control) * xp.expm1(xp.where(near, exponent - control, 0))
    gap = xp.where(near, close, xp.exp(exponent) - xp.exp(control))
    kernel = (
        np.exp(-((_FREQUENCIES / _FADING) ** 2))
        / np.pi
        / (1j * _FREQUENCIES) ** (1 if exponential else 2)
    )
    noise = misses * xp.abs(xp.exp(stop_gradient(exponent)) * kernel)
    panels = panels_of(_EDGES, gap * kernel, exponent.imag, noise)
    return Spectrum(size, mean, xp.sqrt(variance), growth, panels)


def expectations(spectra: Spectrum, rows: Any, k: Array, exponential: bool) -> tuple[Array, Array]:
    """One of the two expectations above and its error, at each k, for that row of a stack."""

    def of_batch(rows: Array, k: Array) -> tuple[Array, Array]:
        own = row_of(spectra, rows) if len(spectra.size) > 1 else spectra
        integral, error = integrate(_EDGES, own.panels, k / own.size)
        beyond = (own.mean - k) / own.size
        if exponential:
            return (1 + xp.tanh(beyond / 2)) / 2 + integral, error
        return own.size * (xp.logaddexp(0, beyond) + integral), own.size * error

    return over_strikes(of_batch, rows, k)
