"""Turn a series, as people have it, into clean values at increasing times."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from jtsou._plumbing.backend import (
    assign,
    host_version,
    is_traced,
    known_on_host,
    stop_gradient,
    xp,
)
from jtsou._plumbing.checks import as_floats
from jtsou._processes.dates import (
    Dates,
    as_column,
    as_times,
    dates_of,
    in_words,
    in_years,
    is_missing,
)

_FEWEST_TIES = 5
_NEIGHBOURS = 20


def _numbers(name: str, data: Any) -> NDArray[np.float64]:
    """A column of floats, with NaN for what is missing."""
    array = np.ma.asarray(np.asarray(data) if hasattr(data, "iloc") else data)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        remedy = "use jax.vmap for many"
        if hasattr(data, "columns"):
            remedy = f"pick a column from {', '.join(map(repr, data.columns[:10]))}"
        raise ValueError(f"{name} must be one series, got shape {array.shape}; {remedy}")
    if array.dtype.kind not in "iuf":
        items = np.array(data, object).ravel()
        for index, item in enumerate(items):
            if not is_missing(item) and (
                isinstance(item, str | bytes | bool) or not hasattr(item, "__float__")
            ):
                kind = "text" if isinstance(item, str) else type(item).__name__
                raise ValueError(
                    f"{name} must hold numbers, got the {kind} {name}[{index}] = {item!r}"
                )
        array = np.ma.asarray([np.nan if is_missing(item) else float(item) for item in items])
    return np.ma.filled(array.astype(float), np.nan)


class Series(NamedTuple):
    """The values that are present, oldest first."""

    values: Any
    times: Any  # numbers; for dates, years since the first
    dates: Dates | None


def clean(values: Any, times: Any) -> Series:
    """Sort a series, and drop what is missing. Traced input must be clean already."""
    if times is None and hasattr(values, "iloc"):
        times = values.index
    if is_traced(values, times):
        values = as_floats("values", values)
        times = np.arange(values.size) if times is None else times
        dates, times = dates_of(times), as_times(times)
        if values.ndim != 1 or as_floats("times", times).shape != values.shape:
            raise ValueError(
                f"values and times must be one series of one length, got {values.shape}"
            )
        return Series(values, times, dates)

    values = _numbers("values", values)
    times = np.arange(len(values)) if times is None else in_years("times", as_column(times))
    dates = dates_of(times) if np.ndim(times) == 1 else None
    labels: Any = _numbers("times", times) if dates is None else dates.elapsed
    if np.asarray(times).dtype == np.float32:  # which tells how coarsely they were rounded
        labels = labels.astype(np.float32)
    if labels.shape != values.shape:
        raise ValueError(
            f"times must have one entry for each of {len(values)} values, got {len(labels)}"
        )
    if np.isinf(values).any():
        index = int(np.argmax(np.isinf(values)))
        raise ValueError(f"values must be finite or missing, got values[{index}] = {values[index]}")
    present = np.flatnonzero(~np.isnan(values))
    if not np.isfinite(labels[present]).all():
        index = present[np.argmin(np.isfinite(labels[present]))]
        raise ValueError(
            f"times must be finite where there is a value, got times[{index}] = {labels[index]}"
        )
    order = present[np.argsort(labels[present], kind="stable")]
    values, labels = values[order], labels[order]
    repeated = labels[1:][labels[1:] == labels[:-1]]
    if repeated.size:
        naive = dates is not None and not dates.whole_days and dates.zone is None
        remedy = ", or give the times their time zone if the clocks changed" if naive else ""
        raise ValueError(
            f"times must all differ, got {in_words(repeated[0])} repeated; keep one value for "
            f"each{remedy}"
        )
    return Series(values, as_times(labels), dates and dates.take(order))


def _least_nearby_on_host(x: np.ndarray) -> np.ndarray:
    padded = np.pad(x, _NEIGHBOURS, constant_values=np.inf)
    return np.lib.stride_tricks.sliding_window_view(padded, 2 * _NEIGHBOURS + 1).min(1)


@host_version(_least_nearby_on_host)
def _least_nearby(x: Array) -> Array:
    return lax.reduce_window(x, np.inf, lax.min, (2 * _NEIGHBOURS + 1,), (1,), "SAME")


def rounding_of(values: Array) -> Array:
    """The unit that each value seems to be rounded to, or 0 if values do not repeat.

    It is the least gap between nearby distinct values, so it follows prices that were rounded
    before their logarithm was taken.
    """
    return _rounding_of(values, float(jnp.finfo(values.dtype).eps))


@known_on_host
def _rounding_of(values: Array, eps: float) -> Array:
    values = stop_gradient(values)
    order = xp.argsort(values)
    gaps = xp.diff(values[order])
    distinct = gaps > 4 * eps * xp.abs(values).max()
    rank = xp.append(0, xp.cumsum(distinct, dtype=int))
    # Gaps between equal values go to the spare last place.
    places, gaps = xp.where(distinct, rank[1:], len(values)), xp.where(distinct, gaps, np.inf)
    least = _least_nearby(assign(xp.full(len(values) + 1, np.inf), places, gaps))[rank]
    least = xp.minimum(least, 10 * xp.median(least))  # the tails are too sparse to tell
    repeats = xp.diff(values) == 0
    rounded = xp.sum(repeats[1:] & ~repeats[:-1]) >= _FEWEST_TIES
    return xp.where(rounded, assign(xp.zeros_like(values), order, least), 0)
