"""From the bytes of a text file to its table."""

import re
from collections.abc import Sequence
from typing import NoReturn

from cops_jax._cli.tables.formats.text.body import REMARK, read_body
from cops_jax._cli.tables.formats.text.encodings import as_utf8, check_is_text
from cops_jax._cli.tables.formats.text.lines import length_of_lines, read_head, read_records
from cops_jax._cli.tables.formats.text.separators import evened, find_separator
from cops_jax._cli.tables.header import Header, find_header
from cops_jax._cli.tables.limits import Limits, check_columns
from cops_jax._cli.tables.names import find_column
from cops_jax._cli.tables.preamble import note_preamble
from cops_jax._cli.tables.records import Record
from cops_jax._cli.tables.table import Column, Hints, Table, note


def read_text(limits: Limits, data: bytes, wanted: Sequence[str], hints: Hints) -> Table:
    """A table from text in any encoding."""
    path = limits.path
    check_is_text(path, data)
    limits.check_cells_in_text(data)
    data = as_utf8(path, data, hints.encoding)
    line_count = max(data.count(b"\n"), data.count(b"\r"))
    if hints.skip:  # Empty lines take their place, so that the others keep their numbers.
        data = b"\r\n" * min(hints.skip, line_count) + data[length_of_lines(data, hints.skip) :]
    separator = find_separator(path, data, wanted, hints.no_header)
    data = evened(data, separator)
    head = read_head(path, data, separator, wanted)
    if not head:
        _refuse_as_empty(path, data, separator, "is empty. Give a table with a header and rows.")
    check_columns(path, max(len(cells) for _, cells in head))
    header = find_header(head, wanted, hints.no_header)
    if header.given and all(map(str.isdecimal, wanted)) and set(wanted) <= set(header.names):
        note(f"Line {header.line} of {path} is taken as the names of the columns. If it is a row, give --no-header.")
    names = _fitted_names(path, data, header, head, separator)
    for name in wanted:
        find_column(path, names, name)
    limits.check_cells(line_count * len(names))
    start = next((line for line, _ in read_records(path, data, separator) if line > header.line), None)
    if start is None:
        _refuse_as_empty(path, data, separator, "has a header but no rows. Add the rows below it.")
    note_preamble(path, read_records(path, data, separator), header)
    data = data[length_of_lines(data, start - 1) :]
    body = read_body(path, data, separator, names, start)
    return Table(path, names, list(map(Column, body.columns)), body.lines, separator)


def _refuse_as_empty(path: str, data: bytes, separator: str, fault: str) -> NoReturn:
    """A record that cannot be read also ends the search for the header. Then that is the cause to name."""
    for _ in read_records(path, data, separator, strict=True):
        pass
    raise ValueError(f"{path} {fault}")


def _fitted_names(path: str, data: bytes, header: Header, head: list[Record], separator: str) -> list[str]:
    """The names, less NumPy's comment sign, or after a blank one for the row names that R writes."""
    names = header.names
    rows = [cells for line, cells in head if line > header.line and not REMARK.match(cells[0])]
    if separator == " ":
        names = [name for name in names if name]
        names = names[1:] if names[:1] == ["#"] and rows and len(rows[0]) < len(names) else names
    like_r = separator in " \t" or re.match(rb'".*\n"', data) is not None  # Else the field may be a decimal's tail.
    if header.given and _has_row_names(rows, len(names), like_r):
        note(f"The rows of {path} have one more field than its header, so the first is taken as the row's name.")
        return ["", *names]
    return names


def _has_row_names(rows: list[list[str]], width: int, like_r: bool) -> bool:
    """Whether every row has a field more than the header, and starts with a word of its own, or R's number for it."""
    if not (rows and all(len(cells) > width for cells in rows) and any(cells[width] for cells in rows)):
        return False
    labels = [cells[0] for cells in rows]
    are_words = all(re.search(r"[^\W\deE]", label) for label in labels)
    are_numbers = len(rows) > 1 and all(map(str.isdigit, labels))
    return len(set(labels)) == len(labels) and (are_words or (are_numbers and like_r))
