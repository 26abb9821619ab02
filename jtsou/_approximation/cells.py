"""From a tabulated log density to its distribution function and the inverse of that.

The line is cut at 0, where there may be a lump of probability, and each half is summed from both
of its ends. A small probability near any of the four ends thus keeps its relative accuracy.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

from jtsou._approximation.lookup import locate, take
from jtsou._approximation.panels import (
    NODES,
    ORDER,
    TO_COEFFICIENTS,
    Panels,
    clenshaw,
    continuation,
    interpolate,
    position,
)

CELLS = 1024
UNDERFLOW = -700.0
FROM_LEFT, DOWN_FROM_ZERO, UP_FROM_ZERO, FROM_RIGHT = range(4)

_INTEGRATE = chebyshev.chebint(TO_COEFFICIENTS, lbnd=-1, axis=1)
_DIFFERENTIATE = chebyshev.chebder(np.eye(ORDER + 1), axis=1)


class Cells(NamedTuple):
    """Cells over which the density changes by a modest factor."""

    edges: Array
    integrals: Array  # Chebyshev series of the mass from a cell's left edge
    sums: Array  # at each edge, the mass of a half from each of the four ends
    lump: Array


def _cell_edges(panels: Panels) -> Array:
    """Spread the edges evenly over the log density's rise and fall, with several to a panel."""
    widths = jnp.diff(panels.edges)
    points = panels.edges[:-1, None] + widths[:, None] * (np.arange(24) / 24)[None]
    points = jnp.append(points.ravel(), panels.edges[-1])
    values = jnp.maximum(interpolate(panels, points), UNDERFLOW)
    lengths = jnp.abs(jnp.diff(values)) + jnp.where(jnp.diff(points) > 0, 0.5, 0)
    arc = jnp.append(0.0, jnp.cumsum(lengths))
    targets = arc[-1] * np.linspace(0, 1, CELLS)
    index = locate(arc[:-1], targets)
    fraction = jnp.clip((targets - arc[index]) / jnp.maximum(lengths[index], 1e-300), 0, 1)
    edges = points[index] + fraction * jnp.diff(points)[index]
    edges = edges.at[0].set(points[0]).at[-1].set(points[-1])
    return jnp.sort(jnp.append(edges, jnp.clip(0.0, points[0], points[-1])))


def _tail_mass(panels: Panels, x: Array) -> Array:
    """The mass beyond x, for x at or past an end of the panels."""
    _, value, slope = continuation(panels, x)
    return jnp.exp(value) / jnp.maximum(-slope, 1e-3)


def integrate(
    panels: Panels, lump: Array, lump_is_rest: Array | bool = False
) -> tuple[Cells, Array]:
    """The normalised cells of a log density, and by how much its total mass missed 1.

    Panels that start at 0 have no mass to their left, other than the lump.
    """
    edges = _cell_edges(lax.stop_gradient(panels))
    half = jnp.diff(edges)[:, None] / 2
    density = jnp.exp(interpolate(panels, edges[:-1, None] + half * (NODES[None] + 1)))
    integrals = (half * density) @ _INTEGRATE
    masses = jnp.maximum(integrals.sum(1), 0)
    tails = _tail_mass(panels, edges[np.array([0, -1])])
    masses = jnp.concatenate([jnp.where(edges[0] == 0, 0, tails[:1]), masses, tails[1:]])
    negative = jnp.append(True, edges < 0)
    halves = jnp.stack([jnp.where(negative, masses, 0), jnp.where(negative, 0, masses)])
    upward = jnp.cumsum(halves, axis=1)[:, :-1]
    downward = lax.cumsum(halves, axis=1, reverse=True)[:, 1:]
    sums = jnp.stack([upward[0], downward[0], upward[1], downward[1]])
    lump = jnp.maximum(jnp.where(lump_is_rest, 1 - masses.sum(), lump), 0)
    total = masses.sum() + lump
    return Cells(edges, integrals / total, sums / total, lump / total), jnp.abs(total - 1)


def half_masses(cells: Cells) -> tuple[Array, Array]:
    """The mass below 0 and above 0."""
    return cells.sums[..., FROM_LEFT, -1], cells.sums[..., FROM_RIGHT, 0]


def mass_from(cells: Cells, end: Array, x: Array) -> Array:
    """The mass between one of the four ends and x, which must lie in that end's half."""
    edges = lax.stop_gradient(cells.edges)
    x = jnp.where(x < edges[0], edges[0], jnp.where(x > edges[-1], edges[-1], x))
    index = locate(edges[:-1], x)
    inside = clenshaw(cells.integrals, position(edges, index, x), index)
    start = take(cells.sums.ravel(), end * (CELLS + 1) + index)
    return jnp.maximum(start + jnp.where(end % 2 == 0, inside, -inside), 0)


def tail_probabilities(panels: Panels, cells: Cells, x: Array) -> tuple[Array, Array]:
    """P(X ≤ x) and P(X > x)."""
    negative = x < 0
    below, above = half_masses(cells)
    outer = mass_from(cells, jnp.where(negative, FROM_LEFT, FROM_RIGHT), x)
    inner = mass_from(cells, jnp.where(negative, DOWN_FROM_ZERO, UP_FROM_ZERO), x)
    inner += cells.lump + jnp.where(negative, above, below)
    beyond = continuation(panels, x)[0]
    outer = jnp.where(beyond, _tail_mass(panels, x), outer)
    inner = jnp.where(outer < 0.5, 1 - outer, inner)
    leftwards = jnp.where(beyond, x < cells.edges[0], negative)
    return jnp.where(leftwards, outer, inner), jnp.where(leftwards, inner, outer)


def _value_and_slope(series: Array, t: Array) -> tuple[Array, Array]:
    slope = jnp.matmul(series, _DIFFERENTIATE.astype(series.dtype), precision="highest")
    return clenshaw(series, t), jnp.maximum(clenshaw(slope, t), 1e-30)


@jax.custom_jvp
def _solve(series: Array, target: Array) -> Array:
    """Invert a series that rises from 0 to 1, by Newton's method from an exponential guess."""
    ends = [_value_and_slope(series, jnp.full_like(target, t))[1] for t in (-1, 1)]
    rate = jnp.log(ends[1] / ends[0])
    rate = jnp.clip(jnp.where(jnp.abs(rate) < 1e-4, 1e-4, rate), -12, 12)

    def improve(_: Array, t: Array) -> Array:
        value, slope = _value_and_slope(series, t)
        return jnp.clip(t - (value - target) / slope, -1, 1)

    return lax.fori_loop(0, 4, improve, 2 * jnp.log1p(target * jnp.expm1(rate)) / rate - 1)


@_solve.defjvp
def _solve_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    t = _solve(*primals)
    return t, (tangents[1] - clenshaw(tangents[0], t)) / _value_and_slope(primals[0], t)[1]


def point_at(cells: Cells, end: Array, mass: Array, row: Array | int = 0) -> Array:
    """The inverse of `mass_from`. `row` picks among stacked cells."""
    sign = jnp.where(end % 2 == 0, 1, -1).astype(mass.dtype)
    sums = cells.sums.reshape(-1, 4, CELLS + 1)[..., :-1]
    edges = lax.stop_gradient(cells.edges).reshape(-1, CELLS + 1)
    integrals = cells.integrals.reshape(-1, ORDER + 1)
    zero = take(jnp.sum(edges < 0, axis=1, dtype=jnp.int32), row)
    index = locate(
        sums * np.array([[[1], [-1], [1], [-1]]], mass.dtype), sign * mass, 4 * row + end
    )
    index = jnp.where(end < UP_FROM_ZERO, jnp.minimum(index, zero - 1), jnp.maximum(index, zero))
    index = jnp.clip(index, 0, CELLS - 1)
    size = lax.stop_gradient(take(integrals.sum(1), row * CELLS + index))
    usable = size > jnp.finfo(mass.dtype).tiny * 1e3
    size = jnp.where(usable, size, 1)
    target = sign * (mass - take(sums.ravel(), (4 * row + end) * CELLS + index)) / size
    target += lax.stop_gradient(jnp.clip(target, 0, 1) - target)
    straight = np.pad([0.5, 0.5], (0, ORDER - 1)).astype(mass.dtype)
    series = take(integrals, row * CELLS + index) / size[..., None]
    t = _solve(
        jnp.where(usable[..., None], series, jnp.broadcast_to(straight, series.shape)), target
    )
    low, high = (take(edges.ravel(), row * (CELLS + 1) + index + k) for k in (0, 1))
    return low + (high - low) * (t + 1) / 2


def nearest_end(
    cells: Cells, lower: Array, upper: Array, row: Array | int = 0
) -> tuple[Array, Array]:
    """The end nearest to a quantile, and the mass from there: negative within the lump.

    The quantile is given by the probabilities below and above it, as only the smaller is precise.
    """
    below, above, lump = (take(x.ravel(), row) for x in (*half_masses(cells), cells.lump))
    low = lower < 0.5
    past_left = jnp.where(low, lower - below, (above + lump) - upper)
    past_lump = jnp.where(low, lower - (below + lump), above - upper)
    negative = (past_left < 0) & (below > 0) | (above + lump == 0)
    outer, inner = jnp.where(negative, lower, upper), jnp.where(negative, -past_left, past_lump)
    use_outer = outer <= inner
    left = jnp.where(use_outer, FROM_LEFT, DOWN_FROM_ZERO)
    right = jnp.where(use_outer, FROM_RIGHT, UP_FROM_ZERO)
    return jnp.where(negative, left, right).astype(jnp.int32), jnp.where(use_outer, outer, inner)
