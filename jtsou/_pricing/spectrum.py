"""Option prices from a characteristic function that may never die out, by Filon's method.

For X with the characteristic function φ, and a logistic L of the same mean with φ_L,

    E (X − k)⁺         = E (L − k)⁺ + (1/π) ∫ Re[(φ − φ_L)/(iu)² · exp(−iuk)] du,
    E min(exp(X − k), 1) = P(L > k) + (1/π) ∫ Re[(φ/(1 − iu) − φ_L)/(iu) · exp(−iuk)] du,

over u > 0. L only cancels the pole at 0. The amplitudes are smooth in log u, also for a spike or an
atom. So each is a polynomial on panels that grow geometrically, once its own linear phase is taken
out, and a polynomial times a wave has an exact integral.
"""

import operator
from functools import cache, reduce
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from numpy.polynomial import legendre

from jtsou._levy.diffusion import Part, variance_of
from jtsou._levy.transforms import from_its_origin
from jtsou._plumbing.backend import host_version, row_of, stop_gradient, xp
from jtsou._plumbing.control import in_batches
from jtsou._plumbing.platforms import with_tile

# In units of 1/size. Heavy tails need the first panels, and the bulk and the jumps' own shape the
# next. A spike needs the far ones, where the costly exponent is interpolated from wider panels.
_NEAR = np.concatenate([[0], np.geomspace(2e-3, 0.1, 6)[:-1], np.geomspace(0.1, 100, 23)])
_WIDE = np.log(np.append(np.geomspace(100, 1e4, 6)[:-1], np.geomspace(1e4, 1e14, 13)))
_EDGES = np.append(_NEAR[:-1], np.geomspace(100, 1e14, 57))
_MIDDLES, _HALVES = (_EDGES[1:] + _EDGES[:-1]) / 2, np.diff(_EDGES) / 2
_NODES, _WEIGHTS = legendre.leggauss(16)
_OFFSETS = np.outer(_HALVES, _NODES)
_FREQUENCIES = _MIDDLES[:, None] + _OFFSETS
_FADING = _EDGES[-1] / 6  # exp(−(u/this)²) ends the integral, and blurs X by 1e-13 of its size
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(_NODES, 15)).T
_END_DERIVATIVES = np.array(
    [
        [legendre.legval(end, legendre.legder(np.eye(16), order)) for order in range(16)]
        for end in (-1, 1)
    ]
)
_FAST = 6.0  # radians over half a panel, from which integration by parts takes over from the nodes
_NOISE = 2e-15  # of an exponent, relative to its size
_PER_STRIKE = 256  # draws' worth of memory


class Spectrum(NamedTuple):
    """Of a scalar X, measured from where a spike of it would be."""

    size: Array  # the unit of length
    mean: Array
    deviation: Array
    growth: Array  # log E[exp(X)]
    slopes: Array  # of each panel's phase
    terms: Array  # the weighted integrand but for the strike's wave: (panel, part, node)
    ends: Array  # the amplitude's derivatives at the panels' ends: (order, part, end, panel)
    errors: Array  # of each panel


def on_ladder(x: Array) -> Array:
    """The next power of 2^(1/4), so that a small change of the model leaves a grid as it is."""
    return 2 ** (xp.ceil(4 * xp.log2(stop_gradient(x))) / 4)


def _log_logistic(u: np.ndarray) -> np.ndarray:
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
    return np.vstack([near, np.exp(middles[:, None] + np.outer(halves, _NODES))]), panels, weights


def _exponent(parts: tuple[Part, ...], size: Array, exponential: bool) -> tuple[Array, ...]:
    """At `_FREQUENCIES`, with its error; then the mean and the growth of `Spectrum`."""
    u, panels, weights = _interpolation()
    each = zip(*(from_its_origin(part, u / size, exponential) for part in parts), strict=True)
    values, mean, growth = (reduce(operator.add, terms) for terms in each)
    near, series = values[: len(_NEAR) - 1], (values[len(_NEAR) - 1 :] @ _TO_LEGENDRE)[panels]
    exponent = xp.concatenate([near, xp.sum(series * weights, -1)])
    misses = xp.concatenate([xp.zeros(near.shape), xp.abs(stop_gradient(series[..., -1]))])
    return exponent, misses + _NOISE * xp.abs(stop_gradient(exponent)), mean, growth


def _two_parts(z: Array) -> Array:
    """On the second axis, since NumPy is slow when the last one is short."""
    return xp.stack([z.real, z.imag], 1)


def spectrum_of(parts: tuple[Part, ...], exponential: bool) -> Spectrum:
    """Of a sum of parts. It needs float64."""
    variance, fourth = stop_gradient((variance_of(parts), variance_of(parts, 4)))
    square = xp.maximum(variance, fourth / xp.maximum(variance, 1e-300))  # of the bulk, or a jump
    size = on_ladder(xp.sqrt(xp.where((square == 0) | exponential & (square < 1), 1, square)))
    u = _FREQUENCIES / size
    exponent, misses, mean, growth = _exponent(parts, size, exponential)
    if exponential:
        exponent = exponent - xp.log1p(u**2) / 2 + 1j * xp.arctan(u)
    control = _LOG_LOGISTIC + 1j * u * stop_gradient(mean)
    near = _FREQUENCIES < 1  # where the two nearly cancel
    close = xp.exp(control) * xp.expm1(xp.where(near, exponent - control, 0))
    gap = xp.where(near, close, xp.exp(exponent) - xp.exp(control))
    kernel = (
        np.exp(-((_FREQUENCIES / _FADING) ** 2))
        / np.pi
        / (1j * _FREQUENCIES) ** (1 if exponential else 2)
    )
    integrand = gap * kernel * _HALVES[:, None]

    fixed = stop_gradient(exponent)
    slopes = (fixed.imag[:, -1] - fixed.imag[:, 0]) / (_OFFSETS[:, -1] - _OFFSETS[:, 0])
    series = (integrand * xp.exp(-1j * slopes[:, None] * _OFFSETS)) @ _TO_LEGENDRE
    turns = xp.exp(1j * xp.outer(np.array([-1, 1]), slopes * _HALVES))
    ends = xp.einsum("pn,emn->mep", series, _END_DERIVATIVES) * turns[None]
    noise = misses * xp.abs(xp.exp(fixed) * kernel) @ _WEIGHTS * _HALVES
    errors = xp.abs(stop_gradient(series[:, -2:])).sum(1) / 4 + noise
    terms = _two_parts(integrand * _WEIGHTS[None])
    return Spectrum(size, mean, xp.sqrt(variance), growth, slopes, terms, _two_parts(ends), errors)


def _wave_sums(terms: Array, phase: Array) -> Array:
    return xp.sum(terms[..., 0, :] * xp.cos(phase) + terms[..., 1, :] * xp.sin(phase), -1)


def _by_nodes_on_host(terms: np.ndarray, k: np.ndarray, fast: np.ndarray) -> np.ndarray:
    """Only where it is needed, which is under half of the panels."""
    (strikes, panels), sums = np.nonzero(~fast), np.zeros(fast.shape)
    own = terms[strikes if len(terms) > 1 else 0, panels]
    sums[strikes, panels] = _wave_sums(own, k[strikes, None] * _FREQUENCIES[panels])  # type: ignore[arg-type]
    return sums


@host_version(_by_nodes_on_host)
def _by_nodes(terms: Array, k: Array, fast: Array) -> Array:
    """Gauss's rule on each panel that is not `fast`."""
    phase = k[:, None, None] * _FREQUENCIES.astype(k.dtype)[None]
    return _wave_sums(terms, xp.where(fast[..., None], 0, phase))


def _by_parts(ends: Array, k: Array, turn: Array) -> Array:
    """∫ P·exp(iθx) dx = [exp(iθx)·Σ P⁽ᵐ⁾·(i/θ)ᵐ/(iθ)] on each panel, where θ is its `turn`.

    Neighbours share the wave at their common edge, so its rounding cancels.
    """
    inverse = 1 / turn[:, None]
    real, imaginary = ends[:, -1, 0], ends[:, -1, 1]
    for order in reversed(range(len(_NODES) - 1)):
        term = ends[:, order]
        real, imaginary = term[:, 0] - inverse * imaginary, term[:, 1] + inverse * real
    phase = k[:, None] * _EDGES.astype(k.dtype)[None]
    cosine, sine = (xp.stack([x[:, :-1], x[:, 1:]], 1) for x in (xp.cos(phase), xp.sin(phase)))
    at_ends = inverse * (imaginary * cosine - real * sine)
    return at_ends[:, 1] - at_ends[:, 0]


def _integral(spectra: Spectrum, k: Array) -> tuple[Array, Array]:
    """With one spectrum for each k, or one for all. Each k is in units of its size."""
    turn = (spectra.slopes - k[:, None]) * _HALVES.astype(k.dtype)[None]
    fast = xp.abs(turn) > _FAST
    by_parts = _by_parts(spectra.ends, k, xp.where(fast, turn, 1))
    total = xp.where(fast, by_parts, _by_nodes(spectra.terms, k, fast)).sum(1)
    return total, xp.sum(spectra.errors * _FAST / xp.maximum(xp.abs(turn), _FAST), 1)


def expectations(spectra: Spectrum, rows: Any, k: Array, exponential: bool) -> tuple[Array, Array]:
    """One of the two expectations above and its error, at each k, for that row of a stack."""

    def of_batch(batch: tuple[Array, Array]) -> tuple[Array, Array]:
        own = row_of(spectra, batch[0]) if len(spectra.size) > 1 else spectra
        integral, error = _integral(own, batch[1] / own.size)
        beyond = (stop_gradient(own.mean) - batch[1]) / own.size
        if exponential:
            return (1 + xp.tanh(beyond / 2)) / 2 + integral, error
        return own.size * (xp.logaddexp(0, beyond) + integral), own.size * error

    def in_tiles(tile: int) -> tuple[Array, Array]:
        return in_batches(of_batch, (rows, k), tile // _PER_STRIKE)

    return with_tile(in_tiles, len(k) * _PER_STRIKE)
