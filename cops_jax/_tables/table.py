"""A table as it stands in its file."""

import dataclasses
import functools
import sys
import unicodedata
from typing import Any, NamedTuple

import numpy as np
import polars as pl

MISSING = ["", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "<na>", "?", "-", ".", "\u2013", "\u2014"]


class Hints(NamedTuple):
    """What the user has said about a table."""

    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    date_format: str | None = None
    no_header: bool = False


def note(message: str) -> None:
    """Tell the user how something was read, or what was left out."""
    print(f"cops-jax: {message}", file=sys.stderr)


@dataclasses.dataclass(frozen=True)
class Column:
    """The cells of one column."""

    text: pl.Series  # null where a cell is empty
    typed: pl.Series | None = None  # the floats that a workbook or Parquet file stores as numbers
    original: Any = None  # of such a file: a list of values, or an Arrow column

    @classmethod
    def of_values(cls, values: list[Any]) -> "Column":
        """From Python's values, of any types."""
        text = pl.Series([None if value is None else str(value) for value in values], dtype=pl.String)
        typed = pl.Series(
            [float(value) if isinstance(value, int | float) else None for value in values], dtype=pl.Float64
        )
        return cls(text, typed, values)

    def take(self, rows: np.ndarray) -> "Column":
        if self.typed is None:
            return Column(self.text[rows])
        return Column(self.text[rows], self.typed[rows], [self.original[row] for row in rows])

    @functools.cached_property
    def filled(self) -> np.ndarray:
        """Which cells hold anything but space."""
        return (self.text.str.strip_chars() != "").fill_null(False).to_numpy()

    @functools.cached_property
    def clean(self) -> pl.Series:
        """The text in plain characters and without margins; null where it marks a missing value."""
        unusual = self.text.filter(self.text.str.len_bytes() > self.text.str.len_chars()).unique()
        characters = [character for character in set("".join(unusual)) if _plain(character) != character]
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

    def where(self, row: int) -> str:
        return f"{'line' if self.separator else 'row'} {self.lines[row]}"

    def refuse(self, place: int, bad: pl.Series, fault: str) -> None:
        """Raise an error that names the first bad cell of a column, if there is one."""
        if bad.any():
            row = int(bad.arg_true()[0])
            cell = self.columns[place].text[row]
            raise ValueError(f"{self.path}, {self.where(row)}, column {self.names[place]!r} holds {cell!r}, {fault}")
