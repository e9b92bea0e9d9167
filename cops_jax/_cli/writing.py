"""The table that `predict` writes: the input's columns, then each row's set."""

import csv
import datetime
import io
import math
import re
import sys
from pathlib import Path
from typing import Any, BinaryIO

from cops_jax._cli.numbers import proven_marks, read_number
from cops_jax._cli.reading import Table
from cops_jax._host import require
from cops_jax._stored.files import replacing

_FORMATS = {".csv": "csv", ".txt": "csv", "": "csv", ".tsv": "tsv", ".xlsx": "xlsx", ".parquet": "parquet"}
_EXCEL_ROWS, _EXCEL_TEXT = 2**20, 32767
_FLOAT_DIGITS = 17


def table_format(path: str | None) -> str:
    """The format that a file's name asks for."""
    suffix = Path(path or "").suffix.lower()
    if suffix not in _FORMATS:
        raise ValueError(f"Cannot tell a table format from {path}. End the name in .csv, .tsv, .xlsx or .parquet.")
    return _FORMATS[suffix]


def write_table(path: str | None, kind: str, table: Table, added: dict[str, list[Any]], decimal: str | None) -> None:
    """Write to a file, or as CSV to standard output. Added columns give way if a name is taken."""
    prefix, taken = "", {name.casefold() for name in table.names}
    while any(prefix + name in taken for name in added):
        prefix += "cops_"
    names = [*table.names, *(prefix + name for name in added)]
    copied = [list(column) for column in zip(*(cells for _, cells in table.lines), strict=True)]
    if table.separator and kind in ("xlsx", "parquet"):
        point = decimal == "." or (decimal is None and table.separator == ",")
        copied = [_typed(column, point) for column in copied]
    elif table.arrow_columns and kind == "parquet":
        copied = list(table.arrow_columns)
    columns = [*copied, *added.values()]
    if path is None:
        if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
            sys.stdout.reconfigure(encoding="utf-8")  # The locale's encoding may lack some of the table's letters.
        sys.stdout.write(_as_text(names, columns, ","))
        return
    with replacing(path) as file:
        if kind == "xlsx":
            _write_workbook(file, names, columns)
        elif kind == "parquet":
            _write_parquet(file, names, columns)
        else:
            text = _as_text(names, columns, "\t" if kind == "tsv" else ",")
            file.write(text.encode("utf-8" if text.isascii() else "utf-8-sig"))  # Excel needs the mark.


def _typed(column: list[Any], point: bool) -> list[Any]:
    """Text as numbers, if all of it is plain numbers that lose nothing by it. 007 and 1.500 stay text.

    So does 1.234, which may be thousands, unless `point` or the column's other cells say that it is not.
    """
    plain = re.compile(r"-?(0|[1-9][0-9]{0,14})(\.[0-9]*[1-9]|\.0)?")
    cells = [cell for cell in column if cell]
    if not all(plain.fullmatch(cell) and len(cell.replace(".", "").lstrip("-0")) <= _FLOAT_DIGITS for cell in cells):
        return column
    if not point and any("." in cell for cell in cells) and "." not in proven_marks(cells):
        return column
    return [(float(cell) if "." in cell else int(cell)) if cell else None for cell in column]


def _as_text(names: list[str], columns: list[list[Any]], separator: str) -> str:
    def inert(cell: Any) -> Any:
        """A spreadsheet would run text that starts like a formula; an apostrophe keeps it text."""
        risky = isinstance(cell, str) and (cell.lstrip().startswith(tuple("=+-@")) or cell.startswith(tuple("\t\r")))
        return "'" + cell if risky and all(read_number(cell, mark) is None for mark in ".,") else cell

    def line(row: Any) -> str:
        text = io.StringIO()
        csv.writer(text, delimiter=separator).writerow(map(inert, row))  # Its "\r\n" makes it quote both.
        return text.getvalue().removesuffix("\r\n") + "\n"

    return "".join(map(line, [names, *zip(*columns, strict=True)]))


def _write_workbook(file: BinaryIO, names: list[str], columns: list[list[Any]]) -> None:
    book = require("openpyxl", "tables").Workbook()
    if len(columns[0]) >= _EXCEL_ROWS:
        raise ValueError(f"A worksheet holds under {_EXCEL_ROWS:,} rows. Write CSV or Parquet instead.")
    for row, cells in enumerate([names, *zip(*columns, strict=True)], 1):
        for place, value in enumerate(cells, 1):
            native = isinstance(value, int | datetime.date | datetime.time) and not getattr(value, "tzinfo", None)
            if isinstance(value, int) and abs(value) >= 10**15:
                native = False  # A spreadsheet would round it.
            if not (value is None or native or (isinstance(value, float) and math.isfinite(value))):
                value = str(value)
                if len(value) > _EXCEL_TEXT or re.search(r"[\x00-\x08\x0b\x0c\x0e-\x1f]", value):
                    raise ValueError(f"Row {row} holds text that a worksheet cannot. Write CSV or Parquet instead.")
            cell = book.active.cell(row, place, value)
            if isinstance(value, str):
                cell.data_type = "s"  # never a formula
    book.save(file)


def _write_parquet(file: BinaryIO, names: list[str], columns: list[list[Any]]) -> None:
    arrow = require("pyarrow", "tables")

    def array(column: list[Any]) -> Any:
        if isinstance(column, arrow.ChunkedArray):
            return column
        try:
            return arrow.array(column)
        except (arrow.ArrowException, OverflowError):  # mixed types
            return arrow.array([None if cell is None else str(cell) for cell in column])

    require("pyarrow.parquet", "tables").write_table(arrow.table(list(map(array, columns)), names=names), file)
