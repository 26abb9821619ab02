"""Points that look like errors in the data. They are fitted, but do not steer the start."""

import numpy as np
from jax import Array

from jtsou._plumbing.backend import known_on_host, xp

_WINDOW = 5  # its median ignores a run of two bad points
_RARE = 100  # at most one step in so many, or ten in all, is taken to touch a bad point
_FAR = 3.0  # times the largest ordinary step: such a point is kept out of the start
_APART = 2.5  # times every step that touches no such point: it is named in a note


def running_median(values: Array, window: int) -> Array:
    """Of the nearest so many values."""
    first = np.clip(np.arange(len(values)) - window // 2, 0, len(values) - window)
    return xp.median(values[first[:, None] + np.arange(window)[None]], axis=1)


@known_on_host
def screen(values: Array) -> tuple[Array, Array]:
    """The series with its far points at their neighbours' median, and which ones to name.

    A true jump persists, so the median follows it.
    """
    median = running_median(values, _WINDOW)
    gaps, moves = xp.abs(values - median), xp.abs(xp.diff(values))
    ordinary = xp.sort(moves)[-1 - max(len(values) // _RARE, 10)]
    far = (gaps > _FAR * ordinary) & (ordinary > 0)
    others = xp.max(xp.where(far[1:] | far[:-1], 0, moves))
    return xp.where(far, median, values), far & (gaps > _APART * others)
