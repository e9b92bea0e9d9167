"""From the bytes of a text file to its table: CSV and its relatives."""

import array
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple, NoReturn

import numpy as np
import polars as pl

from cops_jax._cli.tables.files import as_utf8, check_is_text
from cops_jax._cli.tables.header import Header, find_header, note_preamble
from cops_jax._cli.tables.layout import is_sentence, note_remarks
from cops_jax._cli.tables.limits import Limits, check_columns
from cops_jax._cli.tables.separators import SEPARATORS, evened, find_separator, length_of_lines, read_head, read_records
from cops_jax._cli.tables.table import VALUE, Column, Hints, Record, Table, count_filled, find_column, note

REMARK = re.compile(r"\s*(#|\*|[^\W\d][\w ]*:( |$))")

_BLOCK = 100_000  # cells that are held as Python objects at once
_WIDEST_PATTERN = 256  # columns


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
    """Refuse a text with no header. If a record that cannot be read ended the search, that is the cause to name."""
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


class Body(NamedTuple):
    """The rows below the header."""

    columns: list[pl.Series]  # null where a cell is empty
    lines: np.ndarray


def read_body(path: str, body: bytes, separator: str, names: list[str], start: int) -> Body:
    """`start` is the number of the body's first line."""
    if _is_regular(body, separator, len(names)):
        return _read_regular(body, separator, len(names), start)
    return _read_irregular(path, body, separator, names, start)


def _is_regular(body: bytes, separator: str, width: int) -> bool:
    """Whether every line is one full record with tidy quotes. Polars reads those as `csv` does, and much faster."""
    if not 1 < width <= _WIDEST_PATTERN or separator not in SEPARATORS or b"\n# " in body:
        return False
    mark = rf"\x{ord(separator):02x}"
    field = rf'(?:"(?:[^"\r\n]|"")*"|[^ "{mark}\r\n][^"{mark}\r\n]*){"" if separator == " " else "?"}'
    record = rf"{field}(?:{mark}{field}){{{width - 1}}}"
    return pl.Series([body]).cast(pl.String).str.contains(rf"\A{record}(?:\r?\n{record})*(?:\r?\n)?\z")[0]


def _read_regular(body: bytes, separator: str, width: int, start: int) -> Body:
    schema = dict.fromkeys(map(str, range(width)), pl.String)
    # Polars would take a first cell such as x^2 for the start of packed data, so it gets a header to read first.
    header = separator.join(schema).encode() + b"\n"
    frame = pl.read_csv(header + body, separator=separator, schema=schema)
    return Body([_empty_as_null(text) for text in frame.rechunk()], start + np.arange(len(frame)))


def _read_irregular(path: str, body: bytes, separator: str, names: list[str], start: int) -> Body:
    """Read a body line by line.

    Polars would fill in a short line, and knows no line numbers. `csv` lets us name the line that is wrong.
    """
    records = _full_records(path, read_records(path, body, separator, start, strict=True), separator, names)
    blocks = []
    lines = array.array("q")
    pending: list[str] = []
    for line, cells in records:
        lines.append(line)
        pending += cells
        if len(pending) >= _BLOCK:
            blocks.append(_empty_as_null(pl.Series(pending, dtype=pl.String)))
            pending = []
    blocks.append(_empty_as_null(pl.Series(pending, dtype=pl.String)))
    row_by_row = pl.concat(blocks, rechunk=True)
    blocks.clear()
    return Body(_split_columns(row_by_row, len(names)), np.array(lines))


def _split_columns(row_by_row: pl.Series, width: int) -> list[pl.Series]:
    rows = len(row_by_row) // width
    if rows > width:
        return [row_by_row.gather_every(width, place) for place in range(width)]
    # With many short columns, one gather and many slices are far quicker.
    column_by_column = row_by_row.gather(np.arange(rows * width).reshape(rows, width).T.ravel())
    return [column_by_column.slice(place * rows, rows) for place in range(width)]


def _empty_as_null(text: pl.Series) -> pl.Series:
    return text.set((text == "").fill_null(False), None)


def _full_records(path: str, records: Iterator[Record], separator: str, names: list[str]) -> Iterator[Record]:
    """Each record with one cell for each name. A remark, such as a source below the rows, is left out."""
    width = len(names)
    named = max((place + 1 for place, name in enumerate(names) if name), default=width)
    remarks: list[int] = []
    footnote: Record | None = None  # a ragged line of words, which is forgiven if no row follows it
    previous: list[str] = names
    for record in records:
        line, cells = record
        if separator == " " and cells[:1] == ["#"]:
            remarks.append(line)
        elif len(cells) == width or _differs_by_empty_cells(cells, width, named):
            if footnote is not None and any(VALUE.fullmatch(cell.strip()) for cell in cells):
                _refuse_ragged(path, footnote, width, separator)
            yield record if len(cells) == width else Record(line, (cells + [""] * width)[:width])
        elif REMARK.match(cells[0]) and (len(cells) < width or cells[0].startswith("#")):
            remarks.append(line)
        elif _may_be_footnote(cells, stands_apart=not count_filled(previous) or bool(footnote)):
            footnote = footnote or record
            remarks.append(line)
        else:
            _refuse_ragged(path, footnote or record, width, separator)
        previous = cells
    note_remarks(path, remarks)


def _differs_by_empty_cells(cells: list[str], width: int, named: int) -> bool:
    """Whether a record is empty, has only empty cells too many, or lacks only cells that have no name."""
    return not count_filled(cells[width:]) and (len(cells) >= named or not count_filled(cells))


def _may_be_footnote(cells: list[str], stands_apart: bool) -> bool:
    """Whether a short line may be a footnote.

    A line with numbers in it is more likely a row that lost a cell, unless it starts like a remark.
    """
    if REMARK.match(cells[0]):
        return True
    has_values = any(VALUE.fullmatch(cell.strip()) for cell in cells)
    return not has_values and (stands_apart or is_sentence(cells[0]))


def _refuse_ragged(path: str, record: Record, width: int, separator: str) -> NoReturn:
    line, cells = record
    raise ValueError(
        f"{path}, line {line} has {len(cells)} fields, but the table has {width} columns. Correct or "
        f"remove that line, and put quotation marks around values that hold a {separator!r}."
    )
