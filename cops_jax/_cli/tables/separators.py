"""Cutting UTF-8 into lines and records, and finding the character that stands between the fields."""

import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from cops_jax._cli.tables.header import Header, find_header, take_head
from cops_jax._cli.tables.limits import COLUMNS
from cops_jax._cli.tables.table import Record, count_filled

SEPARATORS = ",;\t| "  # A tie goes to the first.

_RARE_IN_CELLS = ";\t|"
_SAMPLE_BYTES = 2**20  # that are enough to find the separator
_SAMPLE_LINES = 4  # the same where lines are long
_DECLARATION = re.compile(r'"?sep=([^"\r\n])"?[ \t]*(\r|\n|$)')
_PADDING = re.compile(rb'\d  +[\d"]')


def length_of_lines(data: bytes, count: int) -> int:
    """The bytes that the first lines take."""
    return sum(len(line.encode()) for line in itertools.islice(_lines(data), min(count, len(data))))


def _lines(data: bytes) -> io.TextIOWrapper:
    return io.TextIOWrapper(io.BytesIO(data), "utf-8", newline="")


def read_records(path: str, data: bytes, separator: str, first: int = 1, *, strict: bool = False) -> Iterator[Record]:
    """Read records, numbered from `first`. One that cannot be read ends them, or with `strict` is an error."""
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
    """Read the first records. One cell past the limit is kept of each, which is enough to refuse it."""
    records = (Record(line, cells[: COLUMNS + 1]) for line, cells in read_records(path, data, separator))
    return take_head(records, wanted)


class _SeparatorScore(NamedTuple):
    """How well a separator cuts a text. Compared field by field."""

    wanted_columns: int = 0  # by name or by number
    has_names: bool = False  # whether a header gave them
    lines_cut: int = 0
    tie_break: int = 0


def find_separator(path: str, data: bytes, wanted: Sequence[str], no_header: bool) -> str:
    """The one that Excel's first line declares, or else the one of most merit."""
    sample = _sample(data)
    if declared := _DECLARATION.match(sample.decode()):
        return declared[1]
    merits = {}
    for separator in SEPARATORS:
        head = read_head(path, evened(sample, separator), separator, wanted)
        merits[separator] = _merit(head, separator, wanted, no_header)
    best = max(merits, key=merits.__getitem__)
    # Where spaces pad numbers into columns and find as much, a tab is only more padding.
    is_padded = merits[" "].wanted_columns >= merits[best].wanted_columns and _PADDING.search(sample)
    return " " if best == "\t" and is_padded else best


def evened(data: bytes, separator: str) -> bytes:
    """Turn tabs among spaces into spaces, and likewise the commas of a header that NumPy was given."""
    if separator != " ":
        return data
    return re.sub(rb"\A(# .*\n)+", lambda comments: comments[0].replace(b",", b" "), data).replace(b"\t", b" ")


def _sample(data: bytes) -> bytes:
    text = data.lstrip(b"\r\n")
    size = max(_SAMPLE_BYTES, length_of_lines(text, _SAMPLE_LINES))
    return text[:size].decode(errors="ignore").encode()


def _merit(head: list[Record], separator: str, wanted: Sequence[str], no_header: bool) -> _SeparatorScore:
    if not head:
        return _SeparatorScore()
    header = find_header(head, wanted, no_header)
    if header.given and header.found:
        return _merit_with_names(head, header, separator)
    return _merit_without_names(head, header, separator)


def _merit_with_names(head: list[Record], header: Header, separator: str) -> _SeparatorScore:
    """Score a separator, given the wanted names.

    A separator that finds the names must cut the rows too. Then more names win, but spaces also occur in names.
    """
    cuts_rows = any(len(record.cells) > 1 for record in head if record.line > header.line)
    return _SeparatorScore(
        wanted_columns=header.found,
        has_names=True,
        lines_cut=cuts_rows or len(header.names) == 1,
        tie_break=0 if separator == " " else count_filled(header.names),
    )


def _merit_without_names(head: list[Record], header: Header, separator: str) -> _SeparatorScore:
    """Score a separator, given no names.

    The separator that cuts most lines wins. Decimal commas cut lines too, so a tie goes to a rarer one.
    """
    return _SeparatorScore(
        wanted_columns=header.found,
        has_names=False,
        lines_cut=_count_lines_cut(head, header, separator),
        tie_break=separator in _RARE_IN_CELLS,
    )


def _count_lines_cut(head: list[Record], header: Header, separator: str) -> int:
    """Count the lines that a separator cuts. Where columns were found by number, only those of the table's width count.

    Where none was found, the choice only decides which names the error lists. Then any cut counts, but spaces, which
    cut all prose, count once at most.
    """
    of_full_width = sum(len(record.cells) == len(header.names) > 1 for record in head)
    if header.found:
        return of_full_width
    if separator == " ":
        return min(of_full_width, 1)
    return sum(len(record.cells) > 1 for record in head)
