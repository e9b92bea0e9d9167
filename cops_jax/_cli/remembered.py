"""What a fit remembers of its table, so that a later table is read in the same way."""

import datetime
from typing import Any, NamedTuple

import polars as pl

from cops_jax._cli.tables import USUAL_LAST_YEAR, DateStyle, Hints, Table, last_year_around, note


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
    """A band file holds this in its notes. docs/reference/file-format.md describes them."""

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
        """A band from `cops.save` or an earlier release has no such notes."""
        try:
            dates = list(map(_from_entry, notes["dates"])) if "dates" in notes else [_UNRECORDED] * width
            na = notes.get("na", [])
            if len(dates) != width or not isinstance(na, list) or not all(isinstance(mark, str) for mark in na):
                raise ValueError("they do not suit the band")
        except (TypeError, ValueError) as error:
            raise ValueError(f"{path} has damaged notes: {error}. Copy it again, or refit and save.") from None
        return cls(dates, na)

    def note_dates_beyond(self, table: Table, x: pl.DataFrame) -> None:
        """Such rows get the set of the nearest dates, which nothing speaks for."""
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


def _from_entry(entry: Any) -> FittedDates:
    match entry:
        case None:
            return FittedDates(DateStyle())
        case {"format": str() | None as form, "first": None, "last": None}:
            return FittedDates(DateStyle(form))
        case {"format": str() | None as form, "last_year": int(year), "first": str(first), "last": str(last)}:
            parse = datetime.datetime.fromisoformat
            return FittedDates(DateStyle(form, year), parse(first), parse(last))
    raise ValueError(f"{entry!r} describes no dates")
