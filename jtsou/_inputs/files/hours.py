"""Times of day as exchanges write them: ranges, marks of a zone, and a column of hours."""

import itertools
import re
from collections.abc import Callable

import numpy as np

TIME = re.compile(
    r"(?P<hour>\d\d?):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:\.\d+)?))?\s*(?P<half>[ap]m)?\s*"
    r"(?P<offset>z|utc|gmt|[-+]\d\d(?::?\d\d)?)?$",
    re.IGNORECASE,
)

# Hours ahead of UTC. CST and IST are left out, as each names several zones.
_ZONES = {"utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "eet": 2}
_ZONES |= {"eest": 3, "est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_MARK = re.compile(rf"(?<=[\dm])\s*\(?({'|'.join(_ZONES)})\)?$", re.IGNORECASE)
_DASH = re.compile(r"\s+(?:-|to)\s+|\s*[–—]\s*")
_HOURS = re.compile(r"(\d\d?)\s*[-–—]\s*(\d\d?)")
_RANGE_OR_OFFSET = re.compile(r"(?<![:\d])(\d\d?):(\d\d)-(\d\d?):(\d\d)$")
_CLOCK_RANGE = re.compile(r"(\d\d?:\d\d:\d\d)-\d\d?:\d\d:\d\d$")
_HOUR_NAME = re.compile(r"hour|^h[ebr]?\b|stunde|heure|^h?ora|^uur|period", re.IGNORECASE)
_ENDING = re.compile(r"h(ou)?r[\s_-]*end|^he\b", re.IGNORECASE)
_BEGINNING = re.compile(r"begin|start|^hb\b", re.IGNORECASE)
_MOST_OFFSETS = 2  # that one place has, in summer and in winter


def start_of(cell: str, is_day: Callable[[str], bool]) -> str:
    """A range that cannot be anything else as its start, and a zone's mark as its offset."""
    start, *end = _DASH.split(_CLOCK_RANGE.sub(r"\1", cell), 1)
    if not end or not all(":" in x or (":" not in cell and is_day(x)) for x in (start, *end)):
        start = _CLOCK_RANGE.sub(r"\1", cell)
    if ":" not in start:
        return start
    return _MARK.sub(lambda mark: f"{_ZONES[mark[1].lower()]:+03}", start)


def without_ends(cells: list[str]) -> list[str]:
    """In 00:00-01:00 the second time may be an offset from UTC. The whole column tells."""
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


def counted_hours(name: str, cells: list[str]) -> np.ndarray | None:
    """The start of each hour, if a column counts them: from 0, or from 1 by their ends."""
    ending = _ENDING.search(name)
    form = re.compile(r"(?:he?\s*)?(\d\d?)" + ("(?::00|\\*)?" if ending else ""), re.IGNORECASE)
    found = list(itertools.takewhile(bool, map(form.fullmatch, cells)))
    if len(found) < len(cells):
        return None
    hours = np.array([int(x[1]) for x in found if x])
    if hours.max() > 25 or not (_HOUR_NAME.search(name) or len(set(hours)) >= 23):
        return None
    return hours - bool(hours.min() > 0 and not _BEGINNING.search(name))
