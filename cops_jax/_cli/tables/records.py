"""The lines of a text or the rows of a sheet, before it is known which of them are the table."""

import re
from typing import Any, NamedTuple

VALUE = re.compile(r"[-+(]?[^\w\s]?[-+]?[.,]?\d[-+\d.,:/ 'eET%)]*")  # about what a number or a date looks like


class Record(NamedTuple):
    """A line's number and its cells."""

    line: int
    cells: list[Any]

    @property
    def has_text(self) -> bool:
        return any(cell is not None and str(cell).strip() for cell in self.cells)

    @property
    def is_comment(self) -> bool:
        return str(self.cells[0]).startswith("#")


def count_filled(cells: list[Any]) -> int:
    return sum(cell is not None and bool(str(cell).strip()) for cell in cells)
