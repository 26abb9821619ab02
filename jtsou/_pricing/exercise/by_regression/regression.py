"""Backward induction on paths, with a regression in place of the expectation.

On each date and at each level of volume, what follows is regressed on the `Basis`. The fit decides
the move. The value that is carried back is a blend of the fit (Tsitsiklis and Van Roy 2001), which
has little noise, and of what the path itself went on to earn (Longstaff and Schwartz 2001), which
does not pile up the errors of the basis: that is the TD(λ) of Sutton (1988).

This only steers, so it is in float32.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jtsou._numerics.approximation.lookup import take
from jtsou._plumbing.backend import cast_floats, dot
from jtsou._plumbing.loops import scan
from jtsou._pricing.exercise.by_regression.basis import Basis
from jtsou._pricing.exercise.by_regression.least_squares import least_squares
from jtsou._pricing.exercise.by_regression.scenarios import Matching
from jtsou._pricing.exercise.induction import Terms, best_targets, crossings_of
from jtsou._pricing.exercise.volumes import Volumes

_OWN_SHARE = 0.9  # λ. Tried on swings and stores, 1 lost up to 0.5% more, and 0 did as well


class DateRule(NamedTuple):
    """What the policy needs on each date after today, which run along the first axis."""

    number: Array
    terms: Terms
    matching: Matching
    basis: Basis
    coefficients: Array  # of U, the value of what follows, with the last axes (levels, functions)


def _earned(
    volumes: Volumes, date: Array, terms: Terms, spot: Array, later: tuple, concave: bool
) -> Array:
    """What each level and path earns from a date on, of shape (levels, paths).

    `later` holds the fit of U, which decides, and the values that are carried back.
    """
    carried, moves = later[1], crossings_of(volumes, date)
    values = moves.at_nearest(carried) + terms.cash(moves.forced[:, None], spot[None])
    best = taken = jnp.zeros_like(values)
    for sign, shares, cells in moves.ways:
        cost = moves.widths[:, None] * terms.prices(spot)[sign < 0][None]
        expected, gains = (sign * (jnp.diff(x, axis=0) - cost) for x in later)
        gains = jnp.where(expected > 0, gains, 0) if concave else gains

        def cross(state: tuple, cell: tuple, both: tuple = (expected, gains)) -> tuple:
            total, partial, best, taken = state
            total += cell[0][:, None] * take(both[1], cell[1])
            if not concave:
                partial += cell[0][:, None] * take(both[0], cell[1])
                best, taken = jnp.maximum(best, partial), jnp.where(partial > best, total, taken)
            return (total, partial, best, taken), None

        start = values if concave else 0 * values, 0 * values, best, taken
        total, _, best, taken = scan(cross, start, (shares, cells), unroll=4)[0]
        values = total if concave else values
    return values if concave else values + taken


def regress(
    volumes: Volumes, dates: DateRule, coordinates: Array, splines: int, concave: bool
) -> tuple[Array, Array]:
    """The coefficients (dates, levels, functions), and the value that they claim on these paths.

    `coordinates` has the axes (dates, 1 + k, paths).
    """
    volumes = cast_floats(volumes, jnp.float32, jnp.asarray)

    def back(carried: Array, row: tuple[DateRule, Array]) -> tuple[Array, Array]:
        (date, x), terms = row, cast_floats(row[0].terms, jnp.float32, jnp.asarray)
        functions = date.basis.functions(x, splines)
        coefficients = least_squares(functions, carried)
        fitted, spot = dot(coefficients, functions), date.matching(x[0]).astype(jnp.float32)
        later = fitted, fitted + _OWN_SHARE * (carried - fitted)
        return _earned(volumes, date.number, terms, spot, later, concave), coefficients

    left = dates.terms.residual[-1].astype(jnp.float32) * volumes.levels[-1]
    last = jnp.broadcast_to(left[:, None], (len(left), coordinates.shape[2]))
    first, coefficients = scan(back, last, (dates, coordinates), reverse=True)
    return coefficients, first[0].astype(float).mean()


def targets_of(
    volumes: Volumes, date: DateRule, x: Array, held: Array, splines: int, concave: bool
) -> Array:
    """Where to move to on one date, for coordinates (1 + k, paths) and volumes (paths,).

    If U is concave, the rule is to buy up to one level and to sell down to another, as far as the
    rates allow. Those are found by counting the cells that are worth their price, which is robust
    where noise makes the fit convex.
    """
    functions, spot = date.basis.functions(x, splines), date.matching(x[0])
    coefficients, levels = date.coefficients.astype(jnp.float32), volumes.levels[date.number + 1]
    if not concave:
        later = dot(coefficients, functions)

        def at_level(level: Array) -> Array:
            return jnp.take_along_axis(later, level[None], 0)[0].astype(held.dtype)

        return best_targets(volumes, date.number, date.terms, at_level, held, spot)
    widths, rises = (
        jnp.diff(levels).astype(jnp.float32),
        dot(jnp.diff(coefficients, axis=0), functions),
    )

    def level_for(price: Array) -> Array:
        pays = rises > widths[:, None] * price.astype(jnp.float32)[None]
        count = dot(jnp.ones_like(widths), pays.astype(jnp.float32))  # ten times as quick as a sum
        return take(levels, count.astype(jnp.int32))

    up_to, down_to = map(level_for, date.terms.prices(spot))
    least, most = (
        jnp.clip(x, levels[0], levels[-1]) for x in volumes.moves.bounds(date.number, held)
    )
    return jnp.clip(jnp.clip(held, up_to, down_to), least, most) + lax.stop_gradient(0 * spot)
