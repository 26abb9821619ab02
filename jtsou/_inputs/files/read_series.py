"""Read a file of prices."""

import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np

from jtsou._inputs.dates import DAY, Dates
from jtsou._inputs.files.amounts import amounts_of
from jtsou._inputs.files.calendar import moments_of
from jtsou._inputs.files.cells import Column
from jtsou._inputs.files.columns import IN_UTC
from jtsou._inputs.files.layout import Choices, Layout, layout_of
from jtsou._inputs.files.text import text_of
from jtsou._plumbing.checks import as_choice


def _localised(column: Column, index: Any, offsets: np.ndarray, timezone: Any) -> Any:
    """Of an hour that comes twice, the earlier is in summer time, unless an offset says."""
    summer = ~index.duplicated("first" if index[0] <= index[-1] else "last")
    one, other = (index.tz_localize(timezone, x, "NaT") for x in (summer, ~summer))

    def fits(zoned: Any) -> np.ndarray:
        return np.isnan(offsets) | ((index - zoned.tz_convert(None)).total_seconds() == offsets)

    if (wrong := ~fits(one) & ~fits(other)).any():
        raise column.refuse(column.cells[wrong.argmax()], f"is not a time in {timezone}")
    return one.where(fits(one), other)


def _index(column: Column, local: np.ndarray, offsets: np.ndarray, timezone: Any) -> Any:
    """With NaT for a time that the clocks skipped."""
    import pandas as pd

    index, known = pd.DatetimeIndex(local), ~np.isnan(offsets)
    if known.any() and not known.all() and timezone is None:
        cause = "must have an offset from UTC if the other lines have, or else pass timezone="
        raise column.refuse(column.cells[np.argmax(known != known[0])], cause)
    if known.all() and (timezone is not None or not Dates(local, local).whole_days):
        universal = (index - pd.to_timedelta(offsets, "s")).tz_localize("UTC")
        own = datetime.timezone(datetime.timedelta(seconds=0 if np.ptp(offsets) else offsets[0]))
        return universal.tz_convert(own if timezone is None else timezone)
    return index if timezone is None else _localised(column, index, offsets, timezone)


def _with_hours(column: Column, days: np.ndarray, hours: np.ndarray, timezone: Any) -> Any:
    """On a day when the clocks change, a count may follow them, or run on to 23 or 25."""
    import pandas as pd

    counts, elapsed = pd.Series(hours).groupby(days), pd.to_timedelta(hours, "h")
    index = _index(column, days + elapsed.to_numpy(), np.full(len(days), np.nan), timezone)
    runs_on = np.zeros(len(days), bool)
    if timezone is not None:
        start, end = (
            pd.DatetimeIndex(x).tz_localize(timezone, np.ones(len(days), bool), "shift_forward")
            for x in (days, days + DAY)
        )
        ordered = counts.transform(lambda x: x.is_monotonic_increasing | x.is_monotonic_decreasing)
        length = (end - start).total_seconds() / 3600
        runs_on = ((counts.transform("max") + 1 == length) & ordered.astype(bool)).to_numpy()
        index = index.where(~runs_on, start + elapsed)
    if (extra := (hours > 23) & ~runs_on).any():
        raise ValueError(
            f"line {column.lines[extra.argmax()]}: a 25th hour must be the last of a day when the "
            "clocks went back; pass the timezone= in which they did"
        )
    return index


def _times(layout: Layout, dayfirst: bool | None, date_format: str | None, timezone: Any) -> Any:
    local, offsets = moments_of(layout.dates, dayfirst, date_format)
    if layout.hours is not None:
        local = local.astype("datetime64[D]").astype(local.dtype)
    if timezone is not None and IN_UTC.search(layout.names[0] or ""):
        if layout.hours is not None:
            return _with_hours(layout.dates, local, layout.hours, "UTC").tz_convert(timezone)
        offsets = offsets if Dates(local, local).whole_days else np.nan_to_num(offsets)
    if layout.hours is not None:
        return _with_hours(layout.dates, local, layout.hours, timezone)
    return _index(layout.dates, local, offsets, timezone)


def _require_distinct(index: Any, layout: Layout) -> None:
    if (repeats := index.duplicated() & index.notna()).any():
        later, dates = repeats.argmax(), layout.dates
        hourly = index.tz is None and (index != index.normalize()).any()
        remedy = "keep one value for each time"
        remedy += ", or pass timezone= if the clocks went back" if hourly else ""
        raise ValueError(
            f"line {dates.lines[later]}: {dates.cells[later]!r} repeats line "
            f"{dates.lines[(index == index[later]).argmax()]}; {layout.remedy or remedy}"
        )


def read_series(
    file: Any,
    column: str | int | None = None,
    *,
    date_column: str | int | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    timezone: Any = None,
    encoding: str | None = None,
    where: Mapping[Any, Any] | None = None,
) -> Any:
    """Read a text file of dates and values as a pandas Series, oldest first. Needs pandas.

    The separator, the header, the decimal mark and the order of day and month are told from the
    file. Titles, comments and empty lines are skipped, and an empty value is NaN. Whatever is in
    doubt raises a `ValueError` that names the line, and the argument that settles it.

    A range of times stands for its start, and so does an hour that is counted from 1 by its end.
    The empty row of an hour that the clocks skipped is dropped.

    Args:
        file: a path or an open file, of at most 50 MB.
        column: the name of the values' column, or its place from 0, if several hold numbers.
        date_column: likewise, if several hold dates.
        dayfirst: whether 01/02/2024 is in February, if no date in the file shows it.
        date_format: for unusual dates: a format of `datetime.strptime`, or `"excel"` for a
            spreadsheet's count of days.
        decimal: `"."` or `","`, if no number in the file shows it.
        timezone: of the result, such as `"Europe/Berlin"`. Hourly local times need it if the
            clocks change. Without it, hourly times with several offsets come in UTC. A
            column with UTC in its name is converted to it.
        encoding: that of the file, if its column names are neither Unicode nor Windows-1252.
        where: keeps the rows whose cells match, as in `{"pnode_name": "WESTERN HUB"}`.

    Example:
        >>> import io
        >>> prices = jtsou.read_series(io.StringIO("Tag;Preis\\n30.01.2024;3,5\\n31.01.2024;4,25"))
        >>> print(prices.index[0].date(), prices.tolist())
        2024-01-30 [3.5, 4.25]
    """
    try:
        import pandas as pd
    except ImportError as error:
        raise ImportError(
            "read_series needs pandas, which jtsou's 'pandas' extra installs"
        ) from error

    if decimal is not None:
        as_choice("decimal", decimal, (".", ","))
    if dayfirst not in (None, True, False):
        raise ValueError(f"dayfirst must be True, False or None, got {dayfirst!r}")
    try:
        pd.Timestamp(0, tz=timezone)
    except (KeyError, ValueError, TypeError):
        raise ValueError(
            f"timezone must be a zone such as 'Europe/Berlin', got {timezone!r}"
        ) from None
    choices = Choices(column, date_column, date_format, where, timezone is not None)
    layout = layout_of(text_of(file, encoding), choices)
    index = _times(layout, dayfirst, date_format, timezone)
    _require_distinct(index, layout)
    values, dates = amounts_of(layout.values, decimal, layout.separator), layout.dates
    if (skipped := index.isna() & ~np.isnan(values)).any():
        raise ValueError(
            f"line {dates.lines[skipped.argmax()]}: {dates.cells[skipped.argmax()]!r} does not "
            f"exist in {timezone}, as the clocks went forward"
        )
    series = pd.Series(values, index.rename(layout.names[0]), name=layout.names[1])
    return series[index.notna()].sort_index()
