"""The levels of volume on each date, between which a contract's value is taken as linear.

With rates that do not depend on the volume, the value is concave and piecewise linear in it. Its
kinks are the ends of the feasible ranges, moved back by whole days at a limit of the rates. If
those are few they are the levels, which is exact. Otherwise the levels are even, and the same on
all dates, so that standing still costs no accuracy.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax import Array

from jtsou._plumbing.backend import cast_floats, float_dtype, on_host
from jtsou._pricing.exercise.limits import SLACK, Limits, Moves

_MOST_KINKS = 640
_MOST_KINK_MOVES = 8192  # levels times the cells that a date can cross, which the time follows
_FEWEST_LEVELS, _MOST_LEVELS = 100, 400  # that are aimed at, if they are even
_MOST_PARTS = 16  # of a day's move, in a cell


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Volumes:
    """Arrays run over the dates, and last over the levels, padded with the highest."""

    moves: Moves
    levels: Array  # before the first date, and after each
    targets: Array  # from each level before a date: the least, the nearest and the most after it
    cells: Array  # that lie just under the nearest, and just over it
    reach: tuple[int, int] = field(metadata={"static": True})  # the most cells down, and up
    exact: bool = field(metadata={"static": True})

    @property
    def size(self) -> int:
        """The number of levels."""
        return self.levels.shape[1]


def _distinct(x: np.ndarray, slack: float) -> np.ndarray:
    x = np.sort(x)
    return x[np.diff(x, prepend=-np.inf) > slack]


def _within(x: np.ndarray, ends: np.ndarray, slack: float) -> np.ndarray:
    """Those inside a range, and its ends."""
    return np.concatenate([ends[:1], x[(ends[0] + slack < x) & (x < ends[1] - slack)], ends[1:]])


def _kinks(limits: Limits, ranges: np.ndarray, slack: float, most: int) -> list[np.ndarray] | None:
    kinks, levels = np.zeros(0), []
    for place in reversed(range(len(ranges))):
        levels.append(_within(_distinct(kinks, slack), ranges[place], slack))
        if len(levels[-1]) > most:
            return None
        least, greatest = limits.moves.dated[place - 1]
        kinks = np.append(levels[-1][1:-1], limits.feasible[place])
        kinks = np.subtract.outer(kinks, [least, np.clip(0, least, greatest), greatest]).ravel()
    return levels[::-1]


def _spacing(limits: Limits, width: float) -> float:
    """A whole part of the slower usual rate, or else a multiple of it."""
    moves = limits.moves
    rates = np.abs(np.median(moves.ratchets, 1) + moves.dated)
    rates = np.column_stack([rates, np.diff(moves.dated)]) if limits.steady else rates
    usual = [np.quantile(x[x > 0], 0.5, method="lower") for x in rates.T if (x > 0).any()]
    rate = min([width, *usual])
    parts = min(math.ceil(_FEWEST_LEVELS * rate / width), _MOST_PARTS)
    return rate / parts * math.ceil(width / rate / _MOST_LEVELS)


def _roomy(count: int) -> int:
    """At most an eighth more, so that contracts of about one size share a compilation."""
    unit = 1 << max(count.bit_length() - 4, 0)
    return -(-count // unit) * unit


def _volumes(moves: Moves, levels: list[np.ndarray], slack: float, exact: bool) -> Volumes:
    size = _roomy(max(map(len, levels)))
    padded = np.array([np.append(x, np.full(size - len(x), x[-1])) for x in levels])
    targets, cells, reach = [], [], np.zeros(2, int)
    for date, (held, after) in enumerate(zip(padded, levels[1:], strict=False)):
        least, most = np.clip(moves.bounds(date, held), after[0], after[-1])
        nearest = np.clip(held, least, most)
        places = np.stack([least + slack, nearest - slack, nearest + slack, most - slack])
        lowest, under, over, highest = np.clip(after.searchsorted(places) - 1, 0, len(after) - 2)
        spans = (
            (under - lowest + 1) * (least + slack < nearest),
            (highest - over + 1) * (nearest + slack < most),
        )
        reach = np.maximum(reach, np.max(spans, 1))
        targets.append([least, nearest, most])
        cells.append([under, over])
    arrays = moves, padded, np.array(targets), np.array(cells, float)
    return Volumes(*arrays, tuple(map(_roomy, reach.tolist())), exact)  # type: ignore[arg-type, call-arg]


def _volumes_for(
    limits: Limits, ranges: Any, concave: bool, most: int | None, share: float
) -> Volumes:
    slack, width = SLACK * max(np.abs(ranges).max(), 1e-300), np.ptp(ranges, axis=1).max()
    kinks = _kinks(limits, ranges, slack, most or _MOST_KINKS) if concave or not width else None
    if kinks is not None:
        volumes = _volumes(limits.moves, kinks, slack, True)
        if most or volumes.size * sum(volumes.reach) <= _MOST_KINK_MOVES:
            return volumes
    spacing = (width / (most - 1) if most else _spacing(limits, width)) / share
    first, last = np.ceil((ranges - ranges.min()) / spacing).T
    each = (ranges.min() + spacing * np.arange(*ends) for ends in zip(first, last, strict=True))
    levels = [_within(x, ends, slack) for x, ends in zip(each, ranges, strict=True)]
    return _volumes(limits.moves, levels, slack, False)


def volumes_for(
    limits: Limits, ranges: np.ndarray, concave: bool, most: int | None, share: float = 1.0
) -> Volumes:
    """With at most so many levels, if that is given. Even levels are then thinned to a `share`."""
    volumes = on_host(_volumes_for, limits, ranges, concave, most, share, rounded=False)
    return cast_floats(volumes, float_dtype())
