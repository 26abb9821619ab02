"""Numbers, with either decimal mark, with thousands marks and with currencies."""

import re

import numpy as np

from jtsou._inputs.files.cells import Column, is_blank

_CURRENCY = r"[$€£¥₹]|[A-Z]{3}|US\$"
_AMOUNT = re.compile(
    rf"(?P<open>\()?(?P<sign>[-+])?(?:{_CURRENCY})?(?P<inner>-)?"
    rf"(?P<digits>[.,]?\d[\d.,]*)(?P<power>[eE][-+]?\d+)?(?P<last>-)?(?:{_CURRENCY})?(?(open)\))"
)
_SPACED = re.compile(r"(?<=\d)[\s'’](?=\d{3}(?!\d))|(?<!\d)\s+|\s+(?!\d)|^'")
_GROUPED = {
    ".": re.compile(r"(\d*|[1-9]\d{0,2}(,\d{2,3})*,\d{3})(\.\d*)?"),
    ",": re.compile(r"(\d*|[1-9]\d{0,2}(\.\d{3})+)(,\d*)?"),
}


def _parts(cell: str) -> re.Match | None:
    return _AMOUNT.fullmatch(_SPACED.sub("", cell.replace("−", "-").replace("–", "-")))


def is_amount(cell: str) -> bool:
    """Whether a cell is a number with one of the decimal marks."""
    parts = _parts(cell)
    return parts is not None and any(form.fullmatch(parts["digits"]) for form in _GROUPED.values())


def _decimal_mark(column: Column, digits: dict[str, str], separator: str) -> str:
    doubtful = []
    for cell, number in digits.items():
        marks = [mark for mark, form in _GROUPED.items() if form.fullmatch(number)]
        if len(marks) == 1:
            return marks[0]
        if not number.isdigit():
            doubtful.append(cell)
    points = all("," not in cell for cell in doubtful)
    if points and (
        not doubtful or separator == "," or (separator != ";" and doubtful == [*digits])
    ):
        return "."
    cause = "may have a decimal mark or a thousands mark; pass decimal='.' or decimal=','"
    raise column.refuse(doubtful[0], cause)


def amounts_of(column: Column, decimal: str | None, separator: str) -> np.ndarray:
    """The numbers, with NaN for a blank. All must have one decimal mark."""
    parts = {}
    for cell in dict.fromkeys(column.cells):
        if found := _parts(cell):
            parts[cell] = found
        elif not is_blank(cell):
            raise column.refuse(cell, "is not a number; correct it, or leave the cell empty")
    mark = decimal or _decimal_mark(column, {c: x["digits"] for c, x in parts.items()}, separator)
    values = {}
    for cell, part in parts.items():
        minuses = bool(part["open"]) + [part["sign"], part["inner"], part["last"]].count("-")
        if not _GROUPED[mark].fullmatch(part["digits"]) or minuses > 1:
            source = "that decimal= gives" if decimal else "of the other lines"
            raise column.refuse(cell, f"is not a number with the decimal mark {mark!r} {source}")
        plain = part["digits"].replace("," if mark == "." else ".", "").replace(",", ".")
        values[cell] = (-1) ** minuses * float(plain + (part["power"] or ""))
        if np.isinf(values[cell]):
            raise column.refuse(cell, "is too large for a float")
    return np.array([values.get(cell, np.nan) for cell in column.cells])
