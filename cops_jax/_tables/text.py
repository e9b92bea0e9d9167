"""Text files: find the separator and the header, and cut the lines into columns."""

import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl

from cops_jax._host import without_collection
from cops_jax._tables.header import HEAD, Header, Record, count_filled, find_column, find_header, trimmed
from cops_jax._tables.table import Column, Table, note

_SEPARATORS = ",;\t|"
_BLOCK = 20_000  # records that are held as Python objects at once
_WIDEST_PATTERN = 256  # columns
_REMARK = re.compile(r"\s*(#|\*|[^\W\d][\w ]*:( |$))")


def read_text(path: str, data: bytes, wanted: Sequence[str], no_header: bool) -> Table:
    """A table from UTF-8."""
    separator = _find_separator(path, data[: 2**20].decode(errors="ignore").encode(), wanted, no_header)
    data = data.replace(b"\t", b" ") if separator == " " else data
    if not (head := _head(path, data, separator)):
        raise ValueError(f"{path} is empty. Give a table with a header and rows.")
    header = find_header(head, wanted, no_header)
    if header.given and all(name.isdecimal() for name in header.names):
        note(f"Line {header.line} of {path} is taken as the names of the columns. If it is a row, give --no-header.")
    names = _fitted_names(path, header, head, separator)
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
    """The one that Excel's first line declares, or else the one that finds most columns. Spaces come last."""
    if declared := re.match(r'"?sep=(.)"?[ \t]*(\r|\n|$)', start.decode()):
        return declared[1]

    def merit(separator: str) -> tuple[int, int, int]:
        if not (head := _head(path, start.replace(b"\t", b" ") if separator == " " else start, separator)):
            return 0, 0, 0
        header = find_header(head, wanted, no_header)
        width, cut = len(header.names), sum(len(cells) > 1 for _, cells in head)
        if header.given and header.found:
            return header.found, len(head) + 1, 0 if separator == " " else count_filled(header.names)
        even = sum(len(cells) == width > 1 for _, cells in head)
        # Decimal commas cut lines evenly too, so without names any rarer separator goes first.
        return header.found, even if header.found else cut * (separator != " ") or even > 0, separator in ";\t|"

    best = max(_SEPARATORS + " ", key=merit)
    padded = best == "\t" and not merit(best)[0] > merit(" ")[0] and re.search(rb"\d  +[\d\"]", start)
    return " " if padded else best


def _fitted_names(path: str, header: Header, head: list[Record], separator: str) -> list[str]:
    """The names, less NumPy's comment sign, or after a blank one for the row names that R writes."""
    names, rows = header.names, [cells for line, cells in head if line > header.line and not _REMARK.match(cells[0])]
    if separator == " ":
        names = (
            list(filter(None, names[1:] if names[0] == "#" and rows and len(rows[0]) < len(names) else names)) or names
        )
    one_more = rows and all(len(cells) > len(names) for cells in rows) and any(cells[len(names)] for cells in rows)
    if not header.given or not one_more or len(labels := {cells[0] for cells in rows}) < len(rows):
        return names
    is_worded = all(re.search(r"[^\W\deE]", label) for label in labels)
    is_counted = len(rows) > 1 and all(label.isdigit() for label in labels) and separator in " \t"
    if not (is_worded or is_counted):
        return names
    note(f"The rows of {path} have one more field than its header, so the first is taken as the row's name.")
    return ["", *names]


def _is_regular(body: bytes, separator: str, width: int) -> bool:
    """Whether every line is one full record with tidy quotes. Polars reads those as `csv` does, 10 times as fast."""
    if not 1 < width <= _WIDEST_PATTERN or separator not in _SEPARATORS + " " or b"\n# " in body:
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


@without_collection()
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
