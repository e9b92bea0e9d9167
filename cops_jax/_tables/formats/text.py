"""Text files: find the separator and the header, and cut the lines into columns."""

import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from cops_jax._tables.header import HEAD, Header, Record, count_filled, find_column, find_header, trimmed
from cops_jax._tables.table import Column, Table, note

_SEPARATORS = ",;\t| "
_BLOCK = 20_000  # records that are held as Python objects at once
_WIDEST_PATTERN = 256  # columns
_REMARK = re.compile(r"\s*(#|\*|[^\W\d][\w ]*:( |$))")


def read_text(path: str, data: bytes, wanted: Sequence[str], no_header: bool) -> Table:
    """A table from UTF-8."""
    separator = _find_separator(path, data[: 2**20].decode(errors="ignore").encode(), wanted, no_header)
    data = _evened(data, separator)
    if not (head := _head(path, data, separator)):
        raise ValueError(f"{path} is empty. Give a table with a header and rows.")
    header = find_header(head, wanted, no_header)
    if header.given and all(map(str.isdecimal, wanted)) and set(wanted) <= set(header.names):
        note(f"Line {header.line} of {path} is taken as the names of the columns. If it is a row, give --no-header.")
    names = _fitted_names(path, data, header, head, separator)
    for name in wanted:
        find_column(Table(path, names, [], np.zeros(0)), name)
    start = next((line for line, _ in _records(path, data, separator) if line > header.line), None)
    if start is None:
        raise ValueError(f"{path} has a header but no rows. Add the rows below it.")
    body = data[sum(len(line.encode()) for line in itertools.islice(_lines(data), start - 1)) :]
    read = _read_regular if _is_regular(body, separator, len(names)) else _read_irregular
    frame, lines = read(path, body, separator, names, start)
    columns = [Column(text.set((text == "").fill_null(False), None)) for text in frame.rechunk()]
    return trimmed(Table(path, names, columns, lines, separator))


def _lines(data: bytes) -> io.TextIOWrapper:
    return io.TextIOWrapper(io.BytesIO(data), "utf-8", newline="")


def _records(path: str, data: bytes, separator: str, first: int = 1, *, strict: bool = False) -> Iterator[Record]:
    reader, line = csv.reader(_lines(data), delimiter=separator, skipinitialspace=True, strict=strict), first
    try:
        for cells in reader:
            yield line, cells
            line = first + reader.line_num
    except csv.Error as error:
        if strict:
            raise ValueError(f"{path}, line {line}: {error}. Check the quotation marks there.") from None


def _head(path: str, data: bytes, separator: str) -> list[Record]:
    return list(
        itertools.islice((record for record in _records(path, data, separator) if count_filled(record[1])), HEAD)
    )


def _find_separator(path: str, start: bytes, wanted: Sequence[str], no_header: bool) -> str:
    """The one that Excel's first line declares, or else the one of most merit. A tie goes against spaces."""
    if declared := re.match(r'"?sep=(.)"?[ \t]*(\r|\n|$)', start.decode()):
        return declared[1]
    merits = {mark: _merit(_head(path, _evened(start, mark), mark), mark, wanted, no_header) for mark in _SEPARATORS}
    best = max(merits, key=merits.__getitem__)
    is_padded = best == "\t" and merits[best].columns <= merits[" "].columns and re.search(rb"\d  +[\d\"]", start)
    return " " if is_padded else best


class _Merit(NamedTuple):
    """Compared field by field."""

    columns: int = 0  # of those wanted
    has_names: bool = False
    lines_cut: int = 0
    tie_break: int = 0


def _merit(head: list[Record], separator: str, wanted: Sequence[str], no_header: bool) -> _Merit:
    if not head:
        return _Merit()
    header = find_header(head, wanted, no_header)
    if header.given and header.found:
        cuts_rows = len(header.names) == 1 or any(len(cells) > 1 for line, cells in head if line > header.line)
        return _Merit(header.found, True, cuts_rows, 0 if separator == " " else count_filled(header.names))
    evenly = sum(len(cells) == len(header.names) > 1 for _, cells in head)
    at_all = min(evenly, 1) if separator == " " else sum(len(cells) > 1 for _, cells in head)
    # Decimal commas cut lines evenly too, so a rarer separator goes first.
    return _Merit(header.found, False, evenly if header.found else at_all, separator in ";\t|")


def _evened(data: bytes, separator: str) -> bytes:
    """Among spaces a tab is one more, and so is a comma in the header that NumPy was given."""
    if separator != " ":
        return data
    return re.sub(rb"\A(# .*\n)+", lambda comments: comments[0].replace(b",", b" "), data).replace(b"\t", b" ")


def _fitted_names(path: str, data: bytes, header: Header, head: list[Record], separator: str) -> list[str]:
    """The names, less NumPy's comment sign, or after a blank one for the row names that R writes."""
    names, rows = header.names, [cells for line, cells in head if line > header.line and not _REMARK.match(cells[0])]
    if separator == " ":
        names = [name for name in names if name]
        names = names[1:] if names[0] == "#" and rows and len(rows[0]) < len(names) else names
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


def _is_regular(body: bytes, separator: str, width: int) -> bool:
    """Whether every line is one full record with tidy quotes. Polars reads those as `csv` does, and much faster."""
    if not 1 < width <= _WIDEST_PATTERN or separator not in _SEPARATORS or b"\n# " in body:
        return False
    mark = rf"\x{ord(separator):02x}"
    field = rf'(?:"(?:[^"\r\n]|"")*"|[^ "{mark}\r\n][^"{mark}\r\n]*){"" if separator == " " else "?"}'
    record = rf"{field}(?:{mark}{field}){{{width - 1}}}"
    return pl.Series([body]).cast(pl.String).str.contains(rf"\A{record}(?:\r?\n{record})*(?:\r?\n)?\z")[0]


def _schema(names: list[str]) -> dict[str, type[pl.String]]:
    return dict.fromkeys(map(str, range(len(names))), pl.String)


def _read_regular(_: str, body: bytes, separator: str, names: list[str], start: int) -> tuple[pl.DataFrame, np.ndarray]:
    frame = pl.read_csv(body, has_header=False, separator=separator, schema=_schema(names))
    return frame, start + np.arange(len(frame))


def _read_irregular(
    path: str, body: bytes, separator: str, names: list[str], start: int
) -> tuple[pl.DataFrame, np.ndarray]:
    """Polars would fill in a short line, and knows no line numbers. `csv` lets us name the line that is wrong."""
    records = _full_records(path, _records(path, body, separator, start, strict=True), separator, names)
    frames, lines = [pl.DataFrame(schema=_schema(names))], [np.zeros(0, int)]
    while block := list(itertools.islice(records, _BLOCK)):
        numbers, rows = zip(*block, strict=True)
        frames.append(pl.DataFrame(list(zip(*rows, strict=True)), _schema(names), orient="col"))
        lines.append(np.array(numbers))
    return pl.concat(frames), np.concatenate(lines)


def _full_records(path: str, records: Iterator[Record], separator: str, names: list[str]) -> Iterator[Record]:
    """Each record with one cell for each name. A remark, such as a source below the rows, is left out."""
    width, named = len(names), max(place for place, name in enumerate(names) if name) + 1
    remarks = []
    for line, cells in records:
        if separator == " " and cells[:1] == ["#"]:
            remarks.append(line)
        elif len(cells) == width:
            yield line, cells
        elif not count_filled(cells[width:]) and (len(cells) >= named or not count_filled(cells)):
            yield line, (cells + [""] * width)[:width]
        elif _REMARK.match(cells[0]) and (len(cells) < width or cells[0].startswith("#")):
            remarks.append(line)
        else:
            raise ValueError(
                f"{path}, line {line} has {len(cells)} fields, but the table has {width} columns. Correct or "
                f"remove that line, and put quotation marks around values that hold a {separator!r}."
            )
    if remarks:
        note(f"{len(remarks):,} line(s) of {path} hold only a remark and are left out, from line {remarks[0]} on.")
