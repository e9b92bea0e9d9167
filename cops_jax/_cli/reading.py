"""Tables as people save them: find the encoding, the separator and the header, or say what is unclear."""

import codecs
import csv
import dataclasses
import io
import itertools
import re
import unicodedata
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cops_jax._cli.numbers import parse_columns
from cops_jax._host import require

_Lines = list[tuple[int, list[Any]]]  # the line number and cells of each record

_SEPARATORS = ",;\t|"
_HEADER_SEARCH = 50
_TOTALS = ("total", "totals", "grand total", "sum")
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def _tidy(name: Any) -> str:
    return " ".join(unicodedata.normalize("NFC", "" if name is None else str(name)).replace("\u200b", "").split())


def name_key(name: Any) -> str:
    """What column names are matched by."""
    return _tidy(name).casefold()


@dataclasses.dataclass(frozen=True)
class Table:
    """Cells as they stand in the file: text from a text file, and typed values from the others."""

    path: str
    names: list[str]
    lines: _Lines
    separator: str | None = None
    arrow_columns: Sequence[Any] = ()  # of a Parquet file, with types that Python's values cannot all hold

    def where(self, row: int) -> str:
        return f"{'line' if self.separator else 'row'} {self.lines[row][0]}"

    def find(self, name: str) -> int:
        """The place of a column. Letter case counts only where it tells two columns apart."""
        exact = [i for i, own in enumerate(self.names) if own == _tidy(name)]
        found = exact or [i for i, own in enumerate(self.names) if name_key(own) == name_key(name)]
        if len(found) > 1:
            raise ValueError(f"{self.path} has {len(found)} columns named {name!r}. Rename all but one.")
        if not found:
            hint = "" if "".join(self.names).isascii() else " If they look garbled, give --encoding."
            listed = ", ".join(repr(own) for own in self.names if own)
            raise ValueError(f"{self.path} has no column {name!r}. Its columns are: {listed}.{hint}")
        return found[0]

    def numbers(self, places: Sequence[int], decimal: str | None) -> np.ndarray:
        """[rows, columns] as float64, with NaN where a value is missing."""
        columns = [[cells[place] for _, cells in self.lines] for place in range(len(self.names))]
        return parse_columns(
            columns,
            places,
            decimal,
            self.separator,
            lambda row, place: f"{self.path}, {self.where(row)}, column {self.names[place]!r}",
        )


def read_table(path: str, wanted: Sequence[str], encoding: str | None, sheet: str | None) -> Table:
    """Read a file by its content, not its name. The `wanted` columns help to find the header."""
    data = Path(path).read_bytes()
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is an old or password-protected Excel file. Save it as plain xlsx or CSV.")
    if data.startswith(b"PK\x03\x04"):
        return _read_workbook(path, data, wanted, sheet)
    if sheet is not None:
        raise ValueError(f"{path} is not a workbook, so it has no sheets. Leave out --sheet.")
    if data.startswith(b"PAR1"):
        return _read_parquet(path, data)
    return _read_text(path, _decode(path, data, encoding), wanted)


def _decode(path: str, data: bytes, encoding: str | None) -> str:
    named = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if named is None and data[:400].count(0) > len(data[:400]) / 5:
        named = "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    try:
        text = data.decode(named or "utf-8")
    except LookupError:
        raise ValueError(f"Unknown --encoding {encoding!r}. Use a name such as utf-8, cp1252 or cp1251.") from None
    except UnicodeError as error:
        if named:
            raise ValueError(f"{path} is not valid {named}: {error}. Give the right --encoding.") from None
        # Digits are the same in all code pages, so only names and copied text hang on this guess.
        text = data.decode("cp1252", errors="replace")
        if "\0" not in text:
            if "\ufffd" in text:
                raise ValueError(f"{path} is neither UTF-8 nor Windows-1252. Give its --encoding.") from None
            warnings.warn(f"{path} is not UTF-8, so it is read as Windows-1252. If not, give --encoding.", stacklevel=2)
    if "\0" in text:
        raise ValueError(f"{path} holds NUL bytes, so it is not text. Save it as CSV, TSV, xlsx or Parquet.")
    return text.lstrip("\ufeff").rstrip("\x1a")


def _records(path: str, text: str, separator: str, *, strict: bool) -> Iterator[tuple[int, list[Any]]]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True, strict=strict)
    start = 1
    try:
        for cells in reader:
            yield start, cells
            start = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise ValueError(f"{path}, line {start}: {error}. Check the quotation marks there.") from None


def _read_text(path: str, text: str, wanted: Sequence[str]) -> Table:
    def fit(separator: str) -> tuple[int, int]:
        head = list(itertools.islice(_records(path, text[: 2**20], separator, strict=False), 4 * _HEADER_SEARCH))
        found, cells = _find_header(head, wanted)[0] if head else (0, 0)
        return found, cells if found else sum(len(record) > 1 for _, record in head)

    declared = re.match(r'"?sep=(.)"?\s*$', text.splitlines()[0]) if text else None
    separator = declared[1] if declared else max(_SEPARATORS, key=fit)
    return _with_header(path, list(_records(path, text, separator, strict=True)), wanted, separator)


def _filled(cells: list[Any]) -> int:
    return sum(cell is not None and bool(str(cell).strip()) for cell in cells)


def _find_header(lines: _Lines, wanted: Sequence[str]) -> tuple[tuple[int, int], int]:
    """How good the best header is, and its place: the first line with most wanted names, then most cells."""
    keys = set(map(name_key, wanted))
    merits = [(len(keys & set(map(name_key, cells))), _filled(cells)) for _, cells in lines[:_HEADER_SEARCH]]
    best = max(merits)
    if not best[0]:  # No name is right. For the error message, take the first line that is about full.
        return best, next(place for place, merit in enumerate(merits) if merit[1] >= best[1] - (best[1] > 2))
    return best, merits.index(best)


def _with_header(path: str, lines: _Lines, wanted: Sequence[str], separator: str | None) -> Table:
    filled = [place for place, (_, cells) in enumerate(lines) if _filled(cells)]
    if not filled:
        raise ValueError(f"{path} is empty. Give a table with a header and rows.")
    first = filled[_find_header([lines[place] for place in filled], wanted)[1]]
    names = [_tidy(name) for name in lines[first][1]]
    body = lines[first + 1 : filled[-1] + 1]
    # An empty row is only layout, except in a table of one column, where it is a missing value.
    if _filled(names) > 1:
        body = [line for line in body if _filled(line[1])]
    table = Table(path, names, [(n, (cells + [None] * len(names))[: len(names)]) for n, cells in body], separator)
    for name in wanted:
        table.find(name)
    if not body:
        raise ValueError(f"{path} has a header but no rows. Add the rows below it.")

    named = max(place for place, name in enumerate(names) if name) + 1
    for row, (_, cells) in enumerate(body):
        if separator and (_filled(cells[len(names) :]) or (_filled(cells) and len(cells) < named)):
            raise ValueError(
                f"{path}, {table.where(row)} has {len(cells)} fields, but the header has {len(names)}. Correct or "
                f"remove that line, and put quotation marks around values that hold a {separator!r}."
            )
    for place, cell in enumerate(table.lines[-1][1]):
        if name_key(cell).rstrip(":") in _TOTALS and all(cells[place] != cell for _, cells in table.lines[:-1]):
            raise ValueError(f"{path}, {table.where(len(body) - 1)} looks like a total, not a row of data. Remove it.")
    width = max(
        place + 1 for place, name in enumerate(names) if name or any(_filled([c[place]]) for _, c in table.lines)
    )
    return Table(path, names[:width], [(n, cells[:width]) for n, cells in table.lines], separator)


def _read_workbook(path: str, data: bytes, wanted: Sequence[str], sheet: str | None) -> Table:
    openpyxl = require("openpyxl", "tables")
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles, which we do not read
            books = [openpyxl.load_workbook(io.BytesIO(data), data_only=values) for values in (True, False)]
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise ValueError(f"{path} is not a readable xlsx workbook ({error}). Save it again as xlsx or CSV.") from None
    sheets: dict[str, _Lines] = {}
    for values, formulas in zip(*(book.worksheets for book in books), strict=True):
        # A formula that was never calculated has no value. Keeping its text makes that an error.
        cells = zip(values.iter_rows(), formulas.iter_rows(values_only=True), strict=True)
        rows = [
            [f if v.value is None and v.data_type == "n" else v.value for v, f in zip(*pair, strict=True)]
            for pair in cells
        ]
        sheets[values.title] = list(enumerate(rows, 1)) or [(1, [])]
    if sheet is None:
        merit = {title: _find_header(lines, wanted)[0] for title, lines in sheets.items()}
        titles = [title for title in sheets if merit[title][0] == len(set(map(name_key, wanted)))] or [
            max(merit, key=merit.__getitem__)
        ]
    else:
        titles = [title for title in sheets if name_key(title) == name_key(sheet)]
    if len(titles) != 1:
        raise ValueError(f"Choose one sheet of {path} with --sheet. It has: {', '.join(map(repr, sheets))}.")
    return _with_header(path, sheets[titles[0]], wanted, None)


def _read_parquet(path: str, data: bytes) -> Table:
    parquet, arrow = require("pyarrow.parquet", "tables"), require("pyarrow", "tables")
    try:
        table = parquet.ParquetFile(arrow.BufferReader(data)).read()
    except (arrow.ArrowException, OSError) as error:
        raise ValueError(f"{path} is not a readable Parquet file ({error}). Write it again.") from None
    if not table.num_rows:
        raise ValueError(f"{path} has no rows. Give a table with at least one.")
    rows = zip(*(column.to_pylist() for column in table.columns), strict=True)
    names = [_tidy(name) for name in table.column_names]
    return Table(path, names, list(enumerate(map(list, rows), 1)), arrow_columns=table.columns)
