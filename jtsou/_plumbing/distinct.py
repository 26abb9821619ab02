"""Work that is costly for each distinct value of a vector, and cheap for each of its entries."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

ForRows = Callable[[Array], Array]


def count_distinct(values: Array) -> Array:
    """The number of distinct values."""
    values = lax.stop_gradient(values)
    return lax.cond(
        values.min() == values.max(),
        lambda: jnp.ones((), int),
        lambda: 1 + jnp.sum(jnp.diff(jnp.sort(values)) > 0, dtype=int),
    )


def add_by_distinct(
    total: Array, values: Array, prepare: Callable[[Array], ForRows], height: int
) -> Array:
    """Add `prepare(values[i])(i)` to row i of `total`, wherever the value is positive.

    `prepare` runs once for each distinct value, and what it returns gets `height` rows at a time.
    Some of those may lie past the end, and are dropped. Derivatives flow in forward mode.
    """
    size, fixed = len(values), lax.stop_gradient(values)
    height = min(size, max(height, 1))

    def add_next(state: tuple[Array, Array]) -> tuple[Array, Array]:
        done, total = state
        value = jnp.min(jnp.where(fixed > done, fixed, jnp.inf))
        members = jnp.nonzero(fixed == value, size=size + height, fill_value=size)[0]
        for_rows = prepare(values[members[0]])

        def add_rows(block: Array, total: Array) -> Array:
            rows = lax.dynamic_slice_in_dim(members, block * height, height)
            return total.at[rows].add(for_rows(rows), mode="drop")

        return value, lax.fori_loop(0, -(-jnp.sum(fixed == value) // height), add_rows, total)

    def unfinished(state: tuple[Array, Array]) -> Array:
        return state[0] < fixed.max()

    return lax.while_loop(unfinished, add_next, (jnp.zeros(()), total))[1]
