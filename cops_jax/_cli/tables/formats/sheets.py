"""Workbooks: xlsx, xls, xlsb and ods."""

import pickle
import subprocess
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from cops_jax._cli.tables.formats import sheet_process
from cops_jax._cli.tables.formats.files import ZIP
from cops_jax._cli.tables.formats.formulas import with_faults_as_text
from cops_jax._cli.tables.header import Header, find_header
from cops_jax._cli.tables.limits import SHEET_CELLS, Limits, check_columns, gigabytes
from cops_jax._cli.tables.names import name_key
from cops_jax._cli.tables.preamble import note_preamble, take_head
from cops_jax._cli.tables.records import Record, count_filled
from cops_jax._cli.tables.table import Column, Hints, Table
from cops_jax._host.extras import require


def read_workbook(limits: Limits, data: bytes, wanted: Sequence[str], hints: Hints) -> Table:
    """The table on the sheet that was named, or on the only one that has the wanted columns."""
    path = limits.path
    sheets = _load(limits, data)
    headers = {}
    for title, rows in sheets.items():
        records = (Record(line, list(map(_value, cells))) for line, cells in rows if line > hints.skip)
        if head := take_head(records, wanted):
            headers[title] = find_header(head, wanted, hints.no_header)
    titles = _candidates(list(sheets), headers, wanted, hints.sheet)
    if sheets and len(titles) != 1:
        raise ValueError(f"Choose one sheet of {path} with --sheet. It has: {', '.join(map(repr, sheets))}.")
    if not sheets or titles[0] not in headers:
        raise ValueError(f"{path} is empty. Give a table with a header and rows.")
    header = headers[titles[0]]
    rows = sheets[titles[0]]
    check_columns(path, len(header.names))
    note_preamble(path, (row for row in rows if row.line > hints.skip), header)
    return _table(path, header, [row for row in rows if row.line > header.line])


def _candidates(titles: list[str], headers: dict[str, Header], wanted: Sequence[str], named: str | None) -> list[str]:
    """The sheets that may be meant. If none has all the wanted columns, the nearest makes the best error message."""
    if named is not None:
        return [title for title in titles if name_key(title) == name_key(named)]
    count = len(set(map(name_key, wanted)))
    complete = [title for title, header in headers.items() if header.found == count]
    return complete or sorted(titles, key=lambda title: -headers[title].found if title in headers else 1)[:1]


def _table(path: str, header: Header, rows: list[Record]) -> Table:
    if not rows:
        raise ValueError(f"{path} has a header but no rows. Add the rows below it.")
    if count_filled(header.names) <= 1:  # In a table of one column, a gap is a missing value.
        filled = dict(rows)
        gap = [""] * len(header.names)
        rows = [Record(line, filled.get(line, gap)) for line in range(header.line + 1, rows[-1].line + 1)]
    empty = Column.of_values([None] * len(rows))
    columns = []
    for place in range(len(header.names)):
        cells = [row.cells[place] for row in rows]
        columns.append(empty if cells.count("") == len(cells) else Column.of_values(list(map(_value, cells))))
    return Table(path, header.names, columns, np.array([row.line for row in rows]))


def _value(cell: Any) -> Any:
    """A workbook stores whole numbers as floats."""
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e15:
        return int(cell)
    return None if cell == "" else cell


def _load(limits: Limits, data: bytes) -> dict[str, list[Record]]:
    """The filled rows of each sheet."""
    require("python_calamine", "tables")
    if data.startswith(ZIP):
        data = with_faults_as_text(limits.path, data)
    # -P keeps the script's folder off the path, where its files could hide other modules.
    command = [sys.executable, "-P", sheet_process.__file__, str(limits.workbook_memory), str(SHEET_CELLS)]
    done = subprocess.run(command, input=data, capture_output=True, check=False)
    if done.returncode == 0:
        sheets = pickle.loads(done.stdout)  # written by our own script, of plain values
        return {title: list(map(Record._make, rows)) for title, rows in sheets.items()}
    if done.returncode == sheet_process.TOO_LARGE or b"memory allocation" in done.stderr:
        raise ValueError(
            f"{limits.path} has a sheet past the limit of {SHEET_CELLS:,} cells from A1 to its last one, or needs "
            f"more than the limit of {gigabytes(limits.workbook_memory)} of memory. Delete any stray cell far from "
            "the table (Ctrl+End finds it), or save the table as CSV."
        )
    is_explained = done.returncode == sheet_process.UNREADABLE
    cause = done.stdout.decode(errors="replace") if is_explained else f"the reader ended with status {done.returncode}"
    raise ValueError(
        f"{limits.path} is not a readable workbook, or has a password ({cause}). Save it again as xlsx or CSV."
    )
