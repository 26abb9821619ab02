"""Adaptive piecewise Chebyshev interpolation of a smooth function of one variable."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

from jtsou._approximation.elementary import exprel
from jtsou._approximation.lookup import locate, take

ORDER = 16
NODES = chebyshev.chebpts1(ORDER)
TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(NODES, ORDER - 1)).T
"""Values at `NODES`, times this matrix, give Chebyshev coefficients."""


class Panels(NamedTuple):
    """A function on sorted panels. Unused panels come first and have no width."""

    edges: Array
    coefficients: Array
    ends: Array  # the value, outward slope and growth rate of the slope, at each end
    misfit: Array  # the largest error, in units of its tolerance


def clenshaw(coefficients: Array, t: Array, index: Array | None = None) -> Array:
    """The Chebyshev series along the last axis, or the one in row `index` for each t."""
    size = coefficients.shape[-1]

    def term(degree: int) -> Array:
        if index is None:
            return coefficients[..., degree]
        return take(coefficients.ravel(), index * size + degree)

    previous, current = jnp.zeros_like(t), term(size - 1)
    for degree in range(size - 2, 0, -1):
        previous, current = current, term(degree) + 2 * t * current - previous
    return term(0) + t * current - previous


def position(edges: Array, index: Array, x: Array) -> Array:
    """Where x lies in panel `index`, from −1 to 1."""
    edges = lax.stop_gradient(edges)
    low, high = take(edges, index), take(edges, index + 1)
    return (2 * x - low - high) / jnp.where(high > low, high - low, 1)


def interpolate(panels: Panels, x: Array, row: Array | int = 0) -> Array:
    """The function at x, held constant beyond the ends. `row` picks among stacked panels."""
    size = panels.coefficients.shape[-2]
    edges = lax.stop_gradient(panels.edges).reshape(-1, size + 1)
    low, high = take(edges[:, 0], row), take(edges[:, -1], row)
    x = jnp.where(x < low, low, jnp.where(x > high, high, x))
    index = locate(edges[:, :-1], x, row)
    t = position(edges.ravel(), index + row * (size + 1), x)
    return clenshaw(panels.coefficients, t, index + row * size)


def continuation(panels: Panels, x: Array, row: Array | int = 0) -> tuple[Array, Array, Array]:
    """Whether x is beyond an end, and the value and outward slope of the continuation there.

    The slope goes on growing exponentially, as that of a log density does in log x.
    """
    edges = lax.stop_gradient(panels.edges).reshape(-1, panels.edges.shape[-1])
    right = x >= edges[row, -1]
    distance = jnp.where(right, x - edges[row, -1], edges[row, 0] - x)
    beyond = distance > 0
    distance = jnp.where(distance >= 0, distance, 0)
    value, slope, growth = jnp.moveaxis(take(panels.ends.reshape(-1, 3), 2 * row + right), -1, 0)
    exponent = jnp.minimum(growth * distance, 0.8 * np.log(jnp.finfo(x.dtype).max))
    return beyond, value + slope * distance * exprel(exponent), slope * jnp.exp(exponent)


def evaluate(panels: Panels, x: Array, row: Array | int = 0) -> Array:
    """The function at x, or its continuation beyond the ends."""
    beyond, continued, _ = continuation(panels, x, row)
    return jnp.where(beyond, continued, interpolate(panels, x, row))


def _ends(panels: Panels) -> Array:
    """Fit each continuation to the value at the end and two points just inside it."""
    low, high = panels.edges[0], panels.edges[-1]
    step = jnp.minimum((high - low) / 16, 0.15)
    inward = step * np.arange(3.0)
    values = interpolate(panels, jnp.stack([low + inward, high - inward]))
    outer, inner = values[:, 0] - values[:, 1], values[:, 1] - values[:, 2]
    steepening = (outer < inner) & (inner < 0)
    exponent = jnp.log(jnp.where(steepening, outer, 1) / jnp.where(steepening, inner, 1))
    return jnp.stack([values[:, 0], outer / (step * exprel(-exponent)), exponent / step], axis=1)


def restrict(panels: Panels, start: Array) -> Panels:
    """The function x ↦ panels(x + start), from 0 on."""
    edges = jnp.maximum(panels.edges - start, 0)
    nodes = edges[:-1, None] + jnp.diff(edges)[:, None] * (NODES[None] + 1) / 2
    coefficients = interpolate(panels, nodes + start) @ TO_COEFFICIENTS
    restricted = panels._replace(edges=edges, coefficients=coefficients)
    return restricted._replace(ends=_ends(restricted))


class _March(NamedTuple):
    edges: Array
    coefficients: Array
    misfit: Array
    free: Array  # panels left to fill
    width: Array  # of the next attempt
    attempts: Array
    low: Array
    highest: Array  # value so far


def fit_panels(
    function: Callable[[Array], Array],
    low: Array,
    high: Array,
    tolerance: Callable[[Array, Array, Array], Array],
    capacity: int,
    widest: Callable[[Array], Array | float] = lambda _: jnp.inf,
    expendable: float = -np.inf,
) -> Panels:
    """Interpolate from `high` down to `low`, choosing widths as an ODE solver chooses its steps.

    `tolerance(nodes, values, width)` gives the error allowed on a panel, and `widest(right_edge)`
    caps its width. No panel straddles 0, where the function may jump. If the function is noisy in
    a tail where it is below `expendable`, that end is moved inwards.

    Derivatives flow, in forward mode, through the values alone. The misfit is infinite if the
    panels run out or the function is not finite.
    """
    low, high = lax.stop_gradient((low, high))
    narrowest = jnp.minimum((high - low) / 256, 0.02)

    def attempt(march: _March) -> _March:
        right = march.edges[march.free]
        stop = jnp.where((right > 0) & (low < 0), 0, low)
        width = jnp.minimum(march.width, lax.stop_gradient(widest(right)))
        left = jnp.where(right - stop < 1.2 * width, stop, right - width)
        width = right - left
        nodes = left + width * (NODES + 1) / 2
        values = function(nodes)
        mean = jnp.mean(values)
        coefficients = ((values - mean) @ TO_COEFFICIENTS).at[0].add(mean)

        values, error = lax.stop_gradient((values, jnp.sum(jnp.abs(coefficients[-2:])) / 2))
        misfit = error / lax.stop_gradient(tolerance(nodes, values, width))
        misfit = jnp.where(jnp.isnan(misfit), jnp.inf, misfit)
        highest = jnp.max(jnp.where(jnp.isnan(values), -jnp.inf, values))
        noisy = (misfit > 1) & (width < 3 * narrowest) & (highest < expendable)
        restart = noisy & (march.highest < expendable) & ((left > 0) | (high < 0))
        give_up = noisy & (march.highest >= expendable) & ((right < 0) | (low > 0))
        accept = ((misfit <= 1) | (width <= narrowest / 40)) & ~restart & ~give_up

        growth = jnp.clip(0.85 * misfit ** (-1 / 11), 0.25, jnp.where(accept, 3.0, 0.7))
        free = jnp.where(restart, capacity, march.free - accept)
        return _March(
            jnp.where((accept | restart) & (np.arange(capacity + 1) == free), left, march.edges),
            march.coefficients.at[march.free - 1].set(coefficients),
            jnp.where(accept, jnp.maximum(march.misfit, misfit), march.misfit),
            free,
            jnp.maximum(jnp.where(restart, 2.9 * narrowest, width * growth), narrowest / 50),
            march.attempts + 1,
            jnp.where(give_up, right, low),
            jnp.where(accept, jnp.maximum(march.highest, highest), march.highest),
        )

    def unfinished(march: _March) -> Array:
        alive = (march.free > 0) & (march.attempts < 4 * capacity) & jnp.isfinite(march.misfit)
        return alive & (march.edges[march.free] > march.low)

    start = _March(
        jnp.full(capacity + 1, high),
        jnp.zeros((capacity, ORDER)),
        jnp.zeros(()),
        jnp.int32(capacity),
        jnp.minimum((high - low) / 4, 1.5),
        jnp.int32(0),
        low,
        jnp.asarray(-jnp.inf),
    )
    march = lax.while_loop(unfinished, attempt, start)
    reached = march.edges[march.free]
    edges = jnp.where(np.arange(capacity + 1) < march.free, reached, march.edges)
    misfit = jnp.where(reached <= march.low, march.misfit, jnp.inf)
    coefficients = jnp.where(np.arange(capacity)[:, None] < march.free, 0, march.coefficients)
    panels = Panels(edges, coefficients, jnp.zeros((2, 3)), misfit)
    return panels._replace(ends=_ends(panels))
