"""The wanted columns of a table as numbers, times or labels."""

import enum
from collections.abc import Sequence

import numpy as np
import polars as pl

from cops_jax._tables.cells.dates import holds_times, read_times
from cops_jax._tables.cells.numbers import read_numbers, share_of_numbers
from cops_jax._tables.cells.totals import refuse_named_total, refuse_summaries
from cops_jax._tables.header import find_column
from cops_jax._tables.table import Column, Hints, Table, note

_WITH_UNIT = r"^[-+<>~]?[0-9][0-9.,' ]*([^0-9]+[23]?)$"


class Kind(enum.Enum):
    """What a column must hold."""

    NUMBERS = enum.auto()
    TIMES = enum.auto()
    LABELS = enum.auto()
    ANY = enum.auto()

    @classmethod
    def of(cls, values: pl.Series) -> "Kind":
        return cls.LABELS if values.dtype == pl.String else cls.TIMES if values.dtype.is_temporal() else cls.NUMBERS


def read_values(table: Table, wanted: Sequence[str], kinds: Sequence[Kind], hints: Hints) -> pl.DataFrame:
    """The wanted columns under the table's own names for them. Null is a missing value."""
    places = [find_column(table, name) for name in wanted]
    if len(set(places)) < len(places):
        raise ValueError("A column is named more than once. Give each --x, --y and --group a column of its own.")
    if table.separator or isinstance(table.columns[0].original, list):  # Nobody types a total into Parquet.
        refuse_named_total(table)
    pairs = zip(places, kinds, strict=True)
    frame = pl.DataFrame({_name(table, place): _read(table, place, kind, hints) for place, kind in pairs})
    numbers = frame.select(pl.col(pl.Float64))
    refuse_summaries(table, numbers.to_numpy() if numbers.width else np.zeros(0))
    return frame


def _name(table: Table, place: int) -> str:
    """A column with no name of its own goes by its number."""
    name = table.names[place]
    return name if name and table.names.count(name) == 1 else str(place + 1)


def _read(table: Table, place: int, kind: Kind, hints: Hints) -> pl.Series:
    column = table.columns[place]
    found = _guess(column, hints) if kind is Kind.ANY else kind
    if found is Kind.TIMES:
        return read_times(table, place, hints.date_format)
    if found is Kind.NUMBERS:
        cure = " If the column holds categories, name it with --group." * (kind is Kind.ANY)
        return read_numbers(table, place, hints.decimal, cure)
    if kind is Kind.ANY:
        note(f"Column {_name(table, place)!r} is read as {_labels(column).drop_nulls().n_unique():,} categories.")
    return _labels(column)


def _labels(column: Column) -> pl.Series:
    """Only an empty cell is missing: NA may be Namibia, and None a treatment."""
    text = column.text.str.strip_chars().str.replace(r"^(-?[0-9]+)\.0$", "${1}")
    return text.set((text == "").fill_null(False), None)


def _guess(column: Column, hints: Hints) -> Kind:
    """A column that is mostly numbers, or numbers with one unit, has slips to correct, and is no category."""
    if holds_times(column, hints.date_format):
        return Kind.TIMES
    if share_of_numbers(column) >= 0.5:
        return Kind.NUMBERS
    units = column.clean.drop_nulls().str.extract(_WITH_UNIT)
    return Kind.NUMBERS if 2 * units.count() > len(units) and units.drop_nulls().n_unique() == 1 else Kind.LABELS
