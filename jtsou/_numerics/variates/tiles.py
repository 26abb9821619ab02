"""Fill a large array with draws, in pieces that fit the cache."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jtsou._numerics.variates.keys import subkey
from jtsou._plumbing.backend import fori_loop
from jtsou._plumbing.control import even_split
from jtsou._plumbing.platforms import with_tile


def fill_tiles(
    key: Array, draw: Callable[[Array, Array, int], Array], rows: Array, shape: tuple[int, ...]
) -> Array:
    """Fill an array of independent draws, one tile at a time.

    `shape` is (len(rows), columns, ...), and `draw(key, some_rows, some_columns)` makes a tile.
    The last tiles overlap their neighbours, which is harmless as every draw is independent.
    """
    if 0 in shape:
        return jnp.zeros(shape)

    def in_tiles(size: int) -> Array:
        across, width = even_split(shape[1], size)
        down, height = even_split(shape[0], size // width)

        def fill(index: Array, result: Array) -> Array:
            top, left = index // across * height, index % across * width
            tile = draw(subkey(key, index), lax.dynamic_slice_in_dim(rows, top, height), width)
            return lax.dynamic_update_slice(result, tile, (top, left, *[0] * (len(shape) - 2)))

        return fori_loop(0, down * across, fill, jnp.zeros(shape))

    return with_tile(in_tiles, shape[0] * shape[1])


def fill_flat(key: Array, draw: Callable[[Array, int], Array], size: int) -> Array:
    """`size` independent draws, where `draw(key, n)` makes n of them."""
    return fill_tiles(key, lambda key, _, n: draw(key, n)[None], jnp.zeros(1), (1, size))[0]
