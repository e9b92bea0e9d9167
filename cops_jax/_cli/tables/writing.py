"""The table that `predict` writes: the input's columns, then each row's set."""

import csv
import datetime
import io
import math
import os
import re
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import polars as pl

from cops_jax._base.inputs import ArrayLike
from cops_jax._cli.tables.numbers import is_number, proven_marks
from cops_jax._cli.tables.table import Column, Table
from cops_jax._host.added_columns import giving_way
from cops_jax._host.extras import require

_FORMATS = {".csv": "csv", ".txt": "csv", "": "csv", ".tsv": "tsv", ".xlsx": "xlsx", ".parquet": "parquet"}
_EXCEL_ROWS = 2**20
_EXCEL_TEXT = 32767  # characters in a cell
_FLOAT_DIGITS = 17
_WHOLE_DIGITS = 15
_BLOCK = 50_000  # rows that are held as text at once


def table_format(path: str | None) -> str:
    """The format that a file's name asks for."""
    suffix = Path(path or "").suffix.lower()
    if suffix not in _FORMATS:
        raise ValueError(f"Cannot tell a table format from {path}. End the name in .csv, .tsv, .xlsx or .parquet.")
    if _FORMATS[suffix] in ("xlsx", "parquet"):
        require("openpyxl" if suffix == ".xlsx" else "pyarrow", "tables")
    return _FORMATS[suffix]


def write_table(
    file: BinaryIO | None, kind: str, table: Table, parts: Sequence[pl.DataFrame], decimal: str | None
) -> None:
    """Write a table and some more columns to a file, or as CSV to standard output."""
    added = pl.DataFrame([column for part in parts for column in giving_way(part, table.names)])
    names = [*table.names, *added.columns]
    if file is None:
        _print(_as_text(names, table, added, ","))
    elif kind in ("csv", "tsv"):
        texts = [pl.Series(names), *(column.text for column in table.columns)]
        if any((text.str.len_bytes() > text.str.len_chars()).any() for text in texts):
            file.write("\ufeff".encode())  # Excel needs the mark.
        file.writelines(block.encode() for block in _as_text(names, table, added, "\t" if kind == "tsv" else ","))
    else:
        point = decimal == "." or (decimal is None and table.separator == ",")
        copied = [_typed(column.text, point) if table.separator else column.original for column in table.columns]
        write = _write_workbook if kind == "xlsx" else _write_parquet
        write(file, names, [*copied, *added])


def _print(blocks: Iterator[str]) -> None:
    """Redirected output is UTF-8, since the locale's encoding may lack some of the table's letters."""
    if not isinstance(sys.stdout, io.TextIOWrapper) or sys.stdout.isatty():
        sys.stdout.writelines(blocks)
        return
    sys.stdout.flush()
    sys.stdout.buffer.writelines(block.replace("\n", os.linesep).encode() for block in blocks)
    sys.stdout.buffer.flush()


def _typed(text: pl.Series, point: bool) -> pl.Series:
    """Turn text into numbers, if all of it is plain numbers that lose nothing by it. 007 and 1.500 stay text.

    So does 1.234, which may be thousands, unless `point` or the column's other cells say that it is not.
    """
    plain = text.str.contains(rf"^-?(0|[1-9][0-9]{{0,{_WHOLE_DIGITS - 1}}})(\.[0-9]*[1-9]|\.0)?$")
    digits = text.str.replace(".", "", literal=True).str.strip_chars_start("-0").str.len_bytes()
    if not (plain & (digits <= _FLOAT_DIGITS)).all():
        return text
    if not text.str.contains(".", literal=True).any():
        return text.cast(pl.Int64)
    return text.cast(pl.Float64) if point or "." in proven_marks(text) else text


def _as_text(names: list[str], table: Table, added: pl.DataFrame, separator: str) -> Iterator[str]:
    header = io.StringIO()
    csv.writer(header, delimiter=separator).writerow(_inert(Column(pl.Series(names))))
    yield header.getvalue().removesuffix("\r\n") + "\n"
    frame = pl.DataFrame({str(place): _inert(column) for place, column in enumerate(table.columns)}).hstack(added)
    for block in frame.iter_slices(_BLOCK):
        yield block.write_csv(include_header=False, separator=separator)


def _inert(column: Column) -> pl.Series:
    """Keep a spreadsheet from running text that starts like a formula, by an apostrophe in front."""
    if not (risky := column.text.str.contains(r"^(\s*[-=+@]|[\t\r])")).any():
        return column.text
    risky &= ~is_number(column.clean) & (True if column.typed is None else column.typed.is_null())
    return ("'" + column.text).zip_with(risky.fill_null(False), column.text)


def _write_workbook(file: BinaryIO, names: list[str], columns: list[Any]) -> None:
    openpyxl = require("openpyxl", "tables")
    if len(columns[0]) >= _EXCEL_ROWS:
        raise ValueError(f"A worksheet holds under {_EXCEL_ROWS:,} rows. Write CSV or Parquet instead.")
    lists = [column.to_pylist() if hasattr(column, "to_pylist") else list(column) for column in columns]
    rows = [list(map(_for_sheet, cells)) for cells in (names, *zip(*lists, strict=True))]
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("Sheet")

    def as_text(value: str) -> Any:
        cell = openpyxl.cell.WriteOnlyCell(sheet, value)
        cell.data_type = "s"  # never a formula
        return cell

    for cells in rows:
        sheet.append([as_text(value) if isinstance(value, str) else value for value in cells])
    book.save(file)


def _for_sheet(value: object) -> Any:
    """The value itself if a worksheet can hold it without loss, and otherwise its text."""
    if value is None or (isinstance(value, float) and math.isfinite(value)):
        return value
    if isinstance(value, int) and abs(value) < 10**_WHOLE_DIGITS:
        return value
    if isinstance(value, datetime.date | datetime.time) and not getattr(value, "tzinfo", None):
        return value
    if len(text := str(value)) > _EXCEL_TEXT or re.search(r"[\x00-\x08\x0b\x0c\x0e-\x1f]", text):
        raise ValueError(f"A worksheet cannot hold the text that starts {text[:30]!r}. Write CSV or Parquet instead.")
    return text


def _write_parquet(file: BinaryIO, names: list[str], columns: list[Any]) -> None:
    arrow = require("pyarrow", "tables")

    def array(column: ArrayLike) -> Any:
        if not isinstance(column, list):
            return column.to_arrow() if isinstance(column, pl.Series) else column
        try:
            return arrow.array(column)
        except (arrow.ArrowException, OverflowError):  # mixed types
            return Column.of_values(column).text.to_arrow()

    require("pyarrow.parquet", "tables").write_table(arrow.table(list(map(array, columns)), names=names), file)
