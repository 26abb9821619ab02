"""Pad arrays to one of a few sizes, so that calls of many sizes share a compilation."""

from typing import Any

import jax
import numpy as np

from jtsou._plumbing.backend import known


def power_of_two(count: int) -> int:
    """The least power of two that is at least the count; 0 for 0."""
    return count and 1 << (count - 1).bit_length()


def round_up(count: int) -> int:
    """A count that is at most an eighth larger, and one of eight in each octave."""
    unit = 1 << max(count.bit_length() - 4, 0)
    return -(-count // unit) * unit


def with_rows(tree: Any, count: int, axis: int = 0) -> Any:
    """Each array cut to so many entries along an axis, or padded with copies of its last one.

    Known arrays go through NumPy, since JAX would compile a kernel for each shape.
    """

    def resize(x: Any) -> Any:
        if count == x.shape[axis]:
            return x
        return x.take(np.minimum(np.arange(count), x.shape[axis] - 1), axis, mode="clip")

    return jax.tree.map(resize, known(tree))
