"""Tabulate the density of a law with positive jumps, over the whole range that floats can see."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import factorial, rgamma

from jtsou._approximation.lookup import first_true
from jtsou._approximation.panels import Panels, evaluate, fit_panels
from jtsou._inversion.axis import Axis
from jtsou._inversion.fourier import log_density
from jtsou._inversion.jump_quadrature import (
    LARGE,
    LOG_FLOOR,
    SMALL,
    Jumps,
    JumpTable,
    exponent,
    jumps_at,
    log_intensity,
    mean_and_variance,
)

_CAPACITY = 128
_DEPTH = 700.0
_SCAN = 64


class Side(NamedTuple):
    """The log density of ξ, and the probability of the lump at ξ = 0."""

    axis: Axis
    panels: Panels
    lump: Array


class _LeftTail(NamedTuple):
    """Points going left from the bulk, and −log of Chernoff's bound on the mass beyond each."""

    points: Array
    depths: Array
    deviation: Array  # of the bulk


def _last_jump(table: JumpTable) -> tuple[Array, Array]:
    """The largest jump to follow, as a logarithm, and how improbable it is.

    A tail heavier than exponential cannot be tilted flat. The series then cancels more the
    further out it is summed, and the table stops where 17 e-folds of precision are lost.
    """
    top = table.panels.edges[-1]
    grid = top - jnp.asarray(np.geomspace(40, 0.01, 400))
    here, beyond, small = -log_intensity(
        table, grid[None] + jnp.log(jnp.array([[1], [LARGE], [SMALL]]))
    )
    loss = here - beyond / LARGE - jnp.maximum(small, 0) * (1 - 1 / LARGE)
    stop = (beyond > here) & ((loss > 17) | (here > _DEPTH))
    index = jnp.maximum(first_true(stop), 1) - 1
    return grid[index], jnp.where(here[index + 1] > _DEPTH, _DEPTH, jnp.maximum(here[index], 50))


def _survey(table: JumpTable) -> tuple[_LeftTail, Array]:
    """The left tail, and the right end of the table."""
    log_last, right_depth = _last_jump(table)
    graded = np.append(0, np.geomspace(0.12, 1500, _SCAN - 1))

    def zoom(bracket: Array, final: Array) -> tuple[Array, tuple[_LeftTail, Jumps]]:
        offsets = jnp.where(final, graded, (bracket[1] - bracket[0]) * np.linspace(0, 1, _SCAN))
        log_tilts = jnp.minimum(bracket[0] + offsets, 3 - LOG_FLOOR)
        log_scales = jnp.append(np.log(40) - log_tilts, log_last - np.log(LARGE))
        jumps, z = jumps_at(table, log_scales), jnp.full(_SCAN + 1, -40.0)
        mean, variance = mean_and_variance(jumps, z)
        depths = (z * mean - exponent(jumps, z))[:-1]
        index = jnp.clip(first_true(~(depths < 1)), 1, _SCAN - 1)
        scales = jnp.exp(log_scales[:-1])
        tail = _LeftTail(mean[:-1] * scales, depths, jnp.sqrt(variance[0]) * scales[0])
        return log_tilts[index + np.array([-1, 0])], (tail, jumps._replace(centred=jnp.zeros(1)))

    bracket = jnp.stack([-25 - table.panels.edges[-1], jnp.asarray(3 - LOG_FLOOR)])
    rounds = lax.scan(zoom, bracket, jnp.array([False, False, True]))[1]
    tail, jumps = jax.tree.map(lambda x: x[-1], rounds)
    usable = np.arange(_SCAN) < first_true(~(tail.depths < 1e9))
    tail = tail._replace(
        depths=jnp.where(usable, tail.depths, jnp.inf),
        points=jnp.where(usable, tail.points, jnp.min(jnp.where(usable, tail.points, jnp.inf))),
    )

    z = jnp.asarray(np.geomspace(1e-6, 1500, 160))
    last = Jumps(*(jnp.repeat(x[-1:], len(z), 0) for x in jumps[:-1]), table.centred)  # type: ignore[call-arg]
    bounds = (exponent(last, z) + last.large_count + right_depth) / z
    return tail, jnp.nanmin(bounds) * jnp.exp(log_last) / LARGE


def _lump_weights() -> tuple[np.ndarray, np.ndarray]:
    """Σ cⱼ·E[exp(−X·exp(tⱼ)/x)] is P(X ≤ x) when that is a polynomial of degree 8 in log x."""
    t = 0.75 * np.arange(-4, 5)
    angles = np.exp(2j * np.pi * np.arange(64) / 64)
    taylor = np.fft.fft(rgamma(1 + angles)).real[: len(t)] / 64
    return t, np.linalg.solve(np.vander(-t, increasing=True).T, taylor * factorial(range(len(t))))


_LUMP_OFFSETS, _LUMP_WEIGHTS = _lump_weights()


def _mass_below_floor(table: JumpTable) -> Array:
    """The atom at 0, and what is too small to tell from it. Any such law varies slowly there."""
    jumps = jumps_at(table, jnp.asarray(np.log(40) + LOG_FLOOR - _LUMP_OFFSETS))
    return jnp.exp(exponent(jumps, jnp.full(len(_LUMP_OFFSETS), -40.0))) @ _LUMP_WEIGHTS


def fit_density(
    function: Callable[[Array], Array],
    axis: Axis,
    low: Array,
    high: Array,
    slack: Array,
    widest: Callable[[Array], Array],
) -> Panels:
    """Tabulate the log density of ξ: most accurately in the bulk, least where it is under 1e-15."""

    def tolerance(xi: Array, values: Array, width: Array) -> Array:
        mass = width * jnp.mean(jnp.exp(values))
        depth = -jnp.max(jnp.maximum(values, values - jnp.abs(xi) - axis.log_start))
        relative = 3e-7 * jnp.exp(jnp.maximum(depth - 34, 0) / 2.5)
        return slack * jnp.minimum(
            2e-11 / mass, jnp.minimum(relative, 1e-4 * jnp.abs(depth) + 3e-7)
        )

    def widest_panel(xi: Array) -> Array:
        return widest(jnp.abs(xi) + axis.log_start)

    return fit_panels(function, low, high, tolerance, _CAPACITY, widest_panel, expendable=-38.0)


def tabulate_side(table: JumpTable, slack: Array, widest: Callable[[Array], Array]) -> Side:
    """The law of the jumps in `table`. `widest` caps the panels' width, by log x."""
    tail, highest = _survey(lax.stop_gradient(table))
    deepest = jnp.minimum(jnp.sum(tail.depths < _DEPTH), _SCAN - 1)
    at_floor = ~table.centred & (
        (tail.depths[deepest] < _DEPTH) | (tail.points[deepest] < np.exp(LOG_FLOOR))
    )
    lowest = jnp.where(at_floor, np.exp(LOG_FLOOR), tail.points[deepest])
    axis = Axis(
        jnp.where(table.centred, tail.points[0], 0),
        jnp.log(jnp.where(table.centred, tail.deviation, lowest)),
        jnp.where(table.centred, tail.deviation, 0),
    )

    def stretched_density(xi: Array) -> Array:
        x = axis.centre + axis.distance(xi)
        passed = jnp.sum(tail.points[None] >= x[:, None], axis=1)
        depth = jnp.where(passed == 0, 0, tail.depths[jnp.minimum(passed, _SCAN - 1)])
        further = jnp.sum(tail.depths[None] < depth[:, None] + 38, axis=1)
        edge = jnp.where(further < _SCAN, tail.points[jnp.minimum(further, _SCAN - 1)], 0)
        return log_density(table, x, edge) + jnp.abs(xi) + axis.log_start

    low, high = axis.stretch(jnp.stack([lowest, highest]) - axis.centre)[0]
    low = jnp.where(table.centred, low, 0)
    panels = fit_density(stretched_density, axis, low, high, slack, widest)
    panels = panels._replace(misfit=jnp.maximum(panels.misfit, table.panels.misfit / 20))
    return Side(axis, panels, jnp.where(at_floor, _mass_below_floor(table), 0))


def side_log_density(side: Side, distance: Array, row: Array | int = 0) -> Array:
    """The log density at a distance from the centre. `row` picks among stacked sides.

    Without softening the distance must be positive, and ξ runs on below 0.
    """
    axis = Axis(*(jnp.atleast_1d(field)[row] for field in side.axis))
    xi, log_size = axis.stretch(distance)
    xi = jnp.where(axis.softening > 0, xi, log_size - axis.log_start)
    return evaluate(side.panels, xi, row) - log_size
