"""The one rejection loop. An algorithm is a proposal and an acceptance test."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jtsou._numerics.uniforms import uniforms

MAX_PROPOSALS = 2e9
"""The most proposals that one call may be expected to make."""


class _Queue(NamedTuple):
    values: Array
    waiting: Array  # a stack of the lanes that have no value yet
    count: Array
    attempt: Array


def _push(stack: Array, count: Array, lanes: Array, keep: Array) -> tuple[Array, Array]:
    place = count + jnp.cumsum(keep, dtype=jnp.int32)
    return stack.at[jnp.where(keep, place - 1, stack.size)].set(lanes, mode="drop"), place[-1]


def rejection_sample(
    key: Array,
    propose: Callable[[Array, Any], tuple[Array, Array]],
    uniforms_each: int,
    shape: tuple[int, ...],
    by_row: Any = None,
    wanted: Array | None = None,
) -> Array:
    """Draw until every lane has accepted.

    `propose(u, parameters)` turns a stack of `uniforms_each` arrays of uniforms into candidates
    and whether each is *rejected*, so that a comparison with NaN ends the loop. `by_row` is a
    pytree of parameters whose last axis has one entry for each row of a two-dimensional `shape`.
    Lanes that are not `wanted` keep their first candidate.

    One pass covers all lanes. Those that are left queue for a buffer a fraction of the size, so
    the cost follows the mean number of attempts and not that of the unluckiest lane.
    """
    first = jax.tree.map(lambda leaf: leaf[..., None], by_row)
    values, rejected = propose(uniforms(key, (uniforms_each, *shape)), first)
    if wanted is not None:
        rejected &= wanted
    size = values.size
    buffer = min(size, max(size // 32, 64))
    most_attempts = int(min(50 * MAX_PROPOSALS / buffer, 2**31 - 1))
    lanes = jnp.arange(size, dtype=jnp.int32)

    def retry(queue: _Queue) -> _Queue:
        start = jnp.maximum(queue.count - buffer, 0)
        live = lanes[:buffer] < queue.count
        batch = lax.dynamic_slice_in_dim(queue.waiting, start, buffer)
        parameters = jax.tree.map(lambda leaf: leaf[..., batch // shape[-1]], by_row)
        new, rejected = propose(uniforms(key, (uniforms_each, buffer), queue.attempt), parameters)
        place = jnp.where(live & ~rejected, batch, size)
        stack = _push(queue.waiting, start, batch, live & rejected)
        return _Queue(queue.values.at[place].set(new, mode="drop"), *stack, queue.attempt + 1)

    def unfinished(queue: _Queue) -> Array:
        return (queue.count > 0) & (queue.attempt < most_attempts)

    stack = _push(jnp.zeros_like(lanes), jnp.int32(0), lanes, rejected.ravel())
    queue = _Queue(jnp.where(rejected, jnp.nan, values).ravel(), *stack, jnp.int32(1))
    return lax.while_loop(unfinished, retry, queue).values.reshape(shape)
