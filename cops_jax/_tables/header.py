"""Which line names the columns, if any does, and which column a name or number means."""

import itertools
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

from cops_jax._tables.table import MISSING, note, shortened

Record: TypeAlias = tuple[int, list[Any]]
"""A line's number and its cells."""

_HEAD = 200  # filled records that are enough to find the header and the separator
_HEAD_CELLS = 500_000  # the same for a wide table
_HEADER_SEARCH = 50  # records among which the best header is chosen
_LONGEST_PREAMBLE = 10_000  # records that are searched for one with all the wanted names
_LISTED_NAMES = 100
VALUE = re.compile(r"[-+(]?[^\w\s]?[-+]?[.,]?\d[-+\d.,:/ 'eET%)]*")  # about what a number or a date looks like
_NUMBER = re.compile(r"[1-9][0-9]*")


def tidy(name: Any) -> str:
    return " ".join(unicodedata.normalize("NFC", "" if name is None else str(name)).replace("\u200b", "").split())


def name_key(name: Any) -> str:
    """What column names are matched by."""
    return tidy(name).casefold()


def count_filled(cells: list[Any]) -> int:
    return sum(cell is not None and bool(str(cell).strip()) for cell in cells)


class Header(NamedTuple):
    """The names of the columns. With no line of names, these are 1, 2, 3 and so on."""

    names: list[str]
    line: int  # of the names, or else the line before the first row
    found: int  # how many of the wanted columns it has
    given: bool = True


def take_head(records: Iterable[Record], wanted: Sequence[str]) -> list[Record]:
    """The filled records among which the header is: the first ones, or those that follow a long preamble."""
    filled = (record for record in records if _has_text(record[1]))
    seen = _take(filled, _LONGEST_PREAMBLE, until=set(map(name_key, wanted)))
    start = _end_of_preamble(seen, wanted)
    return _take(itertools.chain(seen[start:], filled), _HEAD)


def _has_text(cells: list[Any]) -> bool:
    return any(cell is not None and str(cell).strip() for cell in cells)


def _take(records: Iterator[Record], most: int, until: set[str] | None = None) -> list[Record]:
    """The next records, up to the first that has all the names in `until`. Wide records count for more."""
    taken = []
    cells = 0
    for record in itertools.islice(records, most):
        taken.append(record)
        cells += len(record[1])
        if cells > _HEAD_CELLS or (until and until <= _keys(record[1])):
            break
    return taken


def _end_of_preamble(records: list[Record], wanted: Sequence[str]) -> int:
    """The place of the line with the wanted names, or else of the last comment. It is 0 if that is near the top."""
    if len(records) <= _HEADER_SEARCH:
        return 0
    keys = set(map(name_key, wanted))
    if keys <= _keys(records[-1][1]) and not all(map(_NUMBER.fullmatch, keys)):
        return len(records) - 1
    comments = len(list(itertools.takewhile(_is_comment, records)))
    return comments - 1 if 2 * comments >= _HEADER_SEARCH else 0


def _is_comment(record: Record) -> bool:
    return str(record[1][0]).startswith("#")


def note_preamble(path: str, records: Iterable[Record], header: Header) -> None:
    """Tell the user of the text above the header."""
    last = header.line - header.given
    above = itertools.takewhile(lambda record: record[0] <= last, records)
    count = sum(_has_text(cells) and not str(cells[0]).startswith("sep=") for _, cells in above)
    if count:
        note(f"{count:,} line(s) of {path} stand above the table and are left out.")


def find_header(head: list[Record], wanted: Sequence[str], no_header: bool) -> Header:
    """The first of some filled records that has most wanted names, and then most cells."""
    keys, records = set(map(name_key, wanted)), head[:_HEADER_SEARCH]
    merits = [
        (len(keys & _keys(cells)), len(keys & set(map(name_key, cells))), count_filled(cells)) for _, cells in records
    ]
    (found, *_), widths = max(merits), [count_filled(cells) for _, cells in records]
    usual = sorted(widths)[len(widths) // 2]
    first = next(place for place, width in enumerate(widths) if width >= usual - (usual > 2))  # past any title
    place = merits.index(max(merits))
    by_number = all(_NUMBER.fullmatch(key) and int(key) <= max(widths) for key in keys)
    if (
        found
        and not no_header
        and (not by_number or (found == len(keys) and place <= first and _is_header(head[place:])))
    ):
        return _named(records[place], keys)
    while first + 1 < len(records) and str(records[first][1][0]).startswith("#"):
        if widths[first] - widths[first + 1] in (0, 1) and not _is_header(head[first + 1 :]):
            break  # This comment names the columns of the row below it.
        first += 1
    if not no_header and _is_header(head[first:]):
        return _named(records[first], keys)
    names = [str(number + 1) for number in range(len(records[first][1]))]
    return Header(names, records[first][0] - 1, len(keys & set(names)), given=False)


def _keys(cells: list[Any]) -> set[str]:
    """NumPy starts its header with a comment sign."""
    return {*map(name_key, cells), name_key(cells[0]).lstrip("# ")}


def _named(record: Record, keys: set[str]) -> Header:
    line, cells = record
    numbers = {str(number + 1) for number in range(len(cells))}
    return Header(list(map(tidy, cells)), line, len(keys & (_keys(cells) | numbers)))


def _is_header(records: list[Record]) -> bool:
    """Whether the first record has no values but column numbers, or has a word where all others have values."""
    first, others = list(map(tidy, records[0][1])), [list(map(tidy, cells)) for _, cells in records[1:]]
    values = [name for name in first if VALUE.fullmatch(name)]
    are_numbers = len(set(values)) == len(values) and all(
        v.isdecimal() and int(v) <= max(len(first), 9) for v in values
    )
    if not values or (are_numbers and len(values) > 1):
        return True
    words = [place for place, name in enumerate(first) if name.casefold() not in MISSING and name not in values]
    below = ([cells[place] for cells in others if cells[place : place + 1] not in ([], [""])] for place in words)
    return any(cells and all(map(VALUE.fullmatch, cells)) for cells in below)


def find_column(path: str, names: list[str], name: str) -> int:
    """The place of a column, by its name or else its number. Letter case counts only where it tells two apart."""
    key = name_key(name)
    exact = tidy(name)
    found = [place for place, own in enumerate(names) if own == exact]
    found = found or [place for place, own in enumerate(names) if name_key(own) == key]
    if len(found) > 1:
        raise ValueError(f"{path} has {len(found)} columns named {name!r}. Rename all but one.")
    if found:
        return found[0]
    if names and key in _keys(names[:1]):
        return 0
    if _NUMBER.fullmatch(key) and int(key) <= len(names):
        return int(key) - 1
    if names == [str(number + 1) for number in range(len(names))]:
        raise ValueError(
            f"{path} has no header, so no column {name!r}. Give numbers from 1 to {len(names)}, "
            "or --skip if the header is further down."
        )
    listed = [repr(shortened(own)) for own in names if own]
    if len(listed) > _LISTED_NAMES:
        listed[_LISTED_NAMES:] = [f"and {len(listed) - _LISTED_NAMES:,} more"]
    hint = "" if "".join(names).isascii() else " If they look garbled, give --encoding."
    raise ValueError(
        f"{path} has no column {name!r}. Its columns are: {', '.join(listed)}.{hint} "
        "If the header is further down, give --skip."
    )
