"""What people put among a table's rows that is not data: gaps, a row of units, remarks and footnotes."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np
import polars as pl

from cops_jax._cli.tables.table import MISSING, VALUE, Table, count_filled, note, shortened
from cops_jax._host.date_spellings import looks_like_time

_REMARK = r"^\s*(#+\s|\*+\s*\w|[^\W\d][\w ()]*:(\s|$))"  # "# text", "* text" or "Source: text", but not #DIV/0!
_WORD = re.compile(r"[^\W\d_]{2}")
_UNIT = re.compile(r"[(\[].*[)\]]|(1/|'?1?,?000 ?)?([^\W\d_]|[%‰°$£€¥]).*|[-=]{3,}")
_LONG_WORD = re.compile(r"[^\W\d_]{4}")
_BRACKETS = ("(", "[")
_DASHES = ("-", "\u2013", "\u2014")
_SENTENCE_WORDS = 4
_MOST_UNIT_ROWS = 3
_MOST_FOOTNOTES = 200
_SAMPLE_ROWS = 50


def without_layout(table: Table, wanted: Sequence[int], na: Sequence[str]) -> Table:
    """Keep only the rows of data. `wanted` are the places of the columns to be read, and `na` marks missing values."""
    table = _without_gaps(table)
    cells = _RoughCells(table, {*MISSING, *(mark.strip().lower() for mark in na)})
    units = _count_unit_rows(cells, wanted)
    for row in range(units):
        shown = shortened(", ".join(filter(None, table.row(row))))
        note(f"{table.path}, {table.where(row)} holds units or headings ({shown!r}), and is left out.")
    is_remark = _remarks_among_rows(cells)
    is_remark[_first_footnote(cells, wanted) :] = True
    is_remark[:units] = False
    note_remarks(table.path, table.lines[is_remark].tolist())
    is_data = ~is_remark
    is_data[:units] = False
    return table.take(np.flatnonzero(is_data))


def note_remarks(path: str, lines: Sequence[int]) -> None:
    if lines:
        note(f"{len(lines):,} line(s) of {path} hold only a remark and are left out, from line {lines[0]} on.")


def is_sentence(text: str) -> bool:
    return sum(bool(_WORD.search(word)) for word in text.split()) >= _SENTENCE_WORDS


def _without_gaps(table: Table) -> Table:
    """Drop empty rows, and empty columns at the end. In a table of one column, a gap is a missing value."""
    rows = np.flatnonzero(table.filled.any(axis=0))
    if not len(rows):
        raise ValueError(f"{table.path} has a header but no rows. Add the rows below it.")
    if count_filled(table.names) <= 1:
        rows = np.arange(rows[-1] + 1)
    is_used = table.filled.any(axis=1) | np.array([bool(name) for name in table.names])
    width = np.flatnonzero(is_used)[-1] + 1
    if width < len(table.names):
        table = dataclasses.replace(table, names=table.names[:width], columns=table.columns[:width])
    return table.take(rows)


@dataclasses.dataclass
class _RoughCells:
    """Rough questions about a table's cells, before any column is read."""

    table: Table
    missing: set[str]
    _value_columns: dict[int, bool] = dataclasses.field(default_factory=dict)

    def texts(self, row: int) -> dict[int, str]:
        """A row's cells by their places, without the missing ones."""
        return {place: text for place, text in enumerate(self.table.row(row)) if text.lower() not in self.missing}

    @property
    def places(self) -> range:
        return range(len(self.table.names))

    def lone_dashes(self, row: int) -> set[int]:
        """The columns of values that have a dash in this row, and none among the rows that cannot be units."""

        def recurs(place: int) -> bool:
            return self.table.columns[place].text[_MOST_UNIT_ROWS:].str.strip_chars().is_in(_DASHES).any()

        dashes = [place for place, text in enumerate(self.table.row(row)) if text in _DASHES]
        return {place for place in dashes if self.holds_values(place) and not recurs(place)}

    def holds_numbers(self, place: int) -> bool:
        """Values that are no dates or times."""
        texts = self.table.columns[place].text.drop_nulls().head(_SAMPLE_ROWS).str.strip_chars()
        return self.holds_values(place) and not looks_like_time(texts).any()

    def holds_values(self, place: int) -> bool:
        """Whether most of a column's first cells are numbers or dates, not counting units above or notes below."""
        if place not in self._value_columns:
            texts = self.table.columns[place].text.drop_nulls().head(_SAMPLE_ROWS).str.strip_chars()
            known = [text for text in texts if text.lower() not in self.missing]
            values = np.flatnonzero(_are_values(known))
            counted = values[-1] + 1 - min(values[0], _MOST_UNIT_ROWS) if len(values) else 0
            self._value_columns[place] = 2 * len(values) > counted
        return self._value_columns[place]


def _are_values(texts: list[str]) -> np.ndarray:
    are_times = looks_like_time(pl.Series(texts, dtype=pl.String)).to_numpy()
    return are_times | np.array([bool(VALUE.fullmatch(text.rstrip(" €$£"))) for text in texts], bool)


def _count_unit_rows(cells: _RoughCells, wanted: Sequence[int]) -> int:
    most = min(_MOST_UNIT_ROWS, len(cells.table) - 1)
    return next((row for row in range(most) if not _is_unit_row(cells, row, wanted)), most)


def _is_unit_row(cells: _RoughCells, row: int, wanted: Sequence[int]) -> bool:
    """Whether a row has no value, and a unit above a column of values.

    One word there may be a slip in a row of data. So it must be in brackets, or have company, or be all the row holds.
    A dash is a unit too, that of a plain number, unless its column marks missing values so.
    """
    texts = cells.texts(row)
    units = {place: text for place, text in texts.items() if cells.holds_values(place)}
    if _are_values(list(texts.values())).any() or not all(map(_UNIT.fullmatch, units.values())):
        return False
    has_label = any(not text.startswith(_BRACKETS) for place, text in texts.items() if place not in units)
    dashes = set() if has_label else cells.lone_dashes(row)
    if not units:
        return len(dashes) > 1 and all(place in dashes or not cells.holds_numbers(place) for place in cells.places)
    is_above_wanted = bool({*units, *dashes} & set(wanted))
    if not is_above_wanted and (has_label or any(map(_LONG_WORD.search, units.values()))):
        return False  # It is a row whose wanted values are missing, with a remark in another column.
    stands_alone = len(texts) == 1 and len(cells.table.names) > 1
    return len(units) + len(dashes) > 1 or any(text.startswith(_BRACKETS) for text in units.values()) or stands_alone


def _remarks_among_rows(cells: _RoughCells) -> np.ndarray:
    """Which rows hold nothing but a remark in a first column of values. Spreadsheets pad such lines to full width."""
    table = cells.table
    if not cells.holds_values(0):
        return np.zeros(len(table), bool)
    starts_like_remark = table.columns[0].text.str.contains(_REMARK).fill_null(False).to_numpy()
    return starts_like_remark & ~table.filled[1:].any(axis=0)


def _first_footnote(cells: _RoughCells, wanted: Sequence[int]) -> int:
    """The row at which the notes below the table start, or the number of rows if there are none."""
    first = len(cells.table)
    for row in range(len(cells.table) - 1, max(len(cells.table) - 1 - _MOST_FOOTNOTES, 0), -1):
        texts = cells.texts(row)
        if texts and not _is_only_words(cells, texts, wanted):
            break
        if texts and _opens_footnotes(cells, row, texts):
            first = row
    return first


def _is_only_words(cells: _RoughCells, texts: dict[int, str], wanted: Sequence[int]) -> bool:
    """Whether a row cannot be data: it has no value, or it has a remark where a wanted value should be."""
    place, text = next(iter(texts.items()))
    if re.match(_REMARK, text) and place in wanted and cells.holds_values(place):
        return True
    return not _are_values(list(texts.values())).any() and bool(_WORD.search(" ".join(texts.values())))


def _opens_footnotes(cells: _RoughCells, row: int, texts: dict[int, str]) -> bool:
    """Whether a row of words is set off from the data: by how it starts, by a gap, or as a sentence among values."""
    text = next(iter(texts.values()))
    above = cells.texts(row - 1)
    is_among_values = any(map(cells.holds_values, texts))
    if not is_among_values and (len(texts) > 2 or not any(map(cells.holds_values, above))):
        return False  # In a table of labels, every row is words.
    if re.match(_REMARK, text):
        return is_among_values or len(texts) == 1 or text.endswith(":")
    if len(texts) == 1 and is_among_values and is_sentence(text):
        return True
    return _follows_gap(cells.table, row) and (is_among_values or len(texts) == 1)


def _follows_gap(table: Table, row: int) -> bool:
    """Whether an empty line sets a row apart. A gap means nothing where most rows follow one."""
    gaps = np.diff(table.lines[max(row - _SAMPLE_ROWS, 0) : row + 1]) > 1
    return bool(gaps[-1]) and 2 * gaps[:-1].sum() <= len(gaps) - 1
