"""Workbooks: xlsx, xls, xlsb and ods."""

import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from cops_jax._host import require
from cops_jax._tables.header import HEAD, count_filled, find_header, name_key, trimmed
from cops_jax._tables.table import Column, Hints, Table

_Sheets: TypeAlias = dict[str, list[list[Any]]]

# An error such as #DIV/0!, or a formula with no stored result.
_NO_VALUE = re.compile(rb' t="e"|(</f>|<f( [^>]*)?/>)(?!<v>[^<])')


def read_workbook(path: str, data: bytes, wanted: Sequence[str], hints: Hints) -> Table:
    """The table on the sheet that was named, or on the only one that has the wanted columns."""
    sheets = _load(path, data)
    heads = {title: list(itertools.islice(_filled_rows(rows), HEAD)) for title, rows in sheets.items()}
    headers = {title: find_header(head, wanted, hints.no_header) for title, head in heads.items() if head}
    if hints.sheet is None:
        titles = [title for title, header in headers.items() if header.found == len(set(map(name_key, wanted)))]
        titles = titles or [max(sheets, key=lambda title: headers[title].found if title in headers else -1)]
    else:
        titles = [title for title in sheets if name_key(title) == name_key(hints.sheet)]
    if len(titles) != 1:
        raise ValueError(f"Choose one sheet of {path} with --sheet. It has: {', '.join(map(repr, sheets))}.")
    if (header := headers.get(titles[0])) is None:
        raise ValueError(f"{path} is empty. Give a table with a header and rows.")
    rows = sheets[titles[0]][header.line :]
    columns = [Column.of_values([_value(row[place]) for row in rows]) for place in range(len(header.names))]
    return trimmed(Table(path, header.names, columns, header.line + 1 + np.arange(len(rows))))


def _filled_rows(rows: list[list[Any]]) -> Any:
    return ((line, list(map(_value, cells))) for line, cells in enumerate(rows, 1) if count_filled(cells))


def _value(cell: Any) -> Any:
    """A workbook stores whole numbers as floats."""
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e15:
        return int(cell)
    return None if cell == "" else cell


def _load(path: str, data: bytes) -> _Sheets:
    calamine, openpyxl = require("python_calamine", "tables"), require("openpyxl", "tables")
    try:
        if data.startswith(b"PK") and _lacks_values(data):
            return _load_with_formulas(openpyxl, data)
        book = calamine.load_workbook(io.BytesIO(data))
        titles = [sheet.name for sheet in book.sheets_metadata if sheet.typ == calamine.SheetTypeEnum.WorkSheet]
        return {title: book.get_sheet_by_name(title).to_python(skip_empty_area=False) for title in titles}
    except Exception as error:  # Both pass on whatever their zip and XML readers raise.
        raise ValueError(
            f"{path} is not a readable workbook, or has a password ({error}). Save it again as xlsx or CSV."
        ) from None


def _lacks_values(data: bytes) -> bool:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = [name for name in archive.namelist() if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name)]
        return any(_NO_VALUE.search(archive.read(name)) for name in names)


def _load_with_formulas(openpyxl: Any, data: bytes) -> _Sheets:
    """Calamine would show such cells as empty. openpyxl is far slower, but keeps their text, and so an error."""
    with warnings.catch_warnings(action="ignore"):  # about styles, which we do not read
        books = [openpyxl.load_workbook(io.BytesIO(data), data_only=values) for values in (True, False)]

    def row(cells: Any, texts: Any) -> list[Any]:
        pairs = zip(cells, texts, strict=True)
        return [text if cell.value is None and cell.data_type == "n" else cell.value for cell, text in pairs]

    return {
        values.title: list(map(row, values.iter_rows(), formulas.iter_rows(values_only=True)))
        for values, formulas in zip(*(book.worksheets for book in books), strict=True)
    }
