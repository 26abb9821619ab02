"""Quadrature against a Lévy density on v > 0, seen at a length scale L.

In units of L, jumps between 1/512 and 1.5 are quadrature nodes, smaller ones enter through their
moments, and larger ones through their number and mean. The nodes are the same at every scale, so
that transforms of the measure are products with constant matrices.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jtsou._approximation.elementary import exprel, horner
from jtsou._approximation.lookup import locate, take
from jtsou._approximation.panels import Panels, clenshaw, fit_panels, interpolate, position
from jtsou._approximation.quadrature import gauss_legendre

LOG_FLOOR = math.log(1e-302)
"""The smallest scale."""

SMALL, LARGE = 1 / 512, 1.5
SIZES, _SPACING = gauss_legendre(
    16, np.concatenate([np.geomspace(SMALL, 1 / 8, 10), np.linspace(1 / 8, LARGE, 15)[1:]])
)
ORDERS = np.arange(1.0, 17)
FACTORIALS = np.cumprod(ORDERS)

_PARTIAL_NODES, _PARTIAL_WEIGHTS = gauss_legendre(16, (0, 0.08, 0.3, 0.7, 0.92, 1))
_TAIL_ORDERS = np.arange(2.0)
_NOTHING = -1e6


class JumpTable(NamedTuple):
    """log(v·ν(v)) as a function of log v, and the logarithms of its moments beyond each panel."""

    panels: Panels
    below: Array
    above: Array
    centred: Array  # whether the law is measured from its mean, not from its drift


class Jumps(NamedTuple):
    """The measure at some scales, which run along the first axis. Lengths are in units of L."""

    log_weights: Array  # at SIZES
    log_moments: Array  # of the small jumps, for ORDERS
    large_count: Array
    large_sum: Array
    centred: Array


def _log_integrals(panels: Panels, index: Array, low: Array, high: Array, orders: Array) -> Array:
    """log ∫ v^order·ν(v) dv between two values of log v within each panel `index`."""
    width = (high - low)[:, None]
    t = low[:, None] + width * _PARTIAL_NODES[None]
    values = clenshaw(
        take(panels.coefficients, index)[:, None], position(panels.edges, index[:, None], t)
    )
    terms = values[:, None] + orders[None, :, None] * t[:, None]
    top = lax.stop_gradient(terms.max(-1))
    total = jnp.exp(terms - top[..., None]) @ _PARTIAL_WEIGHTS
    return jnp.where(width > 0, top + jnp.log(total * jnp.where(width > 0, width, 1)), _NOTHING)


def tabulate_jumps(
    log_density: Callable[[Array], Array],
    log_top: Array,
    index: Array,
    centred: Array,
    widest: Callable[[Array], Array],
) -> JumpTable:
    """Tabulate log(v·ν(v)) up to `log_top`. Near 0, v·ν(v) is at most like v^−index."""

    def tolerance(nodes: Array, values: Array, width: Array) -> Array:
        return 2e-13 + 6e-15 * jnp.max(jnp.abs(values))

    low = jnp.asarray(LOG_FLOOR - 40)
    panels = fit_panels(
        log_density, low, log_top, tolerance, 128, lambda t: jnp.minimum(widest(t), 27)
    )
    edges, slots = lax.stop_gradient(panels.edges), jnp.arange(len(panels.coefficients))
    orders = jnp.asarray(np.append(0.0, ORDERS))
    whole = _log_integrals(panels, slots, edges[:-1], edges[1:], orders)
    rates = jnp.maximum(ORDERS - jnp.maximum(index, 0), 1e-17)
    bottom = panels.ends[0, 0] + ORDERS * low - jnp.log(rates)

    def accumulate(total: Array, term: Array) -> tuple[Array, Array]:
        return jnp.logaddexp(total, term), total

    below = lax.scan(accumulate, bottom, whole[:, 1:])[1]
    above = lax.scan(accumulate, jnp.full(2, _NOTHING), whole[:, :2], reverse=True)[1]
    return JumpTable(panels, below, above, centred)


def log_intensity(table: JumpTable, log_v: Array) -> Array:
    """log(v·ν(v))."""
    return jnp.where(log_v < table.panels.edges[-1], interpolate(table.panels, log_v), _NOTHING)


def jumps_at(table: JumpTable, log_scale: Array) -> Jumps:
    """The measure at each of the scales."""
    panels, edges = table.panels, lax.stop_gradient(table.panels.edges)
    cuts = jnp.minimum(log_scale[None] + np.log([[SMALL], [LARGE]]), edges[-1])
    small, large = locate(edges[:-1], cuts)
    below = _log_integrals(panels, small, take(edges, small), cuts[0], jnp.asarray(ORDERS))
    above = _log_integrals(
        panels, large, cuts[1], take(edges, large + 1), jnp.asarray(_TAIL_ORDERS)
    )
    below = jnp.logaddexp(below, take(table.below, small)) - ORDERS[None] * log_scale[:, None]
    above = jnp.logaddexp(above, take(table.above, large)) - _TAIL_ORDERS[None] * log_scale[:, None]
    log_weights = log_intensity(table, log_scale[:, None] + np.log(SIZES)[None])
    log_weights += np.log(_SPACING / SIZES)[None]
    count, total = jnp.exp(jnp.minimum(above, 600)).T
    return Jumps(
        jnp.minimum(log_weights, 600), jnp.minimum(below, 600), count, total, table.centred
    )


def series(jumps: Jumps) -> Array:
    """The small jumps' part of the exponent, as coefficients of z, z², ... with the drift first."""
    terms = jnp.exp(jumps.log_moments) / FACTORIALS[None]
    compensation = jnp.exp(jumps.log_weights) @ SIZES + jumps.large_sum
    return terms.at[:, 0].set(jnp.where(jumps.centred, -compensation, terms[:, 0]))


def small_part(terms: Array, z: Array, derivative: int = 0) -> Array:
    """A derivative of the polynomial with the coefficients of `series`."""
    coefficients = [0.0, *terms.T]
    return horner(
        [c * math.perm(k, derivative) for k, c in enumerate(coefficients)][derivative:], z
    )


def tilted(jumps: Jumps, z: Array) -> Array:
    """The weights times exp(z·v)."""
    return jnp.exp(jumps.log_weights + z[:, None] * SIZES[None])


def exponent(jumps: Jumps, z: Array) -> Array:
    """log E[exp(z·X); no large jump], for real z."""
    power, weights = z[:, None] * SIZES[None], jnp.exp(jumps.log_weights)
    near = jnp.clip(power, -1, 1)
    excess = jnp.where(power == near, weights * near * exprel(near), tilted(jumps, z) - weights)
    return small_part(series(jumps), z) + excess.sum(1) - jumps.large_count


def mean_and_variance(jumps: Jumps, z: Array) -> tuple[Array, Array]:
    """The first two derivatives of `exponent`."""
    terms, weights = series(jumps), tilted(jumps, z)
    return small_part(terms, z, 1) + weights @ SIZES, small_part(terms, z, 2) + weights @ SIZES**2
