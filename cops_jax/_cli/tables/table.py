"""A table as it stands in its file: its records, its cells, and which column a name or a number means."""

import dataclasses
import functools
import re
import sys
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

MISSING = ["", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "<na>", "?", "-", ".", "\u2013", "\u2014"]

_CELLS_AT_ONCE = 2**20
_SHOWN_CHARACTERS = 80

COLUMN_NUMBER = re.compile(r"[1-9][0-9]*")

VALUE = re.compile(r"[-+(]?[^\w\s]?[-+]?[.,]?\d[-+\d.,:/ 'eET%)]*")  # about what a number or a date looks like


class Hints(NamedTuple):
    """What the user has said about a table."""

    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    date_format: str | None = None
    no_header: bool = False
    skip: int = 0
    na: Sequence[str] = ()
    last_year: int | None = None


def note(message: str) -> None:
    """Tell the user how something was read, or what was left out."""
    print(f"cops-jax: {message}", file=sys.stderr)


def shortened(text: str) -> str:
    """Cut a text to what a message has room for."""
    return text if len(text) <= _SHOWN_CHARACTERS else text[:_SHOWN_CHARACTERS] + "..."


def listed(names: Sequence[str], most: int = 100) -> str:
    """List as many of some names as a message has room for."""
    shown = [repr(shortened(name)) for name in names[:most]]
    return ", ".join(shown + [f"and {len(names) - most:,} more"] * (len(names) > most))


@dataclasses.dataclass(frozen=True)
class Column:
    """The cells of one column."""

    text: pl.Series  # null where a cell is empty
    typed: pl.Series | None = None  # the floats that a workbook or Parquet file stores as numbers
    original: Any = None  # of such a file: a list of values, or an Arrow column

    @classmethod
    def of_values(cls, values: list[Any]) -> "Column":
        """Make a column of Python's values, of any types."""
        text = pl.Series([None if value is None else str(value) for value in values], dtype=pl.String)
        typed = pl.Series(
            [float(value) if isinstance(value, int | float) else None for value in values], dtype=pl.Float64
        )
        return cls(text, typed, values)

    def take(self, rows: np.ndarray) -> "Column":
        if self.typed is None:
            return Column(self.text[rows])
        return Column(self.text[rows], self.typed[rows], [self.original[row] for row in rows])

    def without(self, marks: Sequence[str]) -> "Column":
        """Empty the cells that hold one of the user's marks for a missing value."""
        if not marks:
            return self
        keys = [mark.strip().lower() for mark in marks]
        is_marked = self.text.str.strip_chars().str.to_lowercase().is_in(keys).fill_null(False)
        typed = None if self.typed is None else self.typed.set(is_marked, None)
        return Column(self.text.set(is_marked, None), typed, self.original)

    @functools.cached_property
    def clean(self) -> pl.Series:
        """The text in plain characters and without margins; null where it marks a missing value."""
        unusual = self.text.filter(self.text.str.len_bytes() > self.text.str.len_chars()).unique()
        characters = [character for character in set(unusual.str.join("").item()) if _plain(character) != character]
        text = self.text.str.replace_many(characters, list(map(_plain, characters))) if characters else self.text
        text = text.str.strip_chars()
        return text.set(text.str.to_lowercase().is_in(MISSING).fill_null(False), None)


def _plain(character: str) -> str:
    """The ASCII form of a wide digit, a space or a minus. A raised digit stays: it is a power or a footnote."""
    if unicodedata.category(character) == "No":
        return character
    return unicodedata.normalize("NFKC", character).replace("\u2212", "-")


@dataclasses.dataclass(frozen=True)
class Table:
    """Named columns, and where in the file each row stands."""

    path: str
    names: list[str]
    columns: list[Column]
    lines: np.ndarray
    separator: str | None = None  # of a text file

    def __len__(self) -> int:
        return len(self.lines)

    def take(self, rows: np.ndarray) -> "Table":
        """Keep only these rows, which must be in order."""
        if len(rows) == len(self):
            return self
        columns = [column.take(rows) for column in self.columns]
        return dataclasses.replace(self, columns=columns, lines=self.lines[rows])

    def cells_where(self, test: Callable[[pl.Series], pl.Series]) -> np.ndarray:
        """Which cells [columns, rows] have text that passes the test.

        A call to polars costs as much as thousands of cells do, so short columns are joined and tested together.
        """
        found = np.zeros((len(self.columns), len(self)), bool)
        step = max(_CELLS_AT_ONCE // max(len(self), 1), 1)
        for first in range(0, len(self.columns), step):
            texts = [column.text for column in self.columns[first : first + step]]
            passed = test(pl.concat(texts, rechunk=True)).fill_null(False)
            found[first : first + step] = passed.to_numpy().reshape(len(texts), len(self))
        return found

    @functools.cached_property
    def filled(self) -> np.ndarray:
        """Which cells [columns, rows] hold anything but space."""
        return self.cells_where(lambda text: text.str.strip_chars() != "")

    def row(self, row: int) -> list[str]:
        """The text of a row's cells, without margins."""
        return [(column.text[row] or "").strip() for column in self.columns]

    def own_name(self, place: int) -> str | None:
        """A column's name, unless it has none or shares it."""
        name = self.names[place]
        return name if name and self.names.count(name) == 1 else None

    def where(self, row: int) -> str:
        return f"{'line' if self.separator else 'row'} {self.lines[row]}"

    def refuse(self, place: int, bad: pl.Series, fault: str) -> None:
        """Raise an error that names the first bad cell of a column, if there is one."""
        if bad.any():
            row = int(bad.arg_true()[0])
            cell = shortened(self.columns[place].text[row])
            raise ValueError(f"{self.path}, {self.where(row)}, column {self.names[place]!r} holds {cell!r}, {fault}")


def tidy(name: object) -> str:
    return " ".join(unicodedata.normalize("NFC", "" if name is None else str(name)).replace("\u200b", "").split())


def name_key(name: object) -> str:
    """What column names are matched by."""
    return tidy(name).casefold()


def name_keys(cells: list[Any]) -> set[str]:
    """The keys that a header answers to. NumPy starts its header with a comment sign."""
    return {*map(name_key, cells), name_key(cells[0]).lstrip("# ")}


def numbers_as_names(width: int) -> list[str]:
    return [str(number + 1) for number in range(width)]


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
    if names and key in name_keys(names[:1]):
        return 0
    if COLUMN_NUMBER.fullmatch(key) and int(key) <= len(names):
        return int(key) - 1
    if names == numbers_as_names(len(names)):
        raise ValueError(
            f"{path} has no header, so no column {name!r}. Give numbers from 1 to {len(names)}, "
            "or --skip if the header is further down."
        )
    hint = "" if "".join(names).isascii() else " If they look garbled, give --encoding."
    raise ValueError(
        f"{path} has no column {name!r}. Its columns are: {listed([own for own in names if own])}.{hint} "
        "If the header is further down, give --skip."
    )


class Record(NamedTuple):
    """A line's number and its cells."""

    line: int
    cells: list[Any]

    @property
    def has_text(self) -> bool:
        return any(cell is not None and str(cell).strip() for cell in self.cells)

    @property
    def is_comment(self) -> bool:
        return str(self.cells[0]).startswith("#")


def count_filled(cells: list[Any]) -> int:
    return sum(cell is not None and bool(str(cell).strip()) for cell in cells)
