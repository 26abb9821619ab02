"""The volume that a contract holds, and the moves that each date allows."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtsou._plumbing.backend import cast_floats, float_dtype, is_traced
from jtsou._plumbing.checks import as_count, as_scalar, require
from jtsou._plumbing.derivatives import with_rank_of

MOST_WHOLE_LEVELS = 201
"""A storage whose volumes are multiples of one unit has a level for each, up to so many."""

_LEVELS = 101  # otherwise
_PROBES = 4001  # inventories at which a rate that is a function is asked for
_SLACK = 1e-9  # of the capacity: volumes this close are equal


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Volumes:
    """Levels 0, 1, ..., top. One under a date's `lowest` stands for that."""

    unit: Array  # the volume of one level, in which all else here is measured
    start: Array
    lowest: Array  # after each date, from which the contract can still be fulfilled
    rates: Array  # the most down and the most up, at evenly spaced volumes
    top: int = field(metadata={"static": True})
    reach: tuple[int, int] = field(metadata={"static": True})  # levels down and up, rounded up
    whole: bool = field(metadata={"static": True})  # whether the best moves stay on the levels

    def targets(self, held: Array, lowest: Array) -> Array:
        """The volumes worth moving to, on a new first axis. The first is the nearest to `held`."""
        probe = held * ((self.rates.shape[1] - 1) / max(self.top, 1))
        near = (self.rates[:, jnp.round(probe + x).astype(jnp.int32)] for x in (-0.499, 0.499))
        down, up = jnp.minimum(*near)
        most = jnp.minimum(held + up, self.top)
        least = jnp.maximum(held - down, lowest)
        moves = [
            n for n in range(-self.reach[0], self.reach[1] + 2 - self.whole) if n or not self.whole
        ]
        each = jnp.stack([held, *(jnp.floor(held) + n for n in moves)])
        return jnp.maximum(jnp.minimum(each, most[None]), least[None])

    def read(self, at_level: Callable[[Array], Array], target: Array, lowest: Array) -> Array:
        """Interpolate what is known at the levels."""
        if self.whole:
            return at_level(jnp.round(target).astype(jnp.int32))
        below = jnp.clip(jnp.floor(target), 0, self.top - 1)
        left = jnp.maximum(below, lowest)
        share = (target - left) / jnp.maximum(below + 1 - left, _SLACK)
        low, high = (at_level(below.astype(jnp.int32) + n) for n in (0, 1))
        return low + with_rank_of(share, low) * (high - low)


def _volumes(unit: float, start: float, lowest: Any, rates: Any, top: int, whole: bool) -> Volumes:
    in_units = [np.divide(x, unit) for x in (start, lowest, rates)]
    in_units = list(map(np.round, in_units)) if whole else in_units
    down, up = (min(math.ceil(x.max() - _SLACK), top) for x in in_units[2])
    arrays = cast_floats(tuple(map(np.float64, (unit, *in_units))), float_dtype())
    return Volumes(*arrays, top, (down, up), whole)  # type: ignore[call-arg]


def swing_volumes(rights: Any, dates: int) -> Volumes:
    """The units taken so far."""
    if not np.iterable(rights) or len(rights) != 2:  # type: ignore[arg-type]
        raise ValueError(f"rights must be a pair (least, most), got {rights!r}")
    least, most = (as_count("each of rights", count, 0) for count in rights)
    if least > min(most, dates):
        raise ValueError(
            f"rights={rights!r} cannot be fulfilled: the least must be at most the most, and at "
            f"most the {dates} dates after times[0]"
        )
    lowest = np.maximum(least - np.arange(dates)[::-1], 0)
    return _volumes(1, 0, lowest, [[0], [1]], min(most, dates), True)


def _known(name: str, value: Any, test: Callable[[Any], Any], allowed: str) -> float:
    if is_traced(value):
        raise ValueError(
            f"{name} must be concrete, as it sets the levels of inventory; got {value}"
        )
    as_scalar(name, value)
    require(name, np.float64(value), test, allowed)
    return float(value)


def _rates(name: str, rate: Any, capacity: float) -> np.ndarray:
    if not callable(rate):
        return np.full(_PROBES, _known(name, rate, lambda x: x >= 0, "finite and ≥ 0"))
    with jax.ensure_compile_time_eval():
        rates = np.array(
            [rate(volume) for volume in np.linspace(0, capacity, _PROBES).tolist()], float
        )
    require(name, rates, lambda x: x >= 0, "finite and ≥ 0 at every inventory")
    return rates


def _lowest(end: float, capacity: float, inject: np.ndarray, dates: int) -> np.ndarray:
    """Before the first date, and after each: from where injecting at full rate reaches `end`."""
    probes, lowest = np.linspace(0, capacity, _PROBES), [end]
    sure = np.minimum(inject, np.append(inject[1:], inject[-1]))
    reached = np.minimum.accumulate((probes + sure)[::-1])[::-1]
    for _ in range(dates):
        cell = np.searchsorted(reached, lowest[-1] - _SLACK * capacity)
        inside = lowest[-1] - sure[max(cell - 1, 0)]
        lowest.append(max(min(inside, probes[cell], lowest[-1]), 0) if cell else 0.0)
    return np.array(lowest[::-1])


def storage_volumes(
    capacity: Any, inject: Any, withdraw: Any, start: Any, end: Any, dates: int, levels: int | None
) -> Callable[[float], Volumes]:
    """The inventory, as a function of the share of the `levels` to use if they are not whole."""
    capacity = _known("capacity", capacity, lambda x: x > 0, "finite and > 0")
    allowed = f"in [0, capacity = {capacity:g}]"
    start = _known("start", start, lambda x: 0 <= x <= capacity, allowed)
    end = _known("end", end, lambda x: 0 <= x <= capacity, allowed)
    rates = np.minimum(
        [_rates("withdraw", withdraw, capacity), _rates("inject", inject, capacity)], capacity
    )
    first, *lowest = _lowest(end, capacity, rates[1], dates)
    if start < first - _SLACK * capacity:
        raise ValueError(
            f"end = {end:g} cannot be fulfilled: inject allows it in {dates} dates only from "
            f"start = {first:g} or more, got start = {start:g}"
        )
    steady = not np.ptp(rates, axis=1).any()
    rates, shares = (
        rates[:, :1] if steady else rates,
        np.array([start, end, *rates[:, 0]]) / capacity,
    )
    for top in range(1, levels or MOST_WHOLE_LEVELS) if steady else ():
        if np.allclose(top * shares, np.round(top * shares), 0, _SLACK * top):
            return lambda _, top=top: _volumes(capacity / top, start, lowest, rates, top, True)  # type: ignore[misc]

    def interpolated(share: float) -> Volumes:
        top = max(round(share * ((levels or _LEVELS) - 1)), 1)
        return _volumes(capacity / top, start, lowest, rates, top, False)

    return interpolated
