"""Which line names the columns, if any does, and which column a name or number means."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from cops_jax._tables.table import MISSING, Table

Record: TypeAlias = tuple[int, list[Any]]
"""A line's number and its cells."""

HEAD = 200  # filled records that are enough to find the header and the separator

_HEADER_SEARCH = 50
_VALUE = re.compile(r"[-+(]?[^\w\s]?[-+]?[.,]?\d[-+\d.,:/ 'eET%)]*")  # about what a number or a date looks like
_NUMBER = re.compile(r"[1-9][0-9]*")


def tidy(name: Any) -> str:
    return " ".join(unicodedata.normalize("NFC", "" if name is None else str(name)).replace("\u200b", "").split())


def name_key(name: Any) -> str:
    """What column names are matched by."""
    return tidy(name).casefold()


def count_filled(cells: list[Any]) -> int:
    return sum(cell is not None and bool(str(cell).strip()) for cell in cells)


class Header(NamedTuple):
    """The names of the columns. With no line of names, these are 1, 2, 3 and so on."""

    names: list[str]
    line: int  # of the names, or else the line before the first row
    found: int  # how many of the wanted columns it has
    given: bool = True


def find_header(head: list[Record], wanted: Sequence[str], no_header: bool) -> Header:
    """The first of some filled records that has most wanted names, and then most cells."""
    keys, records = set(map(name_key, wanted)), head[:_HEADER_SEARCH]
    merits = [
        (len(keys & _keys(cells)), len(keys & set(map(name_key, cells))), count_filled(cells)) for _, cells in records
    ]
    (found, *_), widths = max(merits), [count_filled(cells) for _, cells in records]
    usual = sorted(widths)[len(widths) // 2]
    first = next(place for place, width in enumerate(widths) if width >= usual - (usual > 2))  # past any title
    place = merits.index(max(merits))
    by_number = all(_NUMBER.fullmatch(key) and int(key) <= max(widths) for key in keys)
    if (
        found
        and not no_header
        and (not by_number or (found == len(keys) and place <= first and _is_header(head[place:])))
    ):
        return _named(records[place], keys)
    while first + 1 < len(records) and str(records[first][1][0]).startswith("#"):
        if widths[first] - widths[first + 1] in (0, 1) and not _is_header(head[first + 1 :]):
            break  # This comment names the columns of the row below it.
        first += 1
    if not no_header and _is_header(head[first:]):
        return _named(records[first], keys)
    names = [str(number + 1) for number in range(len(records[first][1]))]
    return Header(names, records[first][0] - 1, len(keys & set(names)), given=False)


def _keys(cells: list[Any]) -> set[str]:
    """NumPy starts its header with a comment sign."""
    return {*map(name_key, cells), name_key(cells[0]).lstrip("# ")}


def _named(record: Record, keys: set[str]) -> Header:
    line, cells = record
    numbers = {str(number + 1) for number in range(len(cells))}
    return Header(list(map(tidy, cells)), line, len(keys & (_keys(cells) | numbers)))


def _is_header(records: list[Record]) -> bool:
    """Whether the first record has no values but column numbers, or has a word where all others have values."""
    first, others = list(map(tidy, records[0][1])), [list(map(tidy, cells)) for _, cells in records[1:]]
    values = [name for name in first if _VALUE.fullmatch(name)]
    are_numbers = len(set(values)) == len(values) and all(
        v.isdecimal() and int(v) <= max(len(first), 9) for v in values
    )
    if not values or (are_numbers and len(values) > 1):
        return True
    words = [place for place, name in enumerate(first) if name.casefold() not in MISSING and name not in values]
    below = ([cells[place] for cells in others if cells[place : place + 1] not in ([], [""])] for place in words)
    return any(cells and all(map(_VALUE.fullmatch, cells)) for cells in below)


def find_column(table: Table, name: str) -> int:
    """The place of a column, by its name or else its number. Letter case counts only where it tells two apart."""
    names, key = table.names, name_key(name)
    found = [place for place, own in enumerate(names) if own == tidy(name)]
    found = found or [place for place, own in enumerate(names) if name_key(own) == key]
    if len(found) > 1:
        raise ValueError(f"{table.path} has {len(found)} columns named {name!r}. Rename all but one.")
    if found or key in _keys(names[:1]):
        return found[0] if found else 0
    if _NUMBER.fullmatch(key) and int(key) <= len(names):
        return int(key) - 1
    if names == [str(number + 1) for number in range(len(names))]:
        raise ValueError(f"{table.path} has no header, so no column {name!r}. Give numbers from 1 to {len(names)}.")
    hint = "" if "".join(names).isascii() else " If they look garbled, give --encoding."
    listed = ", ".join(repr(own) for own in names if own)
    raise ValueError(f"{table.path} has no column {name!r}. Its columns are: {listed}.{hint}")


def trimmed(table: Table) -> Table:
    """Without the empty rows and columns that are only layout. In a table of one column, a gap is a missing value."""
    filled = np.flatnonzero(np.any([column.filled for column in table.columns], axis=0))
    if not len(filled):
        raise ValueError(f"{table.path} has a header but no rows. Add the rows below it.")
    rows = filled if count_filled(table.names) > 1 else np.arange(filled[-1] + 1)
    width = max(place + 1 for place, name in enumerate(table.names) if name or table.columns[place].filled.any())
    columns = [column if len(rows) == len(table) else column.take(rows) for column in table.columns[:width]]
    return Table(table.path, table.names[:width], columns, table.lines[rows], table.separator)
