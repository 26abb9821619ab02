"""Find the table in a text: its separator, header, dates and values."""

import csv
import io
import itertools
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from jtsou._files.amounts import is_amount
from jtsou._files.calendar import TIME, is_date
from jtsou._files.cells import Column, is_blank

_SEPARATORS = (";", "\t", "|", ",", " ")
_SAMPLE = 300  # rows from which the layout is told


class Row(NamedTuple):
    """Its cells, without the empty ones at its end."""

    line: int
    cells: list[str]

    def at(self, place: int) -> str:
        """A cell, which is empty if the row is too short."""
        return self.cells[place] if place < len(self.cells) else ""


class Layout(NamedTuple):
    """The two columns that were asked for."""

    dates: Column
    values: Column
    names: tuple[str | None, str | None]
    separator: str


def _rows(text: str, separator: str) -> Iterator[Row]:
    """All but those that are empty or comments."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if any(re.search(r"\n\s*\d+[-/.]\d+[-/.]\d", cell) for cell in cells):
                raise ValueError(f"line {line}: a quotation mark is not closed before the next row")
            cells = [cell.strip().removeprefix("=").strip('"').strip() for cell in cells]
            while cells and not cells[-1]:
                cells.pop()
            if cells and not cells[0].startswith("# "):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line}: {error}; is a quotation mark not closed?") from None


def _records(rows: Iterator[Row], dated: Callable[[str], bool]) -> list[Row]:
    """Those of the first rows that have a date, and a number beside it."""

    def is_record(cells: list[str]) -> bool:
        dates = [i for i, cell in enumerate(cells) if dated(cell)]
        return bool(dates) and any(is_amount(c) for i, c in enumerate(cells) if i != dates[0])

    with_numbers = (
        row for row in rows if len(row.cells) > 1 and re.search(r"\d", "".join(row.cells))
    )
    return [row for row in itertools.islice(with_numbers, _SAMPLE) if is_record(row.cells)]


def _separator(text: str, dated: Callable[[str], bool]) -> tuple[str, list[Row]]:
    def records(separator: str) -> list[Row]:
        try:
            return _records(_rows(text, separator), dated)
        except ValueError:
            if separator == max(_SEPARATORS[:-1], key=text[:10_000].count):
                raise
            return []

    found = {separator: records(separator) for separator in _SEPARATORS}
    best = max(found, key=lambda separator: len(found[separator]))
    if not found[best]:
        shown = next((line for line in text.splitlines()[:9] if re.search(r"\d", line)), text)[:60]
        raise ValueError(
            f"file must have lines with a date and a number, and has none: {shown!r}; if the "
            "dates are unusual, pass a date_format such as '%Y%j' or 'excel'"
        )
    return best, found[best]


def _pick(argument: str, given: object, places: list[int], header: Row | None, first: Row) -> int:
    """The place of the column that the user named, or else of the only one that will do."""
    names = [] if header is None else [name.casefold() for name in header.cells]
    if given is None and len(places) == 1:
        return places[0]
    if isinstance(given, str) and names.count(given.strip().casefold()) == 1:
        return names.index(given.strip().casefold())
    if isinstance(given, int) and given in places:
        return given
    choices = ", ".join(repr((header and header.at(place)) or place) for place in places)
    what = "dates" if argument == "date_column" else "numbers"
    if given is None:
        raise ValueError(
            f"line {(header or first).line}: {len(places)} columns hold {what}; pass {argument}= "
            f"with one of {choices}"
        )
    raise ValueError(f"{argument} must be one of {choices}, or its place from 0; got {given!r}")


def _places(records: list[Row], test: Callable[[str], object]) -> list[int]:
    """The columns in which most of the cells that are not blank pass a test."""

    def passes(place: int) -> bool:
        cells = [row.at(place) for row in records if not is_blank(row.at(place))]
        return 2 * sum(bool(test(cell)) for cell in cells) > len(cells)

    return list(filter(passes, range(max(len(row.cells) for row in records))))


def _counts_rows(body: list[Row], place: int) -> bool:
    return any(all(row.at(place) == str(n) for n, row in enumerate(body, one)) for one in (0, 1))


def _require_harmless(row: Row, day: int, value: int, strict: bool) -> None:
    """A row without a date may be a title or a footnote, but must not look like data."""
    dateless = not re.search(r"\d", row.at(day))
    if (is_amount(row.at(value)) and (strict or not dateless)) or re.match(
        r"\d+[-/.]\d", row.at(day)
    ):
        raise ValueError(
            f"line {row.line}: {row.at(day)!r} is not a date, beside the value {row.at(value)!r}; "
            "correct or remove the line, or pass date_format="
        )


def _require_unsplit(body: list[Row], first: Row, separator: str) -> None:
    """A number beyond the last column may be the rest of one that the separator has cut."""
    for row in body if separator in ", " else ():
        if any(map(is_amount, row.cells[len(first.cells) :])):
            raise ValueError(
                f"line {row.line} has {len(row.cells)} cells, and line {first.line} has "
                f"{len(first.cells)}; a number that holds {separator!r} must be in quotation marks"
            )


def layout_of(text: str, column: object, date_column: object, date_format: str | None) -> Layout:
    """Every row that could hold a value is in the result, or is refused by its line."""

    def dated(cell: str) -> bool:
        return is_date(cell, date_format)

    separator, records = _separator(text, dated)
    rows, days = list(_rows(text, separator)), _places(records, dated)
    if not days:
        raise ValueError(f"line {records[0].line}: the dates must all stand in one column")
    above = list(itertools.takewhile(lambda row: not dated(row.at(days[0])), rows))
    header = next(
        (row for row in reversed(above) if re.search(r"[^-=|:+ ]", "".join(row.cells))), None
    )
    if header is not None and len(header.cells) == 1:
        header = None
    day = _pick("date_column", date_column, days, header, records[0])
    body = [row for row in rows[len(above) :] if dated(row.at(day))]
    if not body:
        raise ValueError(f"date_column must name a column of dates, got {date_column!r}")
    _require_unsplit(body, header or body[0], separator)
    spread = [*records, *body[:: max(len(body) // _SAMPLE, 1)]]
    numbers = [place for place in _places(spread, is_amount) if place not in days]
    if column is None and len(numbers) > 1:
        numbers = [place for place in numbers if not _counts_rows(body, place)] or numbers
    if not numbers:
        raise ValueError(f"line {body[0].line}: no column beside the dates holds mostly numbers")
    value = _pick("column", column, numbers, header, body[0])

    kept, titled = {row.line for row in body}, False
    for row in rows:
        if row.line not in kept and not (
            header and row is not header and row.cells == header.cells
        ):
            _require_harmless(
                row, day, value, row.line > body[0].line or (titled and row is header)
            )
            titled |= bool(row.at(value)) and not is_amount(row.at(value))
    clock = _places(records, TIME.match)[:1]
    dates = [" ".join(filter(None, map(row.at, [day, *clock]))) for row in body]
    lines = [row.line for row in body]
    names = (header.at(day) or None, header.at(value) or None) if header else (None, None)
    return Layout(
        Column(dates, lines), Column([row.at(value) for row in body], lines), names, separator
    )
