"""What the readers of dates and of numbers share."""

from typing import NamedTuple

_MISSING = {"", ".", "-", "--", "–", "—", "?", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none"}
_MISSING |= {"n/e"}  # ENTSO-E's "not expected"


class Column(NamedTuple):
    """Cells, and the line that each is on."""

    cells: list[str]
    lines: list[int]

    def refuse(self, cell: str, cause: str) -> ValueError:
        """An error about the first cell that holds this text."""
        return ValueError(f"line {self.lines[self.cells.index(cell)]}: {cell!r} {cause}")


def is_blank(cell: str) -> bool:
    """Whether a cell says that there is no value."""
    return cell.lower() in _MISSING
