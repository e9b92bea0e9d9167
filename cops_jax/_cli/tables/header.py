"""Which line names the columns, if any does, past the titles and comments above a table."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from cops_jax._cli.tables.table import (
    COLUMN_NUMBER,
    MISSING,
    VALUE,
    Record,
    count_filled,
    name_key,
    name_keys,
    note,
    numbers_as_names,
    tidy,
)

HEADER_SEARCH = 50  # records among which the header is chosen

_HEAD = 200  # filled records that are enough to find the header and the separator
_HEAD_CELLS = 500_000  # the same for a wide table
_LONGEST_PREAMBLE = 10_000  # records that are searched for one with all the wanted names


class Header(NamedTuple):
    """The names of the columns. With no line of names, these are 1, 2, 3 and so on."""

    names: list[str]
    line: int  # of the names, or else the line before the first row
    found: int  # how many of the wanted columns it has
    given: bool = True


class _Match(NamedTuple):
    """How well a record suits the wanted names. Compared field by field."""

    names: int
    exact_names: int  # with no comment sign to overlook
    filled_cells: int


def find_header(head: list[Record], wanted: Sequence[str], no_header: bool) -> Header:
    """The record that has the wanted names; or else the table's first, if it looks like names; or else none."""
    keys = set(map(name_key, wanted))
    top = _first_past_titles(head[:HEADER_SEARCH])
    named = None if no_header else _place_by_names(head, keys, top)
    if named is not None:
        return _as_header(head[named], keys)
    top = _first_past_comments(head, top)
    if not no_header and _looks_like_header(head[top:]):
        return _as_header(head[top], keys)
    names = numbers_as_names(len(head[top].cells))
    return Header(names, head[top].line - 1, len(keys & set(names)), given=False)


def _as_header(record: Record, keys: set[str]) -> Header:
    known = name_keys(record.cells) | set(numbers_as_names(len(record.cells)))
    return Header(list(map(tidy, record.cells)), record.line, len(keys & known))


def _first_past_titles(records: list[Record]) -> int:
    """The first record that is as full as the median one. Of three or more cells, it may lack one."""
    widths = [count_filled(record.cells) for record in records]
    usual = sorted(widths)[len(widths) // 2]
    least = usual - 1 if usual > 2 else usual
    return next(place for place, width in enumerate(widths) if width >= least)


def _first_past_comments(head: list[Record], place: int) -> int:
    """The first record from `place` on that is no comment, or is one that names the columns."""
    last = min(len(head), HEADER_SEARCH) - 1
    while place < last and head[place].is_comment and not _comment_names_columns(head[place:]):
        place += 1
    return place


def _comment_names_columns(records: list[Record]) -> bool:
    """Whether a comment has a word for each cell of the next record, apart from its sign, and that is a row."""
    extra_cells = count_filled(records[0].cells) - count_filled(records[1].cells)
    return extra_cells in (0, 1) and not _looks_like_header(records[1:])


def _place_by_names(head: list[Record], keys: set[str], top: int) -> int | None:
    """The first record that has most of the wanted names, and then most cells. `top` is where the table starts."""
    matches = [_match(record, keys) for record in head[:HEADER_SEARCH]]
    best = max(matches)
    place = matches.index(best)
    if not best.names:
        return None
    width = max(match.filled_cells for match in matches)
    if all(COLUMN_NUMBER.fullmatch(key) and int(key) <= width for key in keys):
        # Any row may hold a 1 and a 2 by chance. So it must hold all the numbers, stand first, and look like names.
        is_header = best.names == len(keys) and place <= top and _looks_like_header(head[place:])
        return place if is_header else None
    return place


def _match(record: Record, keys: set[str]) -> _Match:
    return _Match(
        names=len(keys & name_keys(record.cells)),
        exact_names=len(keys & set(map(name_key, record.cells))),
        filled_cells=count_filled(record.cells),
    )


def _looks_like_header(records: list[Record]) -> bool:
    """Whether the first record names the columns of the others, by any of three rules."""
    first = list(map(tidy, records[0].cells))
    return _has_no_values(first) or _numbers_the_columns(first) or _has_word_above_values(first, records[1:])


def _has_no_values(cells: list[str]) -> bool:
    """Whether a line has no number or date in it, which makes it a header."""
    return not any(map(VALUE.fullmatch, cells))


def _numbers_the_columns(cells: list[str]) -> bool:
    """Whether a line's values are several different small whole numbers, as in the 0,1,2 that pandas writes."""
    values = list(filter(VALUE.fullmatch, cells))
    largest = max(len(cells), 9)
    are_small = all(value.isdecimal() and int(value) <= largest for value in values)
    return are_small and len(set(values)) == len(values) > 1


def _has_word_above_values(cells: list[str], below: list[Record]) -> bool:
    """Whether a line has a word in a column where all the rows below have numbers or dates."""
    for place, cell in enumerate(cells):
        if cell.casefold() in MISSING or VALUE.fullmatch(cell):
            continue
        column = [tidy(record.cells[place]) for record in below if place < len(record.cells)]
        filled = list(filter(None, column))
        if filled and all(map(VALUE.fullmatch, filled)):
            return True
    return False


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
