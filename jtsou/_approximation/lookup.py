"""Look-ups and bisection with a fixed amount of work."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def take(values: Array, index: Array | int) -> Array:
    """`values[index]` for indices known to be in range, without the checks."""
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def locate(starts: Array, x: Array, row: Array | int = 0) -> Array:
    """The index of the last of the sorted `starts` that is at most x, or 0 if there is none.

    When `starts` has rows, `row` picks one for each x.
    """
    size, flat = starts.shape[-1], lax.stop_gradient(starts).ravel()
    x, rounds = lax.stop_gradient(x), (size - 1).bit_length()

    def narrow(done: Array, index: Array) -> Array:
        probe = jnp.minimum(index + (1 << (rounds - 1 - done)), size - 1)
        return jnp.where(take(flat, probe + row * size) <= x, probe, index)

    first = jnp.zeros(jnp.broadcast_shapes(jnp.shape(x), jnp.shape(row)), jnp.int32)
    return lax.fori_loop(np.int32(0), np.int32(rounds), narrow, first)


def first_true(flags: Array) -> Array:
    """The index of the first true flag, or their number if there is none."""
    return jnp.min(jnp.where(flags, np.arange(len(flags), dtype=np.int32), len(flags)))


def bisect(below: Callable[[Array], Array], low: Array, high: Array, steps: int) -> Array:
    """A point just short of where `below` turns from true to false."""

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        go_up = below(middle)
        return jnp.where(go_up, middle, low), jnp.where(go_up, high, middle)

    return lax.fori_loop(0, steps, halve, (low, high))[0]
