"""Cutting UTF-8 into lines and records."""

import csv
import io
import itertools
from collections.abc import Iterator, Sequence

from cops_jax._cli.tables.limits import COLUMNS
from cops_jax._cli.tables.preamble import take_head
from cops_jax._cli.tables.records import Record


def length_of_lines(data: bytes, count: int) -> int:
    """The bytes that the first lines take."""
    return sum(len(line.encode()) for line in itertools.islice(_lines(data), min(count, len(data))))


def _lines(data: bytes) -> io.TextIOWrapper:
    return io.TextIOWrapper(io.BytesIO(data), "utf-8", newline="")


def read_records(path: str, data: bytes, separator: str, first: int = 1, *, strict: bool = False) -> Iterator[Record]:
    """Numbered from `first`. A record that cannot be read ends them, or with `strict` is an error."""
    reader = csv.reader(_lines(data), delimiter=separator, skipinitialspace=True, strict=strict)
    line = first
    try:
        for cells in reader:
            yield Record(line, cells)
            line = first + reader.line_num
    except csv.Error as error:
        if strict and "field limit" in str(error):
            raise ValueError(
                f"{path}, line {line} has a cell past the limit of {csv.field_size_limit():,} characters. "
                "Check the quotation marks there, or shorten it."
            ) from None
        if strict:
            raise ValueError(f"{path}, line {line}: {error}. Check the quotation marks there.") from None


def read_head(path: str, data: bytes, separator: str, wanted: Sequence[str]) -> list[Record]:
    """One cell past the limit is kept of each record, which is enough to refuse it."""
    records = (Record(line, cells[: COLUMNS + 1]) for line, cells in read_records(path, data, separator))
    return take_head(records, wanted)
