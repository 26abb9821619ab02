"""From the prices of overlapping products to the steps of a forward curve.

With A the share of each step in each product, the values v must have A·v = prices. That leaves
some freedom, which goes to the v that is nearest to the finest product's price on each step, or
else to the smoothest. Both are linear in the prices, so JAX can differentiate them.
"""

import datetime
import re
import zoneinfo
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jtsou._inputs.containers import as_column, is_missing, listed
from jtsou._inputs.curves.edges import Edges
from jtsou._inputs.dates import DAY
from jtsou._plumbing.backend import dot, is_traced
from jtsou._plumbing.checks import Flag, as_flag, as_floats, as_scalar, confirm, nan_unless

_LABEL = re.compile(r"(\d{4})(?:-?Q([1-4])|-\d\d(?:-\d\d)?)?")
_AGREEMENT = 5e-4  # relative; an hour that the clocks add or skip moves a mean by less
_MOST_DECIMALS = 6
_RANK = 1e-9  # a product this close to a mixture of finer ones is filled by them
_HOUR = 3.6e9  # in microseconds
_WITHIN_THE_DAY = 1e-3  # of a profile's range: an hourly bend that shows such a pattern


class _Products(NamedTuple):
    """The quoted products, shortest first."""

    names: list[str]
    spans: np.ndarray  # (products, 2), as the floats of `Edges`
    prices: Any

    def shares(self, edges: np.ndarray) -> np.ndarray:
        """A, of shape (products, steps)."""
        return np.diff(np.clip(edges[None], *self.spans.T[..., None])) / np.diff(self.spans)


def _ends_of(product: Any) -> Any:
    """The start and the end of a product, as anything that `dates_of` takes."""
    if type(product).__name__ == "Period":
        return product.start_time, (product + 1).start_time
    if isinstance(product, tuple) and len(product) == 2:
        return product
    is_label = isinstance(product, str | int | np.integer)
    if not (is_label and (found := _LABEL.fullmatch(str(product).strip().upper()))):
        raise ValueError("no such label")
    year, quarter = found.groups()
    if quarter:
        start = np.datetime64(year, "M") + 3 * (int(quarter) - 1)
        return start, start + 3
    start = np.datetime64(found[0])
    return start, start + 1


def _span_of(product: Any, axis: Edges) -> np.ndarray:
    try:
        span = np.array([axis.points_of("product", x) for x in _ends_of(product)])
    except ValueError:
        span = np.zeros(2)
    if span.shape != (2,) or not span[0] < span[1]:
        raise ValueError(
            "each product must be a Period, a label such as '2027-01', '2027Q2' or '2027', or a "
            f"pair of dates in order; got {product!r}"
        )
    return span


def _as_zone(timezone: Any) -> datetime.tzinfo | None:
    if timezone is None or isinstance(timezone, datetime.tzinfo):
        return timezone
    try:
        return zoneinfo.ZoneInfo(timezone)
    except (zoneinfo.ZoneInfoNotFoundError, TypeError, ValueError):
        raise ValueError(
            f"timezone must be a name such as 'Europe/Berlin', got {timezone!r}"
        ) from None


def _products_of(quotes: Any, timezone: Any) -> tuple[_Products, Edges]:
    """The products, and edges that hold only a zone: `timezone`, or else that of their dates."""
    if not hasattr(quotes := as_column(quotes), "items"):
        raise ValueError(f"quotes must be a dict or a Series of prices by product, got {quotes!r}")
    items = [(x, price) for x, price in quotes.items() if not is_missing(price)]
    items = [(x, price) for x, price in items if is_traced(price) or price == price]
    if not items:
        raise ValueError(f"quotes must have a price that is not missing, got {quotes!r}")
    zones = (getattr(x[0], "tzinfo", None) for x, _ in items if isinstance(x, tuple) and x)
    axis = Edges("dates", zone=_as_zone(timezone) or next(filter(None, zones), None))
    spans = np.array([_span_of(x, axis) for x, _ in items])
    for product, price in items:
        as_scalar(f"the price of {product}", price)
    order = np.lexsort((spans[:, 0], spans[:, 1] - spans[:, 0]))
    prices = [items[i][1] for i in order]
    prices = as_floats("quotes", prices) if is_traced(prices) else np.array(prices, float)  # type: ignore[assignment]
    return _Products([str(items[i][0]) for i in order], spans[order], prices), axis


def _require_cover(products: _Products, axis: Edges) -> None:
    order = np.argsort(products.spans[:, 0])
    starts = products.spans[order, 0]
    reached = np.maximum.accumulate(products.spans[order, 1])
    if (holes := np.flatnonzero(starts[1:] > reached[:-1])).size:
        end, start = reached[holes[0]], starts[holes[0] + 1]
        before, after = (
            products.names[np.argmax(x)]
            for x in (products.spans[:, 1] == end, products.spans[:, 0] == start)
        )
        raise ValueError(
            f"quotes must leave no hole, got none from {axis.in_words(end)} up to "
            f"{axis.in_words(start)}, between {before} and {after}"
        )


def _tick(prices: Any) -> float:
    """The last decimal place that known prices use, but at most 0.01."""
    units = 10.0 ** -np.arange(2, _MOST_DECIMALS + 1)
    if is_traced(prices):
        return units[0]
    return next((x for x in units if np.allclose(prices / x, np.round(prices / x), 1e-7, 0)), 0)


def _ruling(products: _Products) -> tuple[Flag, _Products]:
    """Whether the products agree, and those that no finer ones fill."""
    shares = products.shares(np.unique(products.spans))
    names, _, prices = products
    valid: Flag = True
    kept = [0]
    for place in range(1, len(names)):
        mixture = np.linalg.lstsq(shares[kept].T, shares[place])[0]
        if np.abs(mixture @ shares[kept] - shares[place]).max() > _RANK:
            kept.append(place)
            continue
        price = prices[place]
        implied = dot(mixture.astype(prices.dtype), prices[np.array(kept)])
        finer = listed((names[i] for i, x in zip(kept, mixture, strict=True) if abs(x) > _RANK), 12)
        valid &= confirm(
            abs(price - implied) <= _AGREEMENT * abs(price) + _tick(prices),
            lambda name=names[place], finer=finer, price=price, implied=implied: (  # type: ignore[misc]
                f"quotes clash: {name} is at {price:.6g}, but {finer} put it at {implied:.6g}, a "
                f"gap of {price - implied:.3g}; correct one, or leave it out"
            ),
        )
    return valid, _Products([names[i] for i in kept], products.spans[kept], prices[np.array(kept)])


def _nearest(shares: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The matrix from prices to values, with the least mean square from the finest products'."""
    finest = np.eye(len(shares))[np.argmax(shares > 0, 0)]
    spread = (shares / lengths).T
    return finest + spread @ np.linalg.solve(shares @ spread, np.eye(len(shares)) - shares @ finest)


def _smoothest(shares: np.ndarray) -> np.ndarray:
    """The matrix from prices to values: a line, plus the least second differences that fit."""
    line = np.vander(np.linspace(-1, 1, shares.shape[1]), min(len(shares), 2))
    by_line = np.linalg.pinv(shares @ line, _RANK)
    beyond_line = np.eye(len(shares)) - shares @ line @ by_line
    of_bends = shares[:, ::-1].cumsum(1).cumsum(1)[:, ::-1]
    rank = round(np.trace(beyond_line))
    left, sizes, right = np.linalg.svd(beyond_line @ of_bends, full_matrices=False)
    bends = right[:rank].T / sizes[:rank] @ left[:, :rank].T @ beyond_line
    curved = bends.cumsum(0).cumsum(0)
    matrix = curved + line @ by_line @ (np.eye(len(shares)) - shares @ curved)
    return matrix + matrix @ (np.eye(len(shares)) - shares @ matrix)  # which mends its rounding


def _days(axis: Edges, edges: np.ndarray) -> np.ndarray:
    """The edges, and each local midnight between them."""
    first, last = axis.dates(edges[[0, -1]]).local.astype("datetime64[D]")
    midnights = axis.points_of("days", np.arange(first + DAY, last + DAY))
    return np.union1d(edges, midnights[midnights < edges[-1]])


def _profile(shape: Callable[[Any], Any], axis: Edges, days: np.ndarray) -> tuple[np.ndarray, Any]:
    """The edges of the hours or of the days, and the profile on each."""
    hours = np.union1d(days, np.arange(days[0], days[-1], _HOUR))
    index = axis.dates(hours[:-1]).as_index()
    try:
        values = shape(index)
    except ValueError:  # a fit to dates without a zone reads the local clock
        values = shape(index.tz_localize(None))
    values = as_floats("the result of shape", values)
    if values.shape != (len(hours) - 1,):
        raise ValueError(
            f"shape must give a number for each of {len(hours) - 1} dates, got {values.shape}"
        )
    if is_traced(values):
        return hours, values
    values, day = np.asarray(values, float), days.searchsorted(hours[:-1], "right") - 1
    bends = np.abs(np.diff(values, 2))[day[2:] == day[:-2]]
    if not bends.max(initial=0) <= _WITHIN_THE_DAY * np.ptp(values):
        return hours, values
    return days, np.bincount(day, values) / np.bincount(day)


def bootstrapped(quotes: Any, timezone: Any, shape: Any, smooth: bool) -> tuple[Edges, Any]:
    """The edges and the values of `Curve.from_quotes`."""
    if shape is not None and not callable(shape):
        raise ValueError(f"shape must be a function of dates, such as result.level, got {shape!r}")
    products, axis = _products_of(quotes, timezone)
    _require_cover(products, axis)
    valid, products = _ruling(products)
    edges = np.unique(products.spans)
    steps = _days(axis, edges) if as_flag("smooth", smooth) else edges
    shares, prices = products.shares(steps), products.prices
    matrix = _smoothest(shares) if smooth else _nearest(shares, np.diff(steps))
    fine, profile = (
        (steps, np.zeros(len(steps) - 1))
        if shape is None
        else _profile(shape, axis, _days(axis, edges))
    )
    if is_traced(prices, profile):
        prices, profile, matrix = (as_floats("quotes", x) for x in (prices, profile, matrix))  # type: ignore[assignment]
    prices = prices - dot(products.shares(fine).astype(profile.dtype), profile)
    level = prices.mean()  # which the matrix keeps, so that float32 rounds only the differences
    values = level + dot(matrix, prices - level)[steps.searchsorted(fine[:-1], "right") - 1]
    return Edges("dates", fine.tobytes(), axis.zone), nan_unless(valid, values + profile)
