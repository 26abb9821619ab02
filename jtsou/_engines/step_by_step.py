"""Innovations from tables that are built inside the loop, one for each distinct step.

The number of tables need not be known when the program is traced. With concrete times it is,
and `jtsou.tabulate` is faster to differentiate.
"""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jtsou._engines.decomposition import part, removed_mean, substeps, tabulated_parts
from jtsou._inversion.reading import Quantile, Table, with_quantile
from jtsou._levy.builder import is_accurate, tabulate
from jtsou._levy.measure import Levy
from jtsou._levy.rays import Rays
from jtsou._plumbing.checks import nan_unless
from jtsou._plumbing.control import tile_size
from jtsou._plumbing.derivatives import by_jacobian
from jtsou._plumbing.distinct import ForRows, add_by_distinct
from jtsou._variates.keys import subkey
from jtsou._variates.uniforms import uniform_pair

MAX_TABLES = 20_000
"""The most tables that one call may build."""

Draw = Callable[[Quantile, Array, Array], Array]


def _add_by_group(
    total: Array, tau: Array, direction: Array, prepare: Callable[[Array], tuple[Table, Draw]]
) -> Array:
    """Add draws to the rows of `total`. `prepare(τ)` gives a table and a way to draw from it."""
    columns = jnp.arange(total.shape[1])

    def for_step(step: Array) -> ForRows:
        table, draw = prepare(step)

        def for_rows(rows: Array) -> Array:
            draws = with_quantile(table.rough, lambda q: draw(q, rows[:, None], columns[None]))
            return jnp.multiply.outer(nan_unless(is_accurate(table), draws), direction)

        return for_rows

    return add_by_distinct(total, tau, for_step, tile_size() // len(columns))


def inverted(key: Array, rays: Rays, tau: Array, columns: int) -> Array:
    """Whole innovations by inversion: a row for each τ. Differentiable in both modes."""
    count = len(rays.directions)

    def draw_all(rays: Rays, tau: Array, key: Array) -> Array:
        def add_ray(ray: Array, total: Array) -> Array:
            def prepare(step: Array) -> tuple[Table, Draw]:
                table = tabulate(rays.row(ray), step)
                return table, lambda q, row, column: q(
                    table, *uniform_pair(key, row * count + ray, column)
                )

            return _add_by_group(total, tau, rays.directions[ray], prepare)

        zeros = jnp.zeros((tau.size, columns, *rays.directions.shape[1:]))
        return lax.fori_loop(0, count, add_ray, zeros)

    return by_jacobian(draw_all)(rays, tau, key)


def add_tabulated_parts(total: Array, key: Array, levy: Levy, rays: Rays, tau: Array) -> Array:
    """Add the parts of the decomposition that have no exact sampler, and for α ≥ 1 centre it."""
    count = len(rays.directions)

    def prepare(term: Array, tau: Array) -> tuple[Table, Draw]:
        n, ray = term // count, rays.row(term % count)
        ages, step = substeps(levy, tau)
        weight, scale = (x[0] for x in part(levy, n, step[None]))
        index = jnp.maximum(levy.alpha - n * levy.p, 0)
        table = tabulate(
            ray.but(alpha=index, weights=ray.weights * weight, kind="law"), jnp.ones(())
        )
        shift = 0 if levy.kind == "law" else jnp.where(n == 0, removed_mean(ray, step), 0)

        def draw(quantile: Quantile, rows: Array, columns: Array) -> Array:
            def add_age(age: Array, total: Array) -> Array:
                age_key = subkey(subkey(key, term), age)
                draws = quantile(table, *uniform_pair(age_key, rows, columns))
                return total + jnp.exp(-age * step) * (scale * draws - shift)

            return lax.fori_loop(0, ages.astype(int), add_age, jnp.zeros((rows.size, columns.size)))

        return table, draw

    def add_term(term: Array, total: Array) -> Array:
        return _add_by_group(total, tau, rays.directions[term % count], partial(prepare, term))

    return lax.fori_loop(0, tabulated_parts(levy) * count, add_term, total)
