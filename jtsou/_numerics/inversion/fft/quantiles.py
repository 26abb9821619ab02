"""From tail probabilities on a logarithmic grid to a table for draws, with no adaptive loop.

What lies very near the centre is a point mass there. Beyond it, the same polynomials as those of a
`Table` give the logarithm of the distance, from the mass to the nearest of four ends.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jtsou._numerics.approximation.cells import DOWN_FROM_ZERO, UP_FROM_ZERO, nearest_end
from jtsou._numerics.approximation.elementary import horner, log
from jtsou._numerics.approximation.even_grid import interpolate_evenly, to_powers
from jtsou._numerics.approximation.lookup import locate, take
from jtsou._numerics.inversion.fft.fftlog import LogGrid, invert
from jtsou._numerics.inversion.near_atom import NearAtom, smoothed_near_atom
from jtsou._numerics.inversion.polynomials import fit_polynomials
from jtsou._plumbing.backend import dot, xp
from jtsou._plumbing.control import short_loop

DRAW_GRID = LogGrid(size=4096, period=64.0, blur=0.0, narrowest=0.0, nearest=-33.0, periods=2)
"""Its size is set by a few jumps of nearly one size, at α = 0 and p = 5."""

DRAW_TOLERANCE = 1e-8
"""Of the probability of a draw."""

_BITS = 3  # 8 cells an octave, on which six terms are good to about 1e-10
_BLURS = 7.0  # in the radius of the point mass, so that 1e-12 of an atom lies outside it
_LEAST_MASS = 2.0**-36  # that is resolved next to the point mass, or on a whole side
_POINTS = 8  # that a tail is interpolated through
_INTERPOLATION_ERROR = 0.0011  # in units of their eighth difference


class DrawTable(NamedTuple):
    """X = centre ± unit·d. Each array may have a first axis of stacked tables."""

    centre: Array
    log_unit: Array
    masses: Array  # below the point mass, above it, and in it
    support: Array  # its two ends
    log_tails: Array  # below and above, on the grid's `log_d`
    first: Array  # the place on that grid where the point mass ends
    polynomials: Array
    needs_inversion: (
        Array  # 1 where the polynomials miss the tolerance, so that the tails are inverted
    )
    error: Array
    near_atom: NearAtom

    def _of(self, field: Array, row: Any, count: int) -> list[Array]:
        return [take(field.ravel(), count * row + index) for index in range(count)]

    def nearest_end(self, lower: Array, upper: Array, row: Any) -> tuple[Array, Array]:
        """The end nearest to the quantile with these tail probabilities, and the mass from it."""
        return nearest_end(self._of(self.masses, row, 3), lower, upper)

    def value(self, log_d: Array, below: Array, at_centre: Array, row: Any) -> Array:
        """The point at this log distance from the centre, on the given side or at it."""
        (centre,) = self._of(self.centre, row, 1)
        size = jnp.exp(log_d)
        low, high = self._of(lax.stop_gradient(self.support), row, 2)
        shift = self.near_atom.at(row).shift
        x = centre + jnp.where(at_centre, shift, jnp.where(below, -size, size))
        return jnp.where(x < low, low, jnp.where(x > high, high, x))

    def _tail_at(self, end: Array, mass: Array, row: Any) -> tuple[Array, Array]:
        """The row of `log_tails`, and the tail probability, at this mass from an end."""
        side = jnp.where(end < UP_FROM_ZERO, 0, 1).astype(np.int32)
        half = jnp.maximum(take(self.masses.ravel(), 3 * row + side), 4 * _LEAST_MASS)
        inner = (end == DOWN_FROM_ZERO) | (end == UP_FROM_ZERO)
        tail = jnp.where(inner, half - jnp.maximum(mass, _LEAST_MASS), mass)
        return 2 * row + side, jnp.maximum(tail, 2.0**-54)

    def log_distance(self, end: Array, mass: Array, row: Any = 0) -> Array:
        """The log distance from the centre of the point that has this mass towards an end."""
        size = self.log_tails.shape[-1]
        side, tail = self._tail_at(end, mass, row)
        target = log(tail)
        (least,) = self._of(lax.stop_gradient(self.first), row, 1)
        cell = locate(-self.log_tails.reshape(-1, size), -target, side).astype(target.dtype)
        cell = jnp.clip(cell, least, size - _POINTS)
        offsets = np.arange(_POINTS, dtype=np.int32)[(None,) * cell.ndim] - (_POINTS // 2 - 1)
        near = (cell.astype(np.int32) + side * size)[..., None] + offsets
        place = cell + 0.5 + _root(take(self.log_tails.ravel(), near) - target[..., None])
        (log_unit,) = self._of(lax.stop_gradient(self.log_unit), row, 1)
        return log_unit + DRAW_GRID.nearest + DRAW_GRID.spacing * place


def _terms(values: Array) -> list[Array]:
    """The polynomial through the values on the last axis, as coefficients about their middle."""
    terms = dot(values, to_powers(_POINTS).T.astype(values.dtype))
    return [terms[..., k] for k in range(_POINTS)]


def _slope(terms: list[Array], t: Array) -> Array:
    slope = horner([k * term for k, term in enumerate(terms[1:], 1)], t)
    return jnp.minimum(slope, -100 * float(jnp.finfo(t.dtype).eps))


@jax.custom_jvp
def _root(values: Array) -> Array:
    """Where that polynomial falls through 0 between the middle two, by Newton's method."""
    terms = _terms(values)

    def improve(_: Array, t: Array) -> Array:
        return jnp.clip(t - horner(terms, t) / _slope(terms, t), -1, 1)

    return short_loop(4, improve, jnp.zeros_like(terms[0]))


@_root.defjvp
def _root_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    t = _root(*primals)
    return t, -horner(_terms(*tangents), t) / _slope(_terms(*primals), t)


def error_of_tails(log_tails: Array, first: Array | int) -> Array:
    """The error of interpolating the tails. Too coarse an FFT leaves a zigzag, which shows too."""
    middles = xp.exp(log_tails[:, _POINTS // 2 : -_POINTS // 2])
    zigzag = xp.abs(xp.diff(log_tails, _POINTS)) * middles
    return _INTERPOLATION_ERROR * xp.where(np.arange(zigzag.shape[1]) >= first, zigzag, 0).max()


def draw_table(psi: Array, unit: Array, radius: Array, has_atom: Array) -> DrawTable:
    """The quantile table of a law whose exponent ψ is given on the grid.

    `unit` is the grid's unit of length, and `radius` that of the point mass, in that unit.
    """
    first = jnp.floor((jnp.log(radius) - DRAW_GRID.nearest) / DRAW_GRID.spacing)
    first = jnp.maximum(first, 2 * _POINTS)
    blur = jnp.exp(DRAW_GRID.nearest + first * DRAW_GRID.spacing) / _BLURS
    tails = invert(psi[None], DRAW_GRID, blur**2, far_slopes=False)
    log_tails = tails.log_tails[0, ::-1]
    halves = jnp.exp(log_tails[:, first.astype(np.int32)])
    halves = jnp.where(halves > 4 * _LEAST_MASS, halves, 0)
    masses = jnp.append(halves, jnp.maximum(1 - halves.sum(), 0))
    support, zero = jnp.array([-np.inf, np.inf]), jnp.zeros(())
    fields = unit * tails.centre[0], jnp.log(unit), masses, support, log_tails, first
    table = DrawTable(*fields, zero, zero, zero, NearAtom(zero, zero, zero))
    fixed = lax.stop_gradient(table)

    def tail_at(table: DrawTable, side: Any, log_d: Array) -> Array:
        place = (log_d - fixed.log_unit - DRAW_GRID.nearest) / DRAW_GRID.spacing
        log_tail = interpolate_evenly(
            table.log_tails[None], side, jnp.maximum(place, first), _POINTS
        )
        return jnp.exp(log_tail[0])

    def miss(end: Array, mass: Array, log_d: Array) -> Array:
        side, tail = fixed._tail_at(end, mass, 0)
        return jnp.abs(tail_at(fixed, side, log_d) - tail)

    polynomials, misfit = fit_polynomials(table.log_distance, miss, fixed.masses[:2], _BITS)
    needs_inversion = jnp.where(misfit < DRAW_TOLERANCE / 2, 0.0, 1.0)
    error = error_of_tails(fixed.log_tails, first) + jnp.abs(fixed.masses.sum() - 1)
    error = error + jnp.where(needs_inversion > 0, 0, misfit)
    both_tails = partial(tail_at, table, np.arange(2, dtype=np.int32)[:, None])
    polynomials, near_atom = smoothed_near_atom(polynomials, masses, has_atom, both_tails)
    error = jnp.nan_to_num(error, nan=np.inf)
    return table._replace(
        polynomials=polynomials, needs_inversion=needs_inversion, error=error, near_atom=near_atom
    )
