"""Read a file of prices."""

import datetime
from typing import Any

import numpy as np

from jtsou._files.amounts import amounts_of
from jtsou._files.calendar import moments_of
from jtsou._files.cells import Column
from jtsou._files.layout import layout_of
from jtsou._files.text import text_of
from jtsou._plumbing.checks import as_choice
from jtsou._processes.dates import Dates


def _index(column: Column, local: np.ndarray, offsets: np.ndarray, timezone: Any) -> Any:
    import pandas as pd

    index, known = pd.DatetimeIndex(local), ~np.isnan(offsets)
    if known.any() and not known.all():
        cell = column.cells[np.argmax(known != known[0])]
        raise column.refuse(
            cell, "must have an offset from UTC if the other lines have, or else none"
        )
    if known.all() and (timezone is not None or not Dates(local, local).whole_days):
        universal = (index - pd.to_timedelta(offsets, "s")).tz_localize("UTC")
        own = datetime.timezone(datetime.timedelta(seconds=0 if np.ptp(offsets) else offsets[0]))
        return universal.tz_convert(own if timezone is None else timezone)
    if timezone is None:
        return index
    # Of an hour that comes twice, the earlier is in summer time.
    summer = ~index.duplicated("first" if local[0] <= local[-1] else "last")
    index = index.tz_localize(timezone, ambiguous=summer, nonexistent="NaT")
    if index.hasnans:
        cell = column.cells[index.isna().argmax()]
        raise column.refuse(cell, f"does not exist in {timezone}, as the clocks went forward")
    return index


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
) -> Any:
    """Read a text file of dates and values as a pandas Series, oldest first. Needs pandas.

    The separator, the header, the decimal mark and the order of day and month are told from the
    file. Titles, comments and empty lines are skipped, and an empty value is NaN. Whatever is in
    doubt raises a `ValueError` that names the line, and the argument that settles it.

    Args:
        file: a path or an open file, of at most 50 MB.
        column: the name of the values' column, or its place from 0, if several hold numbers.
        date_column: likewise, if several hold dates.
        dayfirst: whether 01/02/2024 is in February, if no date in the file shows it.
        date_format: for unusual dates: a format of `datetime.strptime`, or `"excel"` for a
            spreadsheet's count of days.
        decimal: `"."` or `","`, if no number in the file shows it.
        timezone: of the result, such as `"Europe/Berlin"`. Hourly local times need it if the
            clocks change. Without it, hourly times with several offsets come in UTC.
        encoding: that of the file, if its column names are neither Unicode nor Windows-1252.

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
    dates, values, names, separator = layout_of(
        text_of(file, encoding), column, date_column, date_format
    )
    index = _index(dates, *moments_of(dates, dayfirst, date_format), timezone)
    if index.has_duplicates:
        later = index.duplicated().argmax()
        hourly = index.tz is None and (index != index.normalize()).any()
        raise ValueError(
            f"line {dates.lines[later]}: {dates.cells[later]!r} repeats line "
            f"{dates.lines[(index == index[later]).argmax()]}; keep one value for each time"
            + (", or pass timezone= if the clocks went back" if hourly else "")
        )
    series = pd.Series(
        amounts_of(values, decimal, separator), index.rename(names[0]), name=names[1]
    )
    return series.sort_index()
