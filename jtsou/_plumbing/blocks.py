"""Read and write an array a block at a time, in a loop that reverse mode runs in linear time.

The transposes of JAX's dynamic slices touch the whole array once for each block. Those of a gather
and a scatter do not, but the slices are faster, so they serve the values and these the tangents.
"""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jtsou._plumbing.backend import fori_loop
from jtsou._plumbing.control import even_split

_ROW = 256  # any length from 64 to 4096 does as well


@partial(jax.custom_jvp, nondiff_argnums=(2, 3))
def read_block(x: Array, first: Array, size: int, axis: int) -> Array:
    """`size` entries along an axis, from `first` on."""
    return lax.dynamic_slice_in_dim(x, first, size, axis)


@read_block.defjvp
def _read_block_jvp(size: int, axis: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    places = primals[1] + jnp.arange(size)
    return read_block(*primals, size, axis), jnp.take(tangents[0], places, axis, mode="clip")


@jax.custom_jvp
def write_block(x: Array, block: Array, first: Array, filled: Array) -> Array:
    """Write rows from `first` on. Those before `filled` hold the same already; the rest hold 0."""
    return lax.dynamic_update_slice_in_dim(x, block, first, 0)


@write_block.defjvp
def _write_block_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    x, block, first, filled = primals
    rows = first + jnp.arange(len(block))
    fresh = jnp.where(rows < filled, len(x), rows)
    return write_block(*primals), tangents[0].at[fresh].add(tangents[1], mode="drop")


def fill_blocks(block: Callable[[Array, int], Array], shape: tuple[int, ...], most: int) -> Array:
    """An array whose rows come from `block(first, count)`, at most so many at a time.

    The last block may overlap the one before. Reverse mode computes each block again.
    """
    if math.prod(shape) == 0:
        return jnp.zeros(shape)
    count, height = even_split(shape[0], most)
    if count == 1:
        return block(jnp.zeros((), int), height)
    height |= 1  # a power of two would map a block's columns to the same few cache lines
    remade = jax.checkpoint(lambda first: block(first, height))

    def fill(index: Array, result: Array) -> Array:
        first = jnp.minimum(index * height, shape[0] - height)
        return write_block(result, remade(first), first, index * height)

    return fori_loop(0, count, fill, jnp.zeros(shape))


def in_rows(function: Callable[[Array], Array], first: Array | int, count: int) -> Array:
    """An elementwise function of so many integers from `first` on, which it sees as a matrix.

    XLA runs a matrix on a CPU's cores in 60% of the time that it takes for a vector.
    """
    width = max(min(count, _ROW), 1)
    numbers = jnp.arange(-(-count // width) * width, dtype=jnp.int32).reshape(-1, width)
    values = function(jnp.int32(first) + numbers)
    return values.reshape(numbers.size, *values.shape[2:])[:count]
