"""The wanted columns of a table as numbers, times or labels."""

import dataclasses
import enum
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from cops_jax._cli.tables.dates import DateStyle, holds_times, read_times
from cops_jax._cli.tables.numbers import bare, is_number, read_numbers, written
from cops_jax._cli.tables.table import Column, Hints, Table, find_column, note, shortened
from cops_jax._cli.tables.totals import refuse_named_total, refuse_summaries

_WITH_UNIT = r"^[-+<>~]?[0-9][0-9.,' ]*([^0-9]+[23]?)$"
_NEARLY_ALL = 0.8
_FEWEST_TO_JUDGE = 10  # Among fewer cells, true categories may all differ.

_DIGITS = {"true": "1", "false": "0"}


class Kind(enum.Enum):
    """What a column must hold."""

    NUMBERS = enum.auto()
    TIMES = enum.auto()
    LABELS = enum.auto()
    ANY = enum.auto()

    @classmethod
    def of(cls, values: pl.Series) -> "Kind":
        if values.dtype == pl.String:
            return cls.LABELS
        return cls.TIMES if values.dtype.is_temporal() else cls.NUMBERS


class Wanted(NamedTuple):
    """A column to be read."""

    name: str  # or its number
    kind: Kind
    style: DateStyle = DateStyle()


class Values(NamedTuple):
    """The wanted columns under the table's own names for them."""

    frame: pl.DataFrame  # Null is a missing value.
    date_forms: dict[str, str | None]  # of the columns of times


def read_column(table: Table, wanted: Wanted, hints: Hints) -> pl.Series:
    """One column of numbers or times, for a look ahead of `read_values`."""
    place = find_column(table.path, table.names, wanted.name)
    alone = dataclasses.replace(table, names=[wanted.name], columns=[table.columns[place].without(hints.na)])
    if wanted.kind is Kind.TIMES:
        return read_times(alone, 0, hints, wanted.style).values.alias(wanted.name)
    return read_numbers(alone, 0, hints, [0], "").alias(wanted.name)


def read_values(table: Table, wanted: Sequence[Wanted], hints: Hints) -> Values:
    places = [find_column(table.path, table.names, column.name) for column in wanted]
    if len(set(places)) < len(places):
        raise ValueError(f"A column of {table.path} is named more than once. Give each option a column of its own.")
    if table.separator or isinstance(table.columns[0].original, list):  # Nobody types a total into Parquet.
        refuse_named_total(table)
    if hints.na:
        columns = [own.without(hints.na) if place in places else own for place, own in enumerate(table.columns)]
        table = dataclasses.replace(table, columns=columns)

    values = {}
    date_forms = {}
    for place, column in zip(places, wanted, strict=True):
        name = value_name(table, place, places)
        is_guessed = column.kind is Kind.ANY
        kind = guess_kind(table.columns[place], hints) if is_guessed else column.kind
        if kind is Kind.TIMES:
            times = read_times(table, place, hints, column.style)
            values[name] = times.values
            date_forms[name] = times.form
        elif kind is Kind.NUMBERS and holds_flags(table.columns[place].clean):  # A model from Python took them so.
            values[name] = with_flags_as_digits(table.columns[place].clean).cast(pl.Float64)
        elif kind is Kind.NUMBERS:
            cure = " If the column holds categories, name it with --group." if is_guessed else ""
            values[name] = read_numbers(table, place, hints, places, cure)
        else:
            values[name] = _labels(table.columns[place])
            if is_guessed:
                _check_categories(table.path, name, values[name].drop_nulls())
    frame = pl.DataFrame(values)
    numbers = [column.to_numpy() for column in frame if column.dtype == pl.Float64]
    refuse_summaries(table, np.column_stack(numbers) if numbers else np.zeros(0))
    return Values(frame, date_forms)


def value_name(table: Table, place: int, places: Sequence[int]) -> str:
    """The name under which a column is read.

    A column with no name of its own goes by its number, unless another that is read has that for a name.
    """
    if name := table.own_name(place):
        return name
    number = str(place + 1)
    is_taken = any(table.names[other] == number for other in places if other != place)
    return f"column {number}" if is_taken else number


def _labels(column: Column) -> pl.Series:
    """Read a column as labels. Only an empty cell is missing: NA may be Namibia, and None a treatment."""
    text = column.text.str.strip_chars().str.replace(r"^(-?[0-9]+)\.0$", "${1}")
    return text.set((text == "").fill_null(False), None)


def hardly_repeats(texts: pl.Series) -> bool:
    return len(texts) >= _FEWEST_TO_JUDGE and texts.n_unique() > _NEARLY_ALL * len(texts)


def _check_categories(path: str, name: str, labels: pl.Series) -> None:
    """Refuse categories that hardly repeat.

    Categories that hardly repeat teach a model nothing. They are names, or values in a form that we do not know.
    """
    count = labels.n_unique()
    if hardly_repeats(labels):
        raise ValueError(
            f"{path}, column {name!r} holds {count:,} different texts in {len(labels):,} cells, such as "
            f"{shortened(labels[0])!r}, which is too many for categories. Write numbers plainly, give --date-format "
            "for dates, or leave out a column of names."
        )
    note(f"Column {name!r} is read as {count:,} categories.")


def guess_kind(column: Column, hints: Hints) -> Kind:
    """Guess what a column holds. One that is mostly numbers, or numbers with one unit, has slips and is no category."""
    if holds_times(column, hints):
        return Kind.TIMES
    return Kind.NUMBERS if _is_mostly_numbers(column) or _has_one_unit(column) else Kind.LABELS


def _is_mostly_numbers(column: Column) -> bool:
    """Whether most cells are numbers, or most different texts: an unknown mark for gaps may fill most cells."""
    words = column.clean.filter(~is_number(bare(written(column))))
    if 2 * len(words) <= column.clean.count():
        return True
    different_numbers = column.clean.drop_nulls().n_unique() - words.n_unique()
    return different_numbers >= _FEWEST_TO_JUDGE * words.n_unique()


def _has_one_unit(column: Column) -> bool:
    units = column.clean.drop_nulls().str.extract(_WITH_UNIT)
    return 2 * units.count() > len(units) and units.drop_nulls().n_unique() == 1


def holds_flags(cells: pl.Series) -> bool:
    """Whether some cells are filled, and all of those say true or false."""
    known = cells.drop_nulls()
    if known.dtype != pl.String or known.is_empty():
        return False
    # The first cell alone rules out most columns.
    return all(part.str.to_lowercase().is_in(list(_DIGITS)).all() for part in (known[:1], known))


def with_flags_as_digits(cells: pl.Series) -> pl.Series:
    """Turn true and false into 1 and 0, as pandas would. Other cells stay as they are."""
    return cells.str.to_lowercase().replace_strict(_DIGITS, default=None, return_dtype=pl.String).fill_null(cells)
