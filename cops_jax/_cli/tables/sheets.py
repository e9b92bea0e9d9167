"""Workbooks: xlsx, xls, xlsb and ods.

A cell of an xlsx workbook may have no value, but an error such as #DIV/0! or a formula that was never calculated.
Calamine shows those as empty, so they would pass for missing values. Turned into text first, they are refused by name.
"""

import io
import pickle
import re
import subprocess
import sys
import zipfile
from collections.abc import Sequence
from typing import Any

import numpy as np

from cops_jax._cli.tables import sheet_process
from cops_jax._cli.tables.files import ZIP, read_member, unpacking
from cops_jax._cli.tables.header import Header, find_header, note_preamble, take_head
from cops_jax._cli.tables.limits import SHEET_CELLS, Limits, check_columns, gigabytes
from cops_jax._cli.tables.table import Column, Hints, Record, Table, count_filled, name_key
from cops_jax._host.extras import require

_SHEET = re.compile(r"xl/worksheets/[^/]+\.xml")
_ERROR_TYPE = re.compile(rb"""(<(?:\w+:)?c\s[^<>]*?)\bt=["']e["']""")
_UNCALCULATED = re.compile(
    rb"<(?P<prefix>(?:\w+:)?)c(?P<attributes>(?:\s[^<>]*)?)>\s*"
    rb"<(?P=prefix)f(?:\s[^<>]*)?(?:/>|>(?P<formula>[^<]*)</(?P=prefix)f>)\s*"
    rb"(?:<(?P=prefix)v\s*/>|<(?P=prefix)v></(?P=prefix)v>)?\s*"
    rb"</(?P=prefix)c>"
)
_TYPE = re.compile(rb"""\st=["'](\w+)["']""")
_SIGNS = (b't="e"', b"t='e'", b"<f", b":f>", b":f ")  # A sheet with none of these needs no closer look.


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


def _value(cell: object) -> Any:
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


def with_faults_as_text(path: str, data: bytes) -> bytes:
    """A copy of a zipped workbook in which such cells hold their text."""
    with unpacking(path), zipfile.ZipFile(io.BytesIO(data)) as archive:
        changed = {}
        for member in archive.infolist():
            if _SHEET.fullmatch(member.filename):
                sheet = read_member(archive, member)
                if (rewritten := _rewrite(sheet)) != sheet:
                    changed[member.filename] = rewritten
        if not changed:
            return data
        copy = io.BytesIO()
        with zipfile.ZipFile(copy, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as output:
            for member in archive.infolist():
                output.writestr(member.filename, changed.get(member.filename) or read_member(archive, member))
        return copy.getvalue()


def _rewrite(sheet: bytes) -> bytes:
    if not any(sign in sheet for sign in _SIGNS):
        return sheet
    return _ERROR_TYPE.sub(rb'\1t="str"', _UNCALCULATED.sub(_formula_as_text, sheet))


def _formula_as_text(cell: re.Match[bytes]) -> bytes:
    stated = _TYPE.search(cell["attributes"])
    if stated and stated[1] == b"str":  # It was calculated, and gave the empty text.
        return cell[0]
    parts = {
        b"prefix": cell["prefix"],
        b"attributes": _TYPE.sub(b"", cell["attributes"]),
        b"formula": cell["formula"] or b"",
    }
    return b'<%(prefix)sc%(attributes)s t="str"><%(prefix)sv>=%(formula)s</%(prefix)sv></%(prefix)sc>' % parts
