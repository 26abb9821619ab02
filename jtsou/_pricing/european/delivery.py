"""Options on the forward for a period of delivery.

At the expiry, that forward holds a = exp(−λ·(s − expiry)) of each factor's innovation X, for each
time s of delivery. An additive forward thus moves by the mean of a, times X. An exponential one is

    F·G,    G = the mean over s of exp(Σ (a·X − log E exp(a·X))),

which rises with each X. Given one factor, G passes the strike at one value of the other (Jamshidian
1989), so E min(G/K, 1) is a sum of that factor's partial expectations. By parts, any expectation is

    E f(X) = f(0) + ∫ f′(x)·T(x) dx,    T(x) = P(X > x) for x > 0, and −P(X < x) for x < 0.

The FFTs give T, with 0 at any spike or atom. The tanh-sinh rule runs between that and the kink.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from jax import Array

from jtsou._noise.base import Part
from jtsou._noise.jump_rule import log_mgf_by_rule
from jtsou._noise.mellin import exponent_of_step
from jtsou._numerics.approximation.elementary import exprel, root
from jtsou._numerics.approximation.even_grid import interpolate_evenly
from jtsou._numerics.approximation.normal import ndtr
from jtsou._numerics.approximation.quadrature import gauss_legendre
from jtsou._numerics.approximation.roots import newton
from jtsou._numerics.inversion.fft.fftlog import invert
from jtsou._numerics.inversion.fft.quantiles import DRAW_GRID, error_of_tails
from jtsou._plumbing.backend import stop_gradient, xp
from jtsou._pricing.european.filon import over_strikes
from jtsou._pricing.european.spectrum import Spectrum, spectrum_of
from jtsou._pricing.spot import Period

MOST_FACTORS = 2

_TIMES, _SHARES = gauss_legendre(24)  # 16 would use an eighth of the tolerance, and 12 miss it
_GRADING = 4.0  # the times crowd towards the start on the scale 1/(this·λ), as a large spike needs
_SPACING, _APPROXIMATE_SPACING = 0.04, 0.1  # the first for a bulk far narrower than the jumps
_LAST = 2.9  # t of the outermost nodes, which are 4e-13 from the ends
_DEPTH = 32.0  # −log of the tail probability at which an integral ends
_NORMAL_END = 8.0  # the same depth
_BLUR = 1e-11  # in a law's unit: it ends the characteristic function of an atom
_FIRST_POINT = 512  # of the FFTs' grid, at that distance
_TAIL_NOISE = 1e-13  # of a probability, from rounding and from the ends
_LEAST_LOADING = 1e-50  # whose fourth power is still a float


def spectrum_of_mean(parts: tuple[Part, ...], exponential: bool, period: Period) -> Spectrum:
    """The spectrum of the move of an additive forward, which averages the spot over a period."""
    loadings = xp.maximum(xp.exp(-period.gap) * exprel(-period.length), _LEAST_LOADING)
    each = zip(parts, loadings, strict=True)
    scaled = tuple(Part(x.but(atoms=a * x.atoms), tau) for (x, tau), a in each)
    return spectrum_of(scaled, exponential)


class Factor(NamedTuple):
    """An innovation, from its centre and in its own unit."""

    loadings: Array  # for each time of delivery
    ends: Array
    log_tails: Array | None  # above and below, on the grid's `log_d`; None for a Gaussian


class Forward(NamedTuple):
    """G = Σ exp(log_weights + Σ loadings·X) over the times. Any Gaussian factor is the last."""

    log_weights: Array
    factors: tuple[Factor, ...]
    growth_error: Array  # relative, of G
    tail_error: Array  # of the probabilities


def _factor(part: Part, decay: Array) -> tuple[Factor, Array, Array, Array]:
    """One factor of a forward: its law, the logarithms of its weights, and the errors of both."""
    noise, tau = part
    if not noise.has_jumps:
        loadings, ends = decay * root(noise.cumulant(tau, 2)), _NORMAL_END * np.array([-1, 1])
        return Factor(loadings, xp.asarray(ends), None), -(loadings**2) / 2, 0 * decay, xp.zeros(())
    decay, tau = xp.where(tau > 0, decay, 0), xp.where(tau > 0, tau, 1)
    psi, origin, unit = exponent_of_step(noise, tau, DRAW_GRID)
    tails = invert(psi[None], DRAW_GRID, _BLUR**2, far_slopes=False)
    log_tails, centre = tails.log_tails[0], unit * tails.centre[0] + origin
    reach = xp.max(xp.where(log_tails > -_DEPTH, np.exp(DRAW_GRID.log_d), _BLUR), -1)
    growth, error = log_mgf_by_rule(noise, tau, decay)
    factor = Factor(decay * unit, xp.stack([-reach[1], reach[0]]), log_tails)
    misses = error_of_tails(stop_gradient(log_tails), _FIRST_POINT) + _TAIL_NOISE
    return factor, decay * centre - growth, error, misses


def forward_of(parts: tuple[Part, ...], _: bool, period: Period) -> Forward:
    """The forward for a delivery period, as a function of the factors at expiry.

    It is a weighted sum of exponentials over quadrature times. Call it in float64.
    """
    grading = xp.log(2 + _GRADING * stop_gradient(period.length).max())
    times = xp.expm1(grading * _TIMES) / xp.expm1(grading)
    shares = _SHARES * xp.exp(grading * _TIMES)
    decays = xp.exp(-period.gap[:, None] - period.length[:, None] * times)
    factors, logs, errors, misses = zip(*map(_factor, parts, decays), strict=True)
    shares = shares / shares.sum()
    ordered = sorted(factors, key=lambda factor: factor.log_tails is None)
    return Forward(
        xp.log(shares) + sum(logs), tuple(ordered), shares @ sum(errors), sum(misses, xp.zeros(()))
    )


def _tail(factor: Factor, rows: Array, x: Array) -> Array:
    """T. The first axis of x runs along the rows."""
    sign = xp.where(x > 0, 1, -1).astype(x.dtype)
    if factor.log_tails is None:
        return sign * ndtr(-sign * x)
    side = 2 * _like(rows, x) + xp.where(x > 0, 0, 1).astype(np.int32)
    place = (xp.log(xp.maximum(sign * x, _BLUR)) - DRAW_GRID.nearest) / DRAW_GRID.spacing
    return sign * xp.exp(interpolate_evenly(factor.log_tails[None], side, place, 8)[0])


def _like(own: Array, x: Array) -> Array:
    """An array with the axis of rows first, made to broadcast against x."""
    return own.reshape(len(own), *(1,) * (x.ndim - own.ndim), *own.shape[1:])


def _rule(spacing: float, *edges: Array) -> list[Array]:
    """Tanh-sinh between successive edges: nodes, weights, and those less a rule of half as many."""
    stacked, half = xp.stack(edges, -1)[..., None], round(_LAST / spacing)
    widths, counts = xp.diff(stacked, axis=-2), np.arange(-half, half + 1)
    places = 1 / (1 + np.exp(-np.pi * np.sinh(spacing * counts)))
    weights = spacing * np.pi * np.cosh(spacing * counts) * places * places[::-1]
    unit = np.stack([places, weights, weights * (-1.0) ** counts]).astype(widths.dtype)
    x, weights, signed = (widths * xp.array(row, ndmin=widths.ndim) for row in unit)
    return [y.reshape(*edges[0].shape, -1) for y in (stacked[..., :-1, :] + x, weights, signed)]


def _error(terms: Array, coarse: Array) -> Array:
    """Halving the spacing squares the relative error. A quarter of that gain is claimed."""
    size, gap = stop_gradient((xp.abs(terms).sum(-1), xp.abs(coarse.sum(-1))))
    return gap * (gap / xp.maximum(size, 1e-30)) ** 0.25


def _log_sum(given: tuple[Array, Array], x: Array) -> tuple[Array, Array]:
    logs, loadings = given
    logs = logs + loadings * x[..., None]
    top = stop_gradient(logs).max(-1, keepdims=True)
    terms = xp.exp(logs - top)
    total = terms.sum(-1)
    return top[..., 0] + xp.log(total), (terms * loadings).sum(-1) / total


def _kink(factor: Factor, rows: Array, logs: Array) -> tuple[Array, Array, Array, Array]:
    """Where Σ exp(logs + loadings·x) passes 1; and the loadings and ends, shaped for the logs."""
    zeros = xp.zeros(logs.shape[:-1], logs.dtype)
    low, high = (_like(x, zeros) + zeros for x in stop_gradient(factor.ends)[rows].T)
    loadings = _like(factor.loadings[rows], logs)
    return newton(_log_sum, (logs, loadings), high, low, high), loadings, low, high


def _under_the_strike(
    spacing: float, factor: Factor, rows: Array, logs: Array
) -> tuple[Array, Array, Array]:
    """E[exp(logs + loadings·X); X < kink] for each time; P(X ≥ kink); and their error."""
    kink, loadings, low, _ = _kink(factor, rows, logs)
    at_kink = loadings * kink[..., None]
    logs = xp.minimum(logs, 1 - at_kink)  # which binds only if the kink is before the law begins
    if factor.log_tails is None:
        parts = xp.exp(logs + loadings**2 / 2) * ndtr(kink[..., None] - loadings)
        return parts, ndtr(-kink), xp.zeros_like(kink)
    x, weights, signed = _rule(spacing, low, xp.minimum(kink, 0), kink)
    tail, last = _tail(factor, rows, x), _tail(factor, rows, kink)
    slopes = loadings[..., None] * xp.exp(logs[..., None] + loadings[..., None] * x[..., None, :])
    parts = xp.sum(slopes * (weights * tail)[..., None, :], -1)
    parts = parts + xp.exp(xp.where(kink[..., None] > 0, logs, -np.inf))
    parts = parts - xp.exp(logs + at_kink) * last[..., None]
    whole = stop_gradient(slopes).sum(-2) * tail
    return parts, xp.where(kink > 0, last, 1 + last), _error(whole * weights, whole * signed)


def _shares(spacing: float, forward: Forward, rows: Array, k: Array) -> tuple[Array, Array]:
    logs, (*others, inner) = forward.log_weights[rows] - k[:, None], forward.factors
    misses = forward.tail_error[rows] + forward.growth_error[rows] * xp.exp(-xp.maximum(k, 0))
    if not others:
        parts, beyond, error = _under_the_strike(spacing, inner, rows, logs)
        return parts.sum(-1) + beyond, error + misses
    kink, loadings, low, high = _kink(others[0], rows, logs)
    x, weights, signed = _rule(spacing, low, xp.minimum(kink, 0), xp.maximum(kink, 0), high)
    points = xp.pad(x, ((0, 0), (1, 0)))  # with 0 first
    parts, beyond, error = _under_the_strike(
        spacing, inner, rows, logs[:, None] + loadings[:, None] * points[..., None]
    )
    tail = _tail(others[0], rows, x)
    slopes = xp.sum(parts[:, 1:] * loadings[:, None], -1) * tail
    value = parts[:, 0].sum(-1) + beyond[:, 0] + xp.sum(slopes * weights, -1)
    passed_on = loadings.max(-1) * xp.sum(error[:, 1:] * xp.abs(weights * tail), -1)
    return value, _error(slopes * weights, slopes * signed) + error[:, 0] + passed_on + misses


def delivered_shares(
    approximate: bool, forward: Forward, rows: Array, k: Array
) -> tuple[Array, Array]:
    """E min(G/K, 1) and its error, at each k = log K, for that row of a stack."""
    spacing = _APPROXIMATE_SPACING if approximate else _SPACING
    rules = len(forward.factors) - (forward.factors[-1].log_tails is None)
    size = len(_TIMES) * round(4 * _LAST / spacing) ** rules  # about so many exponentials each
    return over_strikes(partial(_shares, spacing, forward), rows, k, size // 2)
