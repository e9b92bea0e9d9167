"""The rows that a command reads, and what a fit remembers of its table so that a later one is read alike."""

import datetime
from argparse import Namespace
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from cops_jax._base import inputs
from cops_jax._cli.tables import (
    USUAL_LAST_YEAR,
    DateStyle,
    Hints,
    Kind,
    Table,
    Wanted,
    last_year_around,
    name_key,
    note,
    numbers_as_names,
    read_table,
    read_values,
)


def given_hints(arguments: Namespace) -> Hints:
    return Hints(
        encoding=arguments.encoding,
        decimal=arguments.decimal,
        sheet=arguments.sheet,
        date_format=arguments.date_format,
        no_header=arguments.no_header,
        skip=arguments.skip,
        na=[mark.strip() for mark in arguments.na or ()],
        last_year=arguments.last_year,
    )


class FileRows(NamedTuple):
    """A table, and its wanted columns as values."""

    table: Table
    values: pl.DataFrame
    date_forms: dict[str, str | None]

    @classmethod
    def read(cls, path: str, wanted: Sequence[Wanted], hints: Hints, *, skip_is_optional: bool = False) -> "FileRows":
        table = read_table(path, [column.name for column in wanted], hints, skip_is_optional=skip_is_optional)
        return cls.of(table, wanted, hints)

    @classmethod
    def of(cls, table: Table, wanted: Sequence[Wanted], hints: Hints) -> "FileRows":
        values = read_values(table, wanted, hints)
        return cls(table, values.frame, values.date_forms)

    def truth(self, responses: Sequence[str], hints: Hints, *, is_asked_for: bool = False) -> pl.DataFrame | None:
        """The columns of y, if the table has them. The sets do not need them, so a fault is only noted.

        A table with no header has whatever number y had, so there it must be asked for.
        """
        others = set(map(name_key, self.table.names)) - set(map(name_key, self.values.columns))
        is_there = others.issuperset(map(name_key, responses))
        if is_asked_for and not is_there:
            raise ValueError("--y names a covariate. Give the column that holds the truth.")
        has_header = self.table.names != numbers_as_names(len(self.table.names))
        if not (responses and is_there and (has_header or is_asked_for)):
            return None
        try:
            return read_values(self.table, [Wanted(name, Kind.NUMBERS) for name in responses], hints).frame
        except ValueError as error:
            note(f"Coverage is not reported. {error}")
            return None

    def named(self, names: Sequence[str]) -> pl.DataFrame:
        """The values under the names that were fitted."""
        return self.values.rename(dict(zip(self.values.columns, names, strict=True)))

    def check_kind_of_time(self, column: pl.Series, fitted: str | None) -> None:
        """The library refuses another kind too, but only after the fit, and cannot name the file."""
        own = time_kind(column)
        if own and fitted and own != fitted:
            raise ValueError(f"{self.table.path} has {own} in {column.name!r}, but {fitted} were fitted. Give those.")

    def complete(self, names: Sequence[str], fate: str) -> np.ndarray:
        """Which rows have a value in all these columns. The user is told of the others."""
        missing = np.zeros((len(names), len(self.table)), bool)
        for place, name in enumerate(names):
            missing[place] = self.values[name].is_null().to_numpy()
        rows = np.flatnonzero(missing.any(axis=0))
        if len(rows):
            counts = ", ".join(f"{name}: {own.sum()}" for name, own in zip(names, missing, strict=True) if own.any())
            note(
                f"{len(rows):,} of {len(self.table):,} rows have missing values ({counts}) and are {fate}. "
                f"The first is {self.table.where(rows[0])}."
            )
        return np.asarray(~missing.any(axis=0))


def time_kind(column: pl.Series) -> str | None:
    """The kind of a column of times, such as "dates" or "times of day". It is None if every value is missing."""
    times = inputs.as_times(column.drop_nulls().head(1)) if column.count() else None
    return times.kind if times else None


class FittedDates(NamedTuple):
    """One column of x that holds dates or times."""

    style: DateStyle
    first: datetime.datetime | None = None  # in UTC if there was a zone; None if unknown, or for times with no date
    last: datetime.datetime | None = None

    @classmethod
    def learn(cls, values: pl.Series, form: str | None, last_year: int | None) -> "FittedDates":
        if values.dtype != pl.Datetime or not values.count():
            return cls(DateStyle(form))
        known = values.drop_nulls().dt.replace_time_zone(None).sort()
        return cls(DateStyle(form, last_year or last_year_around(known)), known[0], known[-1])


_UNRECORDED = FittedDates(DateStyle(None, USUAL_LAST_YEAR))


class Remembered(NamedTuple):
    """What a fit remembers of its table.

    A band file holds this in its notes. docs/reference/file-format.md describes them.
    """

    dates: list[FittedDates]  # for each column of x, though it matters only for those of dates or times
    na: list[str]

    @classmethod
    def learn(cls, x: pl.DataFrame, date_forms: dict[str, str | None], hints: Hints) -> "Remembered":
        dates = [FittedDates.learn(column, date_forms.get(column.name), hints.last_year) for column in x]
        return cls(dates, list(hints.na))

    def as_notes(self) -> dict[str, Any]:
        return {"dates": list(map(_as_entry, self.dates)), "na": self.na}

    @classmethod
    def from_notes(cls, path: str, notes: dict[str, Any], width: int) -> "Remembered":
        """Read the notes of a file. A band from `cops.save` or an earlier release has no such notes."""
        try:
            dates = list(map(_from_entry, notes["dates"])) if "dates" in notes else [_UNRECORDED] * width
            na = notes.get("na", [])
            if len(dates) != width or not isinstance(na, list) or not all(isinstance(mark, str) for mark in na):
                raise ValueError("they do not suit the band")
        except (TypeError, ValueError) as error:
            raise ValueError(f"{path} has damaged notes: {error}. Copy it again, or refit and save.") from None
        return cls(dates, na)

    def note_dates_beyond(self, table: Table, x: pl.DataFrame) -> None:
        """Tell the user of rows beyond the fitted dates. Nothing speaks for the sets that they get."""
        for fitted, column in zip(self.dates, x, strict=True):
            if column.dtype != pl.Datetime:
                continue
            if fitted.first is None or fitted.last is None:
                note(
                    f"The band does not record the dates of {column.name!r} that were fitted, so rows beyond them "
                    "cannot be counted. The guarantee does not cover such rows. A band from fit --save records them."
                )
                continue
            rows = (~column.dt.replace_time_zone(None).is_between(fitted.first, fitted.last)).arg_true()
            if len(rows):
                note(
                    f"{len(rows):,} of {len(table):,} rows lie beyond the fitted dates of {column.name!r}, "
                    f"{_shown(fitted.first)} to {_shown(fitted.last)}, where the guarantee does not hold. "
                    f"The first is {table.where(rows[0])}."
                )


def _shown(moment: datetime.datetime) -> str:
    return str(moment).removesuffix(" 00:00:00")


def _as_entry(dates: FittedDates) -> dict[str, Any] | None:
    if dates == FittedDates(DateStyle()):
        return None
    return {
        "format": dates.style.form,
        "last_year": dates.style.last_year,
        "first": dates.first and dates.first.isoformat(),
        "last": dates.last and dates.last.isoformat(),
    }


def _from_entry(entry: object) -> FittedDates:
    match entry:
        case None:
            return FittedDates(DateStyle())
        case {"format": str() | None as form, "first": None, "last": None}:
            return FittedDates(DateStyle(form))
        case {"format": str() | None as form, "last_year": int(year), "first": str(first), "last": str(last)}:
            parse = datetime.datetime.fromisoformat
            return FittedDates(DateStyle(form, year), parse(first), parse(last))
    raise ValueError(f"{entry!r} describes no dates")
