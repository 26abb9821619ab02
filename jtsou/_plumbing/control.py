"""Control flow that stays cheap under `vmap` and bounded in memory."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jtsou._variates.keys import subkey


@jax.custom_batching.custom_vmap
def any_lane(flag: Array) -> Array:
    """Whether any element is true, in any `vmap` lane: `lax.cond` on it stays a real branch."""
    return jnp.any(flag)


@any_lane.def_vmap
def _any_lane_batched(size: int, batched: Any, flag: Array) -> tuple[Array, bool]:
    return any_lane(flag), False


def where_needed(needed: Array, compute: Callable[[], Array], otherwise: Array) -> Array:
    """`where(needed, compute(), otherwise)`, skipping the work when no element needs it."""
    return lax.cond(
        any_lane(needed), lambda: jnp.where(needed, compute(), otherwise), lambda: otherwise
    )


def unfused(compute: Callable[[], Any]) -> Any:
    """`compute()`, written to memory before anything reads it.

    On a CPU, XLA fuses so eagerly that a hash is recomputed for each of its readers, and that one
    gather keeps a whole loop from vectorising. It does not fuse across a branch.
    """
    if jax.default_backend() != "cpu":
        return compute()
    closed = jax.jit(compute)
    shapes = closed.eval_shape()

    def blank() -> Any:
        return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)

    return lax.cond(lax.optimization_barrier(jnp.asarray(True)), closed, blank)


def tile_size() -> int:
    """How many draws to work on at once: a cache's worth on a CPU, many more on an accelerator."""
    return 2**15 if jax.default_backend() == "cpu" else 2**22


def even_split(size: int, most: int) -> tuple[int, int]:
    """The number and length of equal pieces, none longer than `most`, that cover `size`."""
    count = -(-size // max(most, 1))
    return count, -(-size // count)


def fill_tiles(
    key: Array, draw: Callable[[Array, Array, int], Array], rows: Array, shape: tuple[int, ...]
) -> Array:
    """Fill an array of independent draws, one tile at a time.

    `shape` is (len(rows), columns, ...), and `draw(key, some_rows, some_columns)` makes a tile.
    The last tiles overlap their neighbours, which is harmless as every draw is independent.
    """
    result = jnp.zeros(shape)
    if result.size == 0:
        return result
    across, width = even_split(shape[1], tile_size())
    down, height = even_split(shape[0], tile_size() // width)

    def fill(index: Array, result: Array) -> Array:
        top, left = index // across * height, index % across * width
        some_rows = lax.dynamic_slice_in_dim(rows, top, height)
        tile = draw(subkey(key, index), some_rows, width)
        return lax.dynamic_update_slice(result, tile, (top, left, *[0] * (len(shape) - 2)))

    return lax.fori_loop(0, down * across, fill, result)


def fill_flat(key: Array, draw: Callable[[Array, int], Array], size: int) -> Array:
    """`size` independent draws, where `draw(key, n)` makes n of them."""
    return fill_tiles(key, lambda key, _, n: draw(key, n)[None], jnp.zeros(1), (1, size))[0]
