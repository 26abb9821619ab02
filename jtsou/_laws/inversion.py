"""Innovations from tables that are built as they are needed, one for each distinct step."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jtsou._inversion.table import Quantile, Table, with_quantile
from jtsou._laws.levy import Levy
from jtsou._laws.rays import Rays
from jtsou._laws.tabulation import is_accurate
from jtsou._numerics.checks import nan_unless
from jtsou._numerics.control import tile_size
from jtsou._numerics.uniforms import uniform_pair

MAX_TABLES = 20_000
"""The most tables that one call may build."""

Source = Array
"""Where uniforms come from: a Threefry key, or an array with axes (rows, columns, rays)."""


def uniforms_from(
    source: Source, rows: Array, columns: Array, ray: Array | int, rays: int
) -> tuple[Array, Array]:
    """u and 1 − u, for the rows and columns, which broadcast."""
    if jnp.issubdtype(source.dtype, jnp.floating):
        u = source[rows, columns, ray]
        return u, 1 - u
    return uniform_pair(source, rows * rays + ray, columns)


def group_leaders(tau: Array, spread: Array) -> tuple[Array, Array]:
    """An order that sorts the steps, and where in it a new group starts.

    Steps are in one group when they differ by no more than `spread`, the rounding of the times.
    """
    order = jnp.argsort(tau)
    ordered = tau[order]
    fresh = jnp.append(True, jnp.diff(ordered) > spread)
    # A creeping grid has small gaps but a wide range, so long runs are cut into bins as well.
    first = lax.cummax(jnp.where(fresh, ordered, 0))
    bins = jnp.floor((ordered - first) / jnp.maximum(2 * spread, jnp.finfo(tau.dtype).tiny))
    return order, fresh | jnp.append(True, jnp.diff(bins) != 0)


def count_groups(tau: Array, spread: Array) -> Array:
    """The number of distinct steps."""
    return jnp.sum(group_leaders(lax.stop_gradient(tau), spread)[1])


def for_each_group(
    tau: Array,
    spread: Array,
    total: Array,
    prepare: Callable[[Array], tuple[Table, Callable[[Quantile, Array, Array], Array]]],
    wanted: Array,
) -> Array:
    """Add to the rows of `total` one group of equal steps at a time, if `wanted`.

    `prepare(τ)` gives a table and a function of a quantile function, rows and columns.
    """
    order, fresh = group_leaders(lax.stop_gradient(tau), spread)
    size, columns = total.shape[:2]
    places = jnp.arange(size)
    height = min(size, max(tile_size() // columns, 1))

    def add_group(state: tuple[Array, Array]) -> tuple[Array, Array]:
        start, total = state
        stop = jnp.min(jnp.where(fresh & (places > start), places, size))
        step = tau[order[(start + stop) // 2]]
        table, draw = prepare(jnp.where(step > 0, step, 1))

        def add_rows(block: Array, total: Array) -> Array:
            place = start + block * height + jnp.arange(height)
            rows = order[jnp.minimum(place, size - 1)]
            draws = with_quantile(
                table.rough, lambda q: draw(q, rows[:, None], jnp.arange(columns)[None])
            )
            draws = jnp.where(step > 0, nan_unless(is_accurate(table), draws), 0)
            return total.at[jnp.where(place < stop, rows, size)].add(draws, mode="drop")

        return stop, lax.fori_loop(0, (stop - start + height - 1) // height, add_rows, total)

    return lax.while_loop(lambda state: wanted & (state[0] < size), add_group, (places[0], total))[
        1
    ]


def add_inverted(
    total: Array,
    source: Source,
    rays: Rays,
    tau: Array,
    spread: Array,
    wanted: Array,
    adapt: Callable[
        [Levy, Array], tuple[Levy, Array, Callable[[Callable[[Array], Array], Array], Array]]
    ]
    | None = None,
) -> Array:
    pass
