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


def _place(mass: Array, end: Array, row: Array | int) -> tuple[Array, Array, Array]:
    """A mass's cell, its position in [0, 1) there, and one over the cell's width."""
    info = jnp.finfo(mass.dtype)
    integer = jnp.int64 if info.bits == 64 else jnp.int32
    shift, bias = info.nmant - _BITS, info.maxexp - 1
    bits = lax.bitcast_convert_type(lax.stop_gradient(mass), integer)
    start = lax.bitcast_convert_type((bits >> shift) << shift, mass.dtype)
    exponent = 2 * bias + _BITS - (bits >> info.nmant)
    per_width = lax.bitcast_convert_type(exponent << info.nmant, mass.dtype)
    cell = (bits >> shift).astype(jnp.int32) - ((bias - _OCTAVES - 1) << _BITS)
    index = (4 * row + end) * _PER_END + jnp.clip(cell, 0, _PER_END - 1)
    return index, (mass - start) * per_width, per_width


def _polynomial(coefficients: Array, index: Array, t: Array) -> Array:
    def evaluate() -> Array:
        terms = take(coefficients, index)
        return horner([terms[..., k] for k in range(terms.shape[-1])], t)

    return unfused(evaluate)


@jax.custom_jvp
def _evaluate(coefficients: Array, mass: Array, end: Array, row: Array | int) -> Array:
    return _polynomial(coefficients, *unfused(lambda: _place(mass, end, row)[:2]))


@_evaluate.defjvp
def _evaluate_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Written out so that reverse mode is one scatter, and keeps no copy of the gathered terms."""
    (coefficients, mass, end, row), (d_coefficients, d_mass, _, _) = primals, tangents
    index, t, per_width = unfused(lambda: _place(mass, end, row))
    slope = _polynomial(coefficients[:, 1:] * np.arange(1.0, _TERMS)[None], index, t)
    powers = math.prod(jnp.where(np.arange(_TERMS) >= k, t[..., None], 1) for k in range(1, _TERMS))
    moved = jnp.sum(take(d_coefficients, index) * powers, -1)
    return _polynomial(coefficients, index, t), moved + slope * per_width * d_mass


def look_up(coefficients: Array, end: Array, mass: Array, row: Array | int = 0) -> Array:
    """The logarithm of the distance from the centre. `row` picks among stacked tables."""
    mass = jnp.clip(mass, _SMALLEST, 0.5 - float(jnp.finfo(mass.dtype).eps) / 4)
    return _evaluate(coefficients.reshape(-1, _TERMS), mass, end, row)
