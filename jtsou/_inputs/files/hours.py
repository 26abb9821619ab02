"""Times of day as exchanges write them: ranges, marks of a zone, and a column of hours."""

import itertools
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jtsou._inputs.files.zones import OFFSETS

TIME = re.compile(
    r"(?P<hour>\d\d?):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:\.\d+)?))?\s*(?P<half>[ap]m)?\s*"
    r"(?P<offset>z|utc|gmt|[-+]\d\d(?::?\d\d)?)?$",
    re.IGNORECASE,
)

_MARK = re.compile(rf"(?<=[\dm])\s*\(?({'|'.join(OFFSETS)})\)?$", re.IGNORECASE)
_DASH = re.compile(r"\s+(?:-|to)\s+|\s*[–—]\s*")
_HOURS = re.compile(r"(\d\d?)\s*[-–—]\s*(\d\d?)")
_RANGE_OR_OFFSET = re.compile(r"(?<![:\d])(\d\d?):(\d\d)-(\d\d?):(\d\d)$")
_CLOCK_RANGE = re.compile(r"(\d\d?:\d\d:\d\d)-\d\d?:\d\d:\d\d$")
_HOUR_NAME = re.compile(
    r"hour|^h[ebr]?\b|stunde|heure|^h?ora|^uur|period|interval|^(sp|isp|ptu|mtu|qh)\b|quarter",
    re.IGNORECASE,
)
_ENDING = re.compile(r"h(ou)?r[\s_-]*end|^he\b", re.IGNORECASE)
_BEGINNING = re.compile(r"begin|start|^hb\b", re.IGNORECASE)
_PERIODS_AN_HOUR = (1, 2, 4, 12)
_MOST_OFFSETS = 2  # that one place has, in summer and in winter


def start_of(cell: str, is_day: Callable[[str], bool]) -> str:
    """A range that cannot be anything else as its start, and a zone's mark as its offset."""
    start, *end = _DASH.split(_CLOCK_RANGE.sub(r"\1", cell), 1)
    if not end or not all(":" in x or (":" not in cell and is_day(x)) for x in (start, *end)):
        start = _CLOCK_RANGE.sub(r"\1", cell)
    if ":" not in start:
        return start
    return _MARK.sub(lambda mark: f"{OFFSETS[mark[1].lower()]:+03}", start)


def without_ends(cells: list[str]) -> list[str]:
    """The cells less the ends of ranges such as 00:00-01:00.

    The second time could also be an offset from UTC, and only the whole column tells which.
    """
    found = [_RANGE_OR_OFFSET.search(cell) for cell in cells]
    pairs = {(60 * int(x[1]) + int(x[2]), 60 * int(x[3]) + int(x[4])) for x in found if x}
    starts, ends = ({pair[k] for pair in pairs} for k in range(2))
    lengths = {(end - start) % 1440 for start, end in pairs}
    is_iso = re.match(r"\d{4}-", cells[0])
    if len(ends) > _MOST_OFFSETS or (len(lengths) == 1 and (len(starts) > 1 or not is_iso)):
        return [cell[: x.end(2)] if x else cell for cell, x in zip(cells, found, strict=True)]
    return cells


def as_clock(cell: str) -> str | None:
    """A cell that holds a time of day or a range of them, as a time; and else None."""
    if hours := _HOURS.fullmatch(cell):
        return f"{hours[1]}:00" if (int(hours[2]) - int(hours[1])) % 24 <= 2 else None
    return cell if TIME.match(start_of(cell, lambda _: False)) else None


class Periods(NamedTuple):
    """The hours, half hours or quarter hours that a column counts within each day."""

    numbers: np.ndarray  # from 0
    per_hour: int


def counted_periods(name: str, cells: list[str]) -> Periods | None:
    """The periods of the day, if a column counts them: from 0, or from 1 by their ends."""
    ending, is_named = _ENDING.search(name), _HOUR_NAME.search(name)
    whole = r"(?:he?\s*)?(\d{1,3})" + (r"(?:[.,]0+)?" if is_named else "")
    form = re.compile(whole + (r"(?::00|\*)?" if ending else ""), re.IGNORECASE)
    found = list(itertools.takewhile(bool, map(form.fullmatch, cells)))
    if len(found) < len(cells):
        return None
    numbers = np.array([int(x[1]) for x in found if x])
    from_one = numbers.min() > 0 and not (_BEGINNING.search(name) and numbers.max() < 24)
    count = numbers.max() + (not from_one)
    for per_hour in _PERIODS_AN_HOUR:
        # Finer periods must fill a day, or their length would be a guess.
        fewest = 1 if per_hour == 1 else 23 * per_hour
        if fewest <= count <= 25 * per_hour and (is_named or len(set(numbers)) >= 23 * per_hour):
            return Periods(numbers - from_one, per_hour)
    if is_named and len(set(numbers)) > 1:
        raise ValueError(
            f"the column {name!r} counts up to {numbers.max()}, so the length of its periods is "
            "in doubt; the file must hold a whole day, of 24, 48, 96 or 288"
        )
    return None
