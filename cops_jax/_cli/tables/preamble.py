"""Getting past the titles and comments above a table."""

import itertools
from collections.abc import Iterable, Iterator, Sequence

from cops_jax._cli.tables.header import HEADER_SEARCH, Header
from cops_jax._cli.tables.names import COLUMN_NUMBER, name_key, name_keys
from cops_jax._cli.tables.records import Record
from cops_jax._cli.tables.table import note

_HEAD = 200  # filled records that are enough to find the header and the separator
_HEAD_CELLS = 500_000  # the same for a wide table
_LONGEST_PREAMBLE = 10_000  # records that are searched for one with all the wanted names


def take_head(records: Iterable[Record], wanted: Sequence[str]) -> list[Record]:
    """The filled records among which the header is: the first ones, or those that follow a long preamble."""
    filled = (record for record in records if record.has_text)
    seen = _take(filled, _LONGEST_PREAMBLE, until=set(map(name_key, wanted)))
    start = _end_of_preamble(seen, wanted)
    return _take(itertools.chain(seen[start:], filled), _HEAD)


def _take(records: Iterator[Record], most: int, until: set[str] | None = None) -> list[Record]:
    """The next records, up to the first that has all the names in `until`. Wide records count for more."""
    taken = []
    cells = 0
    for record in itertools.islice(records, most):
        taken.append(record)
        cells += len(record.cells)
        has_names = until and len(until) <= len(record.cells) and until <= name_keys(record.cells)
        if has_names or cells > _HEAD_CELLS:
            break
    return taken


def _end_of_preamble(records: list[Record], wanted: Sequence[str]) -> int:
    """The place of the line with the wanted names, or else of the last comment. It is 0 if that is near the top."""
    if len(records) <= HEADER_SEARCH:
        return 0
    keys = set(map(name_key, wanted))
    if keys <= name_keys(records[-1].cells) and not all(map(COLUMN_NUMBER.fullmatch, keys)):
        return len(records) - 1
    comments = len(list(itertools.takewhile(lambda record: record.is_comment, records)))
    return comments - 1 if 2 * comments >= HEADER_SEARCH else 0


def note_preamble(path: str, records: Iterable[Record], header: Header) -> None:
    """Tell the user of the text above the header."""
    last = header.line - 1 if header.given else header.line
    above = itertools.takewhile(lambda record: record.line <= last, records)
    count = sum(record.has_text and not str(record.cells[0]).startswith("sep=") for record in above)
    if count:
        note(f"{count:,} line(s) of {path} stand above the table and are left out.")
