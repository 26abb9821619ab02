"""Interpolate a function on an even grid, by the polynomial through the nearest points."""

from typing import Any

import numpy as np
from jax import Array

from jtsou._approximation.lookup import take
from jtsou._plumbing.backend import stop_gradient, xp

NEIGHBOURS = 6
_OFFSETS = np.arange(NEIGHBOURS) - (NEIGHBOURS - 1) / 2
TO_POWERS = np.linalg.inv(np.vander(_OFFSETS, increasing=True))
"""This matrix, times the values at the neighbours, gives the coefficients about their middle."""


def neighbours_of(place: Array, size: int) -> tuple[Array, Array]:
    """The first of the grid points nearest to a fractional index, and its offset from their middle.

    Places beyond the grid are moved to its ends.
    """
    place = xp.clip(place, 0, size - 1)
    first = xp.clip(xp.floor(stop_gradient(place)) - (NEIGHBOURS // 2 - 1), 0, size - NEIGHBOURS)
    return first.astype(np.int32), place - first + _OFFSETS[0]


def interpolate_evenly(values: Array, row: Any, place: Array) -> Array:
    """`values[:, row, place]` at fractional places. `row` counts along the axes between."""
    first, offset = neighbours_of(place, values.shape[-1])
    first = first + row * values.shape[-1]
    columns = values.reshape(len(values), -1).T.copy()  # so that a gather takes whole rows
    near = take(columns, first[..., None] + np.arange(NEIGHBOURS, dtype=np.int32))
    weights = xp.vander(offset.ravel(), NEIGHBOURS, increasing=True) @ TO_POWERS
    return xp.moveaxis((weights.reshape(*offset.shape, 1, -1) @ near)[..., 0, :], -1, 0)
