"""Cutting the lines below the header into columns."""

import array
import re
from collections.abc import Iterator
from typing import NamedTuple, NoReturn

import numpy as np
import polars as pl

from cops_jax._cli.tables.formats.text.lines import read_records
from cops_jax._cli.tables.formats.text.separators import SEPARATORS
from cops_jax._cli.tables.layout import is_sentence, note_remarks
from cops_jax._cli.tables.records import VALUE, Record, count_filled

REMARK = re.compile(r"\s*(#|\*|[^\W\d][\w ]*:( |$))")

_BLOCK = 100_000  # cells that are held as Python objects at once
_WIDEST_PATTERN = 256  # columns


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
    """Polars would fill in a short line, and knows no line numbers. `csv` lets us name the line that is wrong."""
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
    """A line with numbers in it is more likely a row that lost a cell, unless it starts like a remark."""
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
