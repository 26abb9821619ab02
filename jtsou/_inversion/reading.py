"""The table of an infinitely divisible law on the line, and the functions that read it."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jtsou._approximation.cells import (
    UP_FROM_ZERO,
    Cells,
    integrate,
    nearest_end,
    point_at,
    tail_probabilities,
)
from jtsou._approximation.lookup import take
from jtsou._approximation.panels import Panels, evaluate, restrict
from jtsou._approximation.smooth_law import TOLERANCE
from jtsou._inversion.axis import Axis
from jtsou._inversion.convolution import tabulate_difference
from jtsou._inversion.jump_quadrature import LOG_FLOOR, JumpTable
from jtsou._inversion.one_sided import Side, tabulate_side
from jtsou._inversion.polynomials import fit_quantiles, look_up
from jtsou._plumbing.checks import is_traced
from jtsou._plumbing.control import any_lane

Quantile = Callable[..., Array]


class Table(NamedTuple):
    """X = origin + sign·d, where d has the distance `axis` and the log density `panels` in ξ."""

    origin: Array
    sign: Array
    axis: Axis
    panels: Panels
    cells: Cells
    polynomials: Array
    rough: Array  # 1 where the polynomials miss the tolerance, so that the cells are inverted
    error: Array
    edge: Array  # the least d of the support
    log_atom: Array  # the log probability of d = 0


def tabulate_sides(
    jumps_of: Callable[[Array], JumpTable],
    sign: Array,
    two_sided: Array | None,
    log_floor: float,
    slack: Array,
    widest: Callable[[Array], Array],
) -> Side:
    """The law of the jumps of this sign, less that of the others if it is `two_sided`.

    `None` says that there cannot be others, which spares compiling the convolution. Distances
    under exp(log_floor) go to the lump.
    """

    def side(sign: Array) -> Side:
        return tabulate_side(jumps_of(sign), slack, widest)

    def alone(side: Side) -> Side:
        if log_floor <= LOG_FLOOR:
            return side
        cut = jnp.where(side.axis.softening > 0, 0, jnp.maximum(log_floor - side.axis.log_start, 0))
        shorter = Side(
            side.axis._replace(log_start=side.axis.log_start + cut),
            restrict(side.panels, cut),
            jnp.ones(()),
        )
        return jax.tree.map(lambda new, old: jnp.where(cut > 0, new, old), shorter, side)

    if two_sided is None:
        return alone(side(sign))

    def add_side(row: Array, sides: Side) -> Side:
        return jax.tree.map(
            lambda all, one: all.at[row].set(one), sides, side(sign * (1 - 2 * row))
        )

    blank = jax.tree.map(lambda x: jnp.zeros((2, *x.shape)), jax.eval_shape(side, sign))
    sides = lax.fori_loop(0, 1 + two_sided, add_side, blank)
    return lax.cond(
        two_sided,
        lambda: tabulate_difference(sides, log_floor, slack, widest),
        lambda: alone(jax.tree.map(lambda x: x[0], sides)),
    )


def finish(side: Side, lump_is_rest: Array, unit: Array, slack: Array, quantiles: bool) -> Table:
    """Integrate and invert a tabulated density, and scale its distances by `unit`."""
    cells, missing = integrate(side.panels, side.lump, lump_is_rest)
    axis = Axis(
        side.axis.centre * unit, side.axis.log_start + jnp.log(unit), side.axis.softening * unit
    )
    misfit = side.panels.misfit
    error = jnp.maximum(missing, jnp.where(misfit > 5, misfit / 5 * TOLERANCE * slack, 0))
    polynomials, rough = jnp.zeros((0, 0)), jnp.ones(())
    if quantiles:
        polynomials, miss = fit_quantiles(cells, axis.log_start)
        rough = jnp.where(miss < TOLERANCE / 2, 0.0, 1.0)
        error += jnp.where(rough > 0, 0, miss)
    error = lax.stop_gradient(jnp.where(jnp.isnan(error), jnp.inf, error))
    zero = jnp.zeros(())
    return Table(zero, zero + 1, axis, side.panels, cells, polynomials, rough, error, zero, zero)


def _distance(table: Table, x: Array) -> tuple[Array, Array]:
    """d, held finite, and the same measured from the centre."""
    most = jnp.finfo(x.dtype).max / 8
    d = table.sign * (jnp.clip(x, -most, most) - table.origin)
    return d, d - lax.stop_gradient(table.axis.centre)


def _one_sided(table: Table) -> Array:
    return table.panels.edges[0] == 0


def log_density(table: Table, x: Array) -> Array:
    """The log density, and at an atom the logarithm of its probability."""
    axis, (d, distance) = lax.stop_gradient(table.axis), _distance(table, x)
    outside = (d <= table.edge) | jnp.isinf(x) | (table.log_atom == 0)
    distance = jnp.where(outside, 1, distance)
    xi, log_size = axis.stretch(distance)
    # Within the lump, a two-sided density keeps the value at the lump's edge.
    xi = jnp.where((xi == 0) & (distance < 0), -1e-30, xi)
    xi = jnp.where(_one_sided(table), log_size - axis.log_start, xi)
    log_size = jnp.where(_one_sided(table), log_size, jnp.abs(xi) + axis.log_start)
    value = jnp.where(outside, -jnp.inf, evaluate(table.panels, xi) - log_size)
    return jnp.where((d == 0) & (table.log_atom > -jnp.inf), table.log_atom, value)


def tails(table: Table, x: Array) -> tuple[Array, Array]:
    """P(X ≤ x) and P(X > x)."""
    d, distance = _distance(table, x)
    xi = lax.stop_gradient(table.axis).stretch(distance)[0]
    # A mirrored table is asked for P(d' < d), which leaves out the lump at d itself.
    xi = jnp.where((xi == 0) & ((distance < 0) | (distance == 0) & (table.sign < 0)), -1e-30, xi)
    lower, upper = tail_probabilities(table.panels, table.cells, xi)
    outside = (d < table.edge) | _one_sided(table) & (xi < 0)
    lower = jnp.where(outside, 0, jnp.where(table.log_atom == 0, 1, lower))
    upper = jnp.where(outside, 1, jnp.where(table.log_atom == 0, 0, upper))
    return jnp.where(table.sign > 0, lower, upper), jnp.where(table.sign > 0, upper, lower)


def _quantile(
    table: Table,
    lower: Array,
    upper: Array,
    row: Array | int,
    log_size: Callable[[Array, Array], Array],
) -> Array:
    fields = table.origin, *lax.stop_gradient((table.sign, table.axis.centre, table.axis.softening))
    origin, sign, centre, softening = (take(field.ravel(), row) for field in fields)
    lower, upper = jnp.where(sign > 0, lower, upper), jnp.where(sign > 0, upper, lower)
    end, mass = nearest_end(table.cells, lower, upper, row)
    size = jnp.where(mass < 0, 0, jnp.exp(log_size(end, jnp.maximum(mass, 0))) - softening)
    return origin + sign * (centre + jnp.where(end < UP_FROM_ZERO, -size, size))


def exact_quantile(table: Table, lower: Array, upper: Array, row: Array | int = 0) -> Array:
    """The quantile with these probabilities below and above. `row` picks among stacked tables."""

    def log_size(end: Array, mass: Array) -> Array:
        xi = point_at(table.cells, end, mass, row)
        log_start = take(lax.stop_gradient(table.axis.log_start).ravel(), row)
        return jnp.where(end < UP_FROM_ZERO, -xi, xi) + log_start

    return _quantile(table, lower, upper, row, log_size)


def _fast_quantile(table: Table, lower: Array, upper: Array, row: Array | int = 0) -> Array:
    return _quantile(table, lower, upper, row, partial(look_up, table.polynomials, row=row))


def _refined_quantile(table: Table, lower: Array, upper: Array, row: Array | int = 0) -> Array:
    return exact_quantile(table, jnp.maximum(lower, 2.0**-54), jnp.maximum(upper, 2.0**-54), row)


def with_quantile(rough: Array, use: Callable[[Quantile], Any]) -> Any:
    """Call `use` with a function like `exact_quantile`: the polynomials, unless a table is rough.

    Probabilities under 2⁻⁵⁴ are raised to that, so that every draw is finite.
    """
    if not is_traced(rough):
        return use(_refined_quantile if np.asarray(rough).any() else _fast_quantile)
    is_rough = any_lane(lax.stop_gradient(rough) > 0)
    return lax.cond(is_rough, lambda: use(_refined_quantile), lambda: use(_fast_quantile))


def _run(program: Callable[..., Any], static: tuple, rough: Array, inputs: Any) -> Any:
    return with_quantile(rough, lambda quantile: program(quantile, *static, inputs))


_run_compiled = jax.jit(_run, static_argnums=(0, 1))


def run_with_quantile(program: Callable[..., Any], static: tuple, rough: Array, inputs: Any) -> Any:
    """`with_quantile` for a compiled `program(quantile, *static, inputs)`.

    Without a `jit` around it, the branch would compile anew in each call of a plain `jax.grad`.
    """
    return (_run_compiled if is_traced(rough) else _run)(program, static, rough, inputs)


def as_point_mass(table: Table) -> Table:
    """A table of the same shape for the law that is 0 for sure."""
    table = jax.tree.map(jnp.zeros_like, table)
    return table._replace(sign=table.sign + 1, cells=table.cells._replace(lump=table.sign + 1))


def support(table: Table) -> tuple[Array, Array]:
    """The ends of the support."""
    near = table.origin + table.sign * table.edge
    far = jnp.where(table.log_atom == 0, near, table.sign * np.inf)
    return jnp.minimum(near, far), jnp.maximum(near, far)
