"""The fast quantile function: one polynomial for each cell of the uniform's own bits.

The argument is the mass v from the nearest of the four ends (see `cells`). Its exponent and the
top four bits of its mantissa name the cell, so cells shrink towards each end without a search.
The polynomial gives |ξ| + log_start, the logarithm of the distance from the centre.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jtsou._approximation.cells import UP_FROM_ZERO, Cells, half_masses, mass_from, point_at
from jtsou._approximation.elementary import horner
from jtsou._approximation.lookup import take
from jtsou._plumbing.backend import stop_gradient, xp
from jtsou._plumbing.control import unfused

_BITS = 4  # 16 cells an octave, on which six terms are good to about 1e-12
_OCTAVES, _TERMS = 53, 6  # the octaves reach the finest uniform, 2⁻⁵⁴
_SMALLEST = 2.0 ** -(_OCTAVES + 1)
_PER_END = _OCTAVES << _BITS
_LOBATTO = (1 - np.cos(np.pi * np.arange(_TERMS) / (_TERMS - 1))) / 2
_TO_POWERS = np.linalg.inv(np.vander(_LOBATTO, increasing=True)).T
_CONSTANT = (np.arange(_TERMS) == 0)[None, None]
_CHECKS = np.array([0.22, 0.5])  # midway between nodes, where the error peaks
# An end serves half of its half's mass. Fits and checks go on past that, to finish its last cell.
_FITTED, _CHECKED = 0.75, 0.53
_TAIL_WEIGHT = 1e-4  # makes the tolerance of 1e-10 a relative one of 1e-6 in the tails

_WIDTHS = np.repeat(_SMALLEST * 2.0 ** (np.arange(_OCTAVES) - _BITS), 1 << _BITS)
_STARTS = _WIDTHS * np.tile(np.arange(1 << _BITS, 2 << _BITS), _OCTAVES)


def fit_quantiles(cells: Cells, log_start: Array) -> tuple[Array, Array]:
    """The polynomials, and their largest error in probability."""
    halves = stop_gradient(xp.repeat(xp.stack(half_masses(cells)), 2))[:, None]
    ends = xp.arange(4, dtype=xp.int32)[:, None]
    side = xp.where(ends < UP_FROM_ZERO, -1.0, 1.0)

    def masses(t: np.ndarray) -> np.ndarray:
        return (_STARTS[:, None] + _WIDTHS[:, None] * t).reshape(1, -1)

    nodes = np.append(masses(_LOBATTO[:-1]), 0.5)[None]
    depth = side * point_at(cells, ends, xp.minimum(nodes, _FITTED * halves))
    depth = xp.concatenate(
        [depth[:, :-1].reshape(4, _PER_END, -1), depth[:, _TERMS - 1 :: _TERMS - 1, None]], axis=2
    )
    coefficients = xp.where(_CONSTANT, depth, (depth - depth[..., :1]) @ _TO_POWERS)

    fixed, checks = stop_gradient((cells, coefficients)), masses(_CHECKS)
    found = (fixed[1] @ np.vander(_CHECKS, _TERMS, increasing=True).T).reshape(4, -1)
    error = xp.abs(mass_from(fixed[0], ends, side * xp.maximum(found, 0)) - checks)
    # In the tails the error must also be small against the mass itself.
    error = xp.where(
        (ends == 0) | (ends == 3), xp.maximum(error, _TAIL_WEIGHT * error / checks), error
    )
    error = xp.where(checks < _CHECKED * halves, error, 0).max()
    return (coefficients + xp.where(_CONSTANT, log_start, 0)).reshape(-1, _TERMS), error


def _code(end: Array, mass: Array) -> Array:
    """An end and a mass as one float, mass·2^(53·end − 52), whose leading bits count the cells.

    A CPU kernel has one output, so two would be computed twice. The lump has the code 0.
    """
    unit = jnp.where(end % 2 == 0, 1.0, 2.0**_OCTAVES).astype(mass.dtype)
    unit *= jnp.where(end < UP_FROM_ZERO, 2.0 ** (1 - _OCTAVES), 2.0 ** (1 + _OCTAVES))
    return jnp.where(mass < 0, 0, _held(lax.stop_gradient(mass)) * unit)


def _held(mass: Array) -> Array:
    return jnp.clip(mass, _SMALLEST, 0.5 - float(jnp.finfo(mass.dtype).eps) / 4)


def _place(code: Array, row: Array | int) -> tuple[Array, Array]:
    """A code's cell, and its position in [0, 1) there."""
    info = jnp.finfo(code.dtype)
    shift, one = info.nmant - _BITS, (info.maxexp - 1) << info.nmant
    bits = lax.bitcast_convert_type(code, jnp.int64 if info.bits == 64 else jnp.int32)
    cell = (bits >> shift).astype(jnp.int32) - ((one >> shift) - 2 * _PER_END)
    t = lax.bitcast_convert_type((bits & ((1 << shift) - 1)) << _BITS | one, code.dtype) - 1
    return 4 * _PER_END * row + jnp.clip(cell, 0, 4 * _PER_END - 1), t


@jax.custom_jvp
def _polynomial(coefficients: Array, mass: Array, code: Array, row: Array | int) -> Array:
    """The code holds the mass, which is an argument only to carry its derivative."""

    def evaluate() -> Array:
        index, t = _place(code, row)
        terms = take(coefficients, index)
        return horner([terms[..., k] for k in range(terms.shape[-1])], t)

    return unfused(evaluate)


@_polynomial.defjvp
def _polynomial_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Written out so that reverse mode is one scatter, and keeps no copy of the gathered terms."""
    (coefficients, mass, code, row), (d_coefficients, d_mass, _, _) = primals, tangents
    (index, t), fixed = _place(code, row), lax.stop_gradient(mass)
    per_width = (2**_BITS + (index % 2**_BITS).astype(t.dtype) + t) / fixed
    t += (mass - fixed) * per_width  # for second derivatives
    degrees = np.arange(coefficients.shape[1], dtype=t.dtype)
    slope = _polynomial(coefficients[:, 1:] * degrees[None, 1:], mass, code, row)
    degrees = degrees.reshape([1] * t.ndim + [-1])
    powers = math.prod(jnp.where(degrees >= k, t[..., None], 1) for k in range(1, degrees.size))
    moved = jnp.sum(take(d_coefficients, index) * powers, -1)
    return _polynomial(*primals), moved + slope * per_width * d_mass


def look_up(
    coefficients: Array, end: Array, mass: Array, row: Array | int = 0
) -> tuple[Array, Array, Array]:
    """The log distance from the centre, and whether that is to the left, or in the lump.

    `row` picks among stacked tables.
    """
    code = _code(end, mass)
    log_size = _polynomial(coefficients.reshape(-1, _TERMS), _held(mass), code, row)
    return log_size, code < 1, code == 0
