"""Interpolate a function on an even grid, by the polynomial through the nearest points."""

from functools import cache
from typing import Any

import numpy as np
from jax import Array

from jtsou._numerics.approximation.lookup import take
from jtsou._plumbing.backend import dot, stop_gradient, xp

NEIGHBOURS = 6
"""How many points, unless said otherwise."""


@cache
def to_powers(count: int) -> np.ndarray:
    """This matrix, times the values at so many points, gives the coefficients about the middle."""
    return np.linalg.inv(np.vander(np.arange(count) - (count - 1) / 2, increasing=True))


def neighbours_of(place: Array, size: int, count: int = NEIGHBOURS) -> tuple[Array, Array]:
    """The first of the grid points nearest to a fractional index, and its offset from their middle.

    Places beyond the grid are moved to its ends.
    """
    place = xp.clip(place, 0, size - 1)
    first = xp.clip(xp.floor(stop_gradient(place)) - (count // 2 - 1), 0, size - count)
    return first.astype(np.int32), place - first - (count - 1) / 2


def interpolate_evenly(values: Array, row: Any, place: Array, count: int = NEIGHBOURS) -> Array:
    """`values[:, row, place]` at fractional places. `row` counts along the axes between."""
    first, offset = neighbours_of(place, values.shape[-1], count)
    first = first + row * values.shape[-1]
    columns = values.reshape(len(values), -1).T.copy()  # so that a gather takes whole rows
    near = take(columns, first[..., None] + np.arange(count, dtype=np.int32))
    weights = dot(
        xp.vander(offset.ravel(), count, increasing=True), to_powers(count).astype(offset.dtype)
    )
    return xp.moveaxis(dot(weights.reshape(*offset.shape, 1, -1), near)[..., 0, :], -1, 0)
